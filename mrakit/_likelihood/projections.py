"""The kernel of the E-step for projections of a volume, and what a fitted volume says of rows."""

from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._geometry.moments import Moments
from mrakit._geometry.projection.geometry import IN_DEGREES, Projection
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.normal import Normal
from mrakit._geometry.projection.search import Search
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.sums import Sums
from mrakit._typing import Array
from mrakit._validation import check_finite


def projection_sums(rows: Rows, hypothesis: Hypothesis, moments: Moments | None) -> Sums | None:
    """Return the sums if the signal is a volume. Their ``coverage`` is a :class:`Normal`."""
    if not isinstance(geometry := hypothesis.geometry, Projection):
        return None
    search, variance = (
        geometry.search(hypothesis.signals[0], hypothesis.variance),
        hypothesis.variance,
    )
    gain, normal, squares = rows.reduce(_batch_sums, search)
    dimension = rows.n_samples * (rows.n_features - 1)
    curved = normal.curved(search.coefficients)
    return Sums(
        n_rows=rows.n_samples,
        log_likelihood=gain + _of_noise(squares, dimension, variance),
        residuals=search.projector.ball.volume(normal.right - curved).reshape(1, -1),
        coverage=normal,
        misfit=(squares - np.vdot(search.coefficients, 2 * normal.right - curved)) / variance,
        weighted_dimension=dimension,
        dimension=dimension,
    )


class FittedVolume(FittedModel):
    """A volume and its noise level."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments, turns_about_zero=True)

    def shifts(self, batch: Batch) -> Array:
        return self._search.best(self._images(batch)) * IN_DEGREES

    def shift_stds(self, batch: Batch) -> Array:
        """Return the posterior's root-mean-square distance from that shift, on the grid."""
        images = self._images(batch)
        return self._search.spreads(images, self._search.best(images)) * IN_DEGREES

    def log_likelihoods(self, batch: Batch) -> Array:
        """Return the log density of the rows' differences from their means."""
        images, dimension = self._images(batch), batch.n_features - 1
        standard = self._search.log_likelihoods(images) + _of_noise(
            images.squares, dimension, self.variance
        )
        return standard - dimension * np.log(self.frame.scale)

    @cached_property
    def _search(self) -> Search:
        assert isinstance(self.geometry, Projection)
        return self.geometry.search(self.signals[0], self.variance)

    def _images(self, batch: Batch) -> Images:
        check_finite(batch.raw(), batch.start)
        rows = self.frame.standardize(batch.raw())
        return Images.of(self._search.projector.rings, rows, batch.filters)


def _batch_sums(batch: Batch, search: Search) -> tuple[float, Normal, float]:
    images = Images.in_batch(search.projector.rings, batch)
    return *search.expect(images), float(images.squares.sum())


def _of_noise(squares: Any, dimension: int, variance: float) -> Any:
    """Return the log density of rows that are only noise."""
    return -(squares / variance + dimension * np.log(2 * np.pi * variance)) / 2
