"""Simulated sets with random shapes, sizes, noise levels and faults, each with its right model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import fourier_shift, gaussian_filter
from scipy.signal import lfilter

import mrakit

#: Each fault, and the chance that a set has it.
FAULTS = {
    "fractions": 0.7,
    "open": 0.6,
    "gains": 0.4,
    "levels": 0.3,
    "uneven noise": 0.25,
    "colored noise": 0.25,
    "signs": 0.1,
    "pattern": 0.1,
    "spikes": 0.1,
    "gaps": 0.1,
    "counts": 0.08,
    "drift": 0.08,
}
SHAPES = ("pulse", "peaks", "edge", "wavelet", "texture", "channels", "image")


class Set(NamedTuple):
    """Rows, their true shifts, what they were drawn with, and the estimator that knows it."""

    X: np.ndarray
    shifts: np.ndarray
    shape: str
    faults: tuple[str, ...]
    right: Any


def _scene(rng: np.random.Generator, shape: str, grid: tuple[int, ...]) -> np.ndarray:
    """Return channels on a periodic grid, with their features in the middle half."""
    if shape in ("texture", "image"):
        return gaussian_filter(rng.standard_normal(grid), rng.uniform(1, 3), mode="wrap")[None]
    (length,), width = grid, rng.uniform(1.2, 4)
    t = np.arange(length) - length / 2

    def bump(at: float, scale: float = 1) -> np.ndarray:
        return np.exp(-(((t - at) / (width * scale)) ** 2) / 2)

    if shape == "edge":
        return (np.tanh(t / width) * np.tanh((length / 2 - np.abs(t)) / 2))[None]
    if shape == "wavelet":
        return (bump(0, 2) * np.cos(t / width * rng.uniform(0.7, 1.3) + rng.uniform(0, 7)))[None]
    if shape == "peaks":
        places = rng.uniform(-length / 6, length / 6, rng.integers(3, 8))
        return sum(rng.uniform(0.3, 1) * bump(at, 0.7) for at in places)[None]
    weights = rng.uniform(0.3, 1, (2, 3 if shape == "channels" else 1, 1))
    return weights[0] * bump(0) - 0.6 * weights[1] * bump(2.5 * width, 1.5)


def draw(seed: int) -> Set:
    """Return the set of a seed."""
    rng = np.random.default_rng(seed)
    shape = SHAPES[rng.integers(len(SHAPES))]
    faults = {name for name, chance in FAULTS.items() if rng.random() < chance}
    faults |= {"open"} if shape == "edge" or "drift" in faults else set()
    if "counts" in faults:
        faults -= {"levels", "uneven noise", "colored noise", "signs", "spikes", "pattern"}
    grid = (int(rng.integers(20, 33)),) * 2 if shape == "image" else (int(rng.integers(48, 200)),)
    n_rows = round(2 * (100 if shape == "image" else 1500) ** rng.beta(1.3, 2))
    faults -= {"pattern", "drift"} if n_rows < 12 else set()
    reach = rng.uniform(2, grid[0] / 8)
    if "drift" in faults:
        shifts = rng.normal(size=(n_rows, len(grid))).cumsum(axis=0)
        shifts = (shifts - shifts.min(axis=0)) / np.ptp(shifts, axis=0) * 2 * reach - reach
    elif "open" in faults or rng.random() < 0.5:
        shifts = rng.normal(0, reach / 2, (n_rows, len(grid))).clip(-reach, reach)
    else:
        shifts, reach = rng.uniform(0, grid[0], (n_rows, len(grid))), None
    shifts = shifts if "fractions" in faults else shifts.round()

    scene = _scene(rng, shape, tuple(side * (1 + ("open" in faults)) for side in grid))
    axes = tuple(range(1, scene.ndim))
    spectrum = np.fft.fftn(scene, axes=axes)
    moved = (np.fft.ifftn(fourier_shift(spectrum, (0, *s)), axes=axes).real for s in shifts)
    crop = (
        slice((a - b) // 2, (a - b) // 2 + b) for a, b in zip(scene.shape[1:], grid, strict=True)
    )
    X = np.array(list(moved))[(..., *crop)]
    X /= np.sqrt(np.sum((X[0] - X[0].mean(axis=axes, keepdims=True)) ** 2))
    peak, column = np.abs(X).max(), (n_rows, *[1] * scene.ndim)
    std = 1 / np.exp(rng.uniform(np.log(8 + 24 / n_rows), np.log(200)))
    if "counts" in faults:
        X = (X - X.min() + 0.1 * peak) * peak / std**2
    X = X * (rng.lognormal(0, 0.35, column) if "gains" in faults else 1)
    X = X * (rng.choice([-1, 1], column, p=[0.3, 0.7]) if "signs" in faults else 1)
    noise = rng.standard_normal((*X.shape[:-1], grid[-1] + 60))
    if "colored noise" in faults:
        pole = rng.uniform(0.6, 0.95) * np.exp(1j * rng.choice([0, rng.uniform(0.2, 1)]))
        colored = lfilter([1], np.poly([pole, pole.conjugate() * (pole.imag > 0)]).real, noise)
        noise = (colored / colored.std() + 0.2 * rng.standard_normal(noise.shape)) / 1.5
    noise = (
        std * noise[..., 60:] * (rng.lognormal(0, 0.5, column) if "uneven noise" in faults else 1)
    )
    X = rng.poisson(X).astype(float) if "counts" in faults else X + noise
    if "levels" in faults:
        X += rng.normal(0, peak, column)
    if "pattern" in faults:
        X += 2 * peak * rng.standard_normal(X.shape[1:]) * (rng.random(X.shape[1:]) < 0.04)
    if "spikes" in faults:
        X += (rng.random(X.shape) < 0.003) * rng.uniform(3, 10, X.shape) * max(peak, 3 * std)
    if "gaps" in faults:
        X[rng.random(X.shape) < 0.04] = np.nan
    X = X if shape == "channels" else X[:, 0]
    return Set(X, shifts, shape, tuple(sorted(faults)), _right_model(grid, reach, faults))


def _right_model(grid: tuple[int, ...], reach: float | None, faults: set[str]) -> Any:
    bound = None if reach is None else int(np.ceil(1.5 * reach)) + 1
    wraps, subsample = "open" not in faults, "fractions" in faults
    if len(grid) > 1:
        aligner = mrakit.ImageAligner(grid, bound, wraps, subsample)
    elif wraps:
        aligner = (mrakit.SubsampleAligner if subsample else mrakit.CircularAligner)(bound)
    else:
        aligner = mrakit.WindowAligner(bound, subsample=subsample)
    names = {
        "uneven noise": "per_row",
        "colored noise": "colored",
        "spikes": "spikes",
        "counts": "poisson",
    }
    return mrakit.EmpiricalBayesAlignment(
        aligner=aligner,
        fit_gain="gains" in faults,
        fit_baseline="levels" in faults,
        fit_phase="signs" in faults,
        fit_pattern="pattern" in faults,
        noise_model=tuple(name for fault, name in names.items() if fault in faults) or "white",
        shift_prior="drift" if "drift" in faults else "uniform",
        missing="ignore" if "gaps" in faults else "raise",
        check_fit=False,
    )


def errors(found: np.ndarray, drawn: Set) -> np.ndarray:
    """Return each row's errors along each axis, but for one common offset."""
    periods = np.array(drawn.X.shape[-drawn.shifts.shape[1] :])
    misses = np.reshape(found, drawn.shifts.shape) - drawn.shifts
    middle = np.angle(np.exp(2j * np.pi * misses / periods).sum(axis=0)) * periods / (2 * np.pi)
    misses = (misses - middle + periods / 2) % periods - periods / 2
    return misses - np.median(misses, axis=0)
