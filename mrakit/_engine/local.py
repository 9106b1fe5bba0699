"""Rows that this process reads, from memory or from disk."""

import mmap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mrakit._engine.batch import Batch
from mrakit._engine.progress import Progress
from mrakit._engine.rows import Rows, Statistics, add, arguments_for, working_bytes
from mrakit._engine.threads import Threads
from mrakit._engine.workers import Workers
from mrakit._filters import Filters
from mrakit._typing import Array, Observations

#: How many batches' results are held before they are added up.
_WAVE = 64
#: The most that is kept in memory of a data set on disk, in bytes.
_CACHE_FOR_FILES = 96 * 2**20


class LocalRows(Rows):
    """Rows of any array that can be sliced, passed over by threads or a user's joblib back end."""

    def __init__(
        self,
        X: Observations,
        batch_size: int | str,
        progress: Progress,
        n_jobs: int | None,
        filters: Filters | None = None,
    ) -> None:
        super().__init__(X, batch_size, progress, filters)
        n_bytes = 8 * self.n_samples * self.n_features
        # A float32 copy or its spectrum always fits in the cache; a float64 one only if small.
        most = min(max(0.55 * n_bytes, 2**23), working_bytes() / 2)
        usual = most if type(X) is np.ndarray else min(most, _CACHE_FOR_FILES)
        shares = ((rows.stop - rows.start) / self.n_samples for rows in self.slices)
        self._batches = [
            Batch(
                X,
                rows,
                cache_bytes=usual * share,
                spare_bytes=(most - usual) * share,
                filters=filters and filters[rows],
            )
            for rows, share in zip(self.slices, shares, strict=True)
        ]
        self._threads = Threads(n_jobs)
        self._workers = Workers.if_chosen(n_jobs) if n_jobs != 1 and len(self.slices) > 1 else None
        self._is_large = n_bytes > working_bytes() / 4

    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        return add(self._run(function, arguments))

    def map(self, function: Callable[..., Array], *arguments: Any) -> Array:
        if len(self._batches) == 1:
            return self.reduce(function, *arguments)
        joined = None
        # Short waves, since each result may be as large as its batch.
        results = self._run(function, arguments, wave=max(8, len(self._batches) // 8))
        for rows, result in zip(self.slices, results, strict=True):
            if joined is None:
                joined = np.empty((self.n_samples, *result.shape[1:]), result.dtype)
            joined = joined.astype(np.result_type(joined, result), copy=False)
            joined[rows] = result
        assert joined is not None
        return joined

    def forget_places(self) -> None:
        """Mark the rows as a sample of a data set, whose indices are not their places in that."""
        for batch in self._batches:
            batch.first = None

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()

    def _run(self, function: Callable[..., Any], arguments: Any, wave: int = _WAVE) -> Iterator:
        def run(job: tuple[Batch, list[Any]]) -> Any:
            batch, own = job
            return self._done(batch, batch.visit(function, self.frame, *own))

        self.progress.start_pass()
        jobs = [
            (batch, arguments_for(rows, arguments))
            for batch, rows in zip(self._batches, self.slices, strict=True)
        ]
        wave = wave if self._workers is None else self._workers.wave
        for some in (jobs[first : first + wave] for first in range(0, len(jobs), wave)):
            if self._workers is None:
                yield from self._threads.map(run, some, function)
            else:
                results = self._workers.map(function, self.frame, some)
                yield from map(self._done, (batch for batch, _ in some), results)

    def _done(self, batch: Batch, result: Any) -> Any:
        if self._is_large:
            release_pages(self._source)
        self.progress.advance(batch.n_samples)
        return result


def release_pages(X: Observations) -> None:
    """Drop the pages of a memory map, unless that would lose changes.

    They stay in the system's file cache, but stop counting as this process's memory.
    """
    X = getattr(X, "unconverted", X)
    if not (isinstance(X, np.memmap) and hasattr(mmap, "MADV_DONTNEED")):
        return
    while isinstance(X.base, np.ndarray):  # Only the array that made the map knows its mode.
        X = X.base
    if getattr(X, "mode", None) in ("r", "r+", "w+") and isinstance(X.base, mmap.mmap):
        X.base.madvise(mmap.MADV_DONTNEED)
