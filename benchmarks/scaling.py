"""How time and memory grow with rows, threads, files and workers: ``python benchmarks/scaling.py``.

The step signal, L = 41, τ = 1, with the noise level given. The files take 2 GB each in the
temporary folder. Resident memory is read as Linux reports it.
"""

import argparse
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from speed import least_time

from mrakit import BispectrumInversion, ExpectationMaximization, MomentConstrainedAlignment
from mrakit._opening import open_problem
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

SIGNAL = make_signal("step")
METHODS = [MomentConstrainedAlignment, ExpectationMaximization, BispectrumInversion]
FILE_ROWS, PIECE = 6_100_000, 100_000


def draw(n_samples: int, seed: int = 0) -> np.ndarray:
    """Return rows."""
    return make_observations(SIGNAL, n_samples, 1.0, random_state=seed)[0]


def iteration_time(method: Any, X: np.ndarray) -> float:
    """Return the seconds of a fit from the first row, stopped early, over its iterations."""
    model = method(noise_std=1.0, init="first", max_iter=12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return min(least_time(partial(model.fit, X))[0] for _ in range(2)) / model.n_iter_


def rows() -> None:
    """Print the time of an iteration at tenfold sizes."""
    before = None
    for n_samples in (2_000, 20_000, 200_000, 2_000_000):
        X = draw(n_samples)
        times = np.array([iteration_time(method, X) for method in METHODS[:2]])
        growth = "" if before is None else f", {np.round(times / before, 1)} times the last"
        print(f"N = {n_samples}: MCA and EM, {np.round(1e3 * times, 2)} ms an iteration{growth}")
        before = times


def threads() -> None:
    """Print whole fits of a million rows on one thread and two."""
    X = draw(1_000_000)
    for method in METHODS:
        fits = [partial(method(noise_std=1.0, n_jobs=n_jobs).fit, X) for n_jobs in (1, 2)]
        one, two = np.min([[least_time(fit)[0] for fit in fits] for _ in range(5)], axis=0)
        print(f"{method.__name__}: {one:.2f} s on one thread, {two:.2f} on two, {one / two:.2f}×")


def memory() -> None:
    """Print the memory that a fit allocates, beside that of X."""
    X = draw(1_000_000)
    for method in METHODS:
        method(noise_std=1.0).fit(X[:5000])
        tracemalloc.start()
        method(noise_std=1.0, n_jobs=2).fit(X)
        print(f"{method.__name__}: {tracemalloc.get_traced_memory()[1] / X.nbytes:.2f} of X")
        tracemalloc.stop()


def open_file(path: Path, mode: str) -> Any:
    """Open or create the array of a .npy, .h5 or .zarr file."""
    layout = {"shape": (FILE_ROWS, 41), "dtype": "f8"} if mode == "w" else {}
    if path.suffix == ".npy":
        return np.lib.format.open_memmap(path, mode.replace("w", "w+"), **layout)
    if path.suffix == ".h5":
        import h5py

        file = h5py.File(path, mode)
        return file.create_dataset("X", **layout) if layout else file["X"]
    import zarr

    chunking = {"chunks": (20_000, 41), "compressors": None} if layout else {}
    return zarr.create_array(path, **layout, **chunking) if layout else zarr.open(path, mode="r")


def resident_megabytes(field: str) -> float:
    """Return this process's resident memory, or its peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition(field + ":")[2].split()[0]) * 1024 / 1e6


def fit_file(method: Any, path: Path) -> str:
    """Fit a file, and describe the cost."""
    X = open_file(path, "r")
    method(noise_std=1.0).fit(draw(5000))
    before, start = resident_megabytes("VmRSS"), perf_counter()
    error = nrmse(SIGNAL, method(noise_std=1.0, n_jobs=2).fit(X).signal_)
    grown = resident_megabytes("VmHWM") - before
    return f"{perf_counter() - start:.0f} s, {grown:.0f} MB more resident, error {error:.4f}"


def files() -> None:
    """Print the cost of fitting 2 GB on disk, each time in a new process."""
    for suffix in (".npy", ".h5", ".zarr"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rows" + suffix)
            stored = open_file(path, "w")
            for start in range(0, FILE_ROWS, PIECE):
                stored[start : start + PIECE] = draw(PIECE, start)
            del stored
            for method in METHODS if suffix == ".npy" else METHODS[:1]:
                with ProcessPoolExecutor(1, get_context("spawn")) as process:
                    print(suffix, method.__name__, process.submit(fit_file, method, path).result())


def cluster() -> None:
    """Print fits on two workers beside those on two threads, and the scheduler's cost."""
    import dask.array as da
    from distributed import Client, wait

    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **address):
        pieces = da.arange(20, chunks=1)[:, None]
        chunks = ((PIECE,) * 20, (41,))
        X = pieces.map_blocks(lambda seed: draw(PIECE, seed.item()), chunks=chunks, dtype=float)
        wait(X := X.persist())
        local = X.compute()
        for method in METHODS:
            model = method(noise_std=1.0, n_jobs=2)
            model.fit(X[:10_000]).fit(local[:10_000])
            there, here = (least_time(lambda m=model, x=x: m.fit(x).signal_) for x in (X, local))
            print(f"{method.__name__}, N = 2e6: {there[0]:.1f} s on two workers,", end=" ")
            print(f"{here[0]:.1f} s on two threads, apart by {nrmse(here[1], there[1]):.0e}")
        with open_problem(X[:2000], 1.0, batch_size=10) as problem:
            seconds = least_time(lambda: problem.rows.reduce(lambda batch: 0))[0]
            print(f"A task costs the scheduler {1e3 * seconds / len(problem.rows._parts):.1f} ms.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, threads, memory, files, cluster)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        parts[name]()
