import numpy as np
import pytest
from sklearn import config_context

from mrakit._engine import Batch, Frame
from mrakit.datasets import make_observations, make_signal
from mrakit.moments import bispectrum, estimate_noise_std, power_spectrum


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_the_moments_are_those_of_the_published_code(reference, backend):
    X = reference["X"]
    power = power_spectrum(X, reference["noise_std"])
    assert relative_error(power, reference["power_spectrum"]) < 1e-10
    assert relative_error(bispectrum(X), reference["bispectrum"]) < 1e-10


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 6, 12, 23, 24, 25, 128, 129, 150])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_bispectrum_is_the_mean_triple_product_at_every_length(backend, length, dtype):
    X = np.random.default_rng(length).exponential(size=(37, length)).astype(dtype)
    y = np.fft.fft(X.astype(float) - X.mean(dtype=float))
    j, k = np.ogrid[:length, :length]
    expected = np.mean(y[:, j] * y[:, k].conj() * y[:, k - j], axis=0)
    assert relative_error(bispectrum(X), expected) < 1e-12


def test_no_shift_or_baseline_changes_the_moments():
    X, shifts = make_observations(make_signal("step", 12), 50, random_state=0)
    moved = np.array([*map(np.roll, X, -shifts)]) + 1e7
    assert relative_error(bispectrum(moved), bispectrum(X)) < 1e-6
    assert relative_error(power_spectrum(moved, 1.0), power_spectrum(X, 1.0)) < 1e-6


def test_the_power_spectrum_has_the_noise_taken_off():
    signal = make_signal("saw", 16)
    X, _ = make_observations(signal, 20_000, noise_std=5.0, random_state=0)
    expected = np.abs(np.fft.fft(signal - signal.mean())) ** 2
    assert np.abs(power_spectrum(X) - expected).max() < 0.05 * 16 * 5.0**2


@pytest.mark.parametrize("noise_std", [0.1, 2.0])
def test_the_noise_is_found_under_a_broadband_signal_with_row_means_removed(noise_std):
    signal = np.random.default_rng(0).standard_normal(41)
    X, _ = make_observations(signal, 3000, noise_std, random_state=1)
    found = estimate_noise_std(X - X.mean(axis=1, keepdims=True))
    assert found == pytest.approx(noise_std, rel=0.01)


def test_a_bispectrum_too_large_for_memory_is_refused_with_its_size():
    with config_context(working_memory=100), pytest.raises(ValueError, match=r"about 640 MiB"):
        bispectrum(np.full((2, 4096), np.nan))


@pytest.mark.parametrize("length", [1, 2, 7, 40, 41, 128, 129, 300])
@pytest.mark.parametrize("n_samples", [1, 33, 500])
def test_the_kernels_of_both_back_ends_give_the_same_sums(length, n_samples):
    pytest.importorskip("numba")
    from mrakit._kernels.numba import bispectrum as numba_bispectrum
    from mrakit._kernels.numpy import bispectrum as numpy_bispectrum

    X = np.random.default_rng(length).exponential(size=(n_samples, length))
    batch = Batch.of(X, Frame(center=0.7, scale=3.0))
    pairs = numba_bispectrum.moment_sums(batch), numpy_bispectrum.moment_sums(batch)
    for found, expected in zip(*pairs, strict=True):
        assert relative_error(found, expected) < 1e-12
