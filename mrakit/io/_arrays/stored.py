"""Arrays that stay on disk, presented as rows that are read when they are sliced."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mrakit._engine.local import release_pages
from mrakit._typing import Array, Observations
from mrakit.io._gaps import codes_to_nan

_N_PROBES = 32
_VALUES_PER_PROBE = 2**15


class StoredRows:
    """An array on disk, with its axes reversed, its rows reshaped or its codes read as NaN."""

    #: The attribute by which the estimators know an array to read in batches.
    chunks = None

    def __init__(
        self, stored: Any, shape: tuple[int, ...], *, reverse: bool, codes: tuple[float, ...]
    ) -> None:
        self._stored, self._reverse, self._codes = stored, reverse, codes
        self.shape, self.ndim = shape, len(shape)
        self.dtype = np.result_type(stored.dtype, np.float32) if codes else stored.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        rows, *others = index if isinstance(index, tuple) else (index,)
        if rows is Ellipsis:
            return self[:][index]
        block = self._stored[..., rows].T if self._reverse else self._stored[rows]
        leading = block.shape[: block.ndim - len(self._stored.shape) + 1]
        # A copy, since a view of a memory map would bring its pages back.
        block = np.array(codes_to_nan(block, self._codes), self.dtype, order="C")
        release_pages(self._stored)
        return block.reshape(leading + self.shape[1:])[(*[slice(None)] * len(leading), *others)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)


def stored_rows(
    stored: Any, shape: tuple[int, ...], *, reverse: bool, codes: tuple[float, ...]
) -> Observations:
    """Return the stored array in this shape: as itself, if it needs no conversion."""
    if not codes and hasattr(stored, "ndim") and stored.ndim == len(shape):
        if not reverse and tuple(stored.shape) == shape:
            return stored
        if reverse and isinstance(stored, np.ndarray):
            return stored.T
    return StoredRows(stored, shape, reverse=reverse, codes=codes)


def joined(parts: Sequence[Observations]) -> Observations:
    """Return the rows of several arrays one after another. Those on disk stay there."""
    if len(parts) == 1:
        return parts[0]
    if all(type(part) is np.ndarray for part in parts):
        return np.concatenate(parts)
    return StoredRows(stored := _Joined(parts), stored.shape, reverse=False, codes=())


class _Joined:
    def __init__(self, parts: Sequence[Observations]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape = int(self._starts[-1]), *parts[0].shape[1:]
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def __getitem__(self, index: Any) -> Array:
        rows = np.arange(self.shape[0])[index]
        owners = np.searchsorted(self._starts, rows.ravel(), side="right") - 1
        values = np.empty((rows.size, *self.shape[1:]), self.dtype)
        for owner in np.unique(owners):
            own = rows.ravel()[owners == owner] - self._starts[owner]
            values[owners == owner] = self._parts[owner][own]
            release_pages(self._parts[owner])
        return values.reshape(rows.shape + self.shape[1:])


def reshaped(X: Observations, row_shape: tuple[int, ...]) -> Observations:
    """Give each row a shape. Rows on disk stay there."""
    shape = (X.shape[0], *row_shape)
    if type(X) is np.ndarray:
        return X.reshape(shape)
    return stored_rows(X, shape, reverse=False, codes=())


def in_blocks(X: Observations, n_values: int) -> Iterator[tuple[slice, Array]]:
    """Yield consecutive rows with about this many values, each block with its place."""
    size = max(n_values // math.prod(X.shape[1:]), 1)
    for start in range(0, X.shape[0], size):
        yield (rows := slice(start, start + size)), np.asarray(X[rows])
        release_pages(X)


def probe(X: Observations) -> tuple[Array, Array]:
    """Return the indices and the flat values of blocks of rows, from the first to the last."""
    n_rows, length = X.shape[0], math.prod(X.shape[1:])
    size = min(max(2, _VALUES_PER_PROBE // length), n_rows)
    count = min(_N_PROBES, n_rows // size, max(2, 2**22 // (size * length)))
    starts = np.linspace(0, n_rows - size, count).astype(int).tolist()
    blocks = [np.asarray(X[start : start + size]).reshape(size, length) for start in starts]
    return np.add.outer(starts, np.arange(size)).ravel(), np.concatenate(blocks)
