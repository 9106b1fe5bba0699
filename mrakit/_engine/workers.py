"""Run the batches of a pass on the back end that a user chose with ``joblib.parallel_config``."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend

from mrakit._engine.batch import Batch, Frame
from mrakit._engine.threads import single_threaded_blas
from mrakit._typing import Array


class Workers:
    """A joblib back end, kept open for a fit. Each pass sends it the rows again."""

    def __init__(self, n_jobs: int | None) -> None:
        self._stack = ExitStack()
        self._parallel = self._stack.enter_context(Parallel(n_jobs))
        #: How many batches are read and sent at a time.
        self.wave = 4 * effective_n_jobs(n_jobs)

    @classmethod
    def if_chosen(cls, n_jobs: int | None) -> "Workers | None":
        """Return the user's back end, unless it is threads or has one worker: ours do as well."""
        backend, _ = get_active_backend(prefer="threads")
        if type(backend) in (ThreadingBackend, SequentialBackend) or effective_n_jobs(n_jobs) == 1:
            return None
        return cls(n_jobs)

    def map(
        self, function: Callable[..., Any], frame: Frame, jobs: Sequence[tuple[Batch, list[Any]]]
    ) -> list[Any]:
        """Return the function's result for each batch with its arguments."""
        return self._parallel(
            delayed(_visit)(
                batch.visit(_copied, frame),
                batch.start,
                batch.filters,
                function,
                frame,
                arguments,
            )
            for batch, arguments in jobs
        )

    def close(self) -> None:
        """Release the back end."""
        self._stack.close()


def _copied(batch: Batch) -> Array:
    """Joblib sends a view of a memory map as its file's name, losing its order and any edits."""
    return batch.raw().copy()


def _visit(
    rows: Array,
    start: int,
    filters: Any,
    function: Callable[..., Any],
    frame: Frame,
    arguments: list[Any],
) -> Any:
    with single_threaded_blas():
        return Batch(rows, slice(0, len(rows)), start=start, filters=filters).visit(
            function, frame, *arguments
        )
