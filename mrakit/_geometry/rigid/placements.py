"""Products of rows with discs at whole translations, and the splines between those."""

from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from mrakit._geometry.rigid.basis import Basis, basis_of
from mrakit._typing import Array


class Placements:
    """Where the disc's pixels lie in a row, at each whole translation that the splines need.

    Up to the ``inner`` bounds the splines are those of these narrower bounds. A likelihood then
    gains from wider ones only through rows that lie further out, and not by interpolating better.
    """

    def __init__(self, basis: Basis, bounds: tuple[int, ...], inner: tuple[int, ...]) -> None:
        self.basis, self.bounds, self.inner = basis, bounds, inner
        down, right = (
            each.reshape(-1, 1) for each in np.meshgrid(*map(_nodes, bounds), indexing="ij")
        )
        #: Which of the translations are within the bounds.
        self.candidates = np.flatnonzero((abs(down) <= bounds[0]) & (abs(right) <= bounds[1]))
        (height, width), (rows, columns) = basis.shape, np.divmod(basis.pixels, basis.shape[1])
        rows, columns = rows + down, columns + right
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        #: The flat index and the weight of each pixel: (n_translations, n_pixels).
        self.places = np.where(is_inside, rows * width + columns, 0)
        self.weights = is_inside * basis.weights

    def __reduce__(self) -> tuple[Any, ...]:
        return placements_of, (self.basis.shape, self.bounds, self.inner)

    def products(self, rows: Array, bank: Array) -> Array:
        """Return the table of products, (n_parts, n_rows, n_classes, n_translations, n_angles).

        ``rows`` is (n_parts, n_rows, n_channels, size), and ``bank`` is (n_parts, n_classes,
        n_angles, n_channels * n_pixels).
        """
        if bank.shape[1:3] == (1, 1):  # One image is quicker to move than all rows.
            placed = self._placed(bank.reshape(len(bank), rows.shape[2], -1))
            return (rows.reshape(*rows.shape[:2], -1) @ placed)[:, :, None, :, None]
        listed = bank.reshape(len(bank), -1, bank.shape[-1]).swapaxes(1, 2)
        table = np.empty((*rows.shape[:2], bank.shape[1], len(self.places), bank.shape[2]))
        for index, (places, weights) in enumerate(zip(self.places, self.weights, strict=True)):
            moved = rows.take(places, axis=-1)
            moved *= weights
            products = moved.reshape(*rows.shape[:2], -1) @ listed
            table[..., index, :] = products.reshape(*table.shape[:3], -1)
        return table

    def products_transposed(self, rows: Array, table: Array) -> Array:
        """Apply the transpose of :meth:`products` in the bank."""
        total: Any = 0
        step = max(512 // rows.shape[1], 1)  # Few rows would make poor use of a matrix product.
        for some in (slice(start, start + step) for start in range(0, len(self.places), step)):
            moved = (rows.take(self.places[some], axis=-1) * self.weights[some]).swapaxes(2, 3)
            weights = table[..., some, :].swapaxes(2, 3)
            shape = (len(rows), moved.shape[1] * moved.shape[2], -1)
            total += weights.reshape(shape).swapaxes(1, 2) @ moved.reshape(shape)
        return total.reshape(len(rows), table.shape[2], table.shape[4], -1)

    def combined(self, table: Array, bank: Array) -> Array:
        """Apply the transpose of :meth:`products` in the rows, for all channels as one part."""
        n_channels = bank.shape[2] // len(self.basis.pixels)
        rows = np.zeros((len(table), n_channels, self.basis.size))
        for index, (places, weights) in enumerate(zip(self.places, self.weights, strict=True)):
            discs = table[:, :, index].reshape(len(table), -1) @ bank.reshape(-1, bank.shape[2])
            discs = discs.reshape(len(table), n_channels, -1) * weights
            rows[..., places[weights > 0]] += discs[..., weights > 0]
        return rows.reshape(len(rows), -1)

    def splines(self, shifts: Array) -> Array:
        """Return the weight of each whole translation in the value at some others, (..., 2)."""
        if not any(self.bounds):
            return np.ones((*shifts.shape[:-1], 1))
        down, right = map(_spline_weights, np.moveaxis(shifts, -1, 0), self.bounds, self.inner)
        return (down[..., :, None] * right[..., None, :]).reshape(*shifts.shape[:-1], -1)

    def _placed(self, discs: Array) -> Array:
        """Return weighted discs at each translation: (n_parts, n_features, n_translations)."""
        sources, weights = self._inverse
        return (discs.take(sources, axis=-1) * weights).reshape(len(discs), -1, len(self.places))

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """Which of the disc's pixels lies on each of a row's, and its weight: (size, n_moves)."""
        shape, (moves, pixels) = (self.basis.size, len(self.places)), np.nonzero(self.weights)
        sources, weights, at = np.zeros(shape, np.intp), np.zeros(shape), self.places[moves, pixels]
        sources[at, moves], weights[at, moves] = pixels, self.weights[moves, pixels]
        return sources, weights


@lru_cache(maxsize=4)
def placements_of(
    shape: tuple[int, ...], bounds: tuple[int, ...], inner: tuple[int, ...]
) -> Placements:
    """Return the shared placements."""
    return Placements(basis_of(shape), bounds, inner)


def _nodes(bound: int) -> Array:
    return np.arange(-bound - 1, bound + 2) if bound else np.zeros(1, int)


def _spline_weights(shifts: Array, bound: int, inner: int) -> Array:
    if not bound:
        return np.ones((*shifts.shape, 1))
    weights, is_inner = _spline(bound)(shifts), np.abs(shifts) <= inner
    if inner < bound:
        weights[is_inner] = np.pad(_spline(inner)(shifts[is_inner]), [(0, 0), (bound - inner,) * 2])
    return weights


@cache
def _spline(bound: int) -> BSpline:
    nodes = _nodes(bound)
    return make_interp_spline(nodes, np.eye(len(nodes)), min(len(nodes) - 1, 5))
