import tracemalloc

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import binom, kstest
from sklearn import config_context

from mrakit import ImageAligner, SubsampleAligner, TemplateAlignment
from mrakit.datasets import load_pulsar, make_observations, make_signal
from mrakit.diagnostics import detect_signal, half_set_agreement
from mrakit.metrics import nrmse


def white(generator, shape=(100, 24)):
    return generator.standard_normal(shape)


def low_pass(generator):
    return gaussian_filter1d(white(generator), 1.5, mode="wrap")


def autoregressive(generator):
    return lfilter([1], [1, -0.9], white(generator, (100, 90)))[:, -25:]


def few_rows(generator):
    return white(generator, (6, 32))


def uneven_rows(generator):
    return white(generator) * np.exp(white(generator, (100, 1))) + 9 * white(generator, (100, 1))


def with_gaps(generator):
    return np.where(generator.random((100, 24)) < 0.2, np.nan, white(generator))


def pvalues_of(noise, count):
    generator = np.random.default_rng(0)
    draws = (noise(generator) for _ in range(count))
    return np.array(
        [detect_signal(X, missing="ignore", random_state=generator).pvalue for X in draws]
    )


@pytest.mark.parametrize("noise", [low_pass, autoregressive, few_rows, uneven_rows, with_gaps])
def test_false_alarms_are_no_commoner_than_the_pvalue_says(noise):
    pvalues = pvalues_of(noise, 200)
    for level in (0.01, 0.05, 0.25):
        assert np.sum(pvalues <= level) <= binom.isf(0.002, len(pvalues), level)


def test_the_pvalue_of_white_noise_is_uniform():
    assert kstest(pvalues_of(white, 300), "uniform").pvalue > 0.002


def test_a_step_is_found_by_its_bispectrum():
    X, _ = make_observations(make_signal("step"), 2000, 1.0, random_state=0)
    found = detect_signal(X, random_state=0)
    assert found.detected
    assert found.pvalues["bispectrum"] < 1e-6
    assert "more than Gaussian noise" in found.message


def test_a_tone_has_no_bispectrum_and_is_found_by_its_steady_amplitude():
    X, _ = make_observations(np.cos(2 * np.pi * 5 * np.arange(41) / 41), 500, 2, random_state=0)
    found = detect_signal(X, random_state=0)
    assert found.pvalues["tone"] < 1e-6 < 0.01 < found.pvalues["bispectrum"]


def test_noise_with_the_power_spectrum_of_a_tone_is_not_a_signal():
    generator = np.random.default_rng(0)
    angles = 2 * np.pi * 5 * np.arange(41) / 41
    X = white(generator, (500, 2)) @ [np.cos(angles), np.sin(angles)] + white(generator, (500, 41))
    assert not detect_signal(X, random_state=0).detected


def test_a_faint_signal_that_hardly_moves_is_found_by_the_mean():
    X = 0.2 * make_signal("step") + white(np.random.default_rng(0), (500, 41))
    found = detect_signal(X, random_state=0)
    assert found.pvalues["mean"] < 1e-6 < 0.01 < found.pvalues["bispectrum"]


def test_a_few_loud_rows_do_not_hide_a_signal():
    generator = np.random.default_rng(0)
    X, _ = make_observations(generator.standard_normal(41), 1000, 1.0, random_state=0)
    X[::10] += 20 * white(generator, (100, 41))
    assert detect_signal(X, random_state=0).pvalue < 1e-6


def test_images_are_tested_on_their_own_grid():
    generator, aligner = np.random.default_rng(0), ImageAligner((6, 9))
    X, _ = make_observations(generator.exponential(size=(6, 9)), 400, 1.5, random_state=0)
    assert detect_signal(X, aligner=aligner, random_state=0).pvalues["bispectrum"] < 1e-6
    assert not detect_signal(white(generator, X.shape), aligner=aligner, random_state=0).detected


@pytest.mark.parametrize(
    ("name", "detected"), [("pulsar_bright", True), ("ecg_beats", True), ("pulsar_faint", False)]
)
def test_real_data_get_the_right_verdict(real_data, name, detected):
    assert detect_signal(real_data(name)["X"], random_state=0).detected is detected


