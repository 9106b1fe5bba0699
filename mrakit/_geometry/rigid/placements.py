"""Products of rows with discs at whole translations, and the splines between those."""

from functools import cache, cached_property, lru_cache, partial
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

    def __init__(
        self, basis: Basis, bounds: tuple[int, ...], inner: tuple[int, ...], margin: int
    ) -> None:
        self.basis, self.bounds, self.inner, self._margin = basis, bounds, inner, margin
        nodes = np.meshgrid(*(_nodes(bound, margin) for bound in bounds), indexing="ij")
        down, right = (each.reshape(-1, 1) for each in nodes)
        (height, width), (rows, columns) = basis.shape, np.divmod(basis.pixels, basis.shape[1])
        rows, columns = rows + down, columns + right
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        #: The flat index and the weight of each pixel: (n_translations, n_pixels).
        self.places = np.where(is_inside, rows * width + columns, 0)
        self.weights = is_inside * basis.weights

    def __reduce__(self) -> tuple[Any, ...]:
        return placements_of, (self.basis.shape, self.bounds, self.inner, self._margin)

    @property
    def within(self) -> "Placements":
        """The placements at the translations within the bounds."""
        return placements_of(self.basis.shape, self.bounds, self.inner, 0)

    def products(self, rows: Array, bank: Array) -> Array:
        """Return the table of products, (n_parts, n_rows, n_classes, n_translations, n_angles).

        ``rows`` is (n_parts, n_rows, n_channels, size), and ``bank`` is (n_parts, n_classes,
        n_angles, n_channels * n_pixels).
        """
        if bank.shape[1:3] == (1, 1):  # One image is quicker to move than all rows.
            placed = self._placed(bank.reshape(len(bank), rows.shape[2], -1))
            return (rows.reshape(*rows.shape[:2], -1) @ placed.astype(rows.dtype, copy=False))[
                :, :, None, :, None
            ]
        listed = bank.reshape(len(bank), -1, bank.shape[-1]).swapaxes(1, 2)
        table = np.empty(
            (*rows.shape[:2], bank.shape[1], len(self.places), bank.shape[2]), rows.dtype
        )
        for index, (places, weights) in enumerate(zip(self.places, self.weights, strict=True)):
            moved = rows.take(places, axis=-1)
            moved *= weights.astype(rows.dtype)
            products = moved.reshape(*rows.shape[:2], -1) @ listed
            table[..., index, :] = products.reshape(*table.shape[:3], -1)
        return table

    def products_transposed(self, rows: Array, table: Array) -> Array:
        """Apply the transpose of :meth:`products` in the bank."""
        total: Any = 0
        step = max(512 // rows.shape[1], 1)  # Few rows would make poor use of a matrix product.
        for some in (slice(start, start + step) for start in range(0, len(self.places), step)):
            moved = (
                rows.take(self.places[some], axis=-1) * self.weights[some].astype(rows.dtype)
            ).swapaxes(2, 3)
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

    def splines(self, shifts: Array, order: int = 0) -> list[Array]:
        """Return each axis's weights on its nodes, or a derivative, at translations (..., 2)."""
        along = (
            np.moveaxis(shifts, -1, 0) if any(self.bounds) else np.zeros((2, *shifts.shape[:-1]))
        )
        return [*map(partial(_spline_weights, order=order), along, self.bounds, self.inner)]

    def moved(self, rows: Array, down: Array, right: Array) -> Array:
        """Return the weighted discs of rows, interpolated by weights on each axis's nodes.

        ``rows`` is (n_parts, n_rows, n_channels, size), and the weights (n_classes, n_rows,
        n_shifts, n_nodes). The result is (n_parts, n_classes, n_rows, n_shifts, n_channels, -1).
        """
        basis = self.basis
        left, across = (
            (each.reshape(-1, len(bands)).astype(rows.dtype) @ bands).reshape(
                *each.shape[:3], 1, n, n
            )
            for each, bands, n in zip((down, right), self._bands, basis.shape, strict=True)
        )
        images = rows.reshape(len(rows), 1, rows.shape[1], 1, -1, *basis.shape)
        images = left @ images @ across.swapaxes(-1, -2)
        discs = images.reshape(*images.shape[:-2], -1).take(basis.pixels, axis=-1)
        return np.multiply(discs, basis.weights.astype(rows.dtype), out=discs)

    @cached_property
    def _bands(self) -> list[Array]:
        """For each axis, the matrix that undoes each node's translation: (n_nodes, side * side)."""
        return [
            np.array([np.eye(side, k=node, dtype=np.float32).ravel() for node in _nodes(bound)])
            for side, bound in zip(self.basis.shape, self.bounds, strict=True)
        ]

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


@lru_cache(maxsize=8)
def placements_of(
    shape: tuple[int, ...], bounds: tuple[int, ...], inner: tuple[int, ...], margin: int = 1
) -> Placements:
    """Return the shared placements, which exceed each bound by ``margin`` nodes."""
    return Placements(basis_of(shape), bounds, inner, margin)


def _nodes(bound: int, margin: int = 1) -> Array:
    return np.arange(-bound - margin, bound + margin + 1) if bound else np.zeros(1, int)


def _spline_weights(shifts: Array, bound: int, inner: int, order: int) -> Array:
    if not bound:
        return np.full((*shifts.shape, 1), float(order == 0))
    weights, is_inner = _spline(bound)(shifts, order), np.abs(shifts) <= inner
    if inner < bound:
        weights[is_inner] = np.pad(
            _spline(inner)(shifts[is_inner], order), [(0, 0), (bound - inner,) * 2]
        )
    return weights


@cache
def _spline(bound: int) -> BSpline:
    nodes = _nodes(bound)
    return make_interp_spline(nodes, np.eye(len(nodes)), min(len(nodes) - 1, 5))
