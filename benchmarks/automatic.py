"""``AutoAlignment`` beside the right model: figures of docs/figures/real-rows.md.

    python benchmarks/automatic.py FOLDER [cases] [faults] [paper] [manual] [cost]

FOLDER holds ``cases/rows.py``, and ``judge.py`` with its data, which may not be redistributed.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from parts import parse_parts

from mrakit import (
    AlignmentMixture,
    AutoAlignment,
    EmpiricalBayesAlignment,
    ImageAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

#: The shape of a row if it is an image, and the options of the right model.
CASES: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "fixed_artefact": ((), {"fit_pattern": True}),
    "vignetted_frames": ((48, 48), {"aligner": ImageAligner((48, 48)), "fit_pattern": True}),
    "cropped_frames": ((64, 64), {"aligner": ImageAligner((64, 64), 8, wrap=False)}),
    "dim_frames": ((48, 48), {"aligner": ImageAligner((48, 48))}),
    "dim_long_rows": ((), {}),
    "windows_on_levels": ((), {"aligner": WindowAligner(15), "fit_baseline": True}),
    "jittered_edge": ((), {"aligner": WindowAligner(6, subsample=True)}),
    "flipped_polarity": ((), {"fit_phase": True}),
    "spiked_spectra": ((), {"noise_model": "spikes"}),
    "trials_with_rhythm": ((), {"aligner": WindowAligner(15), "noise_model": "colored"}),
    "channels_with_one_shift": ((), {}),
    "unshifted_classes": ((), {"n_components": 2}),
    "complex_spectra": ((), {"aligner": SubsampleAligner(), "fit_phase": True}),
    "ragged_rows": ((), {"aligner": WindowAligner(10), "missing": "ignore"}),
    "long_rows": ((), {"aligner": WindowAligner(25)}),
    "long_coloured_windows": ((), {"aligner": WindowAligner(25), "noise_model": "colored"}),
}
CURES = {
    "gains": {"fit_gain": True},
    "levels": {"fit_baseline": True},
    "signs": {"fit_phase": True},
    "pattern": {"fit_pattern": True},
}
NOISES = {"spikes": "spikes", "uneven noise": "per_row", "colored noise": "colored"}
FAULTS = ("edges", "fractions", *CURES, *NOISES)
draw_pulses = runpy.run_path(str(Path(__file__).parents[1] / "tests/diagnostics/conftest.py"))[
    "_draw"
]


def errors_of(found: np.ndarray, shifts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return how far each shift is from the truth on its worst axis, up to one common offset."""
    errors, periods = (found - shifts).reshape(len(found), -1), np.array(shape)
    middle = np.angle(np.exp(2j * np.pi * errors / periods).sum(axis=0)) * periods / (2 * np.pi)
    errors = (errors - middle.round() + periods // 2) % periods
    return np.abs(errors - np.median(errors, axis=0)).max(axis=1)


def shares_close(models: list[Any], X: np.ndarray, shifts: np.ndarray, shape: tuple) -> list[float]:
    """Fit each model, and return its share of shifts within one sample, in per cent."""
    found = (model.fit(X).estimate_shifts(X) for model in models)
    return [100 * np.mean(errors_of(each, shifts, shape) <= 1) for each in found]


def right_model(options: dict[str, Any]) -> Any:
    """Return the recommended estimator with these options."""
    method = AlignmentMixture if "n_components" in options else EmpiricalBayesAlignment
    return method(**options, random_state=0)


def cases(folder: Path) -> None:
    """Print the share of close shifts on each case that has true ones."""
    makers = runpy.run_path(str(folder / "cases/rows.py"))
    print("| Case | Automatic | The right model |")
    for name, (shape, options) in CASES.items():
        X, truth = makers[name]()
        if isinstance(X, list):
            length = max(map(len, X))
            X = np.array([np.pad(row, (0, length - len(row)), constant_values=np.nan) for row in X])
        X = X.reshape(len(X), *shape) if shape else X
        hints = {"n_axes": len(shape) or 1, "fit_phase": bool(np.iscomplexobj(X)) or "auto"}
        models = [AutoAlignment(**hints), right_model(options)]
        ours, right = shares_close(models, X, truth["shifts"], shape or X.shape[-1:])
        print(f"| {name} | {ours:.1f} | {right:.1f} |", flush=True)


def faults(folder: Path) -> None:
    """Print the same for pulses with two or three faults, drawn at random."""
    gaps = []
    for seed in range(3000, 3100):
        drawn = np.random.default_rng(seed).choice(FAULTS, 2 + seed % 2, replace=False).tolist()
        options: dict[str, Any] = {"noise_model": tuple(NOISES[f] for f in drawn if f in NOISES)}
        options |= {name: True for fault in drawn for name in CURES.get(fault, ())}
        options["aligner"] = WindowAligner(7, subsample="fractions" in drawn)
        models = [AutoAlignment(), right_model(options)]
        ours, right = shares_close(models, *draw_pulses(*drawn, seed=seed), (64,))
        gaps.append(right - ours)
        if min(ours, right) < 95:
            print(f"{seed}, {', '.join(drawn)}: {ours:.1f} against {right:.1f}", flush=True)
    print(f"Within 5 points of the right model: {np.sum(np.array(gaps) <= 5)} of {len(gaps)}")


def paper(folder: Path) -> None:
    """Print the choice on the paper's signals, and the error over that of empirical Bayes."""
    for name, levels in {"step": (0.1, 1, 2), "saw": (1, 10), "smooth": (0.3, 2)}.items():
        for noise_std in levels:
            signal = make_signal(name)
            X = make_observations(signal, 10_000, noise_std, random_state=1000)[0]
            ours, plain = AutoAlignment().fit(X), EmpiricalBayesAlignment().fit(X)
            ratio = nrmse(signal, ours.signal_) / nrmse(signal, plain.signal_)
            print(name, noise_std, ours.best_estimator_, f"{ratio:.2f}", flush=True)


def manual(folder: Path) -> None:
    """Print the errors on three real sets, beside those of the manual's best settings."""
    load = runpy.run_path(str(folder / "judge.py"))["load"]
    data = load("pulsar_bright")
    options = {"aligner": SubsampleAligner(), "fit_gain": True, "noise_model": "per_row"}
    for model in (AutoAlignment(), right_model(options)):
        pair = (each - each.mean() for each in (data["template"], model.fit(data["X"]).signal_))
        print(f"Pulsar, {type(model).__name__}: {nrmse(*pair, SubsampleAligner()):.4f}")
    of_stars = {"n_components": 2, "fit_gain": True, "noise_model": "per_row"}
    for name, options in (("ecg_beats", {"aligner": WindowAligner(20)}), ("rr_lyrae", of_stars)):
        X, shifts = load(name)["X"], load(name)["shift"]
        for model in (AutoAlignment(), right_model({"fit_gain": True}), right_model(options)):
            start = time.process_time()
            errors = errors_of(model.fit(X).estimate_shifts(X), shifts, X.shape[1:])
            print(name, *repr(getattr(model, "best_estimator_", model)).split(), end=": ")
            print(f"median {np.median(errors):.2f}, rms {np.mean(errors**2) ** 0.5:.2f},", end=" ")
            print(f"{np.mean(errors < 1.5):.2%} within 1.5, {time.process_time() - start:.0f} s")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        AutoAlignment().fit(load("pulsar_faint")["X"])
    print("Faint pulsar:", *(each.category.__name__ for each in caught))


def cost(folder: Path) -> None:
    """Print the search's time, and that over one fit of its sample by the slowest model tried."""
    from mrakit.estimators._search.settings import Settings
    from mrakit.estimators._search.stepwise import Search
    from mrakit.estimators._search.trials import Sample, sample_size

    print("| Faults | Rows in the sample | Trials | Search, s | In fits of the richest model |")
    for drawn in (("edges", "gains", "fractions"), ("signs", "spikes"), ("pattern", "levels"), ()):
        X = draw_pulses(*drawn, seed=1000, n_rows=sample_size((10**6, 64)))[0]
        for _ in range(2):  # The first may compile.
            start = time.process_time()
            sample = Sample.of(X, np.random.default_rng(0))
            search = Search(Settings((64,)), sample, (), None).run()
            times = [time.process_time() - start]
        for trial in (search.first, *(step.trial for step in search.steps)):
            start = time.process_time()
            trial.settings.estimator().fit(X)
            times.append(time.process_time() - start)
        cells = f"{len(X)} | {len(times) - 1} | {times[0]:.2f} | {times[0] / max(times[1:]):.1f}"
        print(f"| {', '.join(drawn) or 'none'} | {cells} |", flush=True)


def main() -> None:
    """Print the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parts, arguments = parse_parts(parser, cases, faults, paper, manual, cost)
    warnings.simplefilter("ignore")
    for part in parts:
        part(arguments.folder)


if __name__ == "__main__":
    main()
