"""The realistic models, beside the peers that users would pick: part of ``make bench``.

Each fit is whole and warm, on all cores. ``--baseline FOLDER`` adds the times of another checkout
of mrakit, in a process that takes turns with this one. ``--clock cpu`` counts processor time on
one thread instead, for a machine that is busy.
"""

import argparse
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import checkouts
import numpy as np
import peers
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from threadpoolctl import threadpool_limits

import mrakit

LENGTH, N_ROWS, NOISE_STD, BOUND = 64, 10_000, 0.5, 8
CASES = (
    "plain",
    "gains",
    "per-row noise",
    "fractions",
    "windows",
    "fractions, gains, per-row noise",
)
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def pulse(places: np.ndarray) -> np.ndarray:
    """Return a pulse with a shoulder."""
    return 2 * np.exp(-(((places - 29) / 2.5) ** 2) / 2) + 0.8 * np.exp(
        -(((places - 38) / 4) ** 2) / 2
    )


def rows_of(case: str, n_rows: int = N_ROWS) -> np.ndarray:
    """Return rows that need the options of a case."""
    generator, column = np.random.default_rng(0), (n_rows, 1)
    shifts = generator.integers(0, LENGTH, column) + ("fractions" in case) * generator.random(
        column
    )
    places = (np.arange(LENGTH) - shifts) % LENGTH
    if case == "windows":
        places = np.arange(LENGTH) - generator.integers(-BOUND, BOUND + 1, column)
    gains = generator.lognormal(-0.045, 0.3, column) if "gains" in case else 1
    levels = generator.lognormal(0, 0.3, column) if "per-row" in case else 1
    return gains * pulse(places) + NOISE_STD * levels * generator.standard_normal(places.shape)


def model_of(case: str, n_jobs: int) -> Any:
    """Return empirical Bayes with the options of a case."""
    aligner = mrakit.SubsampleAligner() if "fractions" in case else None
    return mrakit.EmpiricalBayesAlignment(
        aligner=mrakit.WindowAligner(BOUND) if case == "windows" else aligner,
        fit_gain="gains" in case,
        noise_model="per_row" if "per-row" in case else "white",
        n_jobs=n_jobs,
    )


def pulse_error(estimate: np.ndarray) -> float:
    """Return the relative error at the best shift, to a thousandth of a sample."""
    truth, shifts = pulse(np.arange(LENGTH)), np.arange(-1, 1, 1e-3)[:, None]
    shifts += np.argmax([truth @ np.roll(estimate, shift) for shift in range(LENGTH)])
    turned = np.fft.rfft(estimate) * np.exp(-2j * np.pi * shifts * np.fft.rfftfreq(LENGTH))
    errors = np.linalg.norm(np.fft.irfft(turned, LENGTH) - truth, axis=1)
    return float(errors.min() / np.linalg.norm(truth))


def timed(call: Callable[[], Any], clock: str) -> tuple[float, Any]:
    """Return a call's time in seconds, and its result."""
    start, result = CLOCKS[clock](), call()
    return CLOCKS[clock]() - start, result


def fit_case(case: str, clock: str) -> tuple[float, float]:
    """Return the time and the error of one fit."""
    model, X = model_of(case, -1 if clock == "wall" else 1), rows_of(case)
    seconds, model = timed(partial(model.fit, X), clock)
    return seconds, pulse_error(model.signal_)


def print_models(baseline: Callable[..., Any] | None, clock: str) -> None:
    """Print the least time of five fits of each case, the first of which also warms up."""
    fits = [fit_case, partial(baseline, fit_case)] if baseline else [fit_case]
    print("| Case | ms | Error |" + " Baseline, ms | Its error | Speed-up |" * bool(baseline))
    for case in CASES:
        found = np.array([[fit(case, clock) for fit in fits] for _ in range(5)]).min(axis=0)
        cells = [f"{1e3 * seconds:.0f} | {error:.4f}" for seconds, error in found]
        cells += [f"{seconds / found[0, 0]:.1f}×" for seconds in found[1:, 0]]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)
    seconds, signal = timed(partial(peers.parabolic_peaks, rows_of("fractions")), clock)
    print(f"| fractions, by parabolic peaks | {1e3 * seconds:.0f} | {pulse_error(signal):.4f} |")


