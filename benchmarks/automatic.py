"""``AutoAlignment`` beside the right model: figures of docs/figures/real-rows.md.

    python benchmarks/automatic.py FOLDER [simulated] [stable] [cases] [paper] [nothing]

FOLDER holds ``cases/rows.py``, and ``judge.py`` with its data, which may not be redistributed.
Develop on seeds below 1000 (``--seeds 0 100``). The default ones are for reporting.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from typing import Any

import faulty_sets
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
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
#: An error within this many samples of another is equal to it, as both may be 0.
TIE = 0.005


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


def cases(arguments: argparse.Namespace) -> None:
    """Print the share of close shifts on each case that has true ones."""
    makers = runpy.run_path(str(arguments.folder / "cases/rows.py"))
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


def outcome(seed: int) -> dict[str, Any]:
    """Return the errors of the automatic fit, the right model and no alignment on one set."""
    warnings.simplefilter("ignore")
    drawn, start = faulty_sets.draw(seed), time.process_time()
    model = AutoAlignment(drawn.shifts.shape[1]).fit(drawn.X)
    seconds, shifts = time.process_time() - start, model.estimate_shifts(drawn.X)
    right = drawn.right.fit(drawn.X).estimate_shifts(drawn.X)
    found = {"ours": shifts, "right": right, "none": 0 * drawn.shifts}
    errors = {name: faulty_sets.errors(each, drawn) for name, each in found.items()}
    stds = model.estimate_shift_stds(drawn.X).reshape(drawn.shifts.shape)
    line = {"seed": seed, "shape": drawn.shape, "size": drawn.X.shape, "faults": drawn.faults}
    line |= {name: round(float(np.mean(each**2)) ** 0.5, 4) for name, each in errors.items()}
    line["off"] = round(np.mean((np.abs(errors["ours"]) > np.maximum(1, 4 * stds)).any(axis=1)), 3)
    line |= {"level": model.verdict_.level, "seconds": round(seconds, 2)}
    print(*line.values(), model.verdict_.model, sep=" | ", flush=True)
    return line


def simulated(arguments: argparse.Namespace) -> None:
    """Print the error over the right model's on random sets, and how often the verdict is right."""
    sets = pd.DataFrame(Parallel(arguments.jobs)(map(delayed(outcome), range(*arguments.seeds))))
    is_reliable = sets.level == "reliable"
    shares = {
        "Within 1.25 times the right model's error": sets.ours <= 1.25 * sets.right + TIE,
        "Within twice": sets.ours <= 2 * sets.right + TIE,
        "Reliable, but worse than no alignment": (sets.ours > sets.none + TIE)[is_reliable],
        "A fifth of the rows are off, and not reliable": ~is_reliable[sets.off >= 0.2],
        "Under a twentieth are off, and reliable": is_reliable[sets.off < 0.05],
    }
    for name, each in shares.items():
        print(f"{name}: {each.sum()} of {len(each)}")
    print(f"Seconds: median {sets.seconds.median():.1f}, most {sets.seconds.max():.0f}")


def stable(arguments: argparse.Namespace) -> None:
    """Print how often the choice, and the error to a quarter, survive what should not matter."""
    sets = (faulty_sets.draw(seed) for seed in range(*arguments.seeds))
    small = [each for each in sets if each.X.size < 4000 and "drift" not in each.faults][:20]
    lines = []
    for drawn in small:
        order = np.random.default_rng(0).permutation(len(drawn.X))
        signs = np.append(np.ones(drawn.shifts.shape[1] - 1), -1)
        variants = {
            "as drawn": drawn,
            "scaled": drawn._replace(X=drawn.X * 1e6),
            "reversed": drawn._replace(X=drawn.X[..., ::-1], shifts=drawn.shifts * signs),
            "shuffled": drawn._replace(X=drawn.X[order], shifts=drawn.shifts[order]),
        }
        for name, each in variants.items():
            model = AutoAlignment(each.shifts.shape[1]).fit(each.X)
            error = np.mean(faulty_sets.errors(model.estimate_shifts(each.X), each) ** 2) ** 0.5
            if each is drawn:
                choice, first = model.verdict_.model, error
            is_alike = max(error, first) <= 1.25 * min(error, first) + TIE
            lines.append((name, 1, model.verdict_.model == choice, is_alike))
    table = pd.DataFrame(lines, columns=["rows", "sets", "same choice", "same error"])
    print(table.groupby("rows").sum())


def paper(arguments: argparse.Namespace) -> None:
    """Print the choice on the paper's signals, and the error over that of empirical Bayes."""
    for name, levels in {"step": (0.1, 1, 2), "saw": (1, 10), "smooth": (0.3, 2)}.items():
        for noise_std in levels:
            signal = make_signal(name)
            X = make_observations(signal, 10_000, noise_std, random_state=1000)[0]
            ours, plain = AutoAlignment().fit(X), EmpiricalBayesAlignment().fit(X)
            ratio = nrmse(signal, ours.signal_) / nrmse(signal, plain.signal_)
            print(name, noise_std, ours.best_estimator_, f"{ratio:.2f}", flush=True)


def nothing(arguments: argparse.Namespace) -> None:
    """Print the verdict on rows that share no signal, or too faint a one."""
    faint = runpy.run_path(str(arguments.folder / "judge.py"))["load"]("pulsar_faint")["X"]
    print("Faint pulsar:", AutoAlignment().fit(faint).verdict_.level)
    for seed, n_rows in enumerate((5, 10, 20, 50, 100, 200), arguments.seeds[0]):
        walks = np.random.default_rng(seed).normal(size=(n_rows, 100)).cumsum(axis=1)
        print(f"{n_rows} random walks:", AutoAlignment().fit(walks).verdict_.level, flush=True)


def main() -> None:
    """Print the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(5000, 5300), metavar=("FROM", "TO"))
    parser.add_argument("--jobs", type=int, default=1)
    parts, arguments = parse_parts(parser, simulated, stable, cases, paper, nothing)
    warnings.simplefilter("ignore")
    for part in parts:
        part(arguments)


if __name__ == "__main__":
    main()
