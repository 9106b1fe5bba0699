"""Consecutive rows of a data set, as a data set of their own."""

from collections.abc import Callable
from typing import Any

from mrakit._engine.batch import Batch
from mrakit._engine.rows import Rows, Statistics, add


class RowRange(Rows):
    """The rows from ``start`` to ``stop``, which stay where they are. No other batch is read.

    Its passes take no per-row arguments.
    """

    def __init__(self, rows: Rows, start: int, stop: int) -> None:
        self.n_samples, self.n_features = stop - start, rows.n_features
        self.frame, self.mean_row, self.progress = rows.frame, rows.mean_row, rows.progress
        self.filters = rows.filters and rows.filters[start:stop]
        self._rows, self._ends, self._source = rows, (start, stop), None

    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        return add(self._rows.reduce(_within, self._ends, function, *arguments))


def _within(
    batch: Batch, ends: tuple[int, int], function: Callable[..., Any], *arguments: Any
) -> list[Any]:
    first, last = (min(max(end - batch.start, 0), batch.n_samples) for end in ends)
    if first == last:
        return []
    place = None if batch.first is None else batch.first + first
    part = Batch.of(
        batch.raw()[first:last], batch.frame, place, batch.filters and batch.filters[first:last]
    )
    part.start, part.part_of = batch.start + first - ends[0], (batch, slice(first, last))
    return [function(part, *arguments)]
