"""Rows and images that stretch, against warps that are made without the library."""

import numpy as np
import pytest
from scipy import ndimage

import mrakit as mk
from mrakit import EmpiricalBayesAlignment, WarpAligner, WindowAligner
from mrakit.datasets import make_warped_observations
from mrakit.exceptions import ModelMismatchWarning, WeakSignalWarning
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse

TIME, INNER = np.arange(120.0), slice(20, 100)
ALIGNER = WarpAligner(14, n_terms=6)


def peaks(time, places=(22, 45, 62, 80, 98), heights=(1, 0.6, -0.8, 1.2, 0.7)):
    pairs = zip(places, heights, strict=True)
    return sum(height * np.exp(-(((time - at) / 3) ** 2) / 2) for at, height in pairs)


def warped(n_rows=24, noise=0.05, bend=1.0, signal=peaks, reach=3, seed=0):
    """Return rows, and the warps at which they show the signal."""
    rng = np.random.default_rng(seed)
    terms = np.array([1 + 0 * TIME, bend * (TIME / 60 - 1), bend * np.sin(TIME / 25) / 2])
    warps = (rng.uniform(-1, 1, (n_rows, 3)) * [reach, 3, 3]) @ terms
    warps -= warps.mean(axis=0)
    clean = [signal(TIME - np.interp(TIME, TIME + each, each)) for each in warps]
    return rng.normal(clean, noise), warps


def error(found, true):
    errors = (found - true)[:, INNER]
    return np.std(errors - errors.mean(axis=0))


def bayes(aligner=ALIGNER, **options):
    return EmpiricalBayesAlignment(aligner=aligner, check_fit=False, **options)


@pytest.fixture(scope="module")
def fit():
    X, warps = warped()
    return EmpiricalBayesAlignment(aligner=ALIGNER).fit(X), X, warps


def test_warps_are_found_with_honest_errors(fit):
    model, X, warps = fit
    found, stds = model.estimate_warps(X), model.estimate_warp_stds(X)
    assert error(found, warps) < 0.12
    assert 0.8 < np.mean(np.abs(found - warps)[:, INNER] < 1.645 * stds[:, INNER]) < 0.98
    assert np.abs(model.signal_ - peaks(TIME)).max() < 0.06
    assert np.abs(found.mean(axis=0)[INNER]).max() < 0.05


def test_transform_undoes_the_warps_and_shifts_are_their_means(fit):
    model, X, _ = fit
    aligned, warps = model.transform(X), model.estimate_warps(X)
    assert np.std(aligned - peaks(TIME)) < 0.055
    np.testing.assert_allclose(model.aligner_.align(X, warps), aligned)
    np.testing.assert_allclose(model.estimate_shifts(X), warps.mean(axis=1))
    np.testing.assert_allclose(ALIGNER.align([TIME], [2])[0], (TIME + 2).clip(0, 119), atol=1e-9)
    assert model.estimate_shift_stds(X).shape == (len(X),)


