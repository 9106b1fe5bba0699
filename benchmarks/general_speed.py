"""Rich models, movies and the cases of ``make bench``, side by side with a release.

    python benchmarks/general_speed.py --release 7426966 eeg movie-cells
    python benchmarks/general_speed.py --release 7426966 --backend numpy present

A time is that of ``fit`` and ``estimate_shifts`` together, warm, in processor seconds on one
thread. Each version has a process of its own. They take turns, and the least time counts.

Errors are ``judge.py``'s figures for the real sets in ``../shared/data``: for eeg, 1 less the rank
correlation. For simulated rows they are the root-mean-square error of a shift's coordinates, less
the common offset. The part "present" times what ``make bench`` times, with its errors.

The part "tiff" runs only this checkout. It needs 6.6 GB in the temporary folder, and Linux.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from time import perf_counter, process_time
from typing import Any, NamedTuple

import checkouts
import first_answer
import judge
import numpy as np
import peers
import realistic
import simulated
import speed
import textbook
from parts import parse_parts
from sklearn.base import clone

import mrakit
from mrakit.io import read_observations

#: The search range in a movie that moves by up to 6 pixels: from its middle, and from any frame.
BOUND, FRAME_BOUND = 8, 13
#: A version that has spent this many seconds on a case takes no further turn.
PATIENCE = 30
#: The speed-up over the release that each fit must reach.
REQUIRED = {"eeg": 6, "ecg_beats": 6, "twophoton": 10, "long smooth rows": 10}
#: The largest error, in pixels, for each scene.
MOVIE_ERRORS = {"smooth": 0.006, "cells": 0.045}
#: How much the error, and the time of a present case, may exceed the release's.
SLACK = 1.1

Call = Callable[..., Any]


class Run(NamedTuple):
    """The versions' processes, with this checkout's first, and the command's arguments."""

    calls: list[Call]
    arguments: argparse.Namespace


# What runs in a version's process. A job returns its seconds, and its error or None.


