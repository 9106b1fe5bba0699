"""Copies of signals less their noise, which a warp would otherwise follow."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter

from mrakit._geometry.warp.copies import WarpedCopies
from mrakit._typing import Array

#: The power is averaged over this many neighbouring cosines, which leaves an error of a third.
_NEIGHBOURS = 21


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
    """

    doubt: Doubt

    def _gains(self, grids: Array) -> Array:
        (variance, n_rows, jitter, _), shape = self.doubt, self._basis.shape
        # Few rows show the margin, so the power is taken without it.
        starts, axes = (np.subtract(self._sizes, shape) // 2).tolist(), range(2, grids.ndim)
        seen = grids[(..., *(slice(s, s + n) for s, n in zip(starts, shape, strict=True)))]
        squares = sum(np.ix_(*(np.square(np.pi * np.arange(n) / n) for n in shape)))
        resolved = 1 / (1 + (jitter * squares) ** 2)
        power = (resolved * scipy.fft.dctn(seen.astype(float), axes=axes, norm="ortho")) ** 2
        side = round(_NEIGHBOURS ** (1 / len(shape)))
        power = uniform_filter(power, (1, 1, *[side] * len(shape)))
        noise = variance * (1 / n_rows + self._basis.size / seen[0].size)
        noise = noise.reshape(-1, *[1] * (grids.ndim - 1))
        gains = resolved * (1 - noise / np.maximum(power, noise + 1e-300))
        for axis, length, size in zip(axes, shape, self._sizes, strict=True):
            gains = gains.take(np.arange(size) * length // size, axis)
        gains[(..., *[0] * len(shape))] = 1
        return gains
