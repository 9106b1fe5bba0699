"""The shapes that a sparse prior builds a signal from, and their geometry under a likelihood."""

from functools import lru_cache

import numpy as np

from mrakit._fourier import Fourier
from mrakit._priors.local import LocalLikelihood
from mrakit._typing import Array

#: The most numbers in a table of all atoms. A product with it beats a small transform.
_LARGEST_TABLE = 2**16


class Family:
    """Atoms: some shapes, each at every position. Atom ``j`` is shape ``j // size``.

    ``shapes`` has the coefficients of each in a row. They are scaled here to unit norm.
    """

    def __init__(self, fourier: Fourier, shapes: Array) -> None:
        self.shapes = shapes / np.sqrt(np.abs(shapes) ** 2 @ fourier.multiplicity)[:, None]
        self._fourier, self._table = fourier, None
        self._places = np.indices(fourier.shape, float).reshape(-1, fourier.size).T
        self._rates = -2j * np.pi * fourier.frequencies.T
        if self.shapes.size * fourier.size <= _LARGEST_TABLE:
            self._table = self.atoms(np.arange(len(shapes) * fourier.size))

    def atoms(self, indices: Array | list[int]) -> Array:
        """Return the coefficients of some atoms."""
        if self._table is not None:
            return self._table.take(indices, axis=0)
        kinds, positions = np.divmod(indices, self._fourier.size)
        return self.shapes[kinds] * np.exp(self._places[positions] @ self._rates)

    def correlate(self, coefficients: Array) -> Array:
        """Return the inner products with every atom."""
        if self._table is not None:
            weighted = np.ascontiguousarray(coefficients * self._fourier.multiplicity)
            return weighted.view(np.float64) @ self._table.view(np.float64).T
        products = self._fourier.inverse(coefficients[..., None, :] * self.shapes.conj())
        return products.reshape(*coefficients.shape[:-1], -1) * self._fourier.size


@lru_cache(maxsize=8)
def families(fourier: Fourier) -> list[Family]:
    """Return the spikes, the pulses of any width and, in one dimension, the steps and the kinks."""
    radii = np.linalg.norm(fourier.frequencies, axis=1)
    spike = np.ones((1, len(radii)), complex)
    spike[:, 0] = 0
    ratio = 2 ** (0.5 if fourier.size > 256 else 1 / 3)
    widths = 0.7 * ratio ** np.arange(np.log(max(min(fourier.shape) / 4.2, 1.1)) / np.log(ratio))
    bumps = spike * np.exp(-2 * (np.pi * widths[:, None] * radii) ** 2)
    shapes = [spike, np.concatenate([spike, bumps])]
    if len(fourier.shape) == 1:
        difference = 1 - np.exp(-2j * np.pi * radii) + (radii == 0)
        shapes += [spike / difference, spike / np.abs(difference) ** 2]
    return [Family(fourier, each) for each in shapes]


class Dictionary:
    """A family of atoms under a local likelihood.

    With weights ``w`` on the atoms, the log-likelihood is about
    ``baseline + correlations @ w - w @ gram @ w / 2``, counted from its value at the local signal.
    """

    def __init__(self, local: LocalLikelihood, family: Family) -> None:
        self.local, self.family = local, family
        self._fourier, self._hessian = local.fourier, local.quadratic
        self._rows: dict[int, Array] = {}
        stiff = self._stiffen(local.coefficients)
        self.baseline = -float(local.dot(local.gradient + stiff / 2, local.coefficients))
        self.correlations = self.family.correlate(local.gradient + stiff)
        self.diagonal = self._diagonal()

    def gram(self, indices: list[int]) -> Array:
        """Return the rows of the Gram matrix for some atoms."""
        if new := [index for index in indices if index not in self._rows]:
            rows = self.family.correlate(self._stiffen(self.family.atoms(new)))
            self._rows.update(zip(new, rows, strict=True))
        return np.array([self._rows[index] for index in indices])

    def gram_among(self, atoms: Array) -> Array:
        """Return the Gram matrix of some atoms, given by their coefficients."""
        return ((atoms.conj() * self._fourier.multiplicity) @ self._stiffen(atoms).T).real

    def _stiffen(self, coefficients: Array) -> Array:
        """Multiply by the Hessian."""
        direct, conjugate, relief, _ = self._hessian
        along = ((coefficients * self._fourier.multiplicity) @ relief.conj().T).real
        return direct * coefficients + conjugate * coefficients.conj() - along @ relief

    def _diagonal(self) -> Array:
        direct, conjugate, relief, _ = self._hessian
        fourier, shapes = self._fourier, self.family.shapes
        steady = np.abs(shapes) ** 2 @ (fourier.multiplicity * direct)
        # The conjugate part turns twice as fast as an atom's position.
        turning = fourier.inverse(conjugate * shapes.conj() ** 2) * fourier.size
        doubled = np.ravel_multi_index(2 * np.indices(fourier.shape), fourier.shape, mode="wrap")
        whole = (steady[:, None] + turning[:, doubled.ravel()]).ravel()
        return whole - (self.family.correlate(relief) ** 2).sum(axis=0)
