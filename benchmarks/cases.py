"""Each option on rows that need it: figures of docs/figures/real-rows.md.

    python benchmarks/cases.py FOLDER [simulated] [classes] [real] [long] [tones]

FOLDER holds ``cases/rows.py``, and ``judge.py`` with its data, which may not be redistributed.
"""

import argparse
import runpy
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from automatic import CASES, errors_of
from parts import parse_parts
from shapes import wave

from mrakit import (
    AlignmentMixture,
    EmpiricalBayesAlignment,
    ImageAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.datasets import make_observations

SIMULATED = (
    *("dim_frames", "dim_long_rows", "fixed_artefact", "vignetted_frames", "flipped_polarity"),
    *("spiked_spectra", "complex_spectra", "long_coloured_windows"),
    *("cropped_frames", "jittered_edge"),
)
REAL: dict[str, dict[str, Any]] = {
    "mrs": {"aligner": SubsampleAligner(), "fit_phase": True},
    "twophoton": {"aligner": ImageAligner((122, 122), 13, wrap=False, subsample=True)},
    "seismic": {"aligner": WindowAligner(40), "noise_model": "colored"},
}


class Noiseless(np.random.Generator):
    """Draws as usual, but a normal variate is its mean."""

    def normal(self, loc: Any, scale: Any, size: Any) -> np.ndarray:
        """Return the mean, having used up the numbers of a draw."""
        return 0 * super().normal(loc, scale, size) + loc


def true_signal(make: Callable, shape: tuple[int, ...], *, has_pattern: bool) -> np.ndarray:
    """Return a case's signal at some shift, from its rows without their noise."""
    with patch("numpy.random.default_rng", lambda seed: Noiseless(np.random.PCG64(seed))):
        X, truth = make()
    X, shifts = X.reshape(len(X), *shape), truth["shifts"].reshape(len(X), -1)
    if not has_pattern:
        return X[-1]  # It has no spike.
    # Least squares at each frequency, of which the pattern is the intercept. The mean is lost.
    turns = np.exp(-2j * np.pi * np.tensordot(shifts, frequencies_of(shape), 1))
    turns, spectra = turns - turns.mean(axis=0), np.fft.fftn(X, axes=range(1, X.ndim))
    weights = np.maximum(np.sum(np.abs(turns) ** 2, axis=0), 1e-9)
    return np.fft.ifftn(np.sum(turns.conj() * spectra, axis=0) / weights).real


def frequencies_of(shape: tuple[int, ...]) -> np.ndarray:
    """Return the frequencies of a grid, with the axis first."""
    return np.array(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))


def coverage(model: Any, signal: np.ndarray, *, oversampling: int = 1) -> float:
    """Return the share of a signal in the 90% band, once the common shift and phase are undone."""
    found, stds = model.signal_.reshape(signal.shape), model.signal_std_.reshape(signal.shape)
    if model.fit_pattern:
        found = found - found.mean()
    spectrum, frequencies, best = np.fft.fftn(signal), frequencies_of(signal.shape), (0, 0, 0)
    for fraction in np.arange(oversampling) / oversampling:
        moved = spectrum * np.exp(-2j * np.pi * fraction * frequencies[0])
        scores = np.fft.ifftn(np.fft.fftn(found) * moved.conj())
        sizes = np.abs(scores) if model.fit_phase else scores.real
        lag = np.unravel_index(sizes.argmax(), signal.shape)
        if sizes[lag] > best[0]:
            best = sizes[lag], scores[lag], np.roll(np.fft.ifftn(moved), lag, range(signal.ndim))
    errors = best[2] * best[1] / abs(best[1]) - found
    if np.iscomplexobj(found):  # The variance is shared between the two parts.
        return np.mean(np.abs([errors.real, errors.imag]) <= 1.645 * stds / 2**0.5)
    return np.mean(np.abs(errors.real) <= 1.645 * stds)