def frames_of(n_frames: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a smooth scene, and noisy frames of it that drift by up to six pixels."""
    generator = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(generator.standard_normal((side + 64,) * 2), 2, mode="wrap")
    spectrum, inner = np.fft.fft2(scene / scene.std()), (slice(32, -32),) * 2
    shifts = [(0, 0), *generator.uniform(-6, 6, (n_frames, 2))]
    views = np.array([np.fft.ifft2(ndimage.fourier_shift(spectrum, s)).real[inner] for s in shifts])
    return views[0], views[1:] + NOISE_STD * generator.standard_normal(views[1:].shape)


def image_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """Return the relative error at the best shift, away from the edges."""
    shift = phase_cross_correlation(truth, estimate, upsample_factor=100, normalization=None)[0]
    errors = ndimage.shift(estimate, shift, order=5, mode="nearest") - truth
    return float(np.linalg.norm(errors[10:-10, 10:-10]) / np.linalg.norm(truth[10:-10, 10:-10]))


def print_images(n_frames: int, clock: str) -> None:
    """Print one fit of open images with fractions by each method."""
    truth, X = frames_of(n_frames, 256)
    aligner = mrakit.ImageAligner(truth.shape, BOUND, wrap=False, subsample=True)
    options = {"aligner": aligner, "n_jobs": -1 if clock == "wall" else 1}
    methods = {
        "scikit-image": peers.scikit_image,
        "pystackreg": peers.pystackreg,
        "TemplateAlignment": lambda X: mrakit.TemplateAlignment(**options).fit(X).signal_,
        "EmpiricalBayesAlignment": lambda X: (
            mrakit.EmpiricalBayesAlignment(**options).fit(X).signal_
        ),
    }
    print(f"\n| {n_frames} frames of 256×256 | s | Error |")
    for name, method in methods.items():
        seconds, image = timed(partial(method, X), clock)
        print(f"| {name} | {seconds:.1f} | {image_error(truth, image):.4f} |", flush=True)


def print_passes(clock: str) -> None:
    """Print each pass as a share of the rate of float32 matrix products, on one thread.

    A pass is credited with the two products that would score and gather its candidates.
    """
    from mrakit._likelihood.options import Options
    from mrakit._opening import open_problem

    matrix = np.ones((1024, 1024), np.float32)
    with threadpool_limits(1):
        rate = 2 * 1024**3 / min(timed(lambda: matrix @ matrix, clock)[0] for _ in range(9))
    print(f"\n| Pass | Candidates | ms | Share of {rate / 1e9:.0f} GFLOP/s |")
    for case in CASES:
        model = model_of(case, 1)
        options = None if Options.of(model).are_off else Options.of(model)
        with open_problem(rows_of(case), "auto", model.aligner, row_model=options) as problem:
            frame, n_shifts = problem.rows.frame, len(problem.geometry.shifts)
            signal, variance = (
                frame.standardize(pulse(np.arange(LENGTH))),
                (NOISE_STD / frame.scale) ** 2,
            )
            state = problem.state_at(signal)._replace(variance=variance)
            # The same pass would not be made twice running.
            states = (state._replace(signal=state.signal + 1e-9 * n) for n in range(20))
            passes = (partial(problem.likelihood.expect, each) for each in states)
            seconds = min(timed(each, clock)[0] for each in passes)
        share = 4 * N_ROWS * LENGTH * n_shifts / seconds / rate
        print(f"| {case} | {n_shifts} | {1e3 * seconds:.1f} | {share:.0%} |", flush=True)


def print_growth(clock: str) -> None:
    """Print the factors on time and on allocated memory at ten times the size."""

    def channels(count: int) -> np.ndarray:
        X = rows_of("gains", 1000)[:, None]
        return X + NOISE_STD * np.random.default_rng(1).standard_normal((len(X), count, LENGTH))

    def frames(side: int) -> tuple[Any, np.ndarray]:
        aligner = mrakit.ImageAligner((side, side), BOUND, wrap=False, subsample=True)
        return mrakit.EmpiricalBayesAlignment(aligner=aligner), frames_of(40, side)[1]

    pairs = {
        f"Rows, {case}": [(model_of(case, 1), rows_of(case, n)) for n in (N_ROWS, 10 * N_ROWS)]
        for case in CASES[1:]
    }
    pairs["Channels, gains"] = [(model_of("gains", 1), channels(count)) for count in (3, 30)]
    pairs["Pixels"] = [frames(128), frames(405)]
    print("\n| Ten times the | Time | Memory |")
    for name, pair in pairs.items():
        found = []
        for model, X in pair:
            tracemalloc.start()
            model.fit(X)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            found.append((timed(partial(model.fit, X), clock)[0], peak))
        seconds, memory = np.divide(found[1], found[0])
        print(f"| {name} | {seconds:.1f}× | {memory:.1f}× |", flush=True)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", help="the folder of another checkout, or a git revision")
    parser.add_argument("--clock", choices=CLOCKS, default="wall")
    parser.add_argument("--frames", type=int, default=200, help="0 leaves the images out")
    parser.add_argument("--only-images", action="store_true")
    parser.add_argument("--growth", action="store_true", help="only the cost of larger data")
    arguments = parser.parse_args()
    os.environ.setdefault("MRAKIT_BACKEND", "numba")
    warnings.simplefilter("ignore")
    if arguments.growth:
        print_growth(arguments.clock)
        return
    if not arguments.only_images:
        with checkouts.running(arguments.baseline) if arguments.baseline else nullcontext() as call:
            print_models(call, arguments.clock)
        print_passes(arguments.clock)
    if arguments.frames:
        print_images(arguments.frames, arguments.clock)


if __name__ == "__main__":
    main()
