"""Few dim rows: none may stay where it started by matching its own noise in the average."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import fourier_shift, gaussian_filter

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization, ImageAligner, TemplateAlignment


@pytest.fixture
def dim_rows(rolled):
    def draw(seed, n_rows, shape, noise_std):
        rng = np.random.default_rng(seed)
        signal = gaussian_filter(rng.standard_normal(shape), 3 / len(shape), mode="wrap")
        signal /= signal.std()
        shifts = rng.integers(-6, 7, (n_rows, len(shape)))
        return rng.normal(rolled(signal, shifts), noise_std), shifts, signal

    return draw


def matched_to(signal, X):
    axes = range(1, X.ndim)
    products = np.fft.ifftn(np.fft.fftn(X, axes=axes) * np.fft.fftn(signal).conj(), axes=axes)
    best = products.real.reshape(len(X), -1).argmax(axis=1)
    return np.column_stack(np.unravel_index(best, signal.shape))


@pytest.mark.parametrize(
    ("method", "n_rows", "shape", "noise_std"),
    [
        (EmpiricalBayesAlignment, 30, (512,), 1.3),
        (EmpiricalBayesAlignment, 40, (1024,), 2),
        (ExpectationMaximization, 40, (1024,), 2),
        (EmpiricalBayesAlignment, 60, (32, 32), 3),
        (TemplateAlignment, 60, (32, 32), 3),
    ],
)
def test_shifts_are_within_ten_points_of_matching_the_true_signal(
    method, n_rows, shape, noise_std, dim_rows, share_right
):
    shares = []
    for seed in (11, 12):
        X, shifts, signal = dim_rows(seed, n_rows, shape, noise_std)
        model = method(aligner=ImageAligner(shape) if len(shape) > 1 else None).fit(X)
        found = model.estimate_shifts(X).reshape(shifts.shape), matched_to(signal, X)
        shares.append([share_right(each, shifts, shape) for each in found])
    fitted, best = np.mean(shares, axis=0)
    assert fitted >= best - 0.1


def test_fit_transform_gives_the_good_shifts_and_the_band_covers(dim_rows, share_right, coverage):
    X, shifts, signal = dim_rows(13, 40, (1024,), 1.8)
    model = EmpiricalBayesAlignment()
    aligned, found = model.fit_transform(X), model.estimate_shifts(X)
    assert_allclose([np.roll(row, shift) for row, shift in zip(aligned, found, strict=True)], X)
    assert share_right(found, shifts[:, 0], 1024) >= 0.85
    assert 0.8 <= coverage(model, signal) <= 0.98


@pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")
def test_one_row_has_no_error_bar_unless_its_noise_is_given(dim_rows):
    X = dim_rows(14, 1, (64,), 0.1)[0]
    with pytest.warns(UserWarning, match="One row cannot tell its noise"):
        model = EmpiricalBayesAlignment().fit(X)
    assert np.isnan(model.signal_std_).all()
    stds = EmpiricalBayesAlignment(noise_std=0.1).fit(X).signal_std_
    assert 0.03 < np.median(stds) < 0.15


@pytest.fixture(scope="module")
def drifting_frames():
    """Return dim crops of a scene at fractional shifts, the shifts, and the unshifted crop."""
    rng = np.random.default_rng(14)
    scene = gaussian_filter(rng.standard_normal((56, 56)), 2, mode="wrap")
    spectrum, shifts = np.fft.fft2(scene / scene.std()), rng.uniform(-2, 2, (13, 2))
    shifts[0] = 0
    views = np.array(
        [np.fft.ifft2(fourier_shift(spectrum, each)).real[8:48, 8:48] for each in shifts]
    )
    return rng.normal(views[1:], 1.5), shifts[1:], views[0]


@pytest.mark.parametrize("options", [{}, {"fit_gain": True}, {"noise_model": "colored"}], ids=str)
def test_fractional_shifts_do_not_creep_to_where_the_noise_agrees(options, drifting_frames):
    X, shifts, scene = drifting_frames
    aligner = ImageAligner(scene.shape, 4, wrap=False, subsample=True)
    model = EmpiricalBayesAlignment(aligner=aligner, **options).fit(X)
    found = model.estimate_shifts(X), aligner.find_shifts(X, scene)
    ours, best = (np.std(each - shifts, axis=0).mean() for each in found)
    assert ours < 1.5 * best
    assert model.noise_std_ == pytest.approx(1.5, rel=0.02)


def test_a_faint_signal_that_moves_little_is_found_from_the_plain_mean(rolled, share_right):
    rng = np.random.default_rng(15)
    signal = gaussian_filter(rng.standard_normal(1024), 1, mode="wrap")
    shifts = rng.integers(-3, 4, 80)
    X = rng.normal(rolled(signal, shifts), np.linalg.norm(signal) / 5.5)
    assert share_right(EmpiricalBayesAlignment().fit(X).estimate_shifts(X), shifts, 1024) > 0.5
