"""``fit_phase``: the signs of real rows, and the phases of complex ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import (
    AlignmentMixture,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    WindowAligner,
)
from mrakit.io import load_model, read_observations, save_model

ONSET = np.maximum(np.arange(80) - 25, 0)
WAVELET = np.sin(np.pi * ONSET / 5) * ONSET / 6 * np.exp(1 - ONSET / 6)


@pytest.fixture
def traces(rolled):
    def draw(seed, flipped=0.5):
        rng = np.random.default_rng(seed)
        shifts, signs = rng.integers(-6, 7, 120), np.where(rng.random(120) < flipped, -1, 1)
        return rng.normal(signs[:, None] * rolled(WAVELET, shifts), 0.05), shifts, signs

    return draw


@pytest.fixture(scope="module")
def spectra():
    rng = np.random.default_rng(31)
    shifts, phases = rng.uniform(-3, 3, 48), rng.uniform(-np.pi, np.pi, 48)
    X = np.exp(1j * phases[:, None]) / (1 + 0.5j * (np.arange(96) - 45 - shifts[:, None]))
    return X + rng.normal(0, 0.02, (48, 96, 2)) @ [1, 1j], shifts, phases


@pytest.fixture(scope="module")
def fitted(spectra):
    aligner = WindowAligner(5, subsample=True)
    return EmpiricalBayesAlignment(aligner=aligner, fit_phase=True).fit(spectra[0])


@pytest.mark.parametrize(
    "model",
    [
        EmpiricalBayesAlignment(fit_phase=True),
        EmpiricalBayesAlignment(fit_phase=True, fit_gain=True, aligner=WindowAligner(8)),
        ExpectationMaximization(fit_phase=True, noise_model="per_row"),
        AlignmentMixture(1, fit_phase=True),
    ],
    ids=["circular", "windows", "per_row", "mixture"],
)
def test_shifts_and_signs_come_back(model, traces, share_right):
    X, shifts, signs = traces(32)
    assert share_right(model.fit(X).estimate_shifts(X), shifts, 80) >= 0.97
    agreement = np.mean(np.cos(model.estimate_phases(X)) == signs)
    assert max(agreement, 1 - agreement) >= 0.97


def test_most_rows_get_the_positive_sign_and_the_band_covers(traces, coverage):
    covered = []
    for seed in range(33, 37):
        X, _, signs = traces(seed, flipped=0.8)
        model = EmpiricalBayesAlignment(fit_phase=True).fit(X)
        assert_array_equal(np.cos(model.estimate_phases(X)), -signs)
        covered.append(coverage(model, WAVELET))
    assert 0.8 <= np.mean(covered) <= 0.98


def test_complex_rows_give_their_shifts_and_phases(spectra, fitted):
    X, shifts, phases = spectra
    assert np.std(fitted.estimate_shifts(X) - shifts) <= 0.1
    turns = np.exp(1j * (fitted.estimate_phases(X) - phases))
    assert np.abs(np.angle(turns / turns.mean())).max() < 0.1
    assert np.abs(fitted.signal_).max() == pytest.approx(1, abs=0.05)


def test_transform_undoes_the_shift_and_leaves_the_phase(spectra, fitted):
    X = spectra[0]
    expected = np.exp(1j * fitted.estimate_phases(X))[:, None] * fitted.signal_
    assert np.std((fitted.transform(X) - expected)[:, 8:-8]) < 1.1 * 0.02 * 2**0.5


def test_a_complex_model_is_saved_whole(spectra, fitted, tmp_path):
    save_model(fitted, tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    assert_array_equal(loaded.signal_, fitted.signal_)
    for method in ("estimate_shifts", "estimate_phases", "transform", "score"):
        assert_array_equal(getattr(loaded, method)(spectra[0]), getattr(fitted, method)(spectra[0]))


def test_complex_rows_on_disk_give_the_fit_of_the_array(spectra, fitted, tmp_path):
    np.save(tmp_path / "rows.npy", spectra[0].astype(np.complex64))
    rows = read_observations(tmp_path / "rows.npy")
    model = EmpiricalBayesAlignment(aligner=fitted.aligner, fit_phase=True, batch_size=20).fit(rows)
    assert_allclose(model.signal_, fitted.signal_, atol=1e-3)
    assert model.transform(rows).dtype == np.complex64


def test_complex_rows_without_the_option_are_refused_with_the_way_out(spectra):
    with pytest.raises(ValueError, match=r"Complex data not supported.*fit_phase=True"):
        EmpiricalBayesAlignment().fit(spectra[0])
