"""``fit_pattern``: what every row has in the same place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    WindowAligner,
)

TIMES = np.arange(96)
RESPONSE = np.exp(-((TIMES - 55) ** 2) / 18)
ARTEFACT = 3.0 * (TIMES == 15) - 3.0 * (TIMES == 16)


@pytest.fixture
def trials(rolled):
    def draw(seed, reach=10):
        rng = np.random.default_rng(seed)
        shifts = rng.integers(-reach, reach + 1, 120)
        return rng.normal(rolled(RESPONSE, shifts) + ARTEFACT, 0.1), shifts

    return draw


@pytest.mark.parametrize(
    "model",
    [
        EmpiricalBayesAlignment(fit_pattern=True),
        EmpiricalBayesAlignment(fit_pattern=True, aligner=WindowAligner(13)),
        ExpectationMaximization(fit_pattern=True, fit_gain=True),
        EmpiricalBayesAlignment(fit_pattern=True, noise_model="spikes"),
    ],
    ids=["circular", "windows", "gains", "spikes"],
)
def test_an_artefact_goes_to_the_pattern_and_the_response_is_aligned(model, trials, share_right):
    X, shifts = trials(21)
    assert share_right(model.fit(X).estimate_shifts(X), shifts, 96) >= 0.85
    assert_allclose(model.pattern_, ARTEFACT, atol=0.15)
    assert model.noise_std_ == pytest.approx(0.1, rel=0.05)


def test_the_band_covers_the_response(trials, coverage):
    fits = (
        EmpiricalBayesAlignment(fit_pattern=True).fit(trials(seed)[0]) for seed in range(22, 42)
    )
    assert 0.8 <= np.mean([coverage(model, RESPONSE) for model in fits]) <= 0.98


def test_frames_are_aligned_behind_vignetting(rolled, share_right):
    rng, (y, x) = np.random.default_rng(26), np.indices((24, 24))
    scene = 4 * gaussian_filter(rng.standard_normal((24, 24)), 1.2, mode="wrap")
    shifts, patch = (
        rng.integers(-3, 4, (50, 2)),
        20 * np.exp(-((y - 12) ** 2 + (x - 10) ** 2) / 128),
    )
    X = rng.normal(rolled(scene, shifts) + patch, 0.2)
    model = EmpiricalBayesAlignment(aligner=ImageAligner((24, 24)), fit_pattern=True).fit(X)
    assert share_right(model.estimate_shifts(X), shifts, 24) >= 0.95
    assert np.std(model.pattern_ - patch) < 0.05 * patch.std()


def test_classes_share_one_pattern(rolled):
    rng, labels = np.random.default_rng(27), np.arange(120) % 3 == 0
    shifts = rng.integers(-10, 11, 120)
    X = rolled(RESPONSE, shifts) - labels[:, None] * rolled(RESPONSE, shifts + 12)
    X = rng.normal(X + ARTEFACT, 0.1)
    model = AlignmentMixture(2, fit_pattern=True, random_state=0).fit(X)
    assert (model.predict(X) == labels).all()
    assert_allclose(model.pattern_, ARTEFACT, atol=0.15)


def test_rows_that_do_not_move_warn_and_leave_all_to_the_signal(trials):
    X, _ = trials(28, reach=0)
    with pytest.warns(UserWarning, match="By convention.*goes to signal_"):
        model = ExpectationMaximization(fit_pattern=True).fit(X)
    assert_allclose(model.pattern_, 0, atol=0.02)
    assert_allclose(model.signal_, RESPONSE + ARTEFACT, atol=0.05)


def test_the_mean_of_a_pattern_does_not_turn_with_the_rows_signs(share_right):
    rng = np.random.default_rng(45)
    shifts, signs = rng.integers(-6, 7, 100), rng.choice([1, 1, -1], (100, 1))
    X = signs * np.exp(-((np.arange(64) - 35 - shifts[:, None]) ** 2) / 8)
    X = rng.normal(X + 3 * np.exp(-((np.arange(64) - 8) ** 2) / 8), 0.05)
    model = EmpiricalBayesAlignment(fit_phase=True, fit_pattern=True).fit(X)
    assert share_right(model.estimate_shifts(X), shifts, 64) == 1
    assert model.noise_std_ == pytest.approx(0.05, rel=0.05)
    assert model.signal_.max() == pytest.approx(1, abs=0.03)


def _doublets(seed, strength):
    """Return 40 rows of a doublet under a rough pattern, with their shifts, and the doublet."""
    rng, time = np.random.default_rng(seed), np.arange(32)
    truth = np.exp(-((time - 13) ** 2) / 4) - 0.6 * np.exp(-((time - 19) ** 2) / 4)
    shifts, pattern = rng.integers(-3, 4, 40), rng.normal(0, strength, 32)
    return np.array([np.roll(truth, s) for s in shifts]) + pattern - pattern.mean(), shifts, truth


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("strength", "gaps", "color"), [(0.25, 0.1, 0), (0.25, 0, 0.6), (1, 0, 0), (0.25, 0.1, 0.6)]
)
def test_the_signal_is_found_with_gaps_colour_or_a_strong_pattern(seed, strength, gaps, color):
    (X, shifts, truth), rng = _doublets(seed, strength), np.random.default_rng(seed + 100)
    noise = rng.normal(0, 0.08, X.shape)
    X = np.where(rng.random(X.shape) < gaps, np.nan, X + noise + color * np.roll(noise, 1, axis=1))
    model = EmpiricalBayesAlignment(
        aligner=CircularAligner(5),
        fit_pattern=True,
        missing="ignore" if gaps else "raise",
        noise_model="colored" if color else "white",
        check_fit=False,
    )
    common = int(np.median(model.fit(X).estimate_shifts(X) - shifts))
    assert np.sqrt(np.mean((model.signal_ - np.roll(truth, -common)) ** 2)) < 0.05


def _stars(rng, shifts, width):
    (y, x), stars = np.indices((32, 32)), rng.uniform([-4, -4, 30], [36, 36, 120], (14, 3))
    return np.array(
        [
            sum(h * np.exp(-((y - a - u) ** 2 + (x - b - v) ** 2) / width) for a, b, h in stars)
            for u, v in shifts
        ]
    )


def test_fractions_are_found_under_hot_pixels():
    rng = np.random.default_rng(5)
    shifts, hot = rng.uniform(-3, 3, (16, 2)), rng.uniform(200, 1500, (32, 32))
    X = rng.poisson(_stars(rng, shifts, 2.88) + hot * (rng.random((32, 32)) < 0.015) + 50)
    aligner = ImageAligner((32, 32), 5, wrap=False, subsample=True)
    model = EmpiricalBayesAlignment(aligner=aligner, fit_pattern=True, check_fit=False).fit(X)
    assert np.hypot(*np.std(model.estimate_shifts(X) - shifts, axis=0)) < 0.15


def test_frames_that_jump_once_keep_their_scene():
    rng = np.random.default_rng(6)
    X = rng.normal(_stars(rng, np.repeat([[0, 0], [3, 5]], 15, axis=0), 6.48), 10)
    aligner = ImageAligner((32, 32), 6, wrap=False)
    assert not EmpiricalBayesAlignment(aligner=aligner, fit_pattern=True).fit(X).pattern_.any()


def test_an_oscillation_stays_out_of_the_pattern_with_gains_in_fractional_windows():
    rng = np.random.default_rng(7)
    shifts, pattern = rng.uniform(-4, 4, 60), rng.normal(0, 0.3, 64)
    time = np.arange(64) - shifts[:, None]
    X = rng.uniform(0.6, 1.4, (60, 1)) * np.exp(-((time - 32) ** 2) / 120) * np.sin(0.7 * time)
    X = rng.normal(X + pattern, 0.05)
    aligner = WindowAligner(6, subsample=True)
    model = EmpiricalBayesAlignment(aligner=aligner, fit_gain=True, fit_pattern=True).fit(X)
    assert np.std(model.estimate_shifts(X) - shifts) < 0.045
    assert np.std(model.pattern_ - pattern) < 0.025
