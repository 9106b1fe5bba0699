"""Few dim rows: none may stay where it started by matching its own noise in the average."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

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
