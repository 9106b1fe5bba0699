"""The second moments of the rows, which no circular shift changes. In standard units."""

from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._fourier import Fourier
from mrakit._geometry.phases import PhaseTorus
from mrakit._kernels import kernels
from mrakit._memory import check_memory
from mrakit._typing import Array


class Moments:
    """Each takes one pass when it is first needed, unless the ``power`` is known already."""

    def __init__(
        self, rows: Rows, fourier: Fourier, power: tuple[Array, Array] | None = None
    ) -> None:
        self.rows, self.fourier, self._given = rows, fourier, power
        self._tori: dict[float, PhaseTorus] = {}
        #: Where a geometry keeps other moments, which its own shifts do not change.
        self.derived: dict[str, Any] = {}

    @property
    def power(self) -> Array:
        """The mean over rows of each coefficient's power. White noise adds its variance."""
        return self._power[0]

    @property
    def power_variance(self) -> Array:
        """The variance of that power over the rows."""
        return self._power[1]

    @cached_property
    def energy(self) -> float:
        """The mean squared norm of a row."""
        return float(self.fourier.multiplicity @ self.power)

    @cached_property
    def energy_of_means(self) -> float:
        """The part of that which lies in the channels' means."""
        return float(self.power[self.fourier.is_mean].sum())

    def amplitudes(self, power: Array) -> Array:
        """Return the Fourier amplitudes of a centred signal, given an estimate of its power."""
        return np.sqrt(np.maximum(power, 0) * self.fourier.size) * ~self.fourier.is_mean

    def torus(self, noise_variance: float) -> PhaseTorus:
        """Return the signals that would give these moments under white noise."""
        if noise_variance not in self._tori:
            if self.fourier.n_channels == 1:
                vectors = self.amplitudes(self.power - noise_variance)
            else:
                vectors = self._shrunk_eigenvectors(noise_variance)
            self._tori[noise_variance] = PhaseTorus(self.fourier, vectors)
        return self._tori[noise_variance]

    @cached_property
    def _power(self) -> tuple[Array, Array]:
        if self._given is not None:
            return self._given
        first, second = self.rows.reduce(kernels().power_sums, self.fourier)
        mean = first / (self.rows.n_samples * self.fourier.size)
        return mean, np.maximum(second / (self.rows.n_samples * self.fourier.size**2) - mean**2, 0)

    def _shrunk_eigenvectors(self, variance: float) -> Array:
        """Return the signal at each frequency, up to a phase: ``mean(y yᴴ) = x xᴴ + σ²I``."""
        values, vectors = self._leading
        seen = spiked_power(values, self.fourier.n_channels / self.rows.n_samples, variance)
        return vectors.T.ravel() * self.amplitudes(self.fourier.tile(seen))

    @cached_property
    def _leading(self) -> tuple[Array, Array]:
        """The top eigenvalue and eigenvector of each frequency's cross-spectral matrix."""
        fourier, grid = self.fourier, self.fourier.grid
        n_bytes = 64 * fourier.n_channels * len(fourier.is_real)
        check_memory(n_bytes, f"The cross-spectra of {fourier.n_channels} channels", "Use fewer")
        sums = self.rows.reduce(_cross_spectra, fourier)
        values, vectors = np.linalg.eigh(sums / (self.rows.n_samples * fourier.size))
        top = vectors[:, :, -1]
        # The largest entry is made real, so a real coefficient stays so, and conjugates conjugate.
        top = (
            top
            * np.exp(-1j * np.angle(top[np.arange(len(top)), np.abs(top).argmax(axis=1)]))[:, None]
        )
        is_mirror = grid.conjugates < np.arange(len(top))
        top[is_mirror] = top[grid.conjugates[is_mirror]].conj()
        return values[:, -1], top


def spiked_power(values: Array, ratio: Array | float, variance: Array | float) -> Array:
    """Return a signal's power along the top eigenvector of a covariance, given the eigenvalue.

    In the spiked covariance model (Paul, 2007), with ``γ = n_channels / n_rows``, a signal of
    power ``p`` gives the top eigenvalue ``(p + σ²)(1 + γσ²/p)``, and an eigenvector whose squared
    cosine with it is ``(p² - γσ⁴) / (p² + γσ²p)``. The result is ``p`` times that, and is not
    positive where noise alone gives such an eigenvalue.
    """
    middle = np.maximum(values - (1 + ratio) * variance, 0) / 2
    power = middle + np.sqrt(np.maximum(middle**2 - ratio * variance**2, 0))
    return (power**2 - ratio * variance**2) / (power + ratio * variance + 1e-300)


def noise_in_power(mean: Array, variance: Array, is_real: Array) -> float:
    """Return the noise variance, from the mean and variance over rows of some coefficients' power.

    A power with mean m and variance v holds noise ``m - sqrt(m² - v)``, whatever the signal. A
    real coefficient's power varies twice as much as a complex one's.
    """
    return float(np.median(mean - np.sqrt(np.maximum(mean**2 - variance / (1 + is_real), 0))))


def _cross_spectra(batch: Batch, fourier: Fourier) -> Array:
    spectra = fourier.split(fourier.forward(batch.values())).transpose(2, 1, 0).copy()
    return spectra @ spectra.conj().swapaxes(1, 2)
