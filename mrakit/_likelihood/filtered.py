"""Rows that each passed through a known filter: ``y = F copy + noise``.

``<y, F x> = <Fᵀy, x>`` for every copy ``x``, and ``|F x|²`` is the same at every shift that
commutes with the filter. Under rotations ``|F|²`` is averaged over directions, in that term alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._filters import Filters
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._likelihood.information import angular_frequencies
from mrakit._typing import Array


class Transfer(NamedTuple):
    """What the likelihood needs of some rows' filters, besides ``Fᵀy``."""

    #: ``|F|²`` at each Fourier coefficient. A free level hides the first, which is then 0.
    powers: Array
    at_zero: Array
    #: ``|y|²``
    squares: Array

    def take(self, rows: Array) -> "Transfer":
        """Return that of some of the rows."""
        return Transfer(*(each[rows] for each in self))


def filtered_back(geometry: Geometry, block: Block, filters: Filters) -> tuple[Block, Transfer]:
    """Return ``Fᵀy`` for some rows, and the rest."""
    fourier, spectra, rows = geometry.row_fourier, filters.half_spectra(), block.values
    powers = geometry.support.invariant_power(np.abs(spectra) ** 2)
    powers[:, 0] = 0 if block.is_centered else np.abs(spectra[:, 0]) ** 2
    values = fourier.inverse(fourier.forward(rows) * spectra.conj()).astype(rows.dtype)
    transfer = Transfer(powers, spectra[:, 0].real, np.einsum("ij,ij->i", rows, rows))
    return block.with_values(values), transfer


class Spectra:
    """The transforms of what copies show of some signals, (n_classes, size)."""

    def __init__(self, geometry: Geometry, signals: Array) -> None:
        self._support, self._fourier = geometry.support, geometry.row_fourier
        shown = self._support.windowed(signals)
        self._values, self.means = self._fourier.forward(shown), shown.mean(axis=1)
        #: Each coefficient's share of the squared norm.
        self.energies = np.abs(self._values) ** 2 * self._fourier.multiplicity / self._fourier.size

        self._is_fractional = geometry.space.is_circular and geometry.space.is_continuous

    def parts(self, shifts: Array) -> list[tuple[Array | slice, Array]]:
        """Return groups of coefficients, each with the share of its energy that copies keep.

        That is all of it, except that a fraction ``s`` of a sample leaves ``cos²(πs)`` at Nyquist.
        """
        if not self._is_fractional:
            return [(slice(None), np.ones(1))]
        kinds, kind_of = np.unique(self._fourier.is_nyquist, axis=0, return_inverse=True)
        shares = np.cos(np.pi * shifts) ** 2
        return [
            (kind_of.ravel() == at, shares[..., each].prod(-1)) for at, each in enumerate(kinds)
        ]

    @cached_property
    def slopes(self) -> Array:
        """Each coefficient's share of the squared norm of the gradient, summing to 1."""
        shares = self.energies * np.sum(angular_frequencies(self._fourier) ** 2, axis=1)
        return shares / (shares.sum(axis=1, keepdims=True) + 1e-300)

    def curved(self, powers: Array) -> Array:
        """Return half the gradient of ``Σ |F x|²``, given each class's ``Σ |F|²``."""
        return self._support.windowed(self._fourier.inverse(powers * self._values))


class FilteredComparison(Comparison):
    """Rows against filtered copies, on all samples. The block holds ``Fᵀy``."""

    def __init__(self, block: Block, bank: Bank, transfer: Transfer, spectra: Spectra) -> None:
        self.block, self.bank, self._transfer, self._spectra = block, bank, transfer, spectra
        self.cross, self.own = bank.cross(block), transfer.squares[:, None, None]
        self._parts = spectra.parts(bank.copies.shifts)
        energies = (
            (transfer.powers[:, own] @ spectra.energies[:, own].T)[..., None] * shares
            for own, shares in self._parts
        )
        self.energy = np.asarray(sum(energies), self.cross.dtype)
        self.counts = self.norms = block.counts
        self.row_means = 0.0

    def weighted_powers(self, weights: Array) -> Array:
        """Return ``Σ weight |F|²`` over rows and shifts: (n_classes, n_coefficients)."""
        total = np.zeros(self._spectra.energies.shape)
        for own, shares in self._parts:
            total[:, own] = np.sum(weights * shares, axis=2).T @ self._transfer.powers[:, own]
        return total

    @cached_property
    def copy_means(self) -> Array:
        return np.outer(self._transfer.at_zero, self._spectra.means)[None, ..., None]

    def along(self, jacobian: Array) -> tuple[Array, Array, Array]:
        """Scale ``JᵀJ`` by one factor for the filter, which is exact along one axis."""
        of_rows = (jacobian @ self.block.values[:, None, :, None])[..., 0]
        factors = (self._transfer.powers @ self._spectra.slopes.T)[..., None, None]
        return of_rows, 0 * of_rows, factors * (jacobian @ jacobian.swapaxes(2, 3))
