import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mrakit import (
    CircularAligner,
    ImageAligner,
    MomentConstrainedAlignment,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import alignment_loss, make_nrmse_scorer, nrmse


def distances(rows, signal, shifts):
    return np.array([np.linalg.norm(rows - np.roll(signal, shift), axis=-1) for shift in shifts])


@given(st.integers(1, 20), st.integers(0, 100), st.sampled_from([1e-200, 1, 1e200]))
def test_nrmse_is_the_least_error_of_any_roll(length, seed, scale):
    truth, estimate = np.random.default_rng(seed).normal(1, 1, (2, length))
    for aligner, shifts in [(None, range(length)), (CircularAligner(1), [-1, 0, 1])]:
        expected = distances(truth, estimate, shifts).min() / np.linalg.norm(truth)
        assert nrmse(truth * scale, estimate * scale, aligner) == pytest.approx(expected)


@pytest.mark.parametrize("length", [7, 8])
@pytest.mark.parametrize("seed", range(5))
def test_nrmse_with_fractions_is_the_least_error_on_a_fine_grid(length, seed):
    truth, estimate = np.random.default_rng(seed).normal(1, 1, (2, length))
    turns = np.outer(np.linspace(0, length, 20_000), np.fft.fftfreq(length))
    moved = np.fft.ifft(np.fft.fft(estimate) * np.exp(2j * np.pi * turns)).real
    expected = np.linalg.norm(moved - truth, axis=1).min() / np.linalg.norm(truth)
    assert nrmse(truth, estimate, SubsampleAligner()) == pytest.approx(expected, abs=1e-6)


def test_nrmse_forgives_a_fraction_of_a_sample_only_if_the_aligner_does():
    truth, estimate = np.exp(-((np.arange(40) - np.c_[[18, 21.5]]) ** 2) / 10)
    assert nrmse(truth, estimate, SubsampleAligner()) < 1e-8
    assert nrmse(truth, estimate) > 0.1


def test_metrics_take_an_image_in_the_shape_of_the_aligner():
    image = np.random.default_rng(0).standard_normal((3, 5))
    moved, aligner = np.roll(image, (1, 3), axis=(0, 1)), ImageAligner((3, 5))
    assert nrmse(image, 1.1 * moved.ravel(), aligner) == pytest.approx(0.1)
    assert alignment_loss([moved.ravel()], image, aligner) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="signal_estimate"):
        nrmse(image, moved.T, aligner)


@pytest.mark.parametrize(
    ("aligner", "shifts"), [(None, range(9)), (CircularAligner(1), [-1, 0, 1])]
)
def test_alignment_loss_matches_brute_force(aligner, shifts):
    template, *X = np.random.default_rng(0).normal(5, 3, (30, 9))
    expected = np.mean(distances(X, template, shifts).min(axis=0) ** 2) / 2
    assert alignment_loss(X, template, aligner) == pytest.approx(expected)


def test_the_loss_of_windows_is_scaled_from_the_overlap_to_a_whole_row():
    record = np.random.default_rng(0).standard_normal(30)
    X = np.array([record[2:22], record[8:28]]) + 0.01
    assert alignment_loss(X, record[5:25], WindowAligner(3)) == pytest.approx(20 * 0.01**2 / 2)


def test_the_scorer_is_minus_the_error_of_the_fitted_signal_even_in_a_pipeline():
    signal = make_signal("step", length=11)
    X, _ = make_observations(signal, 50, noise_std=0.1, random_state=0)
    pipeline = make_pipeline(MomentConstrainedAlignment(), FunctionTransformer()).fit(X)
    scorer, error = make_nrmse_scorer(signal), nrmse(signal, pipeline[0].signal_)
    assert scorer(pipeline, X) == scorer(pipeline[0], X) == -error < 0
    with pytest.raises(ValueError, match="no fitted signal_"):
        scorer(MomentConstrainedAlignment(), X)


@pytest.mark.parametrize(
    ("truth", "estimate", "message"),
    [
        ([0, 0], [1, 2], "zero everywhere"),
        ([1, 2], [1, 2, 3], "signal_estimate"),
        ([1, 2], [1, np.nan], "signal_estimate"),
        (np.eye(2, 3), np.eye(3, 2), "signal_estimate"),
    ],
)
def test_signals_that_cannot_be_compared_are_named(truth, estimate, message):
    with pytest.raises(ValueError, match=message):
        nrmse(truth, estimate)