def simulated(folder: Path) -> None:
    """Print the shifts and the bands of each case, under its right model."""
    makers = runpy.run_path(str(folder / "cases/rows.py"))
    print("| Case | Right | Rms | In the 90% band | Besides |")
    for name in SIMULATED:
        (shape, options), (X, truth) = CASES[name], makers[name]()
        model, shape = EmpiricalBayesAlignment(**options).fit(X), shape or X.shape[1:]
        errors = errors_of(model.estimate_shifts(X), truth["shifts"], shape)
        band, more = np.nan, ""
        if name not in ("cropped_frames", "jittered_edge"):  # A roll of those is no shift.
            signal = true_signal(makers[name], shape, has_pattern=model.fit_pattern)
            band = coverage(model, signal, oversampling=200 if np.iscomplexobj(X) else 1)
        if "signs" in truth:
            agree = np.mean(np.cos(model.estimate_phases(X)) * truth["signs"] > 0)
            more = f"signs {max(agree, 1 - agree):.0%}"
        if "peak" in truth:
            more = f"peak {model.signal_.max() / truth['peak'] - 1:+.1%}"
        cells = f"{np.mean(errors <= 0.5):.0%} | {np.mean(errors**2) ** 0.5:.3f} | {band:.0%}"
        print(f"| {name} | {cells} | {more} |", flush=True)


def classes(folder: Path) -> None:
    """Print where the mixture puts unshifted classes, and how many ``bic`` picks of one."""
    makers = runpy.run_path(str(folder / "cases/rows.py"))
    X = makers["unshifted_classes"]()[0]
    print("Shifts:", np.unique(AlignmentMixture(2, random_state=0).fit(X).estimate_shifts(X)))
    X = makers["one_unit_between_samples"]()[0]
    scores = (AlignmentMixture(count, random_state=0).fit(X).bic(X) for count in (1, 2, 3))
    print("BIC of 1, 2 and 3 classes:", *(f"{each:.0f}" for each in scores))


def real(folder: Path) -> None:
    """Print three real sets with options chosen by hand, and the size of the pulsar's profile."""
    judge = runpy.run_path(str(folder / "judge.py"))
    for name, options in REAL.items():
        model = EmpiricalBayesAlignment(**options)
        figures = judge["judge"](name, lambda X, model=model: model.fit(X).estimate_shifts(X))
        print(name, *(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
    pulsar = judge["load"]("pulsar_bright")
    model = EmpiricalBayesAlignment(
        aligner=SubsampleAligner(), fit_gain=True, noise_model="per_row"
    )
    print(f"Pulsar's size: {model.fit(pulsar['X']).signal_.std() / pulsar['template'].std():.3f}")


def long(folder: Path) -> None:
    """Print the time of coloured noise in windows, beside white noise's, at two lengths."""
    make = runpy.run_path(str(folder / "cases/rows.py"))["long_rows"]
    for length in (2048, 20_480):
        X, seconds = make(length, 30)[0], []
        for noise_model in ("white", "colored"):
            model = EmpiricalBayesAlignment(aligner=WindowAligner(25), noise_model=noise_model)
            seconds.append(min(timeit.repeat(partial(model.fit, X), number=1, repeat=3)))
        print(f"30×{length}: white {seconds[0]:.2f} s, coloured {seconds[1]:.2f} s", flush=True)


def tones(folder: Path) -> None:
    """Print the band on two beating tones."""
    signal = wave(63, 9) + wave(63, 10, 0.5)
    for energy in (100, 16, 6):
        noise_std, shares = np.linalg.norm(signal) / energy**0.5, []
        for seed in range(1000, 1020):
            X = make_observations(signal, 10_000, noise_std, random_state=seed)[0]
            shares.append(coverage(EmpiricalBayesAlignment().fit(X), signal))
        print(f"Beating tones, energy {energy}: {np.mean(shares):.0%} in the band", flush=True)


def main() -> None:
    """Print the tables that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parts, arguments = parse_parts(parser, simulated, classes, real, long, tones)
    warnings.simplefilter("ignore")
    for part in parts:
        part(arguments.folder)


if __name__ == "__main__":
    main()
