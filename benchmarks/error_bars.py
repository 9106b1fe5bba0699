"""Measure how often error bars hold the truth when the rows do not obey the fitted model.

    python benchmarks/error_bars.py [--seeds 4] [--first 0] [--real] [kind ...]

For each kind of rows it prints the share of shifts, and of the signal's samples, that lie within
1.645 standard errors of the truth. Both should be near 90%. With --real it fits halves of three
real sets apart, and prints the share of samples at which they agree within their joint 90% band.
"""

import argparse
import warnings

import numpy as np
from judge import load
from scipy.signal import lfilter

from mrakit import EmpiricalBayesAlignment, SubsampleAligner, WindowAligner

LENGTH, N_ROWS = 128, 80
#: The place, width and height of each peak.
SIGNALS = {
    "pulse": [(60, 2.5, 1), (67, 3, -0.6)],
    "peaks": [(20, 2, 1), (41, 2, 0.7), (66, 2.5, 1), (85, 2, 0.5), (108, 2, 0.8)],
}
KINDS = ("white", "colored", "uneven rows", "uneven samples", "gains", "heights")


def simulate(kind, peaks, seed, noise_std=0.1):
    """Return rows, their shifts, and a function that gives the mean row at any shift."""
    rng = np.random.default_rng(seed)
    shifts, (places, widths, heights) = rng.uniform(-4, 4, N_ROWS), np.transpose(peaks)

    def shapes(shifts):
        time = np.arange(LENGTH) - np.reshape(shifts, (-1, 1, 1)) - places[:, None]
        return heights[:, None] * np.exp(-((time / widths[:, None]) ** 2) / 2)

    noise, factors = rng.standard_normal((N_ROWS, LENGTH + 50)), np.ones((1, 1, 1))
    if kind == "colored":
        noise = 0.6 * lfilter([1], [1, -0.8], noise)
    noise, clean = noise[:, 50:], shapes(shifts)
    if kind == "uneven rows":
        noise *= rng.lognormal(0, 0.5, (N_ROWS, 1))
    elif kind == "uneven samples":
        noise *= 0.4 + 2 * np.abs(clean).sum(axis=1)
    elif kind in ("gains", "heights"):
        factors = rng.lognormal(-0.08, 0.4, (N_ROWS, len(peaks) if kind == "heights" else 1, 1))
    rows = (factors * clean).sum(axis=1) + noise_std * noise
    return rows, shifts, lambda shift: shapes(shift).sum(axis=1)[0]


def coverage(kind, peaks, seed, aligner, noise_std=0.1):
    """Return the shares of the shifts and of the signal's samples that their bars hold."""
    rows, shifts, mean_row = simulate(kind, peaks, seed, noise_std)
    model = EmpiricalBayesAlignment(aligner=aligner, check_fit=False).fit(rows)
    errors = model.estimate_shifts(rows, signed=True) - shifts
    offset = np.median(errors)
    return (
        np.mean(np.abs(errors - offset) < 1.645 * model.estimate_shift_stds(rows)),
        np.mean(np.abs(model.signal_ - mean_row(-offset)) < 1.645 * model.signal_std_),
    )


def agreement(rows, bound, seed):
    """Return that share for random halves, once their common shift is undone."""
    aligner, order = WindowAligner(bound, subsample=True), np.random.default_rng(seed).permutation
    first, second = (
        EmpiricalBayesAlignment(aligner=aligner, fit_gain=True, check_fit=False).fit(half)
        for half in np.array_split(order(rows), 2)
    )
    shift = aligner.find_shifts(second.signal_[None], first.signal_)
    signal, std = (aligner.align(a[None], shift)[0] for a in (second.signal_, second.signal_std_))
    return np.mean(np.abs(signal - first.signal_) < 1.645 * np.hypot(std, first.signal_std_))


def real_sets():
    """Return the rows of each real set, and the bound on their shifts."""
    tetrode = load("tetrode")
    units = {f"tetrode {unit}": (tetrode["X"][tetrode["unit"] == unit], 4) for unit in (0, 1)}
    return {"eeg": (load("eeg")["X"], 15), "seismic": (load("seismic")["X"], 30), **units}


def main():
    """Print the coverage for each kind of rows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0.1)
    parser.add_argument("--real", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first, options.first + options.seeds)
    if options.real:
        for name, (rows, bound) in real_sets().items():
            print(name, *(f"{agreement(rows, bound, seed):.0%}" for seed in seeds), flush=True)
        return
    aligners = SubsampleAligner(), WindowAligner(6, subsample=True)
    for kind in options.kinds:
        for name, peaks in SIGNALS.items():
            shares = [
                coverage(kind, peaks, seed, aligners[seed % 2], options.noise) for seed in seeds
            ]
            print("{:15} {:6} shifts {:.0%}, signal {:.0%}".format(kind, name, *np.mean(shares, 0)))


if __name__ == "__main__":
    main()
