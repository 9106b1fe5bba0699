"""The volume, and Kam's moments, of rows at one shift each. Angles are in radians."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, PerRow
from mrakit._geometry.averages import Average
from mrakit._geometry.moments import Moments
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.kam import KamManifold, point_with_moments
from mrakit._geometry.projection.normal import Normal
from mrakit._geometry.projection.projector import Projector
from mrakit._geometry.projection.search import Search
from mrakit._geometry.projection.survey import Survey, covariances, noise_covariances
from mrakit._typing import Array


@dataclass(frozen=True)
class VolumeAverage(Average):
    """Least squares, with the rows' own power spectrum for a prior."""

    moments: Moments
    survey: Survey
    normal: Normal
    shifts: Array
    #: The coefficients that the solver starts from.
    start: Array

    @cached_property
    def signal(self) -> Array:  # type: ignore[override]
        found = self.normal.solve(self.start, self.survey.noise_variance / self.survey.variances)
        return self.normal.projector.ball.volume(found).ravel()

    def loss(self, signal: Array) -> float:
        explained = self.normal.explained(self.normal.projector.ball.expand(signal))
        return max(self.survey.squares - explained, 0.0) / self.survey.n_rows / 2

    def torus(self, noise_variance: float) -> Any:
        # Without translations the moments are the same in every iteration.
        kept = {} if self.shifts[:, :2].any() else self.moments.derived
        if "kam" not in kept:
            kept["kam"] = KamManifold(self.survey.projector, self._point(noise_variance))
        return kept["kam"]

    def _variance(self) -> float:
        return 2 * self.loss(self.signal) / (self.moments.fourier.size - 1)

    def _point(self, noise_variance: float) -> Array:
        """Return coefficients with the rows' moments: their mean, and their covariances."""
        projector, n_rows, variances = (
            self.survey.projector,
            self.survey.n_rows,
            self.survey.variances,
        )
        sums = self.moments.rows.reduce(_moment_sums, projector, PerRow(self.shifts[:, :2]))
        mean, second = (each / n_rows for each in sums)
        second[0] -= np.outer(mean, mean)
        noise, rings = noise_covariances(projector).copy(), projector.rings
        flat = rings.harmonics(rings.impulses.sum(axis=0), 1).real / rings.side
        noise[0] -= flat @ flat.T  # The rows' means were removed.
        point = point_with_moments(projector, second, noise_variance * noise, n_rows, variances)
        radial, means = projector.radial[0] / np.sqrt(4 * np.pi), projector.means[0, :, 0]
        gram = (
            radial.T @ radial
            - np.outer(means, means)
            + np.diag(noise_variance / n_rows / variances[0])
        )
        point[0, :, 0] = np.linalg.solve(gram, radial.T @ mean)
        return point


def sums_at(batch: Batch, projector: Projector, shifts: Array) -> Normal:
    """Return the normal equations of a batch's rows at given shifts."""
    return Normal.at(projector, Images.in_batch(projector.rings, batch), shifts)


def sums_at_best(batch: Batch, search: Search) -> tuple[Normal, list[Array]]:
    """Return those at the rows' best shifts, and the shifts."""
    shifts = search.best(Images.in_batch(search.projector.rings, batch))
    return sums_at(batch, search.grid.finer, shifts), [shifts]


def _moment_sums(batch: Batch, projector: Projector, translations: Array) -> tuple[Array, Array]:
    rings = projector.rings
    samples = Images.in_batch(rings, batch).samples
    centered = samples * rings.phases(translations) if translations.any() else samples
    harmonics = rings.harmonics(centered, projector.n_orders)
    return harmonics[:, :, 0].real.sum(axis=0, dtype=float), covariances(harmonics)