def test_the_photons_hold_a_signal():
    assert detect_signal(load_pulsar().X, random_state=0).detected


def test_the_pvalue_ignores_units_baselines_batches_and_threads():
    generator = np.random.default_rng(1)
    X = white(generator, (300, 20))
    expected = detect_signal(X, random_state=0).pvalues
    moved = 1e-9 * (X + 100 * white(generator, (300, 1)))
    found = detect_signal(moved, random_state=0, batch_size=37, n_jobs=2).pvalues
    assert found == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("X", [np.ones((50, 8)), [[1.0, 5, 2, 0]], np.arange(9.0)[:, None]])
def test_rows_that_can_show_nothing_give_a_pvalue_of_one(X):
    found = detect_signal(X)
    assert found.pvalue == 1
    assert "Less noise in each row helps most" in found.message


def test_nan_is_an_error_unless_it_marks_gaps():
    with pytest.raises(ValueError, match="NaN"):
        detect_signal(with_gaps(np.random.default_rng(0)))
    with pytest.raises(ValueError, match=r"missing.*'drop'"):
        detect_signal(np.eye(4), missing="drop")


@pytest.fixture(scope="module")
def band_limited():
    """A signal with no frequency above 12 cycles in its 60 samples, and its rows."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(12))
    signal = 10 * np.fft.irfft(np.append(0, phases), 60)
    return signal, make_observations(signal, 1000, 1.0, random_state=0)[0]


def test_halves_agree_up_to_the_signals_highest_frequency(band_limited):
    signal, X = band_limited
    agreement = half_set_agreement(X, n_bands=5, random_state=0)
    assert agreement.correlation[:2].min() > 0.99
    assert np.abs(agreement.correlation[2:]).max() < 0.7
    assert agreement.resolution == pytest.approx(12 / 60)
    np.testing.assert_allclose(agreement.frequencies[:2], [3.5 / 60, 9.5 / 60])
    assert max(nrmse(signal, half, SubsampleAligner()) for half in agreement.signals) < 0.1


def test_the_correlation_is_that_of_the_two_band_passed_estimates(band_limited):
    agreement = half_set_agreement(band_limited[1], n_bands=5, random_state=0)
    for band, correlation in enumerate(agreement.correlation):
        passed = (np.arange(31) - 1) // 6 == band
        filtered = np.fft.irfft(np.fft.rfft(agreement.signals) * passed)
        assert correlation == pytest.approx(np.corrcoef(filtered)[0, 1])


def test_a_shared_template_cannot_make_halves_of_noise_agree():
    generator = np.random.default_rng(0)
    X, template = white(generator, (400, 96)), generator.standard_normal(96)
    estimator = TemplateAlignment(mode="fixed", init=template)
    biased = [estimator.fit(X[start::2]).signal_ for start in (0, 1)]
    assert np.corrcoef(biased)[0, 1] > 0.7
    assert half_set_agreement(X, estimator, n_bands=1, random_state=0).correlation[0] < 0.45


def test_halves_of_a_file_are_those_of_the_array(band_limited, tmp_path):
    h5py = pytest.importorskip("h5py")
    X = band_limited[1][:201]
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        from_file = half_set_agreement(file.create_dataset("X", data=X), random_state=0)
    expected = half_set_agreement(X, random_state=0)
    np.testing.assert_allclose(from_file.signals, expected.signals, atol=1e-6)


def test_one_row_cannot_be_halved():
    with pytest.raises(ValueError, match=r"at least 2 rows.*\(1, 5\)"):
        half_set_agreement(np.ones((1, 5)))


def test_many_batches_give_the_same_verdict_in_no_more_memory():
    X = np.random.default_rng(0).standard_normal((100, 4096))
    whole = detect_signal(X, random_state=0)
    with config_context(working_memory=3):  # Two rows to a batch.
        tracemalloc.start()
        parted = detect_signal(X, random_state=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert parted.pvalues == pytest.approx(whole.pvalues, abs=1e-3)
    assert peak < 4 * X.nbytes
