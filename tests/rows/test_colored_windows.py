"""Coloured noise in rows that do not wrap, which is modelled by an autoregression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization, WindowAligner
from mrakit._fourier import Fourier
from mrakit._likelihood.noise.autoregression import lagged_products, prediction_errors, yule_walker

LENGTH, POLE, NOISE_STD = 96, 0.9, 0.25
COVARIANCE = NOISE_STD**2 * toeplitz(POLE ** np.arange(LENGTH))


def response(shifts):
    times = np.arange(LENGTH) - 48 - np.reshape(shifts, (-1, 1))
    return np.exp(-(times**2) / 8) - 0.6 * np.exp(-((times - 8) ** 2) / 18)


def red_noise(rng, n_rows):
    steps = rng.normal(0, NOISE_STD * (1 - POLE**2) ** 0.5, (n_rows, LENGTH + 100))
    return lfilter([1], [1, -POLE], steps)[:, 100:]


def trials(seed, levels=1.0):
    rng = np.random.default_rng(seed)
    shifts = rng.integers(-5, 6, 150)
    return response(shifts) + levels * red_noise(rng, 150), shifts


def dense_log_densities(X):
    noise = multivariate_normal(cov=COVARIANCE)
    return np.transpose([noise.logpdf(X - copy) for copy in response(np.arange(-7, 8))])


@pytest.fixture(scope="module")
def fitted():
    return EmpiricalBayesAlignment(aligner=WindowAligner(7), noise_model="colored").fit(
        trials(51)[0]
    )


def test_the_filter_gives_the_dense_normal_density_of_a_row_given_its_start():
    fourier, rows = Fourier((LENGTH,)), red_noise(np.random.default_rng(52), 20)
    products = lagged_products(fourier, rows, 12)
    filters, order = yule_walker(products), products.shape[2] - 1
    # The process of these lagged products, with a hundredth of white noise: Yule and Walker's.
    correlations = np.r_[1.01, products[0, 0, 1:] / products[0, 0, 0]]
    taps = np.linalg.solve(toeplitz(correlations[:-1]), correlations[1:])
    while len(correlations) < LENGTH:
        correlations = np.r_[correlations, taps @ correlations[: -order - 1 : -1]]
    dense = toeplitz(correlations)
    expected = multivariate_normal(cov=dense).logpdf(rows)
    expected -= multivariate_normal(cov=dense[:order, :order]).logpdf(rows[:, :order])

    errors = prediction_errors(fourier, filters, rows, "gap")
    assert np.isnan(errors[:, :order]).all()
    terms = np.log(filters[0, 0, 0]) - (errors[:, order:] ** 2 + np.log(2 * np.pi)) / 2
    assert_allclose(terms.sum(axis=1), expected, rtol=1e-6)


def test_new_rows_are_aligned_as_well_as_by_the_true_signal_and_covariance(fitted, share_right):
    X, shifts = trials(53)
    best = share_right(dense_log_densities(X).argmax(axis=1), shifts, LENGTH)
    assert share_right(fitted.estimate_shifts(X), shifts, LENGTH) >= best - 0.05


def test_the_noise_level_and_spectrum_are_those_of_the_process(fitted):
    delays = np.exp(-2j * np.pi * np.fft.rfftfreq(LENGTH))
    spectrum = (1 - POLE**2) / np.abs(1 - POLE * delays) ** 2
    assert fitted.noise_std_ == pytest.approx(NOISE_STD, rel=0.1)
    # The model's floor of white noise and the taper of lagged products raise the weakest bands.
    assert np.abs(np.log(fitted.noise_spectrum_ / spectrum)).max() < np.log(2)


def test_each_row_may_have_its_own_level_of_coloured_noise():
    levels = np.geomspace(0.3, 2, 150)
    X, _ = trials(58, levels[:, None])
    model = ExpectationMaximization(aligner=WindowAligner(7), noise_model=("colored", "per_row"))
    assert np.std(np.log(model.fit(X).estimate_noise_stds(X) / levels)) < 0.15


def test_long_windows_of_white_noise_do_not_collapse(share_right):
    rng, times = np.random.default_rng(59), np.arange(1024)
    shifts = rng.integers(-10, 11, 20)
    lines = (1 / (1 + ((times - shifts[:, None] - c) / 3) ** 2) for c in rng.uniform(0, 1024, 15))
    X = rng.normal(sum(lines), 0.02)
    model = ExpectationMaximization(aligner=WindowAligner(14), noise_model="colored").fit(X)
    assert share_right(model.estimate_shifts(X), shifts, 1024) == 1
    assert model.noise_std_ == pytest.approx(0.02, rel=0.1)
    assert_allclose(model.noise_spectrum_, 1, atol=0.25)