def test_a_saved_model_gives_the_same_warps(fit, tmp_path):
    model, X, _ = fit
    save_model(model, tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    np.testing.assert_allclose(loaded.estimate_warps(X), model.estimate_warps(X))
    np.testing.assert_allclose(loaded.estimate_warp_stds(X), model.estimate_warp_stds(X))


@pytest.mark.parametrize("storage", ["disk", "dask"])
def test_stored_rows_give_the_same_fit(fit, storage, tmp_path):
    model, X, _ = fit
    if storage == "disk":
        np.save(tmp_path / "rows.npy", X)
        stored = np.load(tmp_path / "rows.npy", mmap_mode="r")
    else:
        stored = pytest.importorskip("dask.array").from_array(X, (12, -1))
    found = bayes(batch_size=12).fit(stored).estimate_warps(stored)
    np.testing.assert_allclose(np.asarray(found), model.estimate_warps(X), atol=0.02)


def test_warps_never_fold_or_pass_the_bound(fit):
    warps = fit[0].estimate_warps(5 * np.random.default_rng(0).standard_normal((20, 120)))
    wild = WarpAligner(60).find_warps(peaks(np.outer([0.3, 3, -1], TIME - 60) + 60), peaks(TIME))
    assert min(np.diff(warps).min(), np.diff(wild).min()) > -1
    assert np.abs(warps).max() <= 14


def test_terms_that_rows_lack_vanish_and_large_shifts_are_found():
    X, warps = warped(bend=0, reach=18)
    found = bayes(WarpAligner(25)).fit(X).estimate_warps(X)
    assert error(found, warps) < 0.08
    assert np.median(np.ptp(found[:, INNER], axis=1)) < 0.1


def test_a_flat_stretch_has_wide_errors():
    X, warps = warped(signal=lambda time: peaks(time, (15, 30, 45), (1, -1, 1)))
    model = mk.ExpectationMaximization(aligner=ALIGNER).fit(X)
    stds = model.estimate_warp_stds(X)
    assert stds[:, 105].min() > 5 * np.median(stds[:, 30])
    assert np.mean(np.abs(model.estimate_warps(X) - warps)[:, 105] < 2.5 * stds[:, 105]) > 0.7


def test_peaks_that_differ_in_height_and_width_invent_no_warp():
    rng, time, places = (
        np.random.default_rng(0),
        np.arange(600.0),
        np.r_[60, 95, 170, 215, 300, 338, 410, 495, 540],
    )
    heights = rng.lognormal(0, 0.15, (12, 9))
    scaled = (time - places[:, None]) / rng.lognormal(np.log(4), 0.08, (12, 9, 1))
    X = rng.normal(np.einsum("ik,ikt->it", heights, np.exp(-(scaled**2) / 2)), 0.02)
    assert bayes(WarpAligner(20), fit_gain=True).fit(X).estimate_warps(X)[:, 60:540].std() < 0.1


def _gaps(X, rng):
    return np.where(rng.random(X.shape) < 0.15, np.nan, X)


def _sizes(X, rng):
    return X * rng.uniform(0.6, 1.4, (len(X), 1)) + rng.normal(size=(len(X), 1))


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (_gaps, {"missing": "ignore"}),
        (_sizes, {"fit_gain": True}),
        (lambda X, rng: X * rng.choice([1, 1, -1], (len(X), 1)), {"fit_phase": True}),
        (lambda X, rng: np.stack([X, rng.normal(-9 * X, 2)], axis=1), {}),
        (lambda X, rng: rng.poisson(300 * (X + 1.2)), {"noise_model": "poisson"}),
        (lambda X, rng: X + np.cumsum(rng.normal(0, 0.01, X.shape), 1), {"noise_model": "colored"}),
    ],
    ids=["gaps", "gains", "signs", "channels", "counts", "colour"],
)
def test_row_models_find_warps(change, options):
    X, warps = warped(16)
    X = change(X, np.random.default_rng(1))
    assert error(bayes(**options).fit(X).estimate_warps(X), warps) < 0.2


def test_rows_without_noise_and_very_few_rows_stay_in_range():
    for X, warps in (warped(8, noise=0), warped(3)):
        model = mk.ExpectationMaximization(aligner=ALIGNER).fit(X)
        assert error(model.estimate_warps(X), warps) < 0.15
        assert np.abs(model.signal_).max() < 1.4


def test_templates_and_the_oracle_average_warped_rows():
    X, warps = warped(16)
    oracle = mk.OracleAverage(aligner=ALIGNER).fit(X, warps)
    template = mk.TemplateAlignment(aligner=ALIGNER).fit(X)
    assert np.std(oracle.signal_ - peaks(TIME)) < 0.02
    assert np.std((template.signal_ - peaks(TIME))[INNER]) < 0.03
    assert error(template.estimate_warps(X), warps) < 0.2


def test_a_mixture_sorts_warped_rows():
    other = lambda time: peaks(time, heights=(1, 0.6, 0.8, 1.2, 0.7))  # noqa: E731
    (first, warps), (second, _) = warped(10), warped(8, signal=other, seed=1)
    X, starts = np.vstack([first, second]), [first[0], second[0]]
    model = mk.AlignmentMixture(2, aligner=ALIGNER, init=starts, check_fit=False).fit(X)
    assert model.predict(X).tolist() == [0] * 10 + [1] * 8
    assert error(model.estimate_warps(first), warps) < 0.15


