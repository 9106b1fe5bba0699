"""A batch of rows: what a pass's function receives."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from mrakit._filters import Filters
from mrakit._typing import Array, Observations
from mrakit._validation import unmasked

#: So many long rows are enough to share the overhead of a block.
FEW_ROWS = 8
#: The prior of so long a signal needs the memory that a larger cache would take.
_HUGE_ROW = 2**16


@dataclass(frozen=True)
class Frame:
    """The standard units of a fit: ``(value - center) / scale``, which lies within [-1, 1].

    In them float32 resolves a signal on a huge baseline, and no square overflows.
    """

    center: float = 0.0
    scale: float = 1.0

    @classmethod
    def spanning(cls, least: float, center: float, greatest: float) -> "Frame":
        """Return the units in which a range of values just fits."""
        center = min(max(center, least), greatest)  # A mean can round to just outside.
        return cls(center, max(greatest - center, center - least) or abs(center) or 1.0)

    @classmethod
    def around(cls, values: Array) -> "Frame":
        """Return the units for finite values that are in memory."""
        mean = float(values.mean(dtype=np.float64))
        return cls.spanning(float(values.min()), mean, float(values.max()))

    def standardize(self, values: Array) -> Array:
        """Convert from the user's units, to float64."""
        standard = np.subtract(values, self.center, dtype=np.float64)
        standard /= self.scale
        return standard

    def restore(self, values: Array) -> Array:
        """Convert to the user's units."""
        return values * self.scale + self.center


class Batch:
    """Consecutive rows, read on demand, with a cache for what is derived from them.

    Attributes
    ----------
    start : int
        The index of the first row in the whole data set.
    first : int or None
        The same, also for the rows of a range. None for a sample, whose rows have no such place.
    frame : Frame
        The standard units, shared by all batches.
    memo : dict
        A few numbers a row that one pass leaves for the next. It only ever saves work: a cluster
        may lose it at any time, so a result must not depend on it.
    """

    #: The batch that these rows were cut from, whose cache outlives this one, and where they lie.
    part_of: "tuple[Batch, slice] | None" = None
    #: The rows' known transfer functions, if they have any.
    filters: Filters | None = None

    def __init__(
        self,
        source: Observations,
        rows: slice,
        *,
        start: int | None = None,
        cache_bytes: float = 0,
        spare_bytes: float = 0,
        filters: Filters | None = None,
    ) -> None:
        self.filters = filters
        self.n_samples, self.n_features = rows.stop - rows.start, prod(source.shape[1:])
        self.start = rows.start if start is None else start
        self.first: int | None = self.start
        self.frame = Frame()
        self.memo: dict[Hashable, Any] = {}
        self._source = source
        self._rows = rows
        self._cache_bytes, self._spare_bytes = cache_bytes, spare_bytes
        self._kept: dict[Hashable, Array] = {}
        self._borrowed: list[Hashable] = []
        self._costs: dict[Hashable, float] = {}
        self._last_used: dict[Hashable, int] = {}
        self._n_visits = 0

    @classmethod
    def of(
        cls, rows: Array, frame: Frame, first: int | None = None, filters: Filters | None = None
    ) -> "Batch":
        """Wrap rows that are in memory."""
        batch = cls(rows, slice(0, len(rows)), cache_bytes=np.inf, filters=filters)
        batch.frame, batch.first = frame, first
        return batch

    @property
    def size(self) -> int:
        """The number of samples in all rows."""
        return self.n_samples * self.n_features

    def raw(self) -> Array:
        """Return the rows in the user's units: flat, read-only, C-ordered, of a working type."""
        if "raw" in self._kept:
            return self._kept["raw"]
        stored = read_rows(self._source[self._rows])
        dtype = working_type(stored.dtype)
        rows = np.require(stored, dtype, ["C", "A", "E"]).view()
        rows.flags.writeable = False
        is_view = isinstance(self._source, np.ndarray) and np.may_share_memory(rows, stored)
        return self._keep("raw", rows, cost=0 if is_view else rows.nbytes)

    def values(self) -> Array:
        """Return a float64 copy of the rows in standard units."""
        return self.frame.standardize(self.raw())

    def blocks(self, width: int | None = None) -> Iterator[slice]:
        """Cut the batch into slices whose temporaries, ``width`` numbers a row, stay in cache."""
        return cache_blocks(self.n_samples, width or self.n_features)

    def cached(
        self, key: Hashable, compute: Callable[["Batch"], Any], *, weight: float = 1.0
    ) -> Any:
        """Return ``compute(batch)``, kept for later passes if the cache can hold it.

        Its ``nbytes`` count against the cache by ``weight``: less for what costs many passes to
        make, which may also use what the cache of a file leaves spare.
        """
        self._last_used[key] = self._n_visits
        if key in self._kept:
            return self._kept[key]
        array = compute(self)
        if self.n_features > _HUGE_ROW:
            weight = 1.0
        if weight < 1:
            self._cache_bytes, self._spare_bytes = self._cache_bytes + self._spare_bytes, 0
        return self._keep(key, array, cost=weight * array.nbytes)

    def visit(self, function: Callable[..., Any], frame: Frame, *arguments: Any) -> Any:
        """Call a pass's function. The rows are read once, however often it asks for them."""
        self.frame, self._n_visits = frame, self._n_visits + 1
        try:
            return function(self, *arguments)
        finally:
            while self._borrowed:
                self._kept.pop(self._borrowed.pop(), None)

    def _keep(self, key: Hashable, array: Array, cost: float) -> Array:
        """Keep an array, if need be in the place of those that recent passes did not ask for."""
        idle = [old for old in self._costs if self._last_used.get(old, np.inf) < self._n_visits - 1]
        if self._cache_bytes < cost <= self._cache_bytes + sum(map(self._costs.__getitem__, idle)):
            for old in idle:
                self._cache_bytes += self._costs.pop(old)
                self._kept.pop(old, None)
        if cost <= self._cache_bytes:
            self._cache_bytes -= cost
            self._costs[key] = cost
        else:
            self._borrowed.append(key)
        self._kept[key] = array
        return array


