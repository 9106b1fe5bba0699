"""Measure the methods of docs/methods.md. Name some tables to print only those."""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import textbook

from mrakit import (
    AngularSynchronization,
    BispectrumInversion,
    OracleAverage,
    SemidefiniteAlignment,
    TemplateAlignment,
)
from mrakit.metrics import nrmse

N_DRAWS = 5
SOLVERS = ["auto", "trust_region", "phase_sync", "frequency_marching", "spectral"]


def medians(
    signal: np.ndarray, noise_std: float, fits: list[Callable], n_samples: int = 10_000
) -> np.ndarray:
    """Return each fit's median error over the same draws. A fit takes rows and true shifts."""
    draws = (textbook.observe(signal, n_samples, noise_std, seed) for seed in range(N_DRAWS))
    return np.median([[nrmse(signal, fit(*draw)) for fit in fits] for draw in draws], axis=0)


def fit_of(model: object) -> Callable:
    """Return the function from rows and shifts to an estimator's signal."""
    return lambda X, shifts: model.fit(X, shifts).signal_


def solvers() -> Iterator[list]:
    """Compare the bispectrum's solvers with the textbook's, with the noise given."""
    yield ["Signal", "τ", "Textbook", *(f"`{solver}`" for solver in SOLVERS)]
    for name in ("step", "saw", "smooth"):
        for noise in (0.01, 0.3, 1, 2):
            fits = [lambda X, _, noise=noise: textbook.bispectrum_inversion(X, noise)]
            fits += [fit_of(BispectrumInversion(noise_std=noise, solver=s)) for s in SOLVERS]
            errors = medians(textbook.paper_signal(name), noise, fits)
            yield [name, noise, *(f"{error:.2g}" for error in errors)]


def low_noise() -> Iterator[list]:
    """Invert the bispectrum at τ = 0.01, where the published method fails."""
    yield ["Signal", "Length 41", "Length 40", "41, zero mean", "40, zero mean"]
    for name in ("saw", "smooth"):
        signals = [textbook.paper_signal(name, length) for length in (41, 40)]
        signals += [signal - signal.mean() for signal in signals]
        fits = [fit_of(BispectrumInversion())]
        yield [name, *(f"{medians(signal, 0.01, fits)[0]:.2g}" for signal in signals)]


def estimated_noise() -> Iterator[list]:
    """Divide the bispectrum's error with the noise estimated by that with it given."""
    levels = (0.1, 0.3, 0.5, 1, 2)
    yield ["Signal", "Row means", *(f"τ = {noise}" for noise in levels)]
    signals = {name: textbook.paper_signal(name) for name in ("smooth", "step")}
    signals["white"] = np.random.default_rng(100).standard_normal(41)
    for name, signal in signals.items():
        for removed in (False, True):
            ratios = []
            for noise in levels:
                models = (BispectrumInversion(), BispectrumInversion(noise_std=noise))
                fits = [*map(without_row_means if removed else fit_of, models)]
                estimated, given = medians(signal - removed * signal.mean(), noise, fits)
                ratios.append(f"{estimated / given:.2f}")
            yield [name, "removed" if removed else "kept", *ratios]


def without_row_means(model: object) -> Callable:
    """Return a fit that first takes each row's mean off."""
    return lambda X, _: model.fit(X - X.mean(axis=1, keepdims=True)).signal_


def against_oracle() -> Iterator[list]:
    """Divide each aligning method's error by the oracle's, on 1000 rows."""
    cases = [("step", 0.1), ("saw", 0.1), ("smooth", 0.1), ("step", 0.3)]
    models = [TemplateAlignment(mode=mode) for mode in ("iterated", "fixed", "sequential")]
    models += [TemplateAlignment(mode=mode, init="first") for mode in ("fixed", "sequential")]
    models += [AngularSynchronization(solver=solver) for solver in ("spectral", "power", "sdp")]
    models += [AngularSynchronization(n_neighbors=64), SemidefiniteAlignment()]
    fits = [*map(fit_of, [OracleAverage(), *models])]
    errors = np.array([medians(textbook.paper_signal(name), t, fits, 1000) for name, t in cases])
    yield ["Estimator", *(f"{name}, τ = {noise}" for name, noise in cases)]
    for model, column in zip(models, errors.T[1:], strict=True):
        yield [f"`{model!r}`", *(f"{ratio:.2f}" for ratio in column / errors[:, 0])]


def tightness() -> Iterator[list]:
    """Count how often the relaxation of 16 rows is tight, for a step of length 15."""
    levels, signal = (0.1, 0.3, 0.5, 0.7, 1.0), textbook.paper_signal("step", 15)
    yield ["τ", *levels]
    counts = []
    for noise in levels:
        draws = (textbook.observe(signal, 16, noise, seed)[0] for seed in range(10))
        counts.append(sum(SemidefiniteAlignment().fit(X).is_tight_ for X in draws))
    yield ["Tight, of 10 draws", *counts]


def memory() -> Iterator[list]:
    """Trace the peak memory of a fit, beyond its rows."""
    cases = [(AngularSynchronization(noise_std=0.1), n, 41) for n in (2000, 10_000, 100_000)]
    cases += [(BispectrumInversion(noise_std=0.1), 2000, length) for length in (256, 1024)]
    yield ["Estimator", "Rows", "Length", "Peak, MiB"]
    for model, n_samples, length in cases:
        X, _ = textbook.observe(textbook.paper_signal("step", length), n_samples, 0.1, seed=0)
        model.fit(X[:100])
        tracemalloc.start()
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"`{type(model).__name__}`", f"{n_samples:,}", length, f"{peak / 2**20:.0f}"]


def times() -> Iterator[list]:
    """Time whole fits of the step at τ = 0.3, warm and on one thread, as the best of a few."""
    signal = textbook.paper_signal("step")
    X, _ = textbook.observe(signal, 10_000, 0.3, seed=0)
    models = [BispectrumInversion(noise_std=0.3), BispectrumInversion()]
    models += [TemplateAlignment(noise_std=0.3, mode=mode) for mode in ("iterated", "sequential")]
    models += [AngularSynchronization(noise_std=0.3), SemidefiniteAlignment(noise_std=0.3)]
    yield ["Estimator", "Time, ms", "Error"]
    for model in models:
        error, seconds = nrmse(signal, model.fit(X).signal_), []
        while len(seconds) < 2 or sum(seconds) < 0.5:
            start = time.process_time()
            model.fit(X)
            seconds.append(time.process_time() - start)
        yield [f"`{model!r}`", f"{1e3 * min(seconds):,.1f}", f"{error:.2g}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The bispectrum does not tie")
    for table in (against_oracle, solvers, low_noise, estimated_noise, tightness, memory, times):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"\n{table.__doc__}\n")
            for index, cells in enumerate(table()):
                print("|", " | ".join(map(str, cells)), "|", flush=True)
                if index == 0:
                    print("|---" * len(cells) + "|")
