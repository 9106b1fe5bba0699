"""The terms that a displacement is made of."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from mrakit._typing import Array

#: The largest norm of a displacement's gradient. Below 1, ``j - lags[j]`` is one to one.
STEEPEST = 0.75
#: Places along each axis, for each of its functions, at which that gradient is checked.
_CHECKS = 5


@dataclass(frozen=True)
class Basis:
    """Products of a constant, a ramp and half sines along each axis, orthonormal on the grid.

    Each term has a root mean square of 1, so that coefficients are in samples. They run over the
    terms and then the axes: the first ``n_axes`` are the shift. Fields have shape
    (..., n_axes, *grid).
    """

    shape: tuple[int, ...]
    #: The number of functions along an axis. The orders of a term's factors add up to less.
    order: int
    #: Fields are given at every so many samples.
    step: int = 1

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a field along one axis."""
        return tuple(-(-length // self.step) for length in self.shape)

    @cached_property
    def orders(self) -> Array:
        """The function along each axis in each term: (n_terms, n_axes)."""
        each = product(*(range(min(self.order, length)) for length in self.shape))
        return np.array(sorted((term for term in each if sum(term) < self.order), key=sum))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.orders.size

    @property
    def degrees(self) -> Array:
        """The total order of each coefficient after the shift."""
        return self.orders[1:].sum(axis=1).repeat(len(self.shape))

    def fields(self, coefficients: Array, dtype: type = float) -> Array:
        """Return the displacements with these coefficients."""
        leading, n_axes = coefficients.shape[:-1], len(self.shape)
        counts = (each.shape[1] for each in self._functions)
        dense: Array = np.zeros((*leading, n_axes, *counts), dtype)
        dense[(..., *self.orders.T)] = coefficients.reshape(*leading, -1, n_axes).swapaxes(-1, -2)
        return _contracted(dense, [each.T for each in self._functions])

    def products(self, fields: Array) -> Array:
        """Apply the transpose of :meth:`fields`."""
        terms = _contracted(fields, self._functions)[(..., *self.orders.T)]
        return terms.swapaxes(-1, -2).reshape(*terms.shape[:-2], -1)

    def gram(self, weights: Array) -> Array:
        """Return ``Σ B[j]ᵀ W[j] B[j]`` over the grid, for weights (..., n_axes, n_axes, *grid)."""
        if len(self.shape) == 1:
            functions = self._functions[0].astype(weights.dtype, copy=False)
            return (weights[..., 0, :, :] * functions.T) @ functions
        pairs = [(f[:, :, None] * f[:, None]).reshape(len(f), -1) for f in self._functions]
        places = (
            orders[:, None] * each.shape[1] + orders
            for orders, each in zip(self.orders.T, self._functions, strict=True)
        )
        terms = np.einsum("...abkl->...kalb", _contracted(weights, pairs)[(..., *places)])
        return terms.reshape(*terms.shape[:-4], self.size, self.size)

    def variances(self, covariances: Array) -> Array:
        """Return the variance of each entry of the fields, given that of the coefficients."""
        values, vectors = np.linalg.eigh(covariances)
        roots = np.moveaxis(vectors * np.sqrt(np.maximum(values, 0))[..., None, :], -1, 0)
        return np.asarray(sum(self.fields(each) ** 2 for each in roots))

    def unfolded(self, coefficients: Array) -> Array:
        """Scale down all but the shift, in displacements that are steeper than ``STEEPEST``."""
        n_axes = len(self.shape)
        slopes = coefficients.reshape(-1, self.size) @ _slopes(self)
        norms = np.square(slopes).reshape(len(slopes), n_axes**2, -1).sum(axis=1).max(axis=1) ** 0.5
        result = coefficients.copy()
        result[..., n_axes:] /= np.maximum(norms / STEEPEST, 1).reshape(*result.shape[:-1], 1)
        return result

    def halved(self) -> "Basis":
        """Return the basis at every other of these samples."""
        return replace(self, step=2 * self.step)

    @cached_property
    def _functions(self) -> list[Array]:
        return [_functions(length, self.order)[:: self.step] for length in self.shape]


@lru_cache(maxsize=8)
def _functions(length: int, order: int) -> Array:
    places = (np.arange(length)[:, None] + 0.5) / length
    waves = np.sin(np.pi * places * np.arange(1, order - 1))
    functions, triangle = np.linalg.qr(
        np.hstack([places**0, places, waves])[:, : min(order, length)]
    )
    return functions * np.sign(triangle.diagonal()) * length**0.5


@lru_cache(maxsize=8)
def _slopes(basis: Basis) -> Array:
    """Return each coefficient's gradient at a few places: (size, n_axes * n_axes * n_places)."""
    values, slopes = [], []
    for length in basis.shape:
        functions = _functions(length, basis.order)
        places = np.unique(np.linspace(0, length - 1, _CHECKS * basis.order).round().astype(int))
        values.append(functions[places].T)
        slopes.append(np.gradient(functions, axis=0)[places].T)
    n_axes = len(basis.shape)
    dense = np.zeros((len(basis.orders), *map(len, values)))
    dense[(np.arange(len(dense)), *basis.orders.T)] = 1
    along = [_contracted(dense, [*values[:a], slopes[a], *values[a + 1 :]]) for a in range(n_axes)]
    return np.kron(
        np.stack(along, axis=1).reshape(len(dense), 1, 1, -1), np.eye(n_axes)[..., None]
    ).reshape(basis.size, -1)


def _contracted(values: Array, matrices: list[Array]) -> Array:
    """Multiply the last one or two axes by a matrix each."""
    *others, last = (each.astype(values.dtype, copy=False) for each in matrices)
    values = (values.reshape(-1, len(last)) @ last).reshape(*values.shape[:-1], -1)
    return others[0].T @ values if others else values
