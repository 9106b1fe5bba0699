"""Rotated and translated copies, for the general likelihood.

A bank lists the signal's disc at the basis's few rotations, which determine all others. Rows are
compared with it at whole translations, and between those the products are interpolated: exactly in
the angle, and by quintic splines in the translation. No row is rotated.

Shifts here are (down, right, steps between candidate angles), or only the last of those if
there are no translations.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from mrakit._engine.batch import cache_blocks
from mrakit._geometry.axes import Axis
from mrakit._geometry.copies import Copies, candidates_of
from mrakit._geometry.rigid.basis import Basis, harmonics
from mrakit._geometry.rigid.placements import Placements
from mrakit._typing import Array

#: No pixel's step in a fit is scaled up by more than the inverse of this, for its low weight.
_LEAST_WEIGHT = 0.1


class _Tabulated(Copies):
    """Inner products have the disc's weights in them, so a bank of ones is the overlap."""

    def __init__(self, placements: Placements, axes: tuple[Axis, ...], n_channels: int) -> None:
        self._placements, self._basis, self.axes = placements, placements.basis, axes
        self.n_channels = n_channels
        self.overlap = np.ones((1, 1, n_channels * len(self._basis.pixels)))
        self.width = len(placements.places) * max(self._basis.n_angles, axes[-1].length)

    def gather(self, bank: Array) -> Array:
        basis = self._basis
        channels = bank.astype(float).reshape(*bank.shape[:2], self.n_channels, -1).swapaxes(1, 2)
        return basis.expand_transposed(basis.rotations_transposed(channels)).reshape(len(bank), -1)

    def coverage(self, bank: Array) -> Array:
        """Average round each ring, as even angles do. Corners have no gradient to scale."""
        basis = self._basis
        shares = bank.sum(axis=1).reshape(-1, len(basis.pixels)) / basis.weights
        rings = np.unique(np.rint(basis.radii[basis.pixels]), return_inverse=True)[1]
        means = np.array([np.bincount(rings, each) for each in shares]) / np.bincount(rings)
        coverage = means.max(axis=1, keepdims=True).repeat(basis.size, axis=1)
        coverage[:, basis.pixels] = means[:, rings] * np.maximum(basis.weights, _LEAST_WEIGHT)
        return np.maximum(coverage, 0).reshape(len(bank), -1)

    def shown(self, bank: Array) -> Array:
        return bank

    def prepared_signals(self, signals: Array) -> Array:
        """Return the bank, (n_classes, n_angles, n_channels * n_pixels). No shift changes it."""
        if signals.ndim == 3:
            return signals
        basis, images = self._basis, signals.reshape(-1, self.n_channels, self._basis.size)
        channels = basis.rotations(basis.expand(images.astype(float))).astype(signals.dtype)
        return channels.swapaxes(1, 2).reshape(len(signals), basis.n_angles, -1)

    def bank(self, signals: Array) -> Array:
        return self.prepared_signals(signals)

    def spread(self, rows: Array, weights: Array) -> Array:
        weights = weights if weights.ndim == 4 else weights[None]
        bank = self._spread(self._by_part(rows, len(weights)), weights)
        return np.moveaxis(bank, 0, 2).reshape(*bank.shape[1:3], -1)

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        n_parts = self.n_channels if by_channel else 1
        parts = np.moveaxis(bank.reshape(*bank.shape[:2], n_parts, -1), 2, 0)
        scores = self._products(self._by_part(rows, n_parts), parts.astype(rows.dtype, copy=False))
        return scores if by_channel else scores[0]

    def combine(self, weights: Array, bank: Array) -> Array:
        return self._placements.combined(self._interpolate_transposed(weights[None])[0], bank)

    def _spread(self, rows: Array, weights: Array) -> Array:
        """Apply the transpose of :meth:`_products` in the bank."""
        table = self._interpolate_transposed(weights)
        if rows.shape[1] == 1:
            table = table.sum(axis=1, keepdims=True)
        return self._placements.products_transposed(rows, table.astype(rows.dtype, copy=False))

    def _by_part(self, rows: Array, n_parts: int) -> Array:
        return rows.reshape(len(rows), n_parts, -1, self._basis.size).swapaxes(0, 1)

    def _dirichlet(self, steps: Array) -> Array:
        """Return the weight of each of the bank's angles in the value at some others."""
        basis = self._basis
        waves = harmonics(-2 * np.pi / self.axes[-1].length * steps, basis.n_orders)
        weights = waves.reshape(-1, basis.n_orders).view(np.float64) @ _inverse_dft(basis)
        return weights.reshape(*steps.shape, -1)

    @abstractmethod
    def _products(self, rows: Array, bank: Array) -> Array:
        """Return scores, (n_parts, n_rows, n_classes, n_shifts). See ``Placements.products``."""

    @abstractmethod
    def _interpolate_transposed(self, weights: Array) -> Array:
        """Turn weights on the copies into weights on the table."""


