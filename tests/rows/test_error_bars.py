"""Error bars hold when the model does not."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mrakit import (
    AlignmentMixture,
    EmpiricalBayesAlignment,
    ImageAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.io import load_model, save_model


def peaks(shifts, places=(40,), heights=1.0, length=96):
    time = np.arange(length) - np.reshape(shifts, (-1, 1, 1)) - np.array(places)[:, None]
    return np.sum(heights * np.exp(-(time**2) / 10), axis=1)


def fitted(X, aligner=None, **options):
    aligner = aligner or SubsampleAligner()
    return EmpiricalBayesAlignment(aligner=aligner, check_fit=False, **options).fit(X)


def faulty_rows(kind, places):
    rng = np.random.default_rng(0)
    shifts, noise = rng.uniform(-4, 4, 120), rng.normal(0, 0.08, (120, 146))
    heights = rng.lognormal(-0.08, 0.4, (120, len(places), 1)) if kind == "heights" else 1.0
    clean = peaks(shifts, places, heights)
    factors = {"rows": rng.lognormal(0, 0.5, (120, 1)), "samples": 0.4 + 2 * clean}
    noise = 0.6 * lfilter([1], [1, -0.8], noise) if kind == "colored" else noise
    return clean + noise[:, 50:] * factors.get(kind, 1), shifts


@pytest.mark.parametrize("places", [(40,), (20, 45, 72)], ids=len)
@pytest.mark.parametrize("kind", ["white", "colored", "rows", "samples", "heights"])
def test_nine_shifts_in_ten_lie_within_their_bars(kind, places):
    X, shifts = faulty_rows(kind, places)
    model = fitted(X)
    errors = model.estimate_shifts(X, signed=True) - shifts
    inside = np.abs(errors - np.median(errors)) < 1.645 * model.estimate_shift_stds(X)
    assert 0.8 <= inside.mean() <= 0.97


def test_bars_are_those_of_theory_where_the_model_holds():
    X, _ = faulty_rows("white", (40,))
    least = 0.08 / np.linalg.norm(np.diff(peaks([0])))
    assert np.median(fitted(X).estimate_shift_stds(X)) == pytest.approx(least, rel=0.1)


def test_the_band_of_the_signal_widens_with_colored_noise():
    X, shifts = faulty_rows("colored", (20, 45, 72))
    model = fitted(X)
    truth = peaks(np.mean(shifts - model.estimate_shifts(X, signed=True)), (20, 45, 72))[0]
    assert 0.6 < np.std((model.signal_ - truth) / model.signal_std_) < 1.4


@pytest.mark.filterwarnings("ignore:About .* sit at max_shift")
def test_frames_without_the_scene_get_wide_bars():
    rng, (y, x) = np.random.default_rng(1), np.indices((24, 24))
    shifts, cells = rng.uniform(-2, 2, (16, 2)), rng.uniform(0, 24, (15, 2))
    X = [sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4) for a, b in cells + at) for at in shifts]
    X = rng.normal((0.3 + np.array(X)) * (np.arange(16) > 1)[:, None, None], 0.1)
    model = fitted(X, ImageAligner((24, 24), 5, wrap=False, subsample=True))
    stds = model.estimate_shift_stds(X)
    assert stds[:2].min() > 2.5
    assert stds[2:].max() < 0.3


def test_a_row_that_holds_the_signal_twice_gets_a_wide_bar():
    X, _ = faulty_rows("white", (40,))
    model = fitted(X)
    twice = X[:20] + peaks(np.full(20, 25))
    assert np.median(model.estimate_shift_stds(twice)) > 5


def test_the_error_of_the_level_reaches_beyond_a_region():
    rng = np.random.default_rng(0)
    X = rng.normal(peaks(rng.integers(-3, 4, 40)), 0.08) + rng.normal(0, 1, (40, 1))
    model = fitted(X, WindowAligner(5, region=(25, 55)), fit_baseline=True)
    assert model.signal_std_[:20].mean() == pytest.approx(40**-0.5, rel=0.3)


def test_few_long_rows_are_not_surer_than_theory_allows():
    rng = np.random.default_rng(0)
    clean = np.exp(-(((np.arange(2000) - rng.uniform(820, 980, (12, 1))) / 60) ** 2) / 2)
    X = rng.normal(clean, 0.1)
    least = 0.1 / np.linalg.norm(np.diff(clean[0]))
    assert 0.9 < np.median(fitted(X).estimate_shift_stds(X)) / least < 1.4


@pytest.mark.parametrize("model", [AlignmentMixture(1), EmpiricalBayesAlignment(check_fit=False)])
def test_whole_shifts_of_rows_that_lie_between_them_have_the_error_of_rounding(model):
    X, _ = faulty_rows("white", (20, 45, 72))
    stds = model.fit(X).estimate_shift_stds(X)
    assert np.sqrt(np.mean(stds**2)) == pytest.approx(12**-0.5, rel=0.3)


def test_a_row_has_the_same_shift_and_bar_alone_and_from_a_saved_model(tmp_path):
    X, _ = faulty_rows("colored", (40,))
    X = X[:30] + 4 * (np.random.default_rng(1).random((30, 96)) < 0.02)
    model = fitted(X, SubsampleAligner(5), noise_model="spikes")
    save_model(model, tmp_path / "a.npz")
    again = load_model(tmp_path / "a.npz")
    for name in ("estimate_shifts", "estimate_shift_stds"):
        alone = [getattr(again, name)(row[None])[0] for row in X[:8]]
        np.testing.assert_allclose(alone, getattr(model, name)(X)[:8], atol=1e-8)
