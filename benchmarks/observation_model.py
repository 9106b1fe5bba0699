"""What the observation model and mixtures gain: figures of docs/figures/accuracy.md.

    python benchmarks/observation_model.py [--draws 5] [--data FOLDER] [--only SECTION ...]

FOLDER holds rr_lyrae.npz: folded light curves as ``X``, with gaps as ``X_nan``, and ``label``.
"""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from mrakit import AlignmentMixture, EmpiricalBayesAlignment, ExpectationMaximization
from mrakit.datasets import make_observations, make_signal
from mrakit.exceptions import WeakSignalWarning
from mrakit.metrics import nrmse

STEP, N_SAMPLES = make_signal("step", 41), 10_000
METHODS = (ExpectationMaximization, EmpiricalBayesAlignment)
Draws = list[np.random.Generator]


def shape_error(estimate: np.ndarray) -> float:
    """Return the error from the step, with both centred and of unit size."""
    return nrmse(*((each - each.mean()) / each.std() for each in (STEP, estimate)))


def report(name: str, values: Iterable[Any]) -> None:
    """Print the median and range over draws of each column."""
    columns = np.array(list(values), float).T
    cells = (f"{np.median(each):.3g} ({each.min():.3g} to {each.max():.3g})" for each in columns)
    print(f"  {name:34}", *(f"{cell:28}" for cell in cells), flush=True)


def spoilt_rows(generator: np.random.Generator) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Yield the step at noise 1, clean and then spoilt in each way, with the options for it."""
    copies, _ = make_observations(STEP, N_SAMPLES, noise_std=0, random_state=generator)
    noise, per_row = generator.normal(size=copies.shape), (N_SAMPLES, 1)
    yield "clean", copies + noise, {}
    X = generator.uniform(0.4, 1.6, per_row) * copies + generator.normal(0, 10, per_row) + noise
    yield "gains and baselines", X, {"fit_gain": True, "fit_baseline": True}
    X = copies + noise * np.where(generator.random(per_row) < 0.1, 20, 1)
    yield "a tenth 20 times noisier", X, {"noise_model": "per_row"}
    X = np.where(generator.random(copies.shape) < 0.2, np.nan, copies + noise)
    yield "a fifth NaN", X, {"missing": "ignore"}


def spoilt(draws: Draws, data: Path | None) -> None:
    """Gains, uneven noise and gaps."""
    cases = [list(spoilt_rows(generator)) for generator in draws]
    for method in METHODS:
        print(f"{method.__name__}: shape error | over that of clean rows | with the options off")
        clean = np.array([shape_error(method().fit(draw[0][1]).signal_) for draw in cases])
        report("clean", zip(clean, strict=True))
        for kind in list(zip(*cases, strict=True))[1:]:
            on = np.array([shape_error(method(**each).fit(X).signal_) for _, X, each in kind])
            off = [shape_error(method().fit(np.nan_to_num(X)).signal_) for _, X, _ in kind]
            report(kind[0][0], zip(on, on / clean, off, strict=True))


def compare(name: str, data_sets: list[np.ndarray], **options: Any) -> None:
    """Print each method's error without and with the options, and their ratio."""
    for method in METHODS:
        off, on = (
            np.array([nrmse(STEP, method(**each).fit(X).signal_) for X in data_sets])
            for each in ({}, options)
        )
        report(f"{name}, {method.__name__[:11]}", zip(off, on, on / off, strict=True))


def colored(draws: Draws, data: Path | None) -> None:
    """AR(1) noise with coefficient 0.8 and standard deviation 1."""
    print("AR(1) noise: error of the white model | of the coloured | ratio")
    data_sets = [
        make_observations(STEP, N_SAMPLES, noise_std=0, random_state=generator)[0]
        + lfilter([0.6], [1, -0.8], generator.normal(size=(N_SAMPLES, 141)))[:, 100:]
        for generator in draws
    ]
    compare("AR(1)", data_sets, noise_model="colored")


def shifts(draws: Draws, data: Path | None) -> None:
    """Shifts on a few values, at noise 3."""
    print("Few shifts: error with a uniform prior | with a learnt one | ratio")
    for values in ([0, 5, 17], [0, 1, 2], [3, 4, 5]):
        copies = np.array([np.roll(STEP, shift) for shift in values])
        data_sets = [
            each.choice(copies, N_SAMPLES) + each.normal(0, 3, (N_SAMPLES, 41)) for each in draws
        ]
        compare(str(values), data_sets, shift_prior="learn")


def mixture(draws: Draws, data: Path | None) -> None:
    """Three random signals, and two kinds of variable star."""
    print("Three signals: worst error of a class | classes chosen by BIC from 1 to 4")
    results = []
    for generator in draws:
        signals = generator.standard_normal((3, 32))
        X = np.vstack([make_observations(s, 2000, random_state=generator)[0] for s in signals])
        models = [AlignmentMixture(k, random_state=generator).fit(X) for k in (1, 2, 3, 4)]
        worst = max(min(nrmse(signal, each) for each in models[2].signals_) for signal in signals)
        results.append((worst, 1 + np.argmin([model.bic(X) for model in models])))
    report("L = 32, N = 6000, noise 1", results)
    if data is None:
        return
    print("RR Lyrae, two classes with fit_gain: adjusted Rand index")
    stars = np.load(data / "rr_lyrae.npz")
    for key, options in [
        ("X", {}),
        ("X_nan", {"missing": "ignore"}),
        ("X", {"noise_model": "per_row"}),
        ("X", {"noise_model": "colored"}),
    ]:
        models = [
            AlignmentMixture(2, fit_gain=True, random_state=each, **options) for each in draws
        ]
        indices = [adjusted_rand_score(stars["label"], m.fit_predict(stars[key])) for m in models]
        report(f"{key} {' '.join(options.values())}", zip(indices, strict=True))


def cost(draws: Draws, data: Path | None) -> None:
    """Measure the processor time of a fit on one thread."""
    print("Time of ExpectationMaximization, over that of the plain model on clean rows")
    ratios = []
    for generator in draws:
        cases = list(spoilt_rows(generator))
        cases.append(("coloured noise", cases[0][1], {"noise_model": "colored"}))
        cases.append(("learnt shifts", cases[0][1], {"shift_prior": "learn"}))
        times = []
        for _, X, options in [cases[0], *cases]:  # The first warms up.
            start = time.process_time()
            ExpectationMaximization(**options).fit(X)
            times.append(time.process_time() - start)
        ratios.append(np.array(times[2:]) / times[1])
    for (name, _, _), column in zip(cases[1:], np.transpose(ratios), strict=True):
        report(name, zip(column, strict=True))


def main() -> None:
    """Run the chosen sections, each on the same seeds."""
    sections = {each.__name__: each for each in (spoilt, colored, shifts, mixture, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", WeakSignalWarning)
    warnings.filterwarnings("ignore", "A few rows are far larger")  # With the options off.
    print("Median (least to greatest) over", arguments.draws, "draws")
    for name in arguments.only:
        draws = [np.random.default_rng(seed) for seed in range(arguments.draws)]
        sections[name](draws, arguments.data)


if __name__ == "__main__":
    main()
