"""Measure EmpiricalBayesAlignment and detect_signal: figures of docs/figures/accuracy.md.

    python benchmarks/accuracy.py [published] [development] [held-out] [detection] [--data FOLDER]

Each part prints a Markdown table. With ``--data``, a folder that holds ``ecg_beats.npz``,
``pulsar_bright.npz``, ``pulsar_faint.npz`` and ``rr_lyrae.npz`` adds those data and their shapes.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from parts import parse_parts
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import gmean
from shapes import development_signals, held_out_signals, short_white_signals, wave
from textbook import observe, paper_signal

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization, MomentConstrainedAlignment
from mrakit.datasets import load_pulsar, make_observations
from mrakit.diagnostics import detect_signal
from mrakit.exceptions import WeakSignalWarning

# The median error of the best of MCA, EM and bispectrum inversion, from the code of Shahverdi,
# Ström and Andén, on observe(paper_signal(name), 10_000, noise_std, seed) for seeds 0 to 4.
PUBLISHED = {
    ("step", 0.1): 0.00145,
    ("step", 1.0): 0.03345,
    ("step", 2.0): 0.21498,
    ("step", 4.0): 0.47080,
    ("saw", 1.0): 0.00090,
    ("saw", 10.0): 0.05660,
    ("smooth", 0.3): 0.00238,
    ("smooth", 2.0): 0.08568,
}
#: A row's signal energy over one sample's noise variance: from easy to nearly hopeless.
ENERGIES = (100, 16, 6)
#: Short signals can be recovered from less, where a flat spectrum is hard to tell from noise.
FAINT_ENERGIES = (2, 1.3)
METHODS = (EmpiricalBayesAlignment, ExpectationMaximization, MomentConstrainedAlignment)


def trial(method, signal, X, **parameters):
    """Return a fit's error, the share of samples within its 90% band, and its processor time."""
    start = time.process_time()
    model = method(**parameters).fit(X)
    seconds = time.process_time() - start
    errors = model.signal_ - np.array([np.roll(signal, shift) for shift in range(len(signal))])
    error = errors[np.linalg.norm(errors, axis=1).argmin()]
    covered = np.mean(np.abs(error) <= 1.645 * getattr(model, "signal_std_", np.nan))
    return np.linalg.norm(error) / np.linalg.norm(signal), covered, seconds


def print_row(*cells):
    """Print a row of a table."""
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


def print_header(*names):
    """Start a table."""
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def summarize(ratios, costs, trials):
    """Print what holds over all cells."""
    print(f"\nRatio: geometric mean {gmean(ratios):.2f}, largest {max(ratios):.2f}.")
    print(f"Above 1.1: {np.sum(np.array(ratios) > 1.1)} of {len(ratios)} cells.")
    print(f"Cost in EM fits: median {np.median(costs):.1f}, largest {max(costs):.1f}.")
    errors, covered = np.concatenate(trials)[:, :2].T
    for low, high in [(0, 0.2), (0.2, 0.4), (0.4, np.inf)]:
        if (chosen := (low <= errors) & (errors < high)).any():
            share, count = covered[chosen].mean(), chosen.sum()
            print(f"Error {low} to {high}: bands cover {share:.1%}, over {count} fits.")
    shares = np.array([each[:, 1].mean() for each in trials if np.median(each[:, 0]) < 0.2])
    print(
        f"Of {len(shares)} cells with an error below 0.2, {np.sum(shares < 0.85)} are covered "
        f"below 85% and {np.sum(shares > 0.95)} above 95%."
    )


def published(arguments):
    """Compare with the published code on its own draws, with the noise given."""
    print_header(
        "Signal", "Noise", "Best published", "EM", "MCA", "Bayes", "Ratio", "Covered", "Cost"
    )
    ratios, costs, trials = [], [], []
    for (name, noise_std), theirs in PUBLISHED.items():
        signal = paper_signal(name)
        draws = [observe(signal, 10_000, noise_std, seed)[0] for seed in range(5)]
        bayes, em, mca = np.array(
            [[trial(each, signal, X, noise_std=noise_std) for each in METHODS] for X in draws]
        ).swapaxes(0, 1)
        error = np.median(bayes[:, 0])
        ratios.append(error / theirs)
        costs.append(np.median(bayes[:, 2]) / np.median(em[:, 2]))
        trials.append(bayes)
        errors = theirs, np.median(em[:, 0]), np.median(mca[:, 0]), error
        print_row(name, noise_std, *errors, ratios[-1], bayes[:, 1].mean(), costs[-1])
    summarize(ratios, costs, trials)