class Candidates(_Tabulated):
    """The copies at every candidate, or with ``beyond`` at every node of the splines."""

    def __init__(
        self,
        placements: Placements,
        axes: tuple[Axis, ...],
        n_channels: int,
        *,
        beyond: bool = False,
    ) -> None:
        super().__init__(placements if beyond else placements.within, axes, n_channels)
        self.shifts, self._nodes = candidates_of(axes), placements
        self._to_candidates = self._dirichlet(axes[-1].candidates)

    def block_size(self, n_classes: int) -> int:
        """Take many, to share the cost of gathering a bank."""
        return int(np.clip(2**20 // (n_classes * self.width), 1, 512))

    def at(self, shifts: Array) -> Copies:
        """Return the copies at shifts of each row's own: (n_rows, n_classes, n_shifts, n_axes)."""
        return _Interpolated(self._nodes, self.axes, self.n_channels, shifts)

    def _products(self, rows: Array, bank: Array) -> Array:
        table = self._placements.products(rows, bank)
        if table.shape[-1] == 1:
            scores = table.repeat(len(self._to_candidates), axis=-1)
        else:
            scores = table.reshape(-1, table.shape[-1]) @ self._to_candidates.T.astype(table.dtype)
        return scores.reshape(*table.shape[:3], -1)

    def _interpolate_transposed(self, weights: Array) -> Array:
        matrix = self._to_candidates.astype(weights.dtype)
        table = weights.reshape(-1, len(matrix)) @ matrix
        return table.reshape(*weights.shape[:3], -1, matrix.shape[1])


class _Interpolated(_Tabulated):
    """The copies at shifts of shape (n_rows, n_classes, n_shifts, n_axes).

    For many rows against many angles, the same weights interpolate the rows and the bank instead
    of the table of their products, which is then never formed.
    """

    def __init__(
        self, placements: Placements, axes: tuple[Axis, ...], n_channels: int, shifts: Array
    ) -> None:
        super().__init__(placements, axes, n_channels)
        self.shifts, self._turns = shifts, self._dirichlet(shifts[..., -1])
        self._splines = placements.splines(shifts[..., :-1])
        down, right = self._splines
        self._moves = (down[..., :, None] * right[..., None, :]).reshape(*shifts.shape[:-1], -1)

    def _products(self, rows: Array, bank: Array) -> Array:
        if self._needs_table(rows) or bank.shape[2] == 1:
            table = self._placements.products(rows, bank)
            turned = table if table.shape[-1] == 1 else table @ self._turns.swapaxes(-1, -2)
            return (turned * self._moves.swapaxes(-1, -2)).sum(axis=-2).astype(rows.dtype)
        scores = np.empty((len(rows), *self.shifts.shape[:3]), rows.dtype)
        for some, moved, turns in self._moved(rows):
            products = np.einsum("pkif,pkif->pki", moved, turns @ bank)
            scores[:, some] = products.reshape(*moved.shape[:2], -1, scores.shape[3]).swapaxes(1, 2)
        return scores

    def _spread(self, rows: Array, weights: Array) -> Array:
        if self._needs_table(rows):
            return super()._spread(rows, weights)
        total: Any = 0
        for some, moved, turns in self._moved(rows):
            factors = weights[:, some].swapaxes(1, 2).reshape(*moved.shape[:3], 1)
            total += (turns * factors.astype(rows.dtype)).swapaxes(2, 3) @ moved
        return total

    def _interpolate_transposed(self, weights: Array) -> Array:
        return (self._moves * weights[..., None]).swapaxes(-1, -2) @ self._turns

    def _needs_table(self, rows: Array) -> bool:
        return rows.shape[1] == 1 or self._moves.shape[-1] <= self.shifts.shape[2]

    def _moved(self, rows: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield rows' discs, (n_parts, n_classes, n_rows * n_shifts, size), and their turns."""
        n_classes, n_shifts = self.shifts.shape[1:3]
        for some in cache_blocks(rows.shape[1], n_classes * n_shifts * rows[:, 0].size // 4):
            splines = (each[some].swapaxes(0, 1) for each in self._splines)
            moved = self._placements.moved(rows[:, some], *splines)
            turns = self._turns[some].swapaxes(0, 1).reshape(n_classes, -1, self._basis.n_angles)
            yield some, moved.reshape(len(rows), *turns.shape[:2], -1), turns.astype(rows.dtype)


@lru_cache(maxsize=4)
def _inverse_dft(basis: Basis) -> Array:
    """Return the matrix from a spectrum's real and imaginary parts to the bank's angles."""
    return np.fft.irfft(np.eye(2 * basis.n_orders).view(complex), basis.n_angles)
