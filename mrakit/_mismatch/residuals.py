"""What a fitted model leaves of some rows.

The best shift would leave too little, since it also fits the noise. A shift that is drawn from its
posterior makes, with its row, a draw from the model. So the residual is then exactly the model's
noise, however weak the signal (Gelman, Meng and Stern, 1996).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._likelihood.errors.misfit import drawn, slopes_of, whitened
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.model import Model
from mrakit._likelihood.posterior import Posterior
from mrakit._typing import Array

#: A misfit below this share of the signal is lost in noise that is added to the residuals.
NEGLIGIBLE = 2e-3


class Residuals(NamedTuple):
    """Flat rows that carry weight, whitened and in units of their own noise as the model has it."""

    geometry: Geometry
    model: Model
    #: What is left, and the copy of the signal that was taken out. Both are 0 where not ``shown``.
    values: Array
    copies: Array
    shown: Array
    shifts: Array
    #: The rows themselves, less their channels' means. They are not whitened.
    rows: Array

    @property
    def fourier(self) -> Fourier:
        """The DFT of a row."""
        return self.geometry.row_fourier

    def slopes(self) -> Iterator[Array]:
        """Yield the copies' slopes along each axis, as flat rows: 0 beside what is not shown."""
        yield from slopes_of(self.fourier, self.copies, self.shown)


def draw_residuals(fitted: FittedModel, rows: Array) -> Residuals | None:
    """Return the residuals of rows in the user's units, or None if none carries weight."""
    generator = np.random.default_rng(0)
    parts = [_drawn(each, generator) for each in fitted.posteriors(rows)]
    if not parts:
        return None
    values, copies, shown, shifts, rows = map(np.concatenate, zip(*parts, strict=True))
    geometry, model = fitted.geometry, fitted.model
    if "colored" in model.parts:
        values, copies = (whitened(geometry.row_fourier, model, a, shown) for a in (values, copies))
        shown = shown & ~np.isnan(values)
    size = NEGLIGIBLE * np.std(copies[shown]) if shown.any() else 0
    if size > 0.1:
        values = (values + size * generator.standard_normal(values.shape)) / np.hypot(1, size)
        copies = copies / np.hypot(1, size)
    values, copies = (np.where(shown, each, 0) for each in (values, copies))
    return Residuals(geometry, model, values, copies, shown, shifts, rows)


def _drawn(posterior: Posterior, generator: np.random.Generator) -> tuple[Array, ...]:
    shifts, flat = posterior.shifts, posterior.proba.reshape(len(posterior.proba), -1)
    flat[:] = np.arange(flat.shape[1]) == drawn(posterior, generator)[:, None]
    shown, block = posterior.covered > 1 - 1e-6, posterior.raw
    if posterior.observed.rejected is not None:
        shown &= posterior.observed.rejected == 0
    values, variances = posterior.residuals.astype(float), posterior.variances.astype(float)
    scores, stds = values / np.sqrt(variances), np.sqrt(variances.mean(axis=1, keepdims=True))
    for noise in posterior.model.noises:
        scores = noise.normal_scores(posterior, scores, generator)
    return scores, (block.values - values) / stds, shown, shifts, block.deviations / stds