def compare(signals, arguments, energies=ENERGIES):
    """Compare with our own EM and MCA on centred signals, with the noise estimated."""
    print_header("Signal", "Length", "Energy", "EM", "MCA", "Bayes", "Ratio", "Covered", "Cost")
    ratios, costs, trials = [], [], []
    for name, shape in signals.items():
        signal = (shape - shape.mean()) / np.linalg.norm(shape - shape.mean())
        for energy in energies:
            draws = (
                make_observations(signal, arguments.rows, energy**-0.5, random_state=seed)[0]
                for seed in range(arguments.draws)
            )
            results = np.array([[trial(each, signal, X) for each in METHODS] for X in draws])
            (bayes, em, mca), _, seconds = np.median(results, axis=0).T
            ratios.append(bayes / min(em, mca))
            costs.append(seconds[0] / seconds[1])
            trials.append(results[:, 0])
            covered = results[:, 0, 1].mean()
            print_row(name, len(signal), energy, em, mca, bayes, ratios[-1], covered, costs[-1])
    summarize(ratios, costs, trials)


def development(arguments):
    """Compare on the signals that the method was developed on."""
    compare(development_signals(arguments.data), arguments)
    compare(short_white_signals(), arguments, FAINT_ENERGIES)


def detection(arguments):
    """Count false alarms on pure noise, and give the verdict on data with a signal."""
    generator = np.random.default_rng(0)

    def autoregressive(coefficient):
        return lambda n_rows, length: lfilter(
            [1], [1, -coefficient], generator.standard_normal((n_rows, length + 200))
        )[:, 200:]

    def low_pass(n_rows, length):
        return gaussian_filter1d(generator.standard_normal((n_rows, length)), 2, mode="wrap")

    print_header("Noise", "Rows", "Length", "p ≤ 0.01", "p ≤ 0.05", "p ≤ 0.5")
    for name, draw, *shape in [
        ("white", autoregressive(0), 1000, 41),
        ("white", autoregressive(0), 20, 64),
        ("low-pass, periodic", low_pass, 500, 64),
        ("AR(1), 0.8", autoregressive(0.8), 500, 32),
        ("AR(1), 0.99", autoregressive(0.99), 200, 128),
    ]:
        pvalues = np.array(
            [detect_signal(draw(*shape), random_state=seed).pvalue for seed in range(1000)]
        )
        print_row(name, *shape, *(np.mean(pvalues <= level) for level in (0.01, 0.05, 0.5)))
    cases = {"photons": load_pulsar().X, "tone, noise 1": observe(wave(41, 5), 1000, 1, 0)[0]}
    for noise_std in (1, 2, 3, 4):
        cases[f"step, noise {noise_std}"] = observe(paper_signal("step"), 10_000, noise_std, 0)[0]
    for name in ("pulsar_bright", "pulsar_faint", "ecg_beats") if arguments.data else ():
        cases[name] = np.load(arguments.data / f"{name}.npz")["X"]
    print_header("Data", "p")
    for name, X in cases.items():
        print_row(name, detect_signal(X, random_state=0).pvalue)


def held_out(arguments):
    """Compare on the signals that took no part in the design."""
    compare(held_out_signals(arguments.data), arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--rows", type=int, default=10_000, help="rows in a draw")
    parser.add_argument("--draws", type=int, default=5, help="draws in a cell")
    parts, parsed = parse_parts(parser, published, development, held_out, detection)
    warnings.simplefilter("ignore", WeakSignalWarning)
    for method in METHODS:  # Compile the kernels before anything is timed.
        method().fit(observe(paper_signal("step"), 10_000, 1.0, 0)[0])
    for part in parts:
        part(parsed)
