"""How much more a warp's score varies than white noise would make it.

Peaks that differ in height or width leave smooth residuals just where the signal is steep. Taken
for white noise, those would be strong evidence of a warp. A quasi-likelihood (Wedderburn, 1974)
divides the evidence by the score's variance over its information.
"""

from typing import NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._typing import Array


class ScoreVariances(NamedTuple):
    """Sums over rows of the variance of ``Σ J r``, for a copy's slope ``J`` and residuals ``r``."""

    #: If the residuals' variance changes from place to place, with frequency, or not at all.
    by_place: float
    by_frequency: float
    even: float

    @classmethod
    def of(cls, grid: Fourier, slopes: Array, residuals: Array) -> "ScoreVariances":
        """Take slopes (n_rows, n_axes, n_channels, size), and residuals with 0 in their gaps."""
        counts = np.maximum(np.count_nonzero(residuals, axis=(1, 2)), 1)
        slopes, residuals = slopes.astype(float), residuals[:, None].astype(float)
        spectra = np.abs(grid.forward(slopes) * grid.forward(residuals)) ** 2
        by_frequency = (spectra @ grid.multiplicity).sum(axis=(1, 2)) * slopes.shape[2] / grid.size
        energies = np.sum(slopes**2, axis=(1, 2, 3)) * np.sum(residuals**2, axis=(1, 2, 3))
        by_place = np.sum(np.sum(slopes * residuals, axis=2) ** 2)
        return cls(float(by_place), by_frequency @ (1 / counts), energies @ (1 / counts))

    @property
    def dispersion(self) -> float:
        """The product of both factors, and at least 1."""
        even = self.even + 1e-150
        return max(float(self.by_place / even * self.by_frequency / even), 1.0)


def less_levels(values: Array, roots: Array) -> Array:
    """Take each channel's level out of values that are times the roots of their weights."""
    units = roots / (np.linalg.norm(roots, axis=-1, keepdims=True) + 1e-30)
    return values - units * np.sum(units * values, axis=-1, keepdims=True)
