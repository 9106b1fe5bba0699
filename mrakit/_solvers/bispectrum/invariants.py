"""The power spectrum and bispectrum of a data set, laid out for the solvers.

Matrices here have a row for each frequency ``j`` of the half spectrum and a column for each
frequency ``k`` of the full one. Entry ``[j, k]`` concerns the three frequencies j, k and -j - k.
"""

import numpy as np

from mrakit._fourier import fourier_of
from mrakit._kernels.triples import expand
from mrakit._typing import Array


class Invariants:
    """Means over rows that no shift changes, and how far each can be trusted.

    To first order the noise only replaces the signal by the average of the perfectly aligned rows,
    which no method improves on. What remains is uncorrelated between entries. Its variance, in
    units of a power's, is about the sum of the entry's three powers; ``weights`` is the inverse.

    Parameters
    ----------
    entries : ndarray
        The means of the bispectrum's distinct entries.
    power : ndarray
        The mean power at each frequency of the half spectrum, noise included.
    length, n_samples : int
        The shape of the data.
    whole_shifts : bool
        Whether shifts are whole samples. If not, entries that wrap around the spectrum vanish.
    """

    def __init__(
        self, entries: Array, power: Array, length: int, n_samples: int, whole_shifts: bool
    ) -> None:
        self.length, self.n_samples, self.power = length, n_samples, power
        self.multiplicity = fourier_of((length,)).multiplicity
        frequencies = np.arange(length)
        self.folded = np.minimum(frequencies, length - frequencies)
        self.third = -(frequencies[: len(power), None] + frequencies) % length
        self.bispectrum = expand(entries, length)[: len(power)]
        full = power[self.folded]
        variance = power[:, None] + full + full[self.third]
        self.weights = 1 / (variance + 1e-24 * power.max() + 1e-200)
        # Frequency 0 says nothing of the phases, and noise biases its entries.
        self.weights[0] = self.weights[:, 0] = self.weights[self.third == 0] = 0
        if not whole_shifts:
            three = np.broadcast_arrays(
                frequencies[: len(power), None], self.folded, self.folded[self.third]
            )
            highest = np.max(three, axis=0)
            self.weights[(2 * highest != np.sum(three, axis=0)) | (2 * highest == length)] = 0

    def plausible_amplitudes(self, noise_power: float) -> Array:
        """Return amplitudes none of which is less than the power spectrum could have missed."""
        return np.sqrt(np.maximum(self.power - noise_power, self.power / self.n_samples**0.5))

    def triples(self, spectrum: Array) -> Array:
        """Return the bispectrum of a full spectrum."""
        return spectrum[: len(self.third), None] * spectrum * spectrum[self.third]

    def phase_hessian(self, strengths: Array) -> Array:
        """Return the Hessian in the phases of a sum of ``strength * error**2`` over the entries."""
        return 2 * self.fold(strengths, parity=-1) + np.diag(strengths.sum(axis=1))

    def fold(self, matrix: Array, parity: int) -> Array:
        """Add each column ``-k``, times ``parity``, to the column ``k`` of the half spectrum.

        Phases have parity -1, since they change sign with the frequency; amplitudes have 1.
        """
        n_half, n_complex = len(matrix), (self.length + 1) // 2
        folded = matrix[:, :n_half].copy()
        folded[:, 1:n_complex] += parity * matrix[:, : n_half - 1 : -1]
        return folded
