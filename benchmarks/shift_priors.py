"""Measure the priors on shifts against uniform ones.

    python benchmarks/shift_priors.py [--seeds 4] [--first 0]

It prints the shifts' root-mean-square error in samples, and the processor time of a fit.
"""

import argparse
import time
import warnings

import numpy as np

from mrakit import EmpiricalBayesAlignment, ImageAligner, SubsampleAligner, WindowAligner


def pulses(rng, shifts, noise_std):
    """Return noisy rows of 128 samples that hold a pulse, with their shifts."""
    places = (np.arange(128) - shifts[:, None]) % 128 - 64
    clean = np.exp(-(places**2) / 18) - 0.6 * np.exp(-((places - 9) ** 2) / 18)
    return rng.normal(clean, noise_std), shifts


def frames(rng, spots, heights, steps, n_frames, noise_std):
    """Return frames of 32 by 32 pixels of some spots that drift, with their shifts."""
    shifts = np.outer(np.arange(n_frames), steps) + rng.normal(0, 0.15, (n_frames, 2))
    pixels = np.moveaxis(np.indices((32, 32)), 0, -1)[:, :, None]
    clean = [np.exp(-np.sum((pixels - spots - at) ** 2, axis=-1) / 3) @ heights for at in shifts]
    return rng.normal(clean, noise_std), shifts


def lattice(rng):
    """Return atoms 6.7 pixels apart that drift by half a pixel a frame."""
    spots = 6.7 * (np.indices((12, 12)).reshape(2, -1).T - 4)
    return frames(rng, spots, rng.normal(1, 0.15, 144), [0.25, 0.55], 20, 0.15)


def long_drift(rng):
    """Return cells that drift by 34 pixels in all."""
    return frames(
        rng, rng.uniform(-40, 36, (150, 2)), rng.uniform(0.5, 1, 150), [0.4, 1.2], 29, 0.05
    )


def open_images(bound):
    """Return the aligner of those frames."""
    return ImageAligner((32, 32), bound, wrap=False, subsample=True)


WIDE, FINE = WindowAligner(42), SubsampleAligner()
#: The rows, the aligner, and the priors to compare with a uniform one.
CASES = {
    "faint, gathered": (lambda r: pulses(r, r.normal(0, 2, 40).round(), 1), WIDE, ["unimodal"]),
    "the same, bound 5": (lambda r: pulses(r, r.normal(0, 2, 40).round(), 1), WindowAligner(5), []),
    "one far row": (
        lambda r: pulses(r, np.append(30, r.normal(0, 2, 29).round()), 0.4),
        WIDE,
        ["unimodal"],
    ),
    "faint, drifting": (
        lambda r: pulses(r, r.normal(0.1, 0.3, 300).cumsum(), 1.2),
        None,
        ["drift"],
    ),
    "lattice": (lattice, open_images(8), ["drift"]),
    "long drift": (long_drift, open_images((8, 20)), ["drift"]),
    "even": (lambda r: pulses(r, r.uniform(0, 128, 200), 0.3), FINE, ["unimodal", "drift"]),
    "even, bounded": (
        lambda r: pulses(r, r.uniform(-8, 8, 200), 0.3),
        WindowAligner(8, subsample=True),
        ["unimodal", "drift"],
    ),
}


def measure(make, aligner, prior, seed):
    """Return the mean squared error of one fit's shifts, and its seconds."""
    rows, shifts = make(np.random.default_rng(seed))
    start = time.process_time()
    model = EmpiricalBayesAlignment(aligner=aligner, shift_prior=prior).fit(rows)
    seconds, errors = time.process_time() - start, model.estimate_shifts(rows) - shifts
    center = np.angle(np.exp(2j * np.pi * errors / 128).sum(axis=0)) * 64 / np.pi
    errors = (errors - center + 64) % 128 - 64
    return np.sum((errors - np.median(errors, axis=0)) ** 2) / len(errors), seconds


def main():
    """Print a line for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first, options.first + options.seeds)
    for name, (make, aligner, priors) in CASES.items():
        cells = []
        for prior in ("uniform", *priors):
            squares, seconds = np.transpose([measure(make, aligner, prior, each) for each in seeds])
            cells.append(f"{prior} {squares.mean() ** 0.5:.3f} in {np.median(seconds):.2f} s")
        print(f"{name:18}", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
