"""Measure Poisson noise, a variance profile and fixed patterns, each beside the fit without it.

    python benchmarks/uneven_noise.py [--first 1000] [counts] [patterns] [unneeded] [real]

Times are processor seconds of the fits alone.
"""

import argparse
import time
import warnings

import numpy as np
from judge import judge
from parts import parse_parts

from mrakit import (
    CircularAligner,
    EmpiricalBayesAlignment,
    ImageAligner,
    SubsampleAligner,
    WindowAligner,
)


def fit(X, **options):
    """Return a fitted model, with its time in ``seconds``."""
    start, model = time.process_time(), EmpiricalBayesAlignment(**options).fit(X)
    model.seconds = time.process_time() - start
    return model


def rms(values):
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def offsets(model, X, shifts):
    """Return how far each shift is from the truth, and the offset that all have in common."""
    off, length = model.estimate_shifts(X, signed=True) - shifts, X.shape[-1]
    off = (off - off[0] + length / 2) % length - length / 2 + off[0]
    return off - off.mean(axis=0), off.mean(axis=0)


def rolled(signal, shifts):
    """Return a row for each shift."""
    return np.array([np.roll(signal, each, axis=-1) for each in shifts])


def counts(first):
    """Align 12 channels of 100 bins, each with a pulse from 0.03 to 0.5 counts a bin."""
    for n_rows in (60, 200):
        found = []
        for rng in map(np.random.default_rng, range(first, first + 6)):
            places, widths = rng.uniform(25, 75, (12, 1)), rng.uniform(2, 7, (12, 1))
            rate = 0.03 + 0.47 * np.exp(-(((np.arange(100) - places) / widths) ** 2) / 2)
            shifts, lags = rng.integers(-15, 16, n_rows), np.arange(-50, 50)
            X = rng.poisson(rolled(rate, shifts))
            best = lags[np.tensordot(X, np.log(rolled(rate, lags)), [(1, 2)] * 2).argmax(axis=1)]
            white, model = fit(X), fit(X, noise_model="poisson")
            (off, common), plain = offsets(model, X, shifts), offsets(white, X, shifts)[0]
            misses = np.abs(model.signal_ - np.roll(rate, -round(common), axis=1))
            within = np.mean(misses < 1.645 * model.signal_std_)
            errors = np.std(best - shifts), rms(off), rms(plain)
            found.append([*np.square(errors), within, model.seconds, white.seconds])
        oracle, ours, plain, within, seconds, of_white = np.mean(found, axis=0)
        print(
            f"{n_rows} rows: {(ours / oracle) ** 0.5:.2f} times the error with the true rate "
            f"(white: {(plain / oracle) ** 0.5:.2f}), {within:.0%} in the band, "
            f"{seconds / of_white:.1f} times as long"
        )


def _doublets(rng, gaps, color):
    places = np.arange(32)
    truth = np.exp(-((places - 13) ** 2) / 4) - 0.6 * np.exp(-((places - 19) ** 2) / 4)
    shifts, pattern = rng.integers(-3, 4, 40), rng.normal(0, 0.25, 32)
    noise = rng.normal(0, 0.08, (40, 32))
    X = rolled(truth, shifts) + pattern - pattern.mean() + noise + color * np.roll(noise, 1, axis=1)
    X[rng.random(X.shape) < gaps] = np.nan
    options = {"aligner": CircularAligner(5), "missing": "ignore" if gaps else "raise"}
    model = fit(X, fit_pattern=True, noise_model="colored" if color else "white", **options)
    error = rms(model.signal_ - np.roll(truth, -round(offsets(model, X, shifts)[1])))
    return error, model.seconds, fit(X, **options).seconds


def _hot_pixels(rng):
    (y, x), shifts = np.indices((32, 32)), rng.uniform(-3, 3, (16, 2))
    stars = rng.uniform([-4, -4, 30], [36, 36, 120], (12, 3))
    hot = rng.permutation(np.pad(rng.uniform(200, 1500, 15), (0, 1009))).reshape(32, 32)
    frames = [
        sum(h * np.exp(-((y - a - u) ** 2 + (x - b - v) ** 2) / 2.88) for a, b, h in stars)
        for u, v in shifts
    ]
    X, aligner = rng.poisson(frames + hot + 50), ImageAligner((32, 32), 5, False, True)
    model = fit(X, aligner=aligner, fit_pattern=True)
    return (
        2**0.5 * rms(offsets(model, X, shifts)[0]),
        model.seconds,
        fit(X, aligner=aligner).seconds,
    )


def patterns(first):
    """Fit a rough pattern on a doublet, and hot pixels on stars that move by fractions."""
    cases = {
        "signal error with 10% gaps": lambda rng: _doublets(rng, 0.1, 0),
        "signal error in coloured noise": lambda rng: _doublets(rng, 0, 0.6),
        "shift error under hot pixels": _hot_pixels,
    }
    for name, case in cases.items():
        errors, ours, plain = np.transpose(
            [case(np.random.default_rng(first + k)) for k in range(10)]
        )
        print(f"{name}: at worst {errors.max():.3f}, {ours.sum() / plain.sum():.1f} times as long")


def unneeded(first):
    """Fit rows in white noise with each option, and compare the errors with those without."""
    options = [{}, {"noise_model": "profile"}, {"noise_model": "poisson"}, {"fit_pattern": True}]
    for noise_std in (0.2, 0.5):
        squares = np.zeros((len(options), 2))
        for rng in map(np.random.default_rng, range(first, first + 12)):
            places, heights = rng.uniform(15, 50, (3, 1)), rng.uniform(0.5, 1.5, 3)
            truth = 5 + heights @ np.exp(-((np.arange(64) - places) ** 2) / 8)
            shifts = rng.integers(-8, 9, 150)
            X = rng.normal(rolled(truth, shifts), noise_std)
            for total, each in zip(squares, options, strict=True):
                model = fit(X, check_fit=False, **each)
                error = min(map(rms, rolled(truth, range(64)) - model.signal_))
                total += np.square([error, rms(offsets(model, X, shifts)[0])])
        for each, ratios in zip(options[1:], np.sqrt(squares[1:] / squares[0]), strict=True):
            print(f"noise {noise_std}, {each}: signal {ratios[0]:.2f}, shifts {ratios[1]:.2f}")


def real(first):
    """Fit the spike rasters and the seismograms."""
    profile, unimodal = {"noise_model": "profile"}, {"shift_prior": "unimodal"}
    cases = [
        ("sniff", {"aligner": each}, [{"noise_model": "poisson", **unimodal}])
        for each in (WindowAligner(49), CircularAligner())
    ] + [
        ("seismic", {"aligner": each, "fit_gain": True}, [profile, profile | unimodal])
        for each in (
            WindowAligner(40, subsample=True),
            WindowAligner(150, subsample=True),
            SubsampleAligner(),
        )
    ]
    for name, shared, variants in cases:
        for options in ({}, *variants):
            models = []

            def shifts_of(X, options=shared | options, models=models):
                models.append(fit(X, **options))
                return models[-1].estimate_shifts(X)

            found = judge(name, shifts_of)
            print(
                f"{name}, {shared['aligner']}, {options}: {found['rms_ms']:.1f} ms rms, "
                f"median {found['median_ms']:.1f}, {models[0].seconds:.2f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parts, arguments = parse_parts(parser, counts, patterns, unneeded, real)
    warnings.simplefilter("ignore")
    for part in parts:
        part(arguments.first)