def least_time(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the least processor time of as many calls as fill half a second, and the result."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < 0.5:
        start, result = process_time(), call()
        times.append(process_time() - start)
    return min(times), result


def shifts_by(model: Any, X: Any) -> np.ndarray:
    """Fit a copy of a model, and return the rows' shifts."""
    return clone(model).fit(X).estimate_shifts(X)


def shift_error(found: np.ndarray, true: np.ndarray) -> float:
    """Return the root-mean-square error of a coordinate, less the common offset."""
    return float(np.sqrt(np.var(found - true, axis=0).mean()))


@cache
def warm_fit(name: str, small: bool) -> tuple[Any, np.ndarray]:
    """Return a model of ``timed_fits`` and its rows, after a fit to a few of them."""
    model, X = simulated.timed_fits()[name]
    X = X[: max(len(X) // 10, 6)] if small else X
    shifts_by(model, X[: max(len(X) // 10, 4)])
    return model, X


@cache
def twophoton_error() -> float:
    """Return the disagreement of the frames' halves, which takes four fits of its own."""
    model = simulated.timed_fits()["twophoton"][0]

    def shifts_of(X: np.ndarray) -> np.ndarray:
        return shifts_by(model.set_params(aligner__shape=X.shape[1:]), X.astype(np.float32))

    return judge.twophoton(shifts_of)["rms_px"]


def fit_job(name: str, small: bool) -> tuple[float, float | None]:
    """Time one of ``timed_fits``. A part of a real set has no error."""
    model, X = warm_fit(name, small)
    seconds, shifts = least_time(partial(shifts_by, model, X))
    if name == "long smooth rows":
        true = simulated.long_smooth_rows()[1]["shifts"][: len(X)]
        return seconds, shift_error(judge.shifts_of(lambda _: shifts, X, X.shape[1]), true)
    if small:
        return seconds, None
    if name == "eeg":
        return seconds, 1 - judge.eeg(lambda _: shifts)["spearman"]
    if name == "ecg_beats":
        return seconds, judge.ecg_beats(lambda _: shifts)["rms_samples"]
    return seconds, twophoton_error()


def movie_model(side: int, n_jobs: int = 1) -> Any:
    """Return empirical Bayes with open edges and fractions."""
    aligner = mrakit.ImageAligner((side, side), BOUND, wrap=False, subsample=True)
    return mrakit.EmpiricalBayesAlignment(aligner=aligner, n_jobs=n_jobs)


@cache
def warm_movie(scene: str, small: bool, by_opencv: bool) -> tuple[Callable, np.ndarray, np.ndarray]:
    """Return a method, a movie and its true shifts, after a run on a few frames."""
    X, answer = simulated.movie(scene, *((12, 96) if small else ()))
    ours = partial(shifts_by, movie_model(X.shape[1]))
    method = partial(peers.match_template, bound=FRAME_BOUND) if by_opencv else ours
    method(X[:6])
    return method, X, answer["shifts"]


def movie_job(scene: str, small: bool, by_opencv: bool = False) -> tuple[float, float]:
    """Time the registration of a movie."""
    method, X, true = warm_movie(scene, small, by_opencv)
    seconds, shifts = least_time(partial(method, X))
    return seconds, shift_error(shifts, true)


def tiff_job(path: Path, n_jobs: int) -> tuple[float, float, float, np.ndarray]:
    """Return a file's wall and processor time, the peak of resident bytes, and the shifts."""
    X = read_observations(path)
    model = movie_model(X.shape[-1], n_jobs)
    shifts_by(model, np.asarray(X[:6]))
    del X
    wall, processor = perf_counter(), process_time()
    shifts = shifts_by(model, read_observations(path))
    wall, processor = perf_counter() - wall, process_time() - processor
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return wall, processor, peak, shifts


def textbook_job(case: tuple, backend: str, options: dict, small: bool) -> tuple[float, float]:
    """Return the mean time and error over the draws of a case of ``speed.py``."""
    name, noise_std, length, n_draws = case
    fit = speed.ours(speed.METHODS[name][0], backend, 1, **options)
    signal, found = textbook.paper_signal("step", length), []
    fit(textbook.observe(signal, 100, noise_std, 0)[0], noise_std)
    for seed in range(1 if small else n_draws):
        X = textbook.observe(signal, 300 if small else 10_000, noise_std, seed)[0]
        seconds, estimate = least_time(partial(fit, X, noise_std))
        found.append((seconds, textbook.nrmse(signal, estimate)))
    return tuple(np.mean(found, axis=0))


def realistic_job(case: str, small: bool) -> tuple[float, float]:
    """Time a model of ``realistic.py``."""
    model, X = realistic.model_of(case, 1), realistic.rows_of(case, *([300] if small else []))
    model.fit(X[:300])
    seconds, model = least_time(partial(model.fit, X))
    return seconds, realistic.pulse_error(model.signal_)


def images_job(estimator: str, small: bool) -> tuple[float, float]:
    """Time an estimator on the frames of ``realistic.py``."""
    truth, X = realistic.frames_of(*((12, 64) if small else (200, 256)))
    model = getattr(mrakit, estimator)(aligner=movie_model(len(truth)).aligner)
    model.fit(X[:6])
    seconds, model = least_time(partial(model.fit, X))
    return seconds, realistic.image_error(truth, model.signal_)


def command_job(name: str) -> tuple[float, None]:
    """Time a command of ``first_answer.py``, with no compiled kernel on disk."""
    with first_answer.commands() as runs:
        return first_answer.command_times(*runs[name])[1], None


def long_rows_job(estimator: str, small: bool) -> tuple[float, None]:
    """Time an estimator on the long rows of ``first_answer.py``."""
    model, X = getattr(mrakit, estimator)(), first_answer.long_rows(*([3000] if small else []))
    model.fit(X[:4])
    return least_time(partial(model.fit, X))[0], None


# What runs in the command's process.


def race(jobs: list[Callable[[], tuple]], n_turns: int) -> list[tuple]:
    """Let jobs take turns, and return each one's least time with its error."""
    found: list[list[tuple]] = [[] for _ in jobs]
    for _ in range(n_turns):
        for job, turns in zip(jobs, found, strict=True):
            if sum(seconds for seconds, _ in turns) < PATIENCE:
                turns.append(job())
    return [min(turns, key=lambda turn: turn[0]) for turns in found]


def print_row(name: str, against: str, ours: tuple, theirs: tuple | None, *targets: float) -> None:
    """Print a row. The targets are the least speed-up, and the largest error if that is fixed."""
    cells = [name, f"{ours[0]:.3g}", "" if ours[1] is None else f"{ours[1]:.4f}"]
    if theirs is not None:
        ratio, has_error = theirs[0] / ours[0], ours[1] is not None
        cells += [against, f"{theirs[0]:.3g}", f"{theirs[1]:.4f}" if has_error else ""]
        most = targets[1] if targets[1:] else has_error and SLACK * theirs[1]
        faults = ["too slow"] if ratio < targets[0] else []
        if has_error and not ours[1] <= most:
            faults.append(f"error over {most:.4f}")
        cells += [f"{ratio:.3g}×", f"{targets[0]:.2g}×", ", ".join(faults) or "met"]
    print(f"| {' | '.join(cells)} |", flush=True)


def compare(run: Run, name: str, required: float, job: Callable, *arguments: Any) -> None:
    """Print a job on this checkout beside the same on the release."""
    jobs = [partial(call, job, *arguments) for call in run.calls]
    ours, *theirs = race(jobs, run.arguments.turns)
    print_row(name, run.arguments.release, ours, theirs[0] if theirs else None, required)


def timed_fit(name: str, run: Run) -> None:
    """Print one of ``timed_fits``."""
    if simulated.DATA.is_dir():
        compare(run, name, REQUIRED[name], fit_job, name, run.arguments.small)
    else:
        print(f"| {name} | skipped: ../shared/data is absent |")


def movie(scene: str, run: Run) -> None:
    """Print a scene beside OpenCV, and beside the release, of which only the error binds."""
    jobs = [partial(call, movie_job, scene, run.arguments.small) for call in run.calls]
    ours, *theirs, opencv = race([*jobs, partial(jobs[0], True)], run.arguments.turns)
    print_row(f"movie, {scene}", "OpenCV", ours, opencv, 1, MOVIE_ERRORS[scene])
    for each in theirs:
        print_row(f"movie, {scene}", run.arguments.release, ours, each, 1)


def present_cases(small: bool) -> Iterator[tuple]:
    """Yield the name, the job and the arguments of each case of ``make bench``."""
    for case in speed.CASES:
        name = f"speed: {case[0]}, τ = {case[1]:g}, L = {case[2]}"
        yield f"{name}, NumPy", textbook_job, case, "numpy", {}, small
        yield f"{name}, Numba", textbook_job, case, "numba", {}, small
        yield f"{name}, noise estimated", textbook_job, case, "numba", {"noise_std": "auto"}, small
    for case in realistic.CASES:
        yield f"realistic: {case}", realistic_job, case, small
    for estimator in ("TemplateAlignment", "EmpiricalBayesAlignment"):
        yield f"realistic: frames, {estimator}", images_job, estimator, small
    with first_answer.commands() as runs:
        yield from ((f"first answer: {name}", command_job, name) for name in runs)
    for estimator in ("ExpectationMaximization", "EmpiricalBayesAlignment"):
        yield f"first answer: long rows, {estimator}", long_rows_job, estimator, small


def present(run: Run) -> None:
    """Print the cases of ``make bench``."""
    for name, *job in present_cases(run.arguments.small):
        if run.arguments.match in name:
            compare(run, name, 1 / SLACK, *job)


def write_movies(paths: dict[int, Path], side: int) -> np.ndarray:
    """Write the first so many frames of the smooth scene to each file, and return the shifts."""
    import tifffile

    frames, shifts = simulated.movie_frames("smooth", max(paths), side)
    with ExitStack() as stack:
        files = {n: stack.enter_context(tifffile.TiffWriter(paths[n], bigtiff=True)) for n in paths}
        for index, frame in enumerate(frames):
            for file in (file for n, file in files.items() if index < n):
                file.write(frame, contiguous=True)
    return shifts


def tiff(run: Run) -> None:
    """Print a long movie from a file at two sizes, and on one core and two."""
    small, found = run.arguments.small, []
    n_frames, side = run.arguments.frames or (40 if small else 5000), 96 if small else 512
    print(f"\n| Frames of {side}×{side} | Cores | Wall, s | Processor, s | Peak, GB | Error |")
    with tempfile.TemporaryDirectory() as folder:
        paths = {n: Path(folder, f"{n}.tif") for n in (n_frames // 4, n_frames)}
        true = write_movies(paths, side)
        for n, n_jobs in [(n_frames // 4, 1), (n_frames, 1), (n_frames, 2)]:
            with checkouts.running(checkouts.ROOT, **variables(run.arguments)) as call:
                wall, processor, peak, shifts = call(tiff_job, paths[n], n_jobs)
            cells = f"{wall:.3g} | {processor:.3g} | {peak / 1e9:.2f}"
            print(f"| {n} | {n_jobs} | {cells} | {shift_error(shifts, true[:n]):.4f} |", flush=True)
            found.append((wall, processor / n, peak / 1e9))
    few, one, two = found
    print(f"Peak {max(one[2], two[2]):.2f} GB (required: under 2).", end=" ")
    print(f"A frame takes {one[1] / few[1]:.2f} times as long in the longer movie (linear: 1).")
    print(f"Two cores are {one[0] / two[0]:.2f} times as fast as one (required: 1.6).")


def variables(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the environment variables of a version's process."""
    return checkouts.ONE_THREAD | {"MRAKIT_BACKEND": arguments.backend}


def named(name: str, part: Callable, case: str) -> Callable:
    """Return a part for one case, under the name that the command line gives it."""
    bound = partial(part, case)
    bound.__name__ = name.replace(" ", "_")
    return bound


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "--release", help="a git revision, or a checkout's folder, which keeps its compiled kernels"
    )
    add("--backend", choices=("numba", "numpy"), default="numba")
    add("--turns", type=int, default=3, help="how often each version runs a case")
    add("--match", default="", help="of the present cases, only those whose name has this text")
    add("--frames", type=int, help="the frames in the TIFF, in place of 5,000")
    add("--small", action="store_true", help="only try the script: the figures mean nothing")
    fits = [named(name, timed_fit, name) for name in REQUIRED]
    movies = [named(f"movie {scene}", movie, scene) for scene in MOVIE_ERRORS]
    parts, arguments = parse_parts(parser, *fits, *movies, present, tiff)
    if arguments.turns < 1 or (arguments.frames is not None and arguments.frames < 8):
        parser.error("--turns must be at least 1, and --frames at least 8")
    if in_table := [part for part in parts if part is not tiff]:
        with ExitStack() as stack:
            versions = filter(None, [checkouts.ROOT, arguments.release])
            processes = (checkouts.running(each, **variables(arguments)) for each in versions)
            run = Run([stack.enter_context(each) for each in processes], arguments)
            print("| Case | s | Error | Against | Its s | Its error | Speed-up | Required | |")
            for part in in_table:
                part(run)
    if tiff in parts:
        tiff(Run([], arguments))


if __name__ == "__main__":
    main()
