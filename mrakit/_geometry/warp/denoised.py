"""Copies of signals less their noise, which a warp would otherwise follow."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter

from mrakit._geometry.warp.copies import WarpedCopies
from mrakit._typing import Array

#: The power is averaged over this many neighbouring cosines, which leaves an error of a third.
_NEIGHBOURS = 21
#: Over two of its periods, noise seldom has so many times its mean squared slope.
_STEEPER = 3.0


class Doubt(NamedTuple):
    """How far signals and their row model are from the truth. By default they are trusted."""

    #: The noise variance of a row, and the number of rows in each class's signal.
    variance: float = 0.0
    n_rows: Array = np.ones(1)
    #: The variance of the displacements at which those rows were averaged.
    jitter: float = 0.0
    #: The variance of a row's score over its information, which is 1 if the row model holds.
    dispersion: float = 1.0


class DenoisedCopies(WarpedCopies):
    """The signals lose the frequencies that rows do not resolve, and pass Wiener's filter.

    Under a jitter of variance ``c``, rows that are warped onto a ripple of frequency ``ω`` give
    it back from their noise once ``c ω²`` nears 1. So the first factor is ``1 / (1 + (c ω²)²)``.

    The second is ``1 - N / P``, for the mean power ``P`` near each frequency. The noise ``N`` is
    that of a mean, plus one variance of energy for each coefficient that was fitted to a row.

    Last, they are flattened wherever they are no steeper than the noise that has passed, which
    would otherwise hold a warp in place along a flat stretch.
    """

    doubt: Doubt

    def _cleaned(self, grids: Array) -> Array:
        if not self.doubt.variance:
            return grids
        axes, gains = tuple(range(2, grids.ndim)), self._gains(grids)
        filtered = scipy.fft.idctn(
            scipy.fft.dctn(grids.astype(float), axes=axes) * gains, axes=axes
        )
        # White noise of variance 1 keeps this squared slope, in ripples of this period.
        steepness = np.mean(gains**2 * _squared_rates(self._sizes), axis=axes, keepdims=True)
        period = 2 * np.pi * (np.mean(gains**2) / (steepness.mean() + 1e-12)) ** 0.5
        sides = [1, 1, *(min(2 * round(period) + 1, size) for size in self._sizes)]
        slopes = (np.diff(filtered, axis=at, append=filtered.take([-1], at)) for at in axes)
        energy = uniform_filter(sum(each**2 for each in slopes), sides)
        # As few as one row may show the margin.
        noise = np.full(grids.shape, self.doubt.variance)
        noise[self._middle] = self._noise
        noise = _STEEPER * steepness * uniform_filter(noise, sides)
        shares = noise / np.maximum(energy, noise + 1e-300)
        return (filtered + shares * (uniform_filter(filtered, sides) - filtered)).astype(
            grids.dtype
        )

    @property
    def _noise(self) -> Array:
        """``N`` for each class."""
        n_samples = self.n_channels * np.prod(self._basis.shape)
        noise = self.doubt.variance * (1 / self.doubt.n_rows + self._basis.size / n_samples)
        return noise.reshape(-1, 1, *[1] * len(self._sizes))

    @property
    def _middle(self) -> tuple:
        pairs = zip(self._sizes, self._basis.shape, strict=True)
        return (..., *(slice((size - n) // 2, (size + n) // 2) for size, n in pairs))

    def _gains(self, grids: Array) -> Array:
        jitter, shape = self.doubt.jitter, self._basis.shape
        # Few rows show the margin, so the power is taken without it.
        seen, axes = grids[self._middle], range(2, grids.ndim)
        resolved = 1 / (1 + (jitter * _squared_rates(shape)) ** 2)
        power = (resolved * scipy.fft.dctn(seen.astype(float), axes=axes, norm="ortho")) ** 2
        side = round(_NEIGHBOURS ** (1 / len(shape)))
        power = uniform_filter(power, (1, 1, *[side] * len(shape)))
        gains = resolved * (1 - self._noise / np.maximum(power, self._noise + 1e-300))
        for axis, length, size in zip(axes, shape, self._sizes, strict=True):
            gains = gains.take(np.arange(size) * length // size, axis)
        gains[(..., *[0] * len(shape))] = 1
        return gains


def _squared_rates(shape: tuple[int, ...]) -> Array:
    """Return ``ω²`` at each cosine of a grid."""
    return np.asarray(sum(np.ix_(*(np.square(np.pi * np.arange(n) / n) for n in shape))))
