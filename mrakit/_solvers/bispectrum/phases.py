"""The misfit of a signal's phases to a measured bispectrum."""

import numpy as np

from mrakit._solvers.bispectrum.invariants import Invariants
from mrakit._typing import Array
from mrakit.manifold import PhaseManifold


class PhaseProblem:
    """Weighted least squares for the phases, with the amplitudes held fixed.

    The amplitudes only weigh the entries. So the solvers move on the manifold whose amplitudes
    are all 1, where a frequency with little power keeps a precise phase and can still link two
    strong ones.

    Attributes
    ----------
    manifold : PhaseManifold
    targets : ndarray
        The bispectrum's phases, each with its weight as its magnitude.
    free : slice
        The frequencies whose phase can turn.
    """

    def __init__(self, invariants: Invariants, amplitudes: Array) -> None:
        self.invariants, self.length = invariants, invariants.length
        self.manifold = PhaseManifold(np.ones_like(amplitudes), self.length)
        self.free = slice(1, (self.length + 1) // 2)
        expected = invariants.triples(amplitudes[invariants.folded])
        self.targets = invariants.bispectrum * (invariants.weights * expected)
        self.strengths = np.abs(self.targets)
        self.degrees = self.strengths.sum(axis=1)
        #: The loss to expect of random phases.
        self.chance_loss = float(invariants.multiplicity @ self.degrees) / 6 or 1.0
        #: Losses below this are lost in rounding.
        self.resolution = 1e-28 * self.degrees.sum()

    def agreement(self, point: Array) -> Array:
        """Return the targets turned back by the point's bispectrum: positive where they agree."""
        return self.targets * self.invariants.triples(np.fft.fft(point).conj())

    def loss(self, agreement: Array) -> float:
        """Return the sum over distinct entries of ``2 * strength * (1 - cos(error))``."""
        # Taking the real part from the strength would cancel to nothing at low noise.
        squares = np.abs(agreement - self.strengths) ** 2 / (self.strengths + 1e-300)
        return float(self.invariants.multiplicity @ squares.sum(axis=1)) / 12

    def point(self, spectrum: Array) -> Array:
        """Return the point with the phases of a half spectrum, whatever its magnitudes."""
        phases = np.exp(1j * np.angle(spectrum))
        return self.manifold.project(np.fft.irfft(phases, self.length))
