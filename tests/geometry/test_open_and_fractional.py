"""Open edges, fractions, volumes and regions, against rows that are made without mrakit."""

import numpy as np
import pytest
from scipy import ndimage

from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
    SubsampleAligner,
    TemplateAlignment,
    WindowAligner,
)
from mrakit.metrics import nrmse

METHODS = [EmpiricalBayesAlignment, MomentConstrainedAlignment, TemplateAlignment, AlignmentMixture]
TIMES = np.arange(80)


def crops(shape, shifts, noise_std, *, wrap=False, seed=0):
    """Return noisy views of a smooth scene, and the view with no shift."""
    generator = np.random.default_rng(seed)
    scene = generator.standard_normal(np.add(shape, 0 if wrap else 17))
    spectrum = ndimage.fourier_gaussian(np.fft.fftn(scene), 2)
    spectrum /= np.fft.ifftn(spectrum).real.std()
    moved = [
        np.fft.ifftn(ndimage.fourier_shift(spectrum, s)).real for s in [0 * shifts[0], *shifts]
    ]
    clean, *views = np.array(moved)[(..., *map(slice, shape))]
    return generator.normal(views, noise_std), clean


def errors(found, shifts):
    return found - shifts - np.mean(found - shifts, axis=0)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("method", METHODS)
def test_an_edge_is_timed_nearly_as_well_as_the_cramer_rao_bound_allows(method):
    generator = np.random.default_rng(1)
    shifts = generator.uniform(-4, 4, 150)
    X = generator.normal(np.tanh((TIMES - 40 - shifts[:, None]) / 3), 0.02)
    bound = 0.02 / np.linalg.norm(np.cosh((TIMES - 40) / 3) ** -2 / 3)
    model = method(aligner=WindowAligner(6, subsample=True)).fit(X)
    assert rms(errors(model.estimate_shifts(X), shifts)) < 1.25 * bound
    assert model.transform(X).std(axis=0).max() < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_crops_of_a_scene_get_their_whole_shifts(method):
    shifts = np.random.default_rng(0).integers(-3, 4, (20, 2)) * [1, 0] + np.resize(
        [0, 1, 0, -1], (20, 2)
    )
    X, _ = crops((18, 24), shifts, 0.1)
    model = method(aligner=ImageAligner((18, 24), (4, 2), wrap=False)).fit(X)
    assert not errors(model.estimate_shifts(X), shifts).any()
    assert model.signal_.shape == (18, 24)
    assert model.noise_std_ == pytest.approx(0.1, rel=0.06)


@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("shape", [(24, 28), (10, 11, 12)])
def test_fractional_shifts_of_images_and_volumes_have_honest_errors(shape, wrap):
    shifts = np.random.default_rng(0).uniform(-1.5, 1.5, (24, len(shape)))
    X, _ = crops(shape, shifts, 0.1, wrap=wrap)
    model = ExpectationMaximization(aligner=ImageAligner(shape, 3, wrap, subsample=True)).fit(X)
    missed, stds = errors(model.estimate_shifts(X), shifts), model.estimate_shift_stds(X)
    assert rms(missed) < 0.03
    assert 0.75 < rms(missed / stds) < 1.35
    assert model.shift_proba(X).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("wrap", [False, True])
def test_known_fractional_shifts_give_the_image_back(wrap):
    shifts = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    X, clean = crops((20, 16), shifts, 0, wrap=wrap)
    aligner = ImageAligner((20, 16), 3, wrap, subsample=True)
    assert OracleAverage(aligner=aligner).fit(X, shifts).signal_ == pytest.approx(clean, abs=0.05)
    assert aligner.find_shifts(X, clean) == pytest.approx(shifts, abs=0.01)
    assert nrmse(clean, X[0], aligner) < 0.02


def test_an_open_image_is_filled_with_its_nearest_pixel():
    X = np.arange(2 * 2 * 4 * 5.0).reshape(2, 2, 4, 5)
    shifts = np.array([[1, -2], [0, 1]])
    expected = [
        ndimage.shift(x, [0, *-s], order=0, mode="nearest") for x, s in zip(X, shifts, strict=True)
    ]
    assert np.array_equal(ImageAligner((4, 5), 2, wrap=False).align(X, shifts), expected)


@pytest.mark.parametrize(
    "model", [*(method() for method in METHODS), ExpectationMaximization(fit_gain=True)], ids=repr
)
def test_only_the_region_decides_the_shifts_and_whole_rows_are_averaged(model):
    generator = np.random.default_rng(0)
    shifts, others = generator.uniform(-3, 3, (2, 120, 1))
    onset, steady = (np.exp(-((TIMES - at - shifts) ** 2) / 8) for at in (15, 35))
    X = generator.normal(onset + steady + 5 * np.exp(-((TIMES - 62 - others) ** 2) / 8), 0.03)
    model.set_params(aligner=WindowAligner(5, subsample=True, region=(6, 24))).fit(X)
    found = model.estimate_shifts(X)
    assert rms(errors(found, shifts[:, 0])) < 0.06
    assert abs(np.median(found)) < 0.6
    assert model.signal_[26:72] == pytest.approx(model.transform(X).mean(axis=0)[26:72], abs=0.02)
    if hasattr(model, "signal_std_"):
        expected = model.transform(X).std(axis=0) / 120**0.5
        assert model.signal_std_[26:72] == pytest.approx(expected[26:72], rel=0.25)


