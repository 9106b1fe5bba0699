"""Errors and times of WarpAligner, beside affinewarp, fdasrsf, DBA and optical flow.

Each peer is tried at several settings, and its least error is shown with the time of that try.
Times are processor seconds, after a small fit that compiles what has to be. Run it on one thread.
"""

import time
import tracemalloc
from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from itertools import product

import numpy as np
from judge import judge
from parts import parse_parts
from scipy import ndimage
from simulated import warp_errors, warped_frames, warped_rows

from mrakit import EmpiricalBayesAlignment, WarpAligner, WindowAligner
from mrakit.datasets import make_warped_observations
from mrakit.metrics import nrmse

SEEDS = range(100, 105)
TIME = np.arange(200.0)


def fitted(X: np.ndarray, aligner: WarpAligner, **options: bool) -> EmpiricalBayesAlignment:
    """Fit with the options that are given, and nothing tuned."""
    return EmpiricalBayesAlignment(aligner=aligner, check_fit=False, **options).fit(X)


def rms(errors: np.ndarray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))


def rows() -> None:
    """Score simulated rows at noise 0.2: the mean and the worst of five seeds."""
    print("| Warp | Gains | Error | Worst | Signal | Within 1.645 errors | Seconds |")
    for kind, fit_gain in product(("shift", "affine", "smooth"), (True, False)):
        found = []
        for seed in SEEDS:
            (X, answer), start = warped_rows(kind, 0.2, seed=seed), time.process_time()
            model = fitted(X, aligner := WarpAligner(20), fit_gain=fit_gain)
            errors = warp_errors(model.estimate_warps(X), answer["warps"])
            seconds, stds = time.process_time() - start, model.estimate_warp_stds(X)[:, 25:-24]
            signal = nrmse(answer["signal"], model.signal_, aligner)
            found.append([rms(errors), signal, np.mean(np.abs(errors) < 1.645 * stds), seconds])
        (error, signal, share, seconds), worst = np.mean(found, axis=0), np.max(found, axis=0)[0]
        print(
            f"| {kind} | {fit_gain} | {error:.2f} | {worst:.2f} | {signal:.3f} | {share:.0%} "
            f"| {seconds:.2f} |"
        )


def chromatograms() -> None:
    """Score the real gas chromatograms."""
    for aligner, fit_gain in product((WindowAligner(150), WarpAligner(150)), (False, True)):
        start = time.process_time()
        found = judge("gc", partial(ours, aligner=aligner, fit_gain=fit_gain))["rms_samples"]
        print(f"| {aligner} | {fit_gain} | {found:.2f} | {time.process_time() - start:.1f} |")


def ours(X: np.ndarray, aligner: WarpAligner, **options: bool) -> np.ndarray:
    """Return the warps of a fit."""
    return fitted(X, aligner, **options).estimate_warps(X)


def affinewarp(X: np.ndarray, n_knots: int, smoothness: float, iterations: int) -> np.ndarray:
    """Fit piecewise linear warps."""
    from affinewarp import PiecewiseWarping

    model = PiecewiseWarping(n_knots, warp_reg_scale=1e-6, smoothness_reg_scale=smoothness)
    model.fit(X[..., None], iterations=iterations, verbose=False)
    pairs = zip(model.y_knots, model.x_knots, strict=True)
    return np.array([199 * np.interp(TIME / 199, y, x) - TIME for y, x in pairs])


def fdasrsf(X: np.ndarray, blur: float, lam: float) -> np.ndarray:
    """Align square-root slopes, for three rounds: its default of up to 20 only takes longer."""
    from fdasrsf import fdawarp

    model = fdawarp(ndimage.gaussian_filter1d(X, blur).T, TIME / 199)
    with redirect_stdout(StringIO()):
        model.srsf_align(MaxItr=3, lam=lam, parallel=False)
    return 199 * model.gam.T - TIME


