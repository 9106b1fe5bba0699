"""Rotated and translated copies, for the general likelihood.

A bank lists the signal's disc at the basis's few rotations, which determine all others. Rows are
compared with it at each whole translation, and that table of products is interpolated: exactly
in the angle, and by quintic splines in the translation. No row is rotated.

Shifts here are (down, right, steps between candidate angles), or only the last of those if
there are no translations.
"""

from abc import abstractmethod
from functools import lru_cache
from threading import get_ident
from typing import Any

import numpy as np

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
        channels = bank.reshape(*bank.shape[:2], self.n_channels, -1).swapaxes(1, 2)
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

    def spread(self, rows: Array, weights: Array) -> Array:
        table = self._interpolate_transposed(weights if weights.ndim == 4 else weights[None])
        if len(rows) == 1:
            table = table.sum(axis=1, keepdims=True)
        bank = self._placements.products_transposed(self._by_part(rows, len(table)), table)
        return np.moveaxis(bank, 0, 2).reshape(*bank.shape[1:3], -1)

    def combine(self, weights: Array, bank: Array) -> Array:
        return self._placements.combined(self._interpolate_transposed(weights[None])[0], bank)

    def _by_part(self, rows: Array, n_parts: int) -> Array:
        return rows.reshape(len(rows), n_parts, -1, self._basis.size).swapaxes(0, 1)

    def _dirichlet(self, steps: Array) -> Array:
        """Return the weight of each of the bank's angles in the value at some others."""
        basis = self._basis
        waves = harmonics(-2 * np.pi / self.axes[-1].length * steps, basis.n_orders)
        weights = waves.reshape(-1, basis.n_orders).view(np.float64) @ _inverse_dft(basis)
        return weights.reshape(*steps.shape, -1)

    @abstractmethod
    def _interpolate_transposed(self, weights: Array) -> Array:
        """Turn weights on the copies into weights on the table."""


class Candidates(_Tabulated):
    """The copies at every candidate."""

    def __init__(self, placements: Placements, axes: tuple[Axis, ...], n_channels: int) -> None:
        super().__init__(placements, axes, n_channels)
        self.shifts = candidates_of(axes)
        self._to_candidates = self._dirichlet(axes[-1].candidates)
        self._last_bank: tuple[Any, Any] = None, None
        self._last_tables: dict[int, tuple[Array, dict[float, int], Array]] = {}

    def bank(self, signals: Array) -> Array:
        """Return the same array for the same signals, which must not have changed."""
        earlier, bank = self._last_bank
        if earlier is not signals:
            self._last_bank = signals, (bank := self._rotations(signals))
        return bank

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        table = self.table(rows, bank, by_channel)[..., self._placements.candidates, :]
        if table.shape[-1] == 1:
            scores = table.repeat(len(self._to_candidates), axis=-1)
        else:
            scores = table.reshape(-1, table.shape[-1]) @ self._to_candidates.T
        scores = scores.reshape(*table.shape[:3], -1)
        return scores if by_channel else scores[0]

    def block_size(self, n_classes: int) -> int:
        """Take many, to share the cost of gathering a bank."""
        return int(np.clip(2**21 // (n_classes * self.width), 1, 512))

    def at(self, shifts: Array) -> Copies:
        """Return the copies at shifts of each row's own: (n_rows, n_classes, n_shifts, n_axes)."""
        return _Interpolated(self, shifts)

    def table(self, rows: Array, bank: Array, by_channel: bool) -> Array:
        """Return the table of products. Each thread keeps its last with the signals' own bank.

        The search for a peak asks again for some of the same rows, several times.
        """
        n_parts = self.n_channels if by_channel else 1
        parts = np.moveaxis(bank.reshape(*bank.shape[:2], n_parts, -1), 2, 0)
        if by_channel or bank is not self._last_bank[1]:
            return self._placements.products(self._by_part(rows, n_parts), parts)
        keys = np.einsum("ij,j->i", rows, _probe(rows.shape[1])).tolist()
        earlier, known, table = self._last_tables.get(get_ident(), (None, {}, bank))
        if earlier is bank and all(key in known for key in keys):
            return table[:, [known[key] for key in keys]]
        table = self._placements.products(self._by_part(rows, 1), parts)
        self._last_tables[get_ident()] = bank, {key: at for at, key in enumerate(keys)}, table
        return table

    def _rotations(self, signals: Array) -> Array:
        basis = self._basis
        channels = basis.rotations(basis.expand(signals.reshape(-1, self.n_channels, basis.size)))
        return channels.swapaxes(1, 2).reshape(len(signals), basis.n_angles, -1)

    def _interpolate_transposed(self, weights: Array) -> Array:
        placements, (n_candidates, n_angles) = self._placements, self._to_candidates.shape
        table = np.zeros((*weights.shape[:3], len(placements.places), n_angles))
        inner = weights.reshape(-1, n_candidates) @ self._to_candidates
        table[..., placements.candidates, :] = inner.reshape(*weights.shape[:3], -1, n_angles)
        return table


class _Interpolated(_Tabulated):
    """The copies at shifts of shape (n_rows, n_classes, n_shifts, n_axes)."""

    def __init__(self, grid: Candidates, shifts: Array) -> None:
        super().__init__(grid._placements, grid.axes, grid.n_channels)
        self.shifts, self._grid = shifts, grid
        self._moves = self._placements.splines(shifts[..., :-1])
        self._turns = self._dirichlet(shifts[..., -1])

    def bank(self, signals: Array) -> Array:
        return self._grid.bank(signals)

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        table = self._grid.table(rows, bank, by_channel)
        turned = table if table.shape[-1] == 1 else table @ self._turns.swapaxes(-1, -2)
        scores = (turned * self._moves.swapaxes(-1, -2)).sum(axis=-2)
        return scores if by_channel else scores[0]

    def _interpolate_transposed(self, weights: Array) -> Array:
        return (self._moves * weights[..., None]).swapaxes(-1, -2) @ self._turns


@lru_cache(maxsize=4)
def _inverse_dft(basis: Basis) -> Array:
    """Return the matrix from a spectrum's real and imaginary parts to the bank's angles."""
    return np.fft.irfft(np.eye(2 * basis.n_orders).view(complex), basis.n_angles)


@lru_cache(maxsize=4)
def _probe(length: int) -> Array:
    """Return a vector whose product with a row tells it from any other."""
    return np.random.default_rng(0).standard_normal(length)
