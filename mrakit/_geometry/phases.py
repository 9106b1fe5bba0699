"""The signals that share their shift-invariant moments up to the second."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from mrakit._fourier import Fourier, unit_phases
from mrakit._typing import Array


@dataclass(frozen=True)
class PhaseTorus:
    """The signals whose coefficients at frequency ``k`` are ``v[:, k] * exp(iφ[k])``, for any φ.

    ``v`` has an entry for each channel. With one channel it is the amplitude.
    """

    fourier: Fourier
    #: ``v``, as a flat spectrum that is zero at the channels' means.
    vectors: Array
    #: The mean of each channel, or of all.
    mean: Array | float = 0.0
    #: For images that rotate, the map to the channels that ``fourier`` transforms.
    rings: Any = None

    @cached_property
    def amplitudes(self) -> Array:
        """The magnitude of each coefficient."""
        return np.abs(self.vectors)

    def overlaps(self, signal: Array) -> Array:
        """Return ``vᴴz`` at each frequency for a signal's coefficients ``z`` and unit ``v``."""
        spectrum = self.fourier.forward(signal)
        if self.fourier.n_channels == 1 and self.vectors.dtype.kind == "f":
            return spectrum
        return self.fourier.pool(spectrum * self.directions.conj())

    def phases(self, signal: Array, regularization: float = 0.0) -> Array:
        """Return ``exp(iφ)`` of the nearest point: the phases of :meth:`overlaps`.

        ``regularization`` times the root-mean-square amplitude is added to each magnitude before
        dividing by it.
        """
        # A baseline would cost precision.
        fourier, spectrum = self.fourier, self.overlaps(signal - signal[0])
        spectrum[0] = 0
        if regularization and self.amplitudes.any():
            weights = np.sqrt(fourier.multiplicity / fourier.size)
            typical = scipy.linalg.norm(weights * self.amplitudes)
            return spectrum / (np.abs(spectrum) + regularization * typical)
        return unit_phases(spectrum)

    def point(self, phases: Array) -> Array:
        """Return the signals with these unit complex numbers for phases."""
        return self.fourier.inverse(self.vectors * self.fourier.tile(phases)) + self._levels

    def project(self, signal: Array, regularization: float = 0.0) -> Array:
        """Return the nearest point."""
        return self.point(self.phases(signal, regularization))

    def random_point(self, generator: np.random.Generator) -> Array:
        """Return a point drawn uniformly."""
        return self.project(generator.standard_normal(self.fourier.size))

    @cached_property
    def _levels(self) -> Array | float:
        return np.repeat(self.mean, self.fourier.grid.size) if np.ndim(self.mean) else self.mean

    @cached_property
    def directions(self) -> Array:
        """``v``, scaled to a mean square of 1 over the channels wherever it is not zero."""
        scaled = self.vectors / (self.amplitudes.max() or 1)
        return scaled / self.fourier.tile(self.fourier.pool(np.abs(scaled) ** 2) ** 0.5 + 1e-300)


def torus_through(fourier: Fourier, signal: Array, amplitudes: Array | None = None) -> PhaseTorus:
    """Return the torus through a signal, or the one that has other amplitudes in their place."""
    spectrum = fourier.forward(fourier.centered(signal)) * ~fourier.is_mean
    amplitudes = np.abs(spectrum) if amplitudes is None else amplitudes
    if fourier.n_channels == 1:
        return PhaseTorus(fourier, amplitudes, float(signal.mean()))
    return PhaseTorus(
        fourier, amplitudes * unit_phases(spectrum), fourier.split(signal).mean(axis=1)
    )