def dba(X: np.ndarray, blur: float, smoothing: float) -> np.ndarray:
    """Find the barycentre under dynamic time warping, and smooth each row's path to it."""
    from tslearn.barycenters import dtw_barycenter_averaging
    from tslearn.metrics import dtw_path

    X, band = ndimage.gaussian_filter1d(X, blur), {"sakoe_chiba_radius": 20}
    center = dtw_barycenter_averaging(X, max_iter=5, metric_params=band)
    paths = (np.transpose(dtw_path(center, row, **band)[0]) for row in X)
    warps = [np.bincount(ours, theirs) / np.bincount(ours) - TIME for ours, theirs in paths]
    return ndimage.gaussian_filter1d(warps, smoothing)


def optical_flow(X: np.ndarray, name: str, **options: float) -> np.ndarray:
    """Find the flow from the mean to each frame, register, and do so again."""
    from skimage import registration

    flow_of, mean = partial(getattr(registration, name), **options), X.mean(axis=0)
    for _ in range(2):
        flows = [flow_of(mean, frame) for frame in X]
        pairs = zip(X, np.indices(mean.shape) + flows, strict=True)
        mean = np.mean([ndimage.map_coordinates(*pair, mode="nearest") for pair in pairs], axis=0)
    return np.moveaxis(flows, 1, -1)


def compare(X: np.ndarray, truth: np.ndarray, method: Callable, tries: list[dict]) -> None:
    """Print the least error of some settings, with its time, and then every try."""
    method(X[:3], **tries[0])
    found = []
    for settings in tries:
        start = time.process_time()
        error = rms(warp_errors(method(X, **settings), truth))
        found.append((round(error, 3), round(time.process_time() - start, 2), str(settings)))
    print(f"| {method.__name__} | {len(tries)} |", *(f"{each} |" for each in min(found)))
    print("   ", found, flush=True)


def grid(**choices: tuple) -> list[dict]:
    """Return every combination of some settings."""
    return [dict(zip(choices, each, strict=True)) for each in product(*choices.values())]


def row_peers() -> None:
    """Compare on smooth warps at noise 0.2."""
    X, answer = warped_rows("smooth", 0.2, seed=SEEDS[0])
    run = partial(compare, X, answer["warps"])
    run(ours, [{"aligner": WarpAligner(20), "fit_gain": True}])
    run(affinewarp, grid(n_knots=(1, 3, 5), smoothness=(1.0, 10.0), iterations=(50,)))
    run(dba, grid(blur=(1, 2), smoothing=(4, 8, 12)))
    run(fdasrsf, grid(blur=(2, 4), lam=(0.0, 1.0)))


def frame_peers() -> None:
    """Compare on frames."""
    for kind in ("affine", "smooth"):
        X, answer = warped_frames(kind, seed=SEEDS[0])
        run = partial(compare, X, answer["warps"])
        run(ours, [{"aligner": WarpAligner(10, kind, (96, 96))}])
        tries = grid(name=("optical_flow_ilk",), radius=(7, 12, 20), num_warp=(5,))
        run(optical_flow, tries + grid(name=("optical_flow_tvl1",), attachment=(2,)))


def scaling() -> None:
    """Time fits, and trace their memory, at ten times the rows, the length and the pixels."""
    for n_rows, shape in (
        *((50, (200,)), (500, (200,)), (50, (2000,))),
        *((8, (48, 48)), (8, (152, 152))),
    ):
        signal = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 3)
        X, _ = make_warped_observations(signal / signal.std(), n_rows, 0.3, random_state=0)
        aligner = WarpAligner(12, shape=shape if len(shape) > 1 else None)
        start = time.process_time()
        ours(X, aligner)
        seconds = time.process_time() - start
        tracemalloc.start()
        fitted(X, aligner, max_iter=2)
        print(f"| {X.shape} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    for part in parse_parts(parser, rows, chromatograms, row_peers, frame_peers, scaling)[0]:
        part()
