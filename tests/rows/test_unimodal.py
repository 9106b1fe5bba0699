"""Shifts that gather about one value."""

import numpy as np
import pytest

from mrakit import (
    AlignmentMixture,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    RigidAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.io import load_model, save_model

pytestmark = pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")


def pulses(shifts, noise, seed=0, length=128):
    time = np.arange(length) - shifts[:, None] - length / 2
    clean = np.exp(-(time**2) / 18) - 0.6 * np.exp(-((time - 9) ** 2) / 18)
    return np.random.default_rng(seed).normal(clean, noise)


def fitted(X, aligner=None, **options):
    options = {"shift_prior": "unimodal", "fit_baseline": True, "check_fit": False} | options
    return EmpiricalBayesAlignment(aligner=aligner, **options).fit(X)


@pytest.mark.parametrize("seed", range(2))
def test_a_wide_range_does_as_well_as_a_tight_bound_and_keeps_the_middle(seed):
    shifts = np.random.default_rng(seed).normal(0, 2, 40).round()
    X = pulses(shifts, 0.9, seed + 10)
    tight = fitted(X, WindowAligner(5), shift_prior="uniform").estimate_shifts(X) - shifts
    wide = fitted(X, WindowAligner(42)).estimate_shifts(X) - shifts
    assert wide.std() < 1.1 * tight.std()
    assert abs(wide.mean()) < 1.5


@pytest.mark.parametrize("aligner", [None, WindowAligner(42), SubsampleAligner()])
def test_a_rare_far_row_is_found(aligner):
    shifts = np.append(-30, np.random.default_rng(0).normal(0, 1.5, 29).round())
    X = pulses(shifts, 0.3)
    assert abs(fitted(X, aligner).estimate_shifts(X, signed=True)[0] + 30) < 2.5


def test_evenly_spread_shifts_flatten_the_prior():
    X = pulses(np.random.default_rng(0).integers(-8, 9, 400), 0.2, length=64)
    X = np.array([np.roll(row, 16 * (index % 4)) for index, row in enumerate(X)])
    prior = ExpectationMaximization(shift_prior="unimodal").fit(X).shift_prior_
    assert prior.max() < 1.6 * prior.min()


def test_each_axis_of_an_image_has_its_own_width():
    rng = np.random.default_rng(0)
    image, shifts = rng.normal(size=(16, 16)), rng.normal(0, [0.4, 2.5], (80, 2)).round()
    X = rng.normal([np.roll(image, each, (0, 1)) for each in shifts.astype(int)], 1)
    model = fitted(X, ImageAligner((16, 16)))
    prior = model.shift_prior_.reshape(16, 16)
    assert np.ptp(model.estimate_shifts(X, signed=True) - shifts, axis=0).max() == 0
    assert prior.sum(axis=1).max() > 3 * prior.sum(axis=0).max()


def test_angles_that_gather_tell_apart_the_ends_of_a_symmetric_shape():
    rng, (down, right) = np.random.default_rng(0), np.mgrid[:12, :12] - 5.5
    angles = rng.normal(0, 10, 30)
    points = (right - 1j * down) * np.exp(-1j * np.radians(angles))[:, None, None]
    X = rng.normal(np.exp(-(points.real**2) / 12 - points.imag**2 / 2), 0.1)
    found = fitted(X, RigidAligner((12, 12))).estimate_shifts(X, signed=True)[:, 2]
    assert np.std(found - angles) < 5


def test_each_class_has_its_own_prior_which_is_saved(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(80) % 2
    X = pulses(rng.normal(0, 1 + 3 * labels), 0.05, length=64) * (1 - 2 * labels[:, None])
    model = AlignmentMixture(2, shift_prior="unimodal", random_state=0).fit(X)
    narrow, wide = model.shift_prior_[model.predict(X[:2])]
    assert narrow.shape == (64,)
    assert narrow.max() > 2 * wide.max()
    save_model(model, tmp_path / "a.model.npz")
    again = load_model(tmp_path / "a.model.npz")
    np.testing.assert_array_equal(again.shift_proba(X), model.shift_proba(X))
