"""``noise_model="spikes"``: stray and clipped samples, alone and in tuples."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization, WindowAligner
from mrakit.io import load_model, save_model

PEAK = np.exp(-((np.arange(96) - 40) ** 2) / 18)


@pytest.fixture
def spectra(rolled):
    def draw(seed, noise_std=0.03):
        rng = np.random.default_rng(seed)
        shifts, is_spike = rng.integers(-6, 7, 120), np.zeros((120, 96), bool)
        is_spike[rng.choice(120, 30, replace=False), rng.integers(0, 96, 30)] = True
        heights = rng.uniform(3, 15, (120, 1)) * rng.choice([-1, 1], (120, 1))
        return rng.normal(rolled(PEAK, shifts) + heights * is_spike, noise_std), shifts, is_spike

    return draw


@pytest.mark.parametrize(
    "model",
    [
        EmpiricalBayesAlignment(noise_model="spikes"),
        EmpiricalBayesAlignment(noise_model="spikes", aligner=WindowAligner(8), fit_gain=True),
        ExpectationMaximization(noise_model=("spikes", "colored")),
    ],
    ids=["circular", "windows", "colored"],
)
def test_spikes_are_rejected_and_spoil_neither_shifts_nor_peak(model, spectra, share_right):
    X, shifts, is_spike = spectra(41)
    assert share_right(model.fit(X).estimate_shifts(X), shifts, 96) >= 0.97
    assert model.signal_.max() == pytest.approx(1, rel=0.03)
    assert model.noise_std_ == pytest.approx(0.03, rel=0.05)
    assert model.rejected_samples(X)[is_spike].all()


def test_the_band_covers_the_peak(spectra, coverage):
    model = EmpiricalBayesAlignment(noise_model="spikes")
    covered = [coverage(model.fit(spectra(seed)[0]), PEAK) for seed in range(42, 46)]
    assert 0.8 <= np.mean(covered) <= 0.98


def test_a_noisy_row_is_not_taken_for_spikes_and_the_model_is_saved(spectra, tmp_path):
    levels = np.geomspace(0.01, 0.1, 120)
    X, _, is_spike = spectra(46, levels[:, None])
    save_model(
        ExpectationMaximization(noise_model=("per_row", "spikes")).fit(X), tmp_path / "m.npz"
    )
    model = load_model(tmp_path / "m.npz")
    assert model.noise_model == ("per_row", "spikes")
    assert np.sum(model.rejected_samples(X) != is_spike) <= 2
    assert np.std(np.log(model.estimate_noise_stds(X) / levels)) < 0.1


def test_a_signal_that_is_itself_a_spike_is_kept(rolled, share_right):
    rng = np.random.default_rng(47)
    shifts = rng.integers(0, 48, 100)
    X = rng.normal(rolled(np.eye(48)[0], shifts), 0.03)
    model = EmpiricalBayesAlignment(noise_model="spikes").fit(X)
    assert share_right(model.estimate_shifts(X), shifts, 48) == 1
    assert model.signal_.max() == pytest.approx(1, rel=0.03)


def test_clipped_samples_do_not_flatten_the_peak(rolled):
    rng = np.random.default_rng(48)
    gains = rng.uniform(0.5, 1.5, (150, 1))
    X = np.minimum(rng.normal(gains * rolled(PEAK, rng.integers(-6, 7, 150)), 0.02), 0.9)
    model = EmpiricalBayesAlignment(noise_model="spikes", fit_gain=True).fit(X)
    assert model.signal_.max() == pytest.approx(gains.mean(), rel=0.03)
    assert model.rejected_samples(X)[X == 0.9].mean() > 0.9


def test_the_order_in_a_tuple_does_not_matter(spectra):
    X, both = spectra(49)[0][:40], ("spikes", "per_row")
    first, second = (
        ExpectationMaximization(noise_model=each).fit(X) for each in (both, both[::-1])
    )
    assert_array_equal(first.signal_, second.signal_)


@pytest.mark.parametrize("value", ["spike", ("spikes", "pink"), ("spikes", 1)])
def test_an_unknown_noise_model_is_named(value):
    with pytest.raises(ValueError, match=r"noise_model.*'spikes'"):
        EmpiricalBayesAlignment(noise_model=value).fit(np.eye(8))


@pytest.mark.parametrize("size", [20, 100])
def test_large_spikes_do_not_send_the_noise_level_to_zero(size):
    rng = np.random.default_rng(0)
    times = np.arange(100) - rng.integers(-6, 7, (60, 1))
    X = np.exp(-((times - 50) ** 2) / 18) + rng.normal(0, 0.05, times.shape)
    is_spike = rng.random(X.shape) < 0.005
    X += size * is_spike * rng.uniform(0.5, 1.5, X.shape)
    model = EmpiricalBayesAlignment(noise_model="spikes").fit(X)
    assert model.noise_std_ == pytest.approx(0.05, rel=0.05)
    assert np.sum(model.rejected_samples(X) != is_spike) <= 2


def test_the_zeros_of_sparse_counts_are_not_clipped_samples():
    rng = np.random.default_rng(1)
    times = np.arange(100) - rng.integers(-6, 7, (60, 1))
    X = rng.poisson(0.02 + 4 * np.exp(-((times - 50) ** 2) / 8))
    model = EmpiricalBayesAlignment(noise_model="spikes", check_fit=False).fit(X)
    assert model.noise_std_ > 0.02**0.5  # That of the background alone.
    assert model.rejected_samples(X).mean() < 0.03
