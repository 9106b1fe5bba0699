"""What each extra start and each tuned constant of the solvers earns, on simulated rows.

    python benchmarks/starts.py [--draws 6] [--match TEXT]

A row of the table fits one scene as usual, and again with one piece removed or changed. It gives
the mean errors over the draws before and after, and the processor time relative to the usual fit.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import mrakit as mk
from mrakit.datasets import make_signal
from mrakit.metrics import nrmse

#: An estimator, its rows and the true signals.
Scene = tuple[Any, np.ndarray, np.ndarray]
Bayes, EM = partial(mk.EmpiricalBayesAlignment, check_fit=False), mk.ExpectationMaximization


class Draw:
    """A random generator that remembers the shifts of the rows that it made last."""

    def __init__(self, seed: int) -> None:
        self._generator, self.shifts = np.random.default_rng(seed), np.zeros(0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


def moved(rng: Draw, signal: np.ndarray, n_rows: int, bound: Any, noise: float) -> np.ndarray:
    """Return noisy rolls of a signal, by up to a bound along each axis, or by listed shifts."""
    allowed = bound if np.ndim(bound) else np.arange(-bound, bound + 1)
    rng.shifts, axes = rng.choice(allowed, (n_rows, signal.ndim)), tuple(range(signal.ndim))
    return rng.normal([np.roll(signal, each, axes) for each in rng.shifts], noise)


def texture(rng: Any, *shape: int, blur: float = 3) -> np.ndarray:
    """Return smooth noise of variance 1."""
    values = gaussian_filter(rng.standard_normal(shape), blur, mode="wrap")
    return (values - values.mean()) / values.std()


def bump(length: int, at: float, width: float) -> np.ndarray:
    """Return a normal pulse of height 1."""
    return np.exp(-(((np.arange(length) - at) / width) ** 2) / 2)


def two_groups(rng: Any) -> Scene:
    """Pulses on a tone, at either end of a bound, so that the plain mean shows two."""
    signal = np.sin(np.arange(96) * rng.uniform(0.3, 1.5)) + bump(96, 48, 2)
    return EM(aligner=mk.WindowAligner(15)), moved(rng, signal, 100, [-15, 15], 0.05), signal


def few_rows(rng: Any) -> Scene:
    """Forty rows of 1,024."""
    return EM(), moved(rng, signal := texture(rng, 1024), 40, 12, 3), signal


def faint_rows(rng: Any) -> Scene:
    """Twenty rows of 512 that are too faint to be placed alone, and hardly move."""
    return EM(), moved(rng, signal := texture(rng, 512, blur=2), 20, 3, 5), signal


def few_clear_rows(rng: Any) -> Scene:
    """Twenty smooth frames of 48×48."""
    signal = texture(rng, 48, 48, blur=6)
    return EM(aligner=mk.ImageAligner((48, 48), 8)), moved(rng, signal, 20, 6, 2), signal


def large_frames(rng: Any) -> Scene:
    """Thirty sharp frames of 128×128."""
    signal = texture(rng, 128, 128, blur=1)
    return (
        EM(aligner=mk.ImageAligner((128, 128), 8, wrap=False)),
        moved(rng, signal, 30, 3, 0.5),
        signal,
    )


def narrow(rng: Any) -> Scene:
    """Three spikes that are the signal itself, under the model of spikes."""
    signal = np.zeros(64)
    signal[[10, 17, 40]] = 3, -2, 2.5
    return EM(noise_model="spikes"), moved(rng, signal, 100, 32, 0.1), signal


def gaps(rng: Any) -> Scene:
    """Clean rows that each lack a stretch of 60%."""
    X = moved(rng, signal := texture(rng, 64, blur=2), 150, 32, 0.05)
    X[(np.arange(64) - rng.integers(64, size=(150, 1))) % 64 < 38] = np.nan
    return EM(missing="ignore"), X, signal


def many_rows(rng: Any) -> Scene:
    """5,000 clear rows of 128 with gains, in coloured noise."""
    X = moved(rng, signal := 2 * bump(128, 64, 3), 5000, 8, 0) * rng.normal(1, 0.2, (5000, 1))
    X += 0.2 * gaussian_filter(rng.standard_normal(X.shape), (0, 1))
    return Bayes(aligner=mk.WindowAligner(10), fit_gain=True, noise_model="colored"), X, signal


def step_by_mca(rng: Any) -> Scene:
    """10,000 rows of the step, in noise of 1."""
    X = moved(rng, signal := make_signal("step", 41), 10_000, 20, 1)
    return mk.MomentConstrainedAlignment(noise_std=1.0), X, signal


def noisy_gains(rng: Any) -> Scene:
    """3,000 steps with gains, in noise of 0.8."""
    X = moved(rng, signal := make_signal("step", 41), 3000, 20, 0) * rng.normal(1, 0.2, (3000, 1))
    return EM(fit_gain=True), rng.normal(X, 0.8), signal


def learnt_shifts(rng: Any) -> Scene:
    """Noisy steps whose shifts are few, under a learnt histogram."""
    X = moved(rng, signal := make_signal("step", 41), 500, 4, 1)
    return EM(shift_prior="learn"), X, signal


def spike(rng: Any) -> Scene:
    """Spike and faint tone, by MCA. A spike's spectrum is as flat as the noise's."""
    signal = np.eye(40)[13] + 0.3 * np.cos(np.arange(40) * np.pi / 20)
    return mk.MomentConstrainedAlignment(), moved(rng, signal, 10_000, range(40), 0.68), signal


def dead_first_row(rng: Any) -> Scene:
    """Clean rows at either end of a bound, of which the first is flat."""
    model, X, signal = two_groups(rng)
    X[0] = 0
    return model, X, signal


def classes(rng: Any) -> Scene:
    """Three classes of windows, one rare, which lie to either side of one another."""
    signals = np.array([texture(rng, 64, blur=1) * bump(64, at, 4) for at in (32, 27, 37)])
    sizes = zip(signals, (190, 100, 10), strict=True)
    X = np.vstack([moved(rng, signal, n_rows, 4, 0.2) for signal, n_rows in sizes])
    return mk.AlignmentMixture(3, aligner=mk.WindowAligner(4), random_state=0), X, signals


_MEAN = property(lambda start: start._rows.mean_row)
#: The scene, what is changed in ``mrakit._solvers``, its new value, and how to name that.
CHANGES: list[tuple[Callable, str, Any, str]] = [
    (two_groups, "start.Start.typical_row", _MEAN, "the mean in its place"),
    (dead_first_row, "start._ROWS_TO_CHOOSE_FROM", 1, "1"),
    (large_frames, "start._LONG", np.inf, "never"),
    (spike, "noise.with_least_power", lambda _, signal, *__: signal, "removed"),
    (spike, "noise._MOST_PASSES", 2, "2"),
    (learnt_shifts, "lbfgs._MEMORY", 2, "2"),
    (narrow, "row_problem.other_starts", lambda *_: [], "none"),
    (gaps, "row_problem.em_steps", lambda _, state, **__: state, "no steps in strong noise"),
    (many_rows, "initialize._on_first_rows", lambda _, state: state, "removed"),
    (many_rows, "initialize.em_states", lambda _, state, **__: iter([state]), "no steps"),
    (noisy_gains, "initialize._SLOW", np.inf, "never"),
    (few_rows, "leave_one_out.LEAST_SELF_MATCH", np.inf, "never"),
    (few_rows, "leave_one_out._N_FOLDS", 2, "2"),
    (few_rows, "leave_one_out._N_FOLDS", 16, "16"),
    (faint_rows, "leave_one_out._Cavities.clarity", 1.5, "no start from the mean"),
    (few_clear_rows, "leave_one_out._Cavities.clarity", 1.5, "no early stop"),
    (few_clear_rows, "leave_one_out._STILL", 0, "0"),
    (large_frames, "leave_one_out._CLEAR_GAP", np.inf, "never"),
    (step_by_mca, "relaxation._MOST_PASSES", 1, "1"),
    (step_by_mca, "relaxation._LARGEST_GAIN", 1, "1"),
    (step_by_mca, "relaxation._MOMENTUM", 0, "0"),
    (step_by_mca, "relaxation._LONGEST_TURN", np.inf, "no limit"),
    (step_by_mca, "relaxation._TOL", 2e-5, "100 times"),
    (classes, "classes._POWERS", (0,), "one trial"),
    (classes, "classes._STEPS_OF_A_TRIAL", 3, "3"),
    (classes, "classes.within_reach", lambda _, state, *__, **___: state, "removed"),
]


def errors_of(model: Any, X: np.ndarray, truth: np.ndarray, shifts: np.ndarray) -> list[float]:
    """Return the worst class's error, and the share of rows that are over a sample out of place."""
    found = getattr(model, "signals_", [model.signal_])
    truths, error = truth.reshape(-1, *model.signal_.shape), partial(nrmse, aligner=model.aligner)
    worst = max(min(error(true, each) for each in found) for true in truths)
    if len(truths) > 1:
        return [worst, np.nan]
    misses, length = model.estimate_shifts(X).reshape(shifts.shape) - shifts, X.shape[-1]
    apart = np.abs((misses[:50, None] - misses + length // 2) % length - length // 2)
    return [worst, np.mean(apart.max(axis=2) > 1, axis=1).min()]


def measured(scene: Callable, n_draws: int, change: tuple = ()) -> tuple[float, float, float]:
    """Return the mean of both errors and of the time, with a change if one is given."""
    found = []
    for seed in range(n_draws):
        model, X, truth = scene(draw := Draw(seed))
        with patch(f"mrakit._solvers.{change[0]}", change[1]) if change else nullcontext():
            start = process_time()
            model.fit(X)
            seconds = process_time() - start
        found.append([*errors_of(model, X, truth, draw.shifts), seconds])
    return tuple(np.mean(found, axis=0))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--match", nargs="+", default=[""], help="parts of scenes' names")
    arguments, usual = parser.parse_args(), cache(measured)
    warnings.simplefilter("ignore")
    print("| Scene | Change | Signal's error | Rows out of place | Time |")
    for scene, name, value, label in CHANGES:
        if any(each in scene.__name__ for each in arguments.match):
            with threadpool_limits(1):
                usual(scene, 1)  # The first fit of a kind fills caches.
                before = usual(scene, arguments.draws)
                after = measured(scene, arguments.draws, (name, value))
            errors = f"{before[0]:.3f} → {after[0]:.3f} | {before[1]:.0%} → {after[1]:.0%}"
            errors = errors.replace("nan% → nan%", "")
            cells = f"`{name}`: {label} | {errors} | {after[2] / before[2]:.2f}×"
            print(f"| {scene.__name__.replace('_', ' ')} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
