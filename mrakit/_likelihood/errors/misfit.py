"""What one copy leaves of each row, in units in which the model's noise is white of variance 1."""

from copy import copy
from functools import cached_property, reduce

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.model import Model
from mrakit._likelihood.noise.autoregression import prediction_errors
from mrakit._likelihood.posterior import Posterior
from mrakit._typing import Array

_TINY = 1e-30


class Misfit:
    """Some rows against the copies that have these flat indices among classes and shifts.

    Attributes
    ----------
    values, copies, shown : ndarray of shape (n_rows, n_features)
        The residuals, and the copies less their levels. Both are 0 where not ``shown``.
    """

    def __init__(self, posterior: Posterior, chosen: Array) -> None:
        posterior, model = _at(posterior, chosen), posterior.model
        self.fourier = fourier = posterior.hypothesis.fourier
        shown, values = posterior.covered > 1 - 1e-6, posterior.residuals.astype(float)
        if posterior.observed.rejected is not None:
            shown &= posterior.observed.rejected == 0
        copies = self._centered(posterior.raw.values - values, shown)
        values, copies = (
            whitened(fourier, model, each, shown) / np.sqrt(posterior.variances)
            for each in (values, copies)
        )
        self.shown = shown & ~np.isnan(values)
        self.values, self.copies = (np.where(self.shown, each, 0) for each in (values, copies))

    @cached_property
    def slopes(self) -> Array:
        """The copies' slopes ``J`` along each axis: (n_axes, n_rows, n_features)."""
        return np.array([*slopes_of(self.fourier, self.copies, self.shown)])

    @cached_property
    def information(self) -> Array:
        """``|J|²`` of each row, summed over the axes."""
        return np.sum(self.slopes**2, axis=(0, 2)) + _TINY

    @cached_property
    def noise(self) -> Array:
        """The residuals less what a change of gain or of shift would take up."""
        return reduce(without, (self.copies, *self.slopes), self.values)

    @cached_property
    def pulls(self) -> Array:
        """``<r, J>² / |J|²`` with ``J`` at each lag, which has mean 1: (n_rows, n_lags).

        Stationary noise of any colour pulls on the shift as hard as it does at other lags.
        """
        fourier = self.fourier
        products = fourier.correlation(fourier.forward(self.noise) * self._spectra.conj())
        return np.sum(products**2, axis=0) / self._scale

    @cached_property
    def white_pulls(self) -> Array:
        """The mean of :attr:`pulls` in white noise, of which only a part is shown and is left."""
        fourier, under = self.fourier, self.fourier.forward(np.sum(self.slopes**2, axis=0))
        total = fourier.correlation(fourier.forward(1.0 * self.shown) * under.conj())
        for each in (self.copies, *self.slopes):
            products = fourier.correlation(fourier.forward(each) * self._spectra.conj())
            total -= np.sum(products**2, axis=0) / (dots(each, each)[:, None] + _TINY)
        return np.maximum(total, 0) / self._scale

    @cached_property
    def _scale(self) -> Array:
        return (self.information * self.shown.mean(axis=1) + _TINY)[:, None]

    @cached_property
    def freedom(self) -> Array:
        """The degrees of freedom of the mean of each row's :attr:`pulls`."""
        power = self.fourier.pool(np.sum(np.abs(self._spectra) ** 2, axis=0))
        counts = self.fourier.grid.multiplicity
        return np.maximum((power @ counts) ** 2 / (power**2 @ counts + _TINY), 1)

    @cached_property
    def roughness(self) -> tuple[Array, Array]:
        """The squares of second differences over 6, which have mean 1, and where there are any.

        They follow the noise from place to place, and hardly see a misfit of the signal's shape.
        """
        noise, shown = self.noise, self.shown
        is_inner = shown & np.roll(shown, 1, axis=1) & np.roll(shown, -1, axis=1)
        bends = 2 * noise - np.roll(noise, 1, axis=1) - np.roll(noise, -1, axis=1)
        return is_inner * bends**2 / 6, is_inner

    @cached_property
    def levels(self) -> Array:
        """Each row's mean of those squares."""
        squares, is_inner = self.roughness
        return (squares.sum(axis=1) + _TINY) / (is_inner.sum(axis=1) + _TINY)

    @cached_property
    def _spectra(self) -> Array:
        return self.fourier.forward(self.slopes)

    def _centered(self, values: Array, shown: Array) -> Array:
        values, shown = self.fourier.split(values * shown), self.fourier.split(shown)
        means = values.sum(axis=2, keepdims=True) / np.maximum(shown.sum(axis=2, keepdims=True), 1)
        return (values - means * shown).reshape(len(values), -1)


def has_slopes(fourier: Fourier) -> bool:
    """Tell whether rows are long enough for their residuals to show the noise."""
    return max(fourier.shape) >= 8


def dots(left: Array, right: Array) -> Array:
    """Return the inner products along the last axis."""
    return np.einsum("...j,...j->...", left, right)


def without(values: Array, directions: Array) -> Array:
    """Return rows less their components along a direction each."""
    shares = dots(values, directions) / (dots(directions, directions) + _TINY)
    return values - directions * shares[:, None]


def slopes_of(fourier: Fourier, copies: Array, shown: Array) -> list[Array]:
    """Return the slopes of flat rows along each axis: 0 beside what is not shown."""
    shape, slopes = (len(copies), fourier.n_channels, *fourier.shape), []
    copies, shown = copies.reshape(shape), shown.reshape(shape)
    for axis in (axis for axis in range(2, len(shape)) if shape[axis] > 2):
        is_inner = shown & np.roll(shown, 1, axis) & np.roll(shown, -1, axis)
        slopes.append((np.gradient(copies, axis=axis) * is_inner).reshape(len(copies), -1))
    return slopes


def whitened(fourier: Fourier, model: Model, values: Array, shown: Array) -> Array:
    """Return rows under the filter that makes the model's noise white. It may leave gaps."""
    if (colored := model.parts.get("colored")) is None:
        return values
    if (filters := getattr(colored, "filters", None)) is not None:
        return prediction_errors(fourier, filters, np.where(shown, values, np.nan), "gap")
    return np.asarray(colored.whitened(fourier, values))


def drawn(posterior: Posterior, generator: np.random.Generator) -> Array:
    """Draw a copy for each row from its posterior. What that leaves is exactly the noise."""
    flat = posterior.proba.reshape(len(posterior.proba), -1)
    below = (flat.cumsum(axis=1) < generator.random((len(flat), 1))).sum(axis=1)
    return np.minimum(below, flat.shape[1] - 1)


def _at(posterior: Posterior, chosen: Array) -> Posterior:
    other = copy(posterior)
    for name in ("covered", "residuals"):
        vars(other).pop(name, None)
    other.proba = np.zeros_like(posterior.proba)
    other.proba.reshape(len(chosen), -1)[np.arange(len(chosen)), chosen] = 1
    return other
