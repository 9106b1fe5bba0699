"""The wait for a first answer, and the memory that long rows take: part of ``make bench``."""

import os
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

import numpy as np

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization
from mrakit.datasets import make_observations, make_signal


def command_times(arguments: list[str], backend: str) -> tuple[float, float]:
    """Return the wall and processor time of the command, with no compiled kernel on disk."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "MRAKIT_BACKEND": backend}
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), perf_counter()
        command = [sys.executable, "-m", "mrakit", *arguments]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return perf_counter() - start, sum(after[:2]) - sum(before[:2])


@contextmanager
def commands() -> Iterator[dict[str, tuple[list[str], str]]]:
    """Yield the arguments and the back end of each command, while the file of rows exists."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        np.save(path, make_observations(make_signal("step", 64), 200, 0.3, random_state=0)[0])
        yield {
            "mrakit fit, 200×64, on NumPy": (["fit", path], "numpy"),
            "The same by default": (["fit", path], ""),
            "mrakit --help": (["--help"], ""),
            "mrakit fit --help": (["fit", "--help"], ""),
        }


def long_rows(length: int = 60_000) -> np.ndarray:
    """Return a few long rows."""
    return make_observations(make_signal("step", length), 12, 0.5, random_state=0)[0]


def print_commands() -> None:
    """Print the least times of three turns."""
    with commands() as runs:
        times = np.min([[command_times(*run) for run in runs.values()] for _ in range(3)], axis=0)
    print("| Command | Wall, s | Processor, s | Share of the first |")
    for name, (wall, processor) in zip(runs, times, strict=True):
        print(f"| {name} | {wall:.2f} | {processor:.2f} | {processor / times[0, 1]:.2f} |")


def print_memory() -> None:
    """Print the peak of the memory that a fit allocates."""
    X = long_rows()
    for method in (ExpectationMaximization, EmpiricalBayesAlignment):
        method().fit(X)  # What is imported or cached once is not the fit's.
        tracemalloc.start()
        method().fit(X)
        print(f"{method.__name__}, 12×60,000: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
        tracemalloc.stop()


if __name__ == "__main__":
    print_commands()
    print_memory()
