"""Rows of a Dask array, which stay on the workers of a cluster between passes."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mrakit._engine.batch import Batch, Frame
from mrakit._engine.progress import Progress
from mrakit._engine.rows import PerRow, Rows, Statistics, add, arguments_for
from mrakit._engine.threads import single_threaded_blas
from mrakit._filters import Filters
from mrakit._typing import Array, Observations


def is_dask_array(X: Observations) -> bool:
    """Tell a Dask array without importing Dask."""
    return "dask.array" in sys.modules and isinstance(X, sys.modules["dask.array"].Array)


def current_client() -> Any:
    """Return the ``distributed.Client`` in use, or None."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


class ClusterRows(Rows):
    """Rows in parts of a few batches each. A pass sends one task to each part.

    The parts keep their lineage, so Dask rebuilds those of a lost worker from the source.
    """

    def __init__(
        self,
        X: Observations,
        batch_size: int | str,
        progress: Progress,
        client: Any,
        filters: Filters | None = None,
    ) -> None:
        from dask import delayed

        super().__init__(X, batch_size, progress, filters)
        # A task costs the scheduler about as much as a batch costs a worker, so group them.
        per_part = min(16, max(1, len(self.slices) // (4 * sum(client.nthreads().values()) or 1)))
        groups = [self.slices[i : i + per_part] for i in range(0, len(self.slices), per_part)]
        self._extents = [slice(group[0].start, group[-1].stop) for group in groups]
        heights = tuple(extent.stop - extent.start for extent in self._extents)
        blocks = X.rechunk((heights, *[-1] * (X.ndim - 1))).to_delayed().ravel()
        build = delayed(_Part, pure=False)
        self._client = client
        own = (filters and filters[extent] for extent in self._extents)
        self._parts = client.compute(list(map(build, blocks, groups, own)))

    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        self.progress.start_pass()
        passes = [
            _Pass(function, self.frame, extent.start, _cut(extent, arguments))
            for extent in self._extents
        ]
        futures = self._client.map(_Part.run, self._parts, passes, pure=False)
        try:
            if self.progress.is_shown:
                self._follow(futures)
            return add(self._client.gather(futures))
        except KeyboardInterrupt:
            self._client.cancel(futures)
            raise

    def close(self) -> None:
        self._parts = []

    def _follow(self, futures: list[Any]) -> None:
        from distributed import as_completed

        extents = dict(zip(futures, self._extents, strict=True))
        for future in as_completed(futures, loop=self._client.loop):
            self.progress.advance(extents[future].stop - extents[future].start)


def map_lazily(
    X: Observations, filters: Filters | None, function: Callable[..., Array], *arguments: Any
) -> Any:
    """Return a Dask array of the function's results, which have an entry for each row."""
    X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1)).reshape(X.shape[0], -1)
    row = np.zeros((1, X.shape[1])).astype(X.dtype)
    example = function(Batch.of(row, Frame(), filters=filters and filters[:1]), *arguments)
    return X.map_blocks(
        _apply_to_block,
        _Pass(function, Frame(), 0, arguments),
        example,
        filters,
        chunks=(X.chunks[0], *example.shape[1:]),
        drop_axis=[1] if example.ndim == 1 else [],
        new_axis=list(range(2, example.ndim)) or None,
        meta=example[:0],
    )


class _Pass:
    """A function and its arguments, in a box that Dask does not search for keys and tasks."""

    def __init__(
        self, function: Callable[..., Any], frame: Frame, start: int, arguments: Sequence[Any]
    ) -> None:
        self.function, self.frame, self.start, self.arguments = function, frame, start, arguments

    def __call__(self, batch: Batch) -> Any:
        first = batch.start - self.start
        rows = slice(first, first + batch.n_samples)
        with single_threaded_blas():
            return batch.visit(self.function, self.frame, *arguments_for(rows, self.arguments))


class _Part:
    """Consecutive batches that live on one worker."""

    def __init__(self, block: Array, slices: list[slice], filters: Filters | None) -> None:
        offset = slices[0].start
        self._n_bytes = block.nbytes
        self._batches = []
        for rows in slices:
            own = block[within := slice(rows.start - offset, rows.stop - offset)]
            cache_bytes = 0.55 * 8 * own.size
            self._batches.append(
                Batch(
                    own,
                    slice(0, len(own)),
                    start=rows.start,
                    cache_bytes=cache_bytes,
                    filters=filters and filters[within],
                )
            )

    def __sizeof__(self) -> int:
        return self._n_bytes  # Tells the scheduler to bring tasks here rather than move the rows.

    def run(self, one_pass: _Pass) -> Any:
        return add(map(one_pass, self._batches))


def _cut(extent: slice, arguments: Sequence[Any]) -> list[Any]:
    return [PerRow(each.values[extent]) if isinstance(each, PerRow) else each for each in arguments]


def _apply_to_block(
    block: Array, one_pass: _Pass, example: Array, filters: Filters | None, block_info: Any = None
) -> Array:
    if len(block) == 0:
        return example[:0]
    start = block_info[0]["array-location"][0][0]
    filters = filters and filters[start : start + len(block)]
    return one_pass(Batch(block, slice(0, len(block)), start=start, filters=filters))
