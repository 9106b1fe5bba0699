"""How often the default fit warns of a wrong model: figures of docs/figures/real-rows.md.

    python benchmarks/mismatch.py [--first-seed 2000] [--sets 3000]

The thresholds were set on seeds below 2000.
"""

import argparse
import timeit
import warnings
from collections import Counter
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from mrakit import CircularAligner, EmpiricalBayesAlignment, SubsampleAligner
from mrakit.datasets import make_observations, make_signal
from mrakit.exceptions import ModelMismatchWarning

FAULTS = (
    *("gains", "levels", "signs", "pattern", "spikes"),
    *("uneven noise", "colored noise", "slope", "fractions", "classes"),
)
CHANCE = "levels, as much under the right model"


def draw_signal(generator: np.random.Generator, length: int) -> np.ndarray:
    """Return one of six kinds of signal, with unit energy."""
    time = np.arange(length) - length / 2
    kinds = [
        np.exp(-(time**2) / (2 * generator.uniform(1, length / 10) ** 2)),
        1.0 * (time > -length / 6) * (time < length / 10),
        generator.standard_normal(length),
        gaussian_filter1d(generator.standard_normal(length), generator.uniform(1, 4), mode="wrap"),
        np.exp(-((8 * time / length) ** 2)) * np.sin(time * generator.uniform(0.4, 1.5)),
        np.exp(-((time + length / 10) ** 2) / 8) - 0.6 * np.exp(-((time - length / 20) ** 2) / 30),
    ]
    signal = kinds[generator.integers(len(kinds))]
    return signal / np.linalg.norm(signal - signal.mean())


def draw_rows(generator: np.random.Generator, fault: str) -> tuple[np.ndarray, np.ndarray]:
    """Return rows with a fault, or with none, and their signal."""
    length, count = generator.choice([41, 64, 128, 256]), generator.choice([20, 100, 400, 2000])
    signal, time = draw_signal(generator, length), np.arange(length)
    bound = length // 10 if fault == "slope" else generator.choice([3, length // 8, length // 2])
    shifts = generator.integers(-bound, bound + 1, (count, 1))
    moves = shifts + generator.uniform(-0.5, 0.5, (count, 1)) * (fault == "fractions")
    turns = np.exp(-2j * np.pi * moves * np.fft.rfftfreq(length))
    signals = np.tile(signal, (count, 1))
    if fault == "classes":
        signals[::3] = 0.7 * np.roll(signal[::-1], length // 5) + 0.5 * signal
    X = np.fft.irfft(np.fft.rfft(signals) * turns, length)
    noise = generator.normal(0, generator.choice([25, 100, 1000]) ** -0.5, (count, length + 50))
    if fault == "slope":
        slope = generator.uniform(1, 3) * np.ptp(signal) / length
        X, signal = X + slope * (time - shifts), signal + slope * time
    elif fault == "gains":
        X *= generator.uniform(0.3, 1.7, (count, 1))
    elif fault == "signs":
        X *= generator.choice([-1, 1], (count, 1))
    elif fault == "levels":
        X += generator.normal(0, 1, (count, 1))
    elif fault == "pattern":
        X[:, generator.integers(length - 2) + np.arange(2)] += (
            generator.uniform(0.5, 2) * np.r_[1, -1]
        )
    elif fault == "spikes":
        places = np.arange(count // 4), generator.integers(0, length, count // 4)
        X[places] += generator.uniform(3, 20) * np.ptp(signal)
    return X + spoilt_noise(generator, noise, fault)[:, 50:], signal


def spoilt_noise(generator: np.random.Generator, noise: np.ndarray, fault: str) -> np.ndarray:
    """Return the noise, coloured or uneven if that is the fault."""
    if fault == "colored noise":
        return lfilter([0.5], [1, -generator.uniform(0.7, 0.95)], noise)
    return noise * generator.lognormal(0, 0.8 * (fault == "uneven noise"), (len(noise), 1))


def outcome(seed: int, fault: str, **options: bool) -> tuple[bool, float]:
    """Return whether the fit warns, and the share of the signal within its 90% band."""
    X, signal = draw_rows(np.random.default_rng(seed), fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = EmpiricalBayesAlignment(**options).fit(X)
    # Rows that lie anywhere between samples say nothing of where between samples the signal lies.
    aligner, shares = SubsampleAligner() if fault == "fractions" else CircularAligner(), []
    for truth in (signal, -signal) if fault == "signs" else (signal,):
        moved = aligner.align(truth[None], aligner.find_shifts(truth[None], model.signal_))[0]
        shares.append(np.mean(np.abs(model.signal_ - moved) < 1.645 * model.signal_std_))
    return any(each.category is ModelMismatchWarning for each in caught), max(shares)


def print_costs() -> None:
    """Print the time of the check over that of a fit without it, and any false alarm."""
    from mrakit.estimators._mismatch import warn_of_mismatch

    for count, length in ((100, 64), (500, 41), (2000, 128), (10**4, 64), (10**6, 32)):
        X = make_observations(make_signal("step", length), count, 0.5, random_state=1000)[0]
        model = EmpiricalBayesAlignment(check_fit=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            calls = partial(model.fit, X), partial(warn_of_mismatch, model, X)
            fit, check = (min(timeit.repeat(call, number=1, repeat=4)) for call in calls)
        print(f"{count} rows of {length}: adds {check / fit:.1%}, with {len(caught)} warnings")


def main() -> None:
    """Print the false alarms, and the warnings where the bands cover less than 60%."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--sets", type=int, default=3000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.sets)
    print(f"No fault: {sum(outcome(seed, '')[0] for seed in seeds)} of {len(seeds)} warn")
    harmed: Counter[str] = Counter()
    warned: Counter[str] = Counter()
    for seed in seeds:
        warns, coverage = outcome(seed, fault := FAULTS[seed % len(FAULTS)])
        # The error in the levels' mean moves every sample at once, and does so in any model.
        if (
            coverage < 0.6
            and fault == "levels"
            and outcome(seed, fault, fit_baseline=True)[1] < 0.6
        ):
            fault = CHANCE
        harmed[fault] += coverage < 0.6
        warned[fault] += warns and coverage < 0.6
    for fault in (*FAULTS, CHANCE):
        print(f"{fault}: {warned[fault]} of {harmed[fault]} harmed sets warn")
    del warned[CHANCE], harmed[CHANCE]
    print(f"All faults but the last: {warned.total()} of {harmed.total()}")
    print_costs()


if __name__ == "__main__":
    main()