@pytest.mark.parametrize("noise_std", [0.005, 0.15])
@pytest.mark.parametrize(
    "aligner", [SubsampleAligner(8), WindowAligner(8, subsample=True)], ids=str
)
def test_nine_in_ten_shifts_lie_within_their_error_bars_whatever_the_gain(aligner, noise_std):
    generator = np.random.default_rng(2)
    shifts, gains = generator.uniform(-4, 4, 400), generator.uniform(0.4, 1.6, (400, 1))
    X = generator.normal(gains * np.exp(-((TIMES - 40 - shifts[:, None]) ** 2) / 18), noise_std)
    model = ExpectationMaximization(aligner=aligner, fit_gain=True).fit(X)
    inside = np.abs(errors(model.estimate_shifts(X), shifts)) < 1.645 * model.estimate_shift_stds(X)
    for half in (gains[:, 0] < 1, gains[:, 0] > 1):
        assert 0.83 < inside[half].mean() < 0.96


def test_the_error_of_a_whole_shift_is_the_spread_of_its_posterior_around_the_circle():
    X = np.random.default_rng(0).normal(np.exp(-((np.arange(12) - 6) ** 2) / 4), 0.4, (200, 12))
    model = ExpectationMaximization().fit(X)
    distances = (np.arange(12) - model.estimate_shifts(X)[:, None] + 6) % 12 - 6
    expected = np.sqrt(np.sum(model.shift_proba(X) * distances**2, axis=1))
    # A row whose own scatter departs from the model's by chance gets a bar of its own.
    assert np.isclose(model.estimate_shift_stds(X), expected, rtol=1e-6).mean() > 0.95


def test_a_plain_fit_of_windows_has_unit_gains_and_one_noise_level():
    X, _ = crops((40,), np.random.default_rng(0).integers(-3, 4, (30, 1)), 0.1)
    model = ExpectationMaximization(aligner=WindowAligner(4)).fit(X)
    assert model.estimate_gains(X) == pytest.approx(1)
    assert model.estimate_baselines(X) == pytest.approx(0)
    assert model.estimate_noise_stds(X) == pytest.approx(model.noise_std_)


def test_a_windows_ends_have_the_error_of_the_rows_that_show_them():
    shifts = np.resize([-2, 0, 0, 2], (200, 1))
    X, _ = crops((60,), shifts, 0.1)
    stds = EmpiricalBayesAlignment(aligner=WindowAligner(12)).fit(X).signal_std_
    assert stds[[0, -1]] / np.median(stds) == pytest.approx((4 / 3) ** 0.5, rel=0.05)


@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [CircularAligner, SubsampleAligner, WindowAligner])
def test_a_bound_that_is_too_small_is_named_and_one_that_is_just_right_is_not(kind, method):
    generator = np.random.default_rng(0)
    shifts = generator.integers(-6, 7, (100, 1))
    X = generator.normal(np.exp(-((TIMES - 40 - shifts) ** 2) / 18), 0.1)
    method(aligner=kind(6)).fit(X)
    with pytest.warns(UserWarning, match=r"of the rows sit at max_shift.*may be too small"):
        method(aligner=kind(3)).fit(X)


@pytest.mark.parametrize(
    ("aligner", "shape", "cause"),
    [
        (WindowAligner(2, region=(5, 21)), (20,), r"region must lie within a row of 20"),
        (WindowAligner(2, region=(-1, 9)), (20,), r"region must lie within"),
        (WindowAligner(2, region=(9, 5)), (20,), r"region must lie within"),
        (WindowAligner(2, region=5), (20,), r"region of WindowAligner must be None or a pair"),
        (WindowAligner(8, region=(0, 6)), (20,), r"too little overlap.*at most 3"),
        (ImageAligner((8, 8), 7, wrap=False), (8, 8), r"too little overlap.*\(6, 6\)"),
        (ImageAligner((8, 8), (1, 1, 1)), (8, 8), r"one for each of the 2 axes"),
        (ImageAligner((4, 6)), (6, 4), r"shape \(4, 6\).*have shape \(6, 4\)"),
    ],
    ids=str,
)
def test_an_aligner_that_does_not_suit_the_rows_is_refused_by_its_cause(aligner, shape, cause):
    with pytest.raises(ValueError, match=cause):
        TemplateAlignment(aligner=aligner).fit(np.ones((3, *shape)))


def test_the_trend_of_an_image_takes_its_ramps_and_leaves_its_edges_noise_at_the_edges():
    geometry = ImageAligner((40, 30), 2, wrap=False)._geometry((40, 30))
    y, x = np.indices((40, 30))
    plane = (2 * y - 3.0 * x).ravel()
    assert geometry.support.trend(plane) == pytest.approx(plane - plane.mean())
    noise = np.random.default_rng(0).standard_normal(1200)
    middle = geometry.support.trend(noise).reshape(40, 30)[8:-8, 8:-8]
    assert max(np.diff(middle, axis=axis).std() for axis in (0, 1)) < 0.03
