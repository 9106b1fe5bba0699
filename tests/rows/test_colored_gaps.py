"""Coloured noise in rows with gaps, against the simulated truth."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mrakit import CircularAligner, ExpectationMaximization, WindowAligner
from mrakit.io import load_model, save_model

TIME = np.arange(96) - 48
SIGNAL = 2 * np.exp(-(TIME**2) / 3) - 1.5 * np.exp(-((TIME - 9) ** 2) / 3)
POLE, N_ROWS = 0.9, 300


def observe(gaps, seed=0):
    """Return rows whose noise has variance 1, and their shifts."""
    random = np.random.default_rng(seed)
    shifts = random.integers(-5, 6, N_ROWS)
    noise = lfilter([(1 - POLE**2) ** 0.5], [1, -POLE], random.standard_normal((N_ROWS, 196)))
    X = np.array([np.roll(SIGNAL, shift) for shift in shifts]) + noise[:, 100:]
    if gaps == "scattered":
        X[random.random(X.shape) < 0.1] = np.nan
    elif gaps == "runs":
        X[(np.arange(96) - random.integers(0, 96, (N_ROWS, 1))) % 96 < 12] = np.nan
    return X, shifts


def exact_shifts(X):
    """Return the likeliest shifts under the true signal and the true covariance."""
    covariance = POLE ** np.abs(TIME[:, None] - TIME)
    copies, shifts = np.array([np.roll(SIGNAL, shift) for shift in range(-5, 6)]), []
    for row in X:
        kept = ~np.isnan(row)
        misses = (row - copies)[:, kept].T
        misfits = np.sum(misses * np.linalg.solve(covariance[np.ix_(kept, kept)], misses), axis=0)
        shifts.append(misfits.argmin() - 5)
    return np.array(shifts)


@pytest.mark.parametrize("gaps", [None, "scattered"])
@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_colored_noise_put_off_center_still_reaches_every_row(gaps, seed):
    X, shifts = observe(gaps, seed)
    options = {"noise_model": "colored", "missing": "ignore" if gaps else "raise"}
    model = ExpectationMaximization(aligner=WindowAligner(5), **options).fit(X)
    assert np.median(model.estimate_shifts(X) - shifts) == 0


@pytest.mark.parametrize("gaps", ["scattered", "runs"])
@pytest.mark.parametrize("aligner", [CircularAligner(5), WindowAligner(5)], ids=repr)
def test_the_signal_the_shifts_and_the_spectrum_are_found(aligner, gaps, tmp_path):
    X, shifts = observe(gaps)
    white, model = (
        ExpectationMaximization(aligner=aligner, missing="ignore", noise_model=noise).fit(X)
        for noise in ("white", "colored")
    )
    missed, missed_if_white = (np.mean(a.estimate_shifts(X) != shifts) for a in (model, white))
    # The samples just after a gap count as white, so the model lies between these two.
    assert missed < (np.mean(exact_shifts(X) != shifts) + missed_if_white) / 2
    # With known shifts the error would be one over the root of the rows that show a sample.
    assert np.sqrt(np.mean((model.signal_ - SIGNAL) ** 2)) < 2 / (0.875 * N_ROWS) ** 0.5
    assert model.noise_std_ == pytest.approx(1, rel=0.05)
    power = (1 - POLE**2) / np.abs(1 - POLE * np.exp(-2j * np.pi * np.fft.rfftfreq(96))) ** 2
    assert np.sqrt(np.mean(np.log(model.noise_spectrum_ / power) ** 2)) < 0.3
    save_model(model, tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").score(X) == model.score(X) > white.score(X) + 40
