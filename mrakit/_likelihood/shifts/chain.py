"""A random walk on a grid of shifts, smoothed by the forward-backward recursion (Rabiner, 1989)."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from mrakit._likelihood.shifts.student import DOF, Entry
from mrakit._typing import Array

#: The prior on the chance of a jump: so many jumps in so many steps.
_JUMPS, _STEPS = 0.1, 5.0
_MOST_ROUNDS = 6


class Walk(NamedTuple):
    """Each entry of a shift takes a step of Student's t, unless all jump to anywhere."""

    #: The centre and the log width of the steps: (n_entries, 2).
    steps: Array
    jumps: float = _JUMPS / _STEPS


class Chain:
    """A walk, given each row's likelihood on the grid of some entries: (n_rows, *grid)."""

    def __init__(self, entries: Sequence[Entry], walk: Walk, tables: Array) -> None:
        self.walk, self._entries, self._tables = walk, entries, tables
        self._floor = walk.jumps / prod(tables.shape[1:])
        self._matrices = []
        for entry, (center, log_width) in zip(entries, walk.steps, strict=True):
            steps = entry.values - entry.values[:, None] - center
            weights = np.exp(entry.log_density(steps, log_width)[0]) + 1e-30
            # Steps past a bound are lost. Shared out among the rest, they would draw paths to it.
            self._matrices.append((weights / weights.sum(axis=1).max()).astype(tables.dtype))
        #: The probabilities given the rows before each row, and the likelihood of those after it.
        self._before = self._messages(tables, self._matrices)
        self._after = self._messages(tables[::-1], [each.T for each in self._matrices])[::-1]

    def fitted(self) -> "Chain":
        """Return the chain after steps of EM on its walk."""
        chain = self
        for _ in range(_MOST_ROUNDS * (len(self._tables) > 1)):
            walk, before = chain._next_walk(), chain.walk
            chain = Chain(self._entries, walk, self._tables)
            changes = (walk.steps - before.steps) / np.exp(before.steps[:, 1:] * [1, 0])
            if np.abs(changes).max() < 0.1 and walk.jumps < 2 * before.jumps:
                break
        return chain

    @cached_property
    def path(self) -> Array:
        """A likely path: (n_rows, n_entries). Each shift is the likeliest given the one before."""
        indices, weights = [], np.ones(())
        for table, after in zip(self._tables, self._after, strict=True):
            indices.append(np.unravel_index(np.argmax(weights * table * after), table.shape))
            weights = np.array(1 - self.walk.jumps)
            for matrix, index in zip(self._matrices, indices[-1], strict=True):
                weights = weights[..., None] * matrix[index]
            weights += self._floor
        pairs = zip(self._entries, np.transpose(indices), strict=True)
        return np.stack([entry.values[index] for entry, index in pairs], axis=1)

    def near_path(self, *, with_own: bool) -> tuple[Array, Array]:
        """Return the mean and variance of each shift's peak on the path, given the other rows.

        Moments are taken under a normal window, which is then divided out. So other cells of a
        lattice, and the far side of a jump, do not count. ``with_own`` adds the row itself.
        """
        weights = self._before * self._after * (self._tables if with_own else 1)
        offsets, radii = [], []
        for at, entry in enumerate(self._entries):
            radii.append(2 * np.exp(self.walk.steps[at, 1]) + entry.spacing)
            offsets.append(entry.offsets(entry.wrapped(entry.values - self.path[:, at, None]))[0])
            window = np.exp(-np.minimum((offsets[at] / radii[at]) ** 2 / 2, 40))
            weights *= np.expand_dims(window, self._others(at)).astype(weights.dtype)
        means, variances = np.zeros((2, *self.path.shape))
        for at, entry in enumerate(self._entries):
            shares = weights.sum(axis=self._others(at), dtype=float) + 1e-300
            shares /= shares.sum(axis=1, keepdims=True)
            mean = np.sum(shares * offsets[at], axis=1)
            seen = np.sum(shares * offsets[at] ** 2, axis=1) - mean**2 + entry.spacing**2 / 12
            gain = 1 / np.maximum(1 - seen / radii[at] ** 2, 1e-6)
            # Weights that are flat, or fall away as a heavy tail does, have no peak here.
            means[:, at] = self.path[:, at] + np.where(gain < 10, mean * gain, 0)
            variances[:, at] = seen * gain
        return means, variances

    def _others(self, at: int) -> tuple[int, ...]:
        return tuple(axis + 1 for axis in range(len(self._entries)) if axis != at)

    def _messages(self, tables: Array, matrices: list[Array]) -> Array:
        messages, kept = np.empty(tables.shape, tables.dtype), 1 - self.walk.jumps
        messages[0] = 1 / tables[0].size
        for index in range(1, len(tables)):
            belief = messages[index - 1] * tables[index - 1]
            belief *= kept / belief.sum()
            for matrix in matrices:  # Doing so for each axis restores their order.
                belief = belief.reshape(len(matrix), -1).T @ matrix
            messages[index] = belief.reshape(tables.shape[1:]) + self._floor
        return messages

    def _next_walk(self) -> Walk:
        """Refit the walk to the expected number of steps of each length."""
        axes, n_steps = tuple(range(1, self._tables.ndim)), len(self._tables) - 1
        past, future = self._before[:-1] * self._tables[:-1], self._after[1:] * self._tables[1:]
        past /= past.sum(axis=axes, keepdims=True)
        future /= np.sum(self._before[1:] * future, axis=axes, keepdims=True)
        n_jumps, steps = self._floor * future.sum(dtype=float), np.zeros_like(self.walk.steps)
        for at, entry in enumerate(self._entries):
            moved, others = past, self._others(at)
            for axis in others:
                moved = np.moveaxis(
                    np.tensordot(moved, self._matrices[axis - 1], (axis, 0)), -1, axis
                )
            counts = np.tensordot(moved, future, ((0, *others),) * 2) * self._matrices[at]
            steps[at] = _student(entry, (1 - self.walk.jumps) * counts, *self.walk.steps[at])
        return Walk(steps, min((n_jumps + _JUMPS) / (n_steps + _STEPS), 0.999))


def _student(entry: Entry, counts: Array, center: float, log_width: float) -> tuple[float, float]:
    """Fit Student's t to counts of steps between values, by reweighted least squares.

    One step of no length and one spacing's spread is added, which keeps few rows from certainty.
    """
    lags = np.arange(len(counts)) - np.arange(len(counts))[:, None] + len(counts) - 1
    steps = entry.wrapped(entry.spacing * np.arange(1 - len(counts), len(counts)))
    counts, least = np.bincount(lags.ravel(), counts.ravel()), (entry.spacing / 3) ** 2
    square = np.exp(2 * log_width) + least
    for _ in range(10):
        weights = counts * (DOF + 1) / (DOF + (steps - center) ** 2 / square)
        center = weights @ steps / (weights.sum() + 1)
        square = (weights @ (steps - center) ** 2 + entry.spacing**2) / (weights.sum() + 1)
        square = max(square, 2 * least)
    return center, np.log(square - least) / 2