@pytest.mark.parametrize("kind", ["affine", "smooth"])
def test_frames_are_registered(kind):
    rng, grid = np.random.default_rng(0), np.indices((32, 40)).astype(float)
    scene = ndimage.gaussian_filter(rng.standard_normal((60, 60)), 2)
    shifts, matrices = rng.uniform(-2, 2, (8, 2, 1, 1)), rng.uniform(-0.04, 0.04, (8, 2, 2))
    lags = shifts + np.tensordot(matrices, grid - 18, 1)
    X = rng.normal([ndimage.map_coordinates(scene, grid - each + 10) for each in lags], 0.01)
    model = bayes(WarpAligner(5, kind, (32, 40), n_terms=4)).fit(X)
    truth = np.einsum("iab,ib...->i...a", np.linalg.inv(np.eye(2) - matrices), lags)
    errors = (model.estimate_warps(X) - truth)[:, 6:-6, 6:-6]
    assert np.std(errors - errors.mean(axis=0)) < 0.03
    assert np.std((model.transform(X) - model.signal_)[:, 6:-6, 6:-6]) < 0.012
    assert model.estimate_warp_stds(X).shape == truth.shape
    assert model.estimate_shifts(X).shape == (8, 2)


def test_aligners_that_only_shift_give_constant_signed_warps():
    X = [np.roll(peaks(TIME), each) for each in (0, -3, 5)]
    model = mk.ExpectationMaximization(init=peaks(TIME), noise_std=0.01).fit(X)
    np.testing.assert_array_equal(model.estimate_warps(X), np.outer([0, -3, 5], 1 + 0 * TIME))
    assert model.estimate_warp_stds(X).shape == (3, 120)


def test_nrmse_allows_for_a_common_warp():
    stretched = peaks(1.05 * TIME - 2)
    assert nrmse(peaks(TIME), stretched, ALIGNER) < 0.005
    assert nrmse(peaks(TIME), stretched, WindowAligner(14, subsample=True)) > 0.2
    assert nrmse(peaks(TIME), 1.1 * stretched, ALIGNER) == pytest.approx(0.1, abs=0.01)


def test_stretched_rows_are_not_called_counts_nor_counts_stretched():
    model = EmpiricalBayesAlignment(aligner=WindowAligner(14, subsample=True))
    with pytest.warns(ModelMismatchWarning, match="they stretch as well as move") as caught:
        model.fit(warped()[0])
    assert "counts" not in str(caught[0].message)
    counts = np.random.default_rng(0).poisson(200 * warped(60, 0, bend=0)[0] ** 2)
    with pytest.warns(ModelMismatchWarning) as caught:
        model.fit(counts)
    assert "stretch" not in str(caught[0].message)


def test_pure_noise_draws_the_warning():
    with pytest.warns(WeakSignalWarning):
        bayes(WarpAligner(4, "affine")).fit(np.random.default_rng(0).standard_normal((20, 32)))


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (bayes(WarpAligner(100)), None, "too little overlap.*at most 90"),
        (bayes(WarpAligner(3, shape=(10, 10))), None, "100 pixels, but the rows have 120"),
        (bayes(WarpAligner(1, shape=(4, 5, 6))), None, "volumes cannot warp"),
        (bayes(WarpAligner(3, "cubic")), None, "kind"),
        (mk.MomentConstrainedAlignment(aligner=ALIGNER), None, r"\. TemplateAlignment and Exp"),
        (mk.BispectrumInversion(aligner=ALIGNER), None, r"\. TemplateAlignment and Exp"),
        (mk.OracleAverage(aligner=ALIGNER), np.zeros((4, 7)), r"warps of shape \(4, 120\)"),
        (mk.OracleAverage(aligner=ALIGNER), np.outer([1] * 4, -2 * TIME), "folds"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(warped(4)[0], y)


def test_simulated_rows_show_the_signal_at_their_warps():
    X, warps = make_warped_observations(peaks(TIME), 10, 0, max_shift=6, random_state=0)
    shown = [
        ndimage.map_coordinates(row, [TIME + each]) for row, each in zip(X, warps, strict=True)
    ]
    assert np.abs(shown - peaks(TIME))[:, INNER].max() < 0.005
    assert np.abs(warps).max() == pytest.approx(6)
    assert np.abs(warps.mean(axis=0)).max() < 1e-9
