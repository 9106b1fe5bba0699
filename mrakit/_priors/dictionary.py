"""The shapes that a sparse prior builds a signal from, and their geometry under a likelihood."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import lru_cache
from math import prod

import numpy as np

from mrakit._fourier import Fourier
from mrakit._priors.local import LocalLikelihood
from mrakit._typing import Array

#: The most numbers in a table of all atoms. A product with it beats a small transform.
_LARGEST_TABLE = 2**16
#: Long signals are handled in pieces of about so many numbers.
_PIECE = 2**17


def pieces(length: int, width: int) -> list[slice]:
    """Cut an axis so that each piece, times ``width``, takes little memory."""
    step = max(_PIECE // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, length, step)]


class Family:
    """Atoms: some shapes, each at every position. Atom ``j`` is shape ``j // size``.

    ``shapes`` has the coefficients of each in a row. They are scaled here to unit norm.

    Attributes
    ----------
    n_atoms : int
        The number of atoms, with those that a shortlist leaves out.
    shortlist : ndarray or None
        The sorted atoms that indices refer to, if not all.
    """

    def __init__(self, fourier: Fourier, shapes: Array) -> None:
        self.shapes = shapes / np.sqrt(np.abs(shapes) ** 2 @ fourier.multiplicity)[:, None]
        self._fourier, self._table = fourier, None
        self._places = np.indices(fourier.shape, float).reshape(-1, fourier.size).T
        self._rates = -2j * np.pi * fourier.frequencies.T
        self.n_atoms = len(shapes) * fourier.size
        self.shortlist: Array | None = None
        if self.shapes.size * fourier.size <= _LARGEST_TABLE:
            self._table = self.atoms(np.arange(self.n_atoms))

    def among(self, shortlist: Array | None) -> "Family":
        """Return the family with only these sorted atoms to choose from."""
        other = copy(self)
        other.shortlist, other._table = shortlist, None
        return other

    @property
    def whole(self) -> "Family":
        """The family with every atom."""
        return self if self.shortlist is None else self.among(None)

    def names(self, indices: Array | list[int]) -> Array:
        """Return the places of some atoms in the whole family."""
        return np.asarray(indices) if self.shortlist is None else self.shortlist[indices]

    def atoms(self, indices: Array | list[int], frequencies: slice = slice(None)) -> Array:
        """Return the coefficients of some atoms."""
        if self._table is not None:
            return self._table.take(indices, axis=0)[:, frequencies]
        kinds, positions = np.divmod(self.names(indices), self._fourier.size)
        turns = np.exp(self._places[positions] @ self._rates[:, frequencies])
        return self.shapes[kinds, frequencies] * turns

    def combined(self, weights: Array, indices: Array | list[int]) -> Array:
        """Return the coefficients of a weighted sum of atoms."""
        parts = pieces(self.shapes.shape[1], len(indices))
        return np.concatenate([weights @ self.atoms(indices, part) for part in parts])

    def samples(self, indices: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the samples of some atoms, a piece of the signal at a time."""
        fourier = self._fourier
        kinds, positions = np.divmod(self.names(indices), fourier.size)
        kinds, slots = np.unique(kinds, return_inverse=True)
        shapes = fourier.inverse(self.shapes[kinds] * fourier.size**0.5)
        for part in pieces(fourier.size, len(indices)):
            lags = (self._places[part] - self._places[positions, None]).astype(np.intp)
            at = np.ravel_multi_index(tuple(np.moveaxis(lags, 2, 0)), fourier.shape, mode="wrap")
            yield part, shapes[slots[:, None], at]

    def correlate(self, coefficients: Array) -> Array:
        """Return the inner products with every atom."""
        if self._table is not None:
            weighted = np.ascontiguousarray(coefficients * self._fourier.multiplicity)
            return weighted.view(np.float64) @ self._table.view(np.float64).T
        scaled = coefficients[..., None, :] * self._fourier.size
        return self.for_each_atom(
            lambda shapes: self._fourier.inverse(scaled * shapes.conj()), coefficients.shape[:-1]
        )

    def for_each_atom(self, of_shapes: Callable[[Array], Array], leading: tuple[int, ...]) -> Array:
        """Return values for the atoms, given a function from shapes to those at all positions."""
        size, shortlist = self._fourier.size, self.shortlist
        values = np.empty((*leading, self.n_atoms if shortlist is None else len(shortlist)))
        for part in pieces(len(self.shapes), size * prod(leading)):
            ends, chosen = np.array([part.start, part.stop]) * size, slice(None)
            if shortlist is not None:
                first, ends = ends[0], np.searchsorted(shortlist, ends)
                chosen = shortlist[slice(*ends)] - first
            if ends[0] < ends[1]:
                found = of_shapes(self.shapes[part]).reshape(*leading, -1)
                values[..., slice(*ends)] = found[..., chosen]
        return values


@lru_cache(maxsize=8)
def families(fourier: Fourier) -> list[Family]:
    """Return the spikes, the pulses of any width and, in one dimension, the steps and the kinks."""
    radii = np.linalg.norm(fourier.frequencies, axis=1)
    spike = np.ones((1, len(radii)))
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
        stiff = self.stiffen(local.coefficients)
        self.baseline = -float(local.dot(local.gradient + stiff / 2, local.coefficients))
        self.correlations = self.family.correlate(local.gradient + stiff)
        self.diagonal = self._diagonal()

    def gram(self, indices: list[int]) -> Array:
        """Return the rows of the Gram matrix for some atoms."""
        if new := [index for index in indices if index not in self._rows]:
            for part in pieces(len(new), self._fourier.size):
                rows = self.family.correlate(self.stiffen(self.family.atoms(new[part])))
                self._rows.update(zip(new[part], rows, strict=True))
        return np.array([self._rows[index] for index in indices])

    def gram_among(self, indices: Array) -> Array:
        """Return the Gram matrix of some atoms."""
        direct, conjugate, relief, _ = self._hessian
        gram, along = np.zeros((len(indices),) * 2), np.zeros((len(indices), len(relief)))
        for part in pieces(len(direct), len(indices)):
            atoms = self.family.atoms(indices, part)
            weighted = atoms.conj() * self._fourier.multiplicity[part]
            gram += (weighted @ (direct[part] * atoms + conjugate[part] * atoms.conj()).T).real
            along += (weighted @ relief[:, part].T).real
        return gram - along @ along.T

    def stiffen(self, coefficients: Array) -> Array:
        """Multiply by the Hessian."""
        direct, conjugate, relief, _ = self._hessian
        along = ((coefficients * self._fourier.multiplicity) @ relief.conj().T).real
        return direct * coefficients + conjugate * coefficients.conj() - along @ relief

    def _diagonal(self) -> Array:
        direct, conjugate, relief, _ = self._hessian
        fourier = self._fourier
        # The conjugate part turns twice as fast as an atom's position.
        doubled = np.ravel_multi_index(2 * np.indices(fourier.shape), fourier.shape, mode="wrap")

        def of_shapes(shapes: Array) -> Array:
            steady = np.abs(shapes) ** 2 @ (fourier.multiplicity * direct)
            turning = fourier.inverse(conjugate * shapes.conj() ** 2) * fourier.size
            return steady[:, None] + turning[:, doubled.ravel()]

        diagonal = self.family.for_each_atom(of_shapes, ())
        for each in relief:
            along = self.family.correlate(each)
            diagonal -= np.square(along, out=along)
        return diagonal
