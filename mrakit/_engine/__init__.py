"""Passes over the data: map a pure function over batches of rows, and add up the results."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from mrakit._engine.batch import Batch, Frame
from mrakit._engine.cluster import ClusterRows, current_client, is_dask_array, map_lazily
from mrakit._engine.local import LocalRows
from mrakit._engine.progress import Progress
from mrakit._engine.rows import PerRow, Rows
from mrakit._engine.threads import single_threaded_blas
from mrakit._filters import Filters
from mrakit._typing import Array, Observations

__all__ = [
    "Batch",
    "Frame",
    "PerRow",
    "Rows",
    "map_rows",
    "open_rows",
    "rows_of",
    "sample_of_rows",
    "some_rows",
]


@contextmanager
def open_rows(
    X: Observations,
    *,
    n_jobs: int | None = None,
    batch_size: int | str = "auto",
    label: str | None = None,
    filters: Filters | None = None,
) -> Iterator[Rows]:
    """Make checked observations ready for passes. A ``label`` turns the progress bar on."""
    client = current_client() if is_dask_array(X) else None
    with single_threaded_blas(), closing(Progress(label, X.shape[0])) as progress:
        rows = (
            LocalRows(X, batch_size, progress, n_jobs, filters)
            if client is None
            else ClusterRows(X, batch_size, progress, client, filters)
        )
        with closing(rows), _plain_interrupts():
            yield rows


def map_rows(
    X: Observations, function: Callable[..., Array], *arguments: Any, **options: Any
) -> Any:
    """Return a result for each row: lazily for a Dask array, else at once.

    The options are those of :func:`open_rows`.
    """
    if is_dask_array(X):
        return map_lazily(X, options.get("filters"), function, *arguments)
    with open_rows(X, **options) as rows:
        return rows.map(function, *arguments)


def rows_of(values: Array, frame: Frame, filters: Filters | None = None) -> Rows:
    """Return a few rows that are in a frame's standard units, such as a sample, as a data set."""
    rows = LocalRows(frame.restore(values), len(values), Progress(None, 0), 1, filters)
    rows.frame, rows.mean_row = frame, values.mean(axis=0)
    rows.forget_places()
    return rows


def some_rows(rows: Rows, indices: Array) -> Rows:
    """Return a few rows with their filters, by sorted distinct indices, as a data set in memory."""
    return rows_of(rows.take(indices), rows.frame, rows.filters and rows.filters[indices])


def sample_of_rows(rows: Rows, at_most: int) -> Rows:
    """Do the same for rows spread evenly through the data set."""
    count = min(at_most, rows.n_samples)
    return some_rows(rows, np.arange(count) * rows.n_samples // count)


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """Raise Ctrl-C as itself. Numba wraps one that comes during a kernel in a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
