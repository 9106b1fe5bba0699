"""A data set as batches of rows, over which a pass maps a pure function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil, log2, prod
from typing import Any, TypeVar

import numpy as np
from sklearn import get_config

from mrakit._engine.batch import Batch, Frame, read_rows
from mrakit._engine.progress import Progress
from mrakit._filters import Filters
from mrakit._typing import Array, Observations

Statistics = TypeVar("Statistics")


@dataclass(frozen=True)
class PerRow:
    """An argument of a pass with an entry for each row. Each batch receives its own entries."""

    values: Array


class Rows(ABC):
    """The rows of a data set, wherever they are kept.

    A pass calls ``function(batch, *arguments)`` on each :class:`Batch`. The batches are set by
    the data's shape alone and their results are added in order, so the number of threads or
    workers never changes a result.

    Attributes
    ----------
    frame : Frame
        The standard units, which a fit's first pass chooses.
    mean_row : ndarray
        The plain mean of the rows, in standard units, from the same pass.
    """

    frame = Frame()
    mean_row: Array
    #: The rows' known transfer functions, if they have any. Each batch has its own.
    filters: Filters | None = None

    def __init__(
        self, X: Observations, batch_size: int | str, progress: Progress, filters: Filters | None
    ) -> None:
        self.filters = filters
        self.n_samples, self.n_features = int(X.shape[0]), int(prod(X.shape[1:]))
        if isinstance(batch_size, str):
            batch_size = _automatic_batch_size(self.n_samples, self.n_features)
        self.slices = [
            slice(start, min(start + batch_size, self.n_samples))
            for start in range(0, self.n_samples, batch_size)
        ]
        self.progress = progress
        self._source = X

    @abstractmethod
    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        """Return the sum over batches of a number, an array, or a (named) tuple of them.

        Lists are joined, which is how a pass returns something from each batch.
        """

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Return the function's arrays, which have an entry for each row, joined together."""
        return np.concatenate(self.reduce(_listed, function, *arguments))

    def close(self) -> None:  # noqa: B027  # Only a cluster holds anything.
        """Release what is held outside this process."""

    def take(self, indices: Array) -> Array:
        """Return a few rows, by sorted distinct indices, in standard units."""
        if type(self._source) is np.ndarray:  # A memory map's pages are released only by a pass.
            return self.frame.standardize(read_rows(self._source[indices]))
        if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
            consecutive = slice(int(indices[0]), int(indices[-1]) + 1)
            return self.frame.standardize(read_rows(self._source[consecutive]))
        return self._take_in_a_pass(indices)

    def take_raw(self, indices: Array) -> Array:
        """Return a few rows, by sorted distinct indices, in the user's units. One pass."""
        return np.concatenate(self.reduce(_take, indices))

    def sample(self, at_most: int) -> Array:
        """Return rows spread evenly through the data set, in standard units."""
        count = min(at_most, self.n_samples)
        return self.take(np.arange(count) * self.n_samples // count)

    def _take_in_a_pass(self, indices: Array) -> Array:
        return self.frame.standardize(self.take_raw(indices))


def add(statistics: Iterable[Statistics]) -> Statistics:
    """Add statistics in order, tuples field by field."""
    return reduce(_add, statistics)


def arguments_for(rows: slice, arguments: Sequence[Any]) -> list[Any]:
    """Cut the per-row arguments of a pass down to some rows."""
    return [each.values[rows] if isinstance(each, PerRow) else each for each in arguments]


def working_bytes() -> float:
    """Return scikit-learn's ``working_memory``, in bytes."""
    return get_config()["working_memory"] * 2**20


def _add(left: Any, right: Any) -> Any:
    if not isinstance(left, tuple):
        return None if left is None else left + right
    sums = map(_add, left, right)
    return type(left)(*sums) if hasattr(left, "_fields") else tuple(sums)


def _automatic_batch_size(n_samples: int, n_features: int) -> int:
    """Choose batches large enough to hide their overhead, and many enough to share out."""
    size = n_samples * n_features
    n_batches = 2 ** max(0, round(log2(size / 1e5) / 2))
    # Memory for a batch and its temporaries in each of several threads.
    largest = min(2**21, working_bytes() / 8 / 32)
    return ceil(n_samples / max(n_batches, 2 ** ceil(log2(max(size / largest, 1)))))


def _listed(batch: Batch, function: Callable[..., Array], *arguments: Any) -> list[Array]:
    return [function(batch, *arguments)]


def _take(batch: Batch, indices: Array) -> list[Array]:
    first, last = np.searchsorted(indices, [batch.start, batch.start + batch.n_samples])
    return [batch.raw()[indices[first:last] - batch.start]] if last > first else []
