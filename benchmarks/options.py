"""Few dim rows, and options that the rows do not need: figures of docs/figures/real-rows.md.

    python benchmarks/options.py [few] [unneeded] [learnt] [--first-seed 2000]

The methods were developed on seeds below 2000.
"""

import argparse
import warnings

import numpy as np
from parts import parse_parts
from scipy import ndimage

from mrakit import CircularAligner, EmpiricalBayesAlignment, ImageAligner
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

N_DIM_SETS, N_DRAWS = 120, 200
OPTIONS = {
    "fit_pattern": {"fit_pattern": True},
    "fit_phase": {"fit_phase": True},
    "spikes": {"noise_model": "spikes"},
}


def dim_set(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return 30 to 80 rows or frames, their shifts, their signal and their noise level.

    The noise is such that the true signal gets about 80 to 100% of the shifts right.
    """
    generator = np.random.default_rng(seed)
    count = generator.integers(30, 81)
    if seed % 3 == 2:
        side, width = generator.choice([32, 48, 64]), generator.uniform(3, 8)
        y, x = np.indices((side, side))
        spots = generator.uniform(0, side, (side**2 // 100, 2))
        signal = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / width) for a, b in spots)
    else:
        white = generator.standard_normal(generator.choice([256, 512, 1024, 2048]))
        signal = ndimage.gaussian_filter1d(white, generator.choice([1, 2, 3, 5]), mode="wrap")
    axes = range(signal.ndim)
    gap = min(np.linalg.norm(signal - np.roll(signal, 1, axis)) for axis in axes)
    noise_std = gap / generator.uniform(3, 5.5)
    bound = generator.choice([4, 8, len(signal) // 2])
    shifts = generator.integers(-bound, bound + 1, (count, signal.ndim))
    X = generator.normal([np.roll(signal, shift, axes) for shift in shifts], noise_std)
    return X, shifts, signal, noise_std


def share_right(found: np.ndarray, shifts: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the share of whole shifts that are right, up to one common offset."""
    errors = (found.reshape(shifts.shape) - shifts) % shape
    return np.unique(errors, axis=0, return_counts=True)[1].max() / len(shifts)


def ideal_templates(
    X: np.ndarray, shifts: np.ndarray, signal: np.ndarray, std: float
) -> np.ndarray:
    """Return for each row the others' mean at their true shifts, under the true Wiener filter."""
    axes = range(signal.ndim)
    aligned = np.array([np.roll(row, -shift, axes) for row, shift in zip(X, shifts, strict=True)])
    power = np.abs(np.fft.fftn(signal)) ** 2 / signal.size
    power = ndimage.uniform_filter(power, 9 if signal.ndim == 1 else 3, mode="wrap")
    gains = power / (power + std**2 / (len(X) - 1))
    others = (aligned.sum(axis=0) - aligned) / (len(X) - 1)
    return np.array([np.fft.ifftn(gains * np.fft.fftn(each)).real for each in others])


def few(first_seed: int) -> None:
    """Print the points by which the default fit, and an ideal one, trail the true signal."""
    gaps = []
    for X, shifts, signal, std in map(dim_set, range(first_seed, first_seed + N_DIM_SETS)):
        aligner = ImageAligner(signal.shape) if signal.ndim > 1 else CircularAligner()
        ours = EmpiricalBayesAlignment(aligner=aligner).fit(X).estimate_shifts(X)
        templates = ideal_templates(X, shifts, signal, std)
        ideal = np.array([*map(aligner.find_shifts, X[:, None], templates)])
        found = aligner.find_shifts(X, signal), ours, ideal
        best, *others = (100 * share_right(each, shifts, signal.shape) for each in found)
        gaps.append(best - np.array(others))
    print("| Rows are matched to | Mean gap | Median gap | Within 10 points |")
    for name, some in zip(("The default fit", "The ideal mean"), np.transpose(gaps), strict=True):
        print(f"| {name} | {some.mean():.1f} | {np.median(some):.1f} | {np.mean(some <= 10):.0%} |")


def unneeded(first_seed: int) -> None:
    """Print the mean error with each option, over that without it."""
    print(f"| Signal, noise | Error | {' | '.join(OPTIONS)} |")
    white = np.random.default_rng(first_seed).standard_normal(64)
    cases = [("step", 0.5), ("step", 1), ("saw", 5), ("smooth", 0.5), ("white", 1)]
    for name, noise_std in cases:
        signal, errors = white if name == "white" else make_signal(name, 64), []
        for seed in range(first_seed, first_seed + N_DRAWS):
            X = make_observations(signal, 500, noise_std, random_state=seed)[0]
            fits = (EmpiricalBayesAlignment(**each).fit(X) for each in ({}, *OPTIONS.values()))
            errors.append([nrmse(signal, each.signal_) for each in fits])
        plain, *others = np.mean(errors, axis=0)
        ratios = " | ".join(f"{each / plain:.2f}" for each in others)
        print(f"| {name}, {noise_std} | {plain:.3f} | {ratios} |", flush=True)


def learnt(first_seed: int) -> None:
    """Print the errors with uniform and with learnt shifts, if those take three values."""
    signal = make_signal("step")
    print("| Shifts | Uniform: median, worst | Learnt: median, worst |")
    for values in ([0, 5, 17], [0, 1, 2]):
        copies, errors = np.array([np.roll(signal, shift) for shift in values]), []
        for generator in map(np.random.default_rng, range(first_seed, first_seed + N_DRAWS // 10)):
            X = generator.normal(generator.choice(copies, 10_000), 3)
            fits = (EmpiricalBayesAlignment(shift_prior=p).fit(X) for p in ("uniform", "learn"))
            errors.append([nrmse(signal, each.signal_) for each in fits])
        cells = (f"{np.median(each):.3f}, {each.max():.3f}" for each in np.transpose(errors))
        print(f"| {values} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Print the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=2000)
    parts, arguments = parse_parts(parser, few, unneeded, learnt)
    warnings.simplefilter("ignore")
    for part in parts:
        part(arguments.first_seed)


if __name__ == "__main__":
    main()