class DerivedBatch(Batch):
    """Rows that are computed from a batch, when needed, and share its cache."""

    def __init__(
        self, source: Batch, key: Hashable, compute: Callable[[Batch], Array], n_samples: int
    ) -> None:
        self.n_samples, self.n_features = n_samples, source.n_features
        self.start, self.first, self.frame = source.start, source.first, source.frame
        self.memo = source.memo.setdefault(key, {})
        self._batch, self._key, self._compute = source, key, compute

    def raw(self) -> Array:
        rows = self._batch.cached(self._key, self._compute).view()
        rows.flags.writeable = False
        return rows

    def cached(self, key: Hashable, compute: Callable[[Batch], Any], *, weight: float = 1.0) -> Any:
        return self._batch.cached((self._key, key), lambda _: compute(self), weight=weight)


def working_type(dtype: np.dtype[Any]) -> type:
    """Return single precision for values that it holds exactly, else double: real or complex."""
    if dtype.kind == "c":
        return np.complex64 if dtype == np.complex64 else np.complex128
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def read_rows(rows: Observations) -> Array:
    """Return a slice of a data set as flat rows in memory, with NaN where it is masked."""
    # A Dask array is computed by name: ``np.asarray`` would drop the masks of its chunks.
    values = np.asarray(unmasked(rows.compute() if hasattr(rows, "dask") else rows))
    return values.reshape(len(values), prod(values.shape[1:]))


def cache_blocks(n_rows: int, width: int, *, least: int = 1) -> Iterator[slice]:
    """Cut rows of ``width`` numbers into slices that fit the second-level cache.

    A slice has the ``least`` rows all the same, to share its overhead, unless they are huge.
    """
    step = max(1, 2**16 // width, min(least, 2**19 // width))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))
