"""Run the batches of a pass on joblib's threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from queue import SimpleQueue
from time import perf_counter
from typing import Any

from joblib.parallel import ThreadingBackend, effective_n_jobs
from threadpoolctl import ThreadpoolController

#: Work shorter than this, in seconds, is done sooner than another thread is woken for it.
_WORTH_SHARING = 2e-4


class Threads:
    """The calling thread, and helpers when a pass is long enough to share.

    Who runs a job never affects its result.
    """

    def __init__(self, n_jobs: int | None) -> None:
        self._n_helpers = _count_threads(n_jobs) - 1
        self._seconds_per_job: dict[object, float] = {}

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any], kind: object) -> list[Any]:
        """Return ``[function(job) for job in jobs]``. Jobs of one ``kind`` take similar times."""
        results: list[Any] = [None] * len(jobs)
        waiting, errors = deque(range(len(jobs))), []

        def work() -> None:
            while True:
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                start = perf_counter()
                results[index] = function(jobs[index])
                self._seconds_per_job[kind] = perf_counter() - start

        def help_out(busy: threading.Lock) -> None:
            with busy:
                try:
                    work()
                except BaseException as error:
                    waiting.clear()
                    errors.append(error)

        pays = len(jobs) * self._seconds_per_job.get(kind, 1.0) > _WORTH_SHARING
        locks = [threading.Lock() for _ in range(min(self._n_helpers, len(jobs) - 1) * pays)]
        try:
            _helpers().call([partial(help_out, busy) for busy in locks])
            work()
        finally:
            waiting.clear()  # After an error or Ctrl-C, each helper stops with its current job.
            for busy in locks:
                with busy:  # A helper that has not begun is not waited for: it will find no job.
                    pass
        if errors:
            raise errors[0]
        return results


class _Helpers:
    """Threads of joblib that wait for tasks, shared by all fits of this process.

    ``joblib.Parallel`` polls for results every 10 ms, and starting a pool takes 2 ms. Either is
    as long as a small fit, so each thread is submitted once and then serves a queue.
    """

    def __init__(self) -> None:
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._pools: list[ThreadingBackend] = []
        self._n_threads = 0
        self._lock = threading.Lock()

    def call(self, tasks: list[Callable[[], None]]) -> None:
        """Start the tasks, which must not raise, and return at once."""
        with self._lock:
            if (n_lacking := len(tasks) - self._n_threads) > 0:
                pool = ThreadingBackend(nesting_level=0)
                pool.configure(max(n_lacking, 2))  # It refuses to be a pool of one.
                for _ in range(n_lacking):
                    pool.submit(self._serve)
                self._pools.append(pool)
                self._n_threads += n_lacking
        for task in tasks:
            self._tasks.put(task)

    def _serve(self) -> None:
        while True:
            self._tasks.get()()


_helpers = cache(_Helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # Threads do not survive a fork.


def _count_threads(n_jobs: int | None) -> int:
    """Return the number of threads. None is 1, unless ``joblib.parallel_config`` sets it."""
    return effective_n_jobs(None) if n_jobs is None else _count_on_this_machine(n_jobs)


@cache  # Counting the cores reads several files.
def _count_on_this_machine(n_jobs: int) -> int:
    return ThreadingBackend(nesting_level=0).effective_n_jobs(n_jobs)


class _BlasLimit:
    """Hold BLAS to one thread for as long as any fit in this process runs.

    Its own threads would oversubscribe ours, and would make rounding depend on their number.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._n_holders == 0:
                self._limit = _blas().limit(limits=1)
                _give_up_control()
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if self._n_holders == 0:
                    self._limit.restore_original_limits()
                    _give_up_control()


def _give_up_control() -> None:
    """Let other threads set limits again: the last fit to end may be in any of them.

    Newer releases of threadpoolctl obey only the first thread that sets a limit, until that thread
    leaves a ``with`` block. This block limits no library, so leaving it restores nothing.
    """
    with _blas().select(user_api=[]).limit():
        pass


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


single_threaded_blas = _BlasLimit()
