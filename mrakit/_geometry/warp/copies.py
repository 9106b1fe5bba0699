"""The copy of each signal under each row's own displacement."""

from copy import copy
from math import prod

import numpy as np

from mrakit._geometry.copies import Copies, OwnCopies
from mrakit._geometry.warp import spline
from mrakit._geometry.warp.basis import Basis
from mrakit._typing import Array


class WarpedCopies(OwnCopies):
    """A copy holds ``signal(j + margin - lags[j])`` at place ``j``, by spline interpolation.

    ``lags`` has shape (n_rows, n_classes, n_axes, *grid), and is held within the ``bound``. A
    signal with no margin is compared with a row only where it reaches. The parameters of a copy
    are the coefficients of its lags in the ``basis``.
    """

    def __init__(
        self, basis: Basis, margin: int, n_channels: int, lags: Array, bound: float = np.inf
    ) -> None:
        self._basis, self.n_channels, step = basis, n_channels, basis.step
        self._sizes = tuple(-(-(length + 2 * margin) // step) for length in basis.shape)
        self.shifts = lags.reshape(*lags.shape[:2], 1, len(basis.shape), -1)[..., 0]
        self.width = n_channels * prod(basis.grid)
        self._is_free, self._fractions = [], []
        flat = (*lags.shape[:2], 1, 1, -1)
        cells: Array = np.zeros((), np.intp)
        is_inside: Array = np.ones((), bool)
        for axis, size in enumerate(self._sizes):
            along = np.clip(lags[:, :, axis], -bound, bound)
            self._is_free.append((along == lags[:, :, axis]).reshape(flat))
            offsets = (margin - along) / step
            wholes = np.floor(offsets)
            places = np.arange(basis.grid[axis]).reshape(-1, *[1] * (len(self._sizes) - 1 - axis))
            sources = wholes.astype(np.intp) + places
            inside = np.clip(sources, 0, size - 2)
            fractions = offsets - wholes
            if not margin or step > 1:
                fractions += sources - inside
                is_inside = is_inside & (np.abs(fractions - 0.5) <= 1)
                np.clip(fractions, -0.5 * (not margin), 1 + 0.5 * (not margin), out=fractions)
            else:
                fractions[sources > inside] = 1
            cells = cells * size + inside
            self._fractions.append(fractions.reshape(flat))
        self._cells = cells.reshape(flat)
        self._is_inside = None if margin else is_inside.reshape(*flat[:3], -1)
        self._latest: tuple[Array | None, list[Array]] = None, []
        self._set_overlap()

    def for_channels(self, n_channels: int) -> Copies:
        if n_channels == self.n_channels:
            return self
        other = copy(self)
        other.n_channels, other._latest = n_channels, (None, [])
        other._set_overlap()
        return other

    def prepared_signals(self, signals: Array) -> Array:
        if signals.ndim > 2:
            return signals
        grids = signals.reshape(len(signals), self.n_channels, *self._sizes)
        table = spline.polynomials(self._cleaned(grids), len(self._sizes))
        return table.reshape(*table.shape[: len(self._sizes)], len(signals), -1)

    def bank(self, signals: Array) -> Array:
        values = self._evaluated(signals)[0]
        return values.reshape(*values.shape[:3], -1)

    def jacobian(self, signals: Array) -> Array:
        """Return the derivative of each sample in its own lag along each axis."""
        pairs = zip(self._evaluated(signals)[1:], self._is_free, strict=True)
        slopes = np.concatenate([slope * is_free for slope, is_free in pairs], axis=2)
        slopes *= -1 / self._basis.step
        return slopes.reshape(*slopes.shape[:3], -1)

    def tangent_products(self, jacobian: Array, values: Array) -> Array:
        return self._basis.products(self._on_grid(jacobian * values).sum(axis=3))

    def tangent_sums(self, jacobian: Array) -> Array:
        return self._basis.products(np.moveaxis(self._on_grid(jacobian), 3, 0))

    def tangent_gram(self, weighted: Array, jacobian: Array) -> Array:
        products = self._on_grid(weighted)[:, :, None] * self._on_grid(jacobian)[:, :, :, None]
        return self._basis.gram(products.sum(axis=4))

    def gather(self, bank: Array) -> Array:
        return spline.scattered(*self._scattering(bank)).reshape(self._cells.shape[1], -1)

    def coverage(self, bank: Array) -> Array:
        values, cells, fractions, shape = self._scattering(bank)
        shares = spline.shared_out(values, cells, [each.clip(0, 1) for each in fractions], shape)
        return shares.reshape(shape[0], -1)

    def _cleaned(self, grids: Array) -> Array:
        return grids

    def _set_overlap(self) -> None:
        if self._is_inside is not None:
            self.overlap = np.tile(self._is_inside, self.n_channels).astype(np.float32)

    def _all_cells(self) -> Array:
        n_classes = self._cells.shape[1]
        if n_classes == self.n_channels == 1:
            return self._cells
        starts = np.arange(n_classes * self.n_channels).reshape(n_classes, 1, -1, 1)
        return self._cells + starts * prod(self._sizes)

    def _evaluated(self, signals: Array) -> list[Array]:
        """Return the values and the slopes, which are kept for signals that were prepared."""
        if self._latest[0] is signals:
            return self._latest[1]
        table = self.prepared_signals(signals)
        fractions = [each.astype(table.dtype, copy=False) for each in self._fractions]
        found = spline.evaluated(table.reshape(*table.shape[:-2], -1), self._all_cells(), fractions)
        if table is signals:
            self._latest = signals, found
        return found

    def _scattering(self, bank: Array) -> tuple[Array, Array, list[Array], tuple[int, ...]]:
        cells = self._all_cells()
        values = np.broadcast_to(bank.reshape(*bank.shape[:3], self.n_channels, -1), cells.shape)
        return values, cells, self._fractions, (cells.shape[1], self.n_channels, *self._sizes)

    def _on_grid(self, values: Array) -> Array:
        return values.reshape(*values.shape[:3], self.n_channels, *self._basis.grid)
