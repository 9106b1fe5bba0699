"""Rows in time order, whose shifts follow a random walk."""

import numpy as np
import pytest
from scipy.special import logsumexp

from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ImageAligner,
    RigidAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit._likelihood.shifts.chain import Chain, Walk
from mrakit._likelihood.shifts.student import entries_of
from mrakit.io import load_model, save_model

pytestmark = pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")


def fitted(X, aligner=None, **options):
    options = {"shift_prior": "drift", "check_fit": False} | options
    return EmpiricalBayesAlignment(aligner=aligner, **options).fit(X)


def error(found, shifts, period=np.inf):
    errors = np.asarray(found) - shifts
    errors -= errors[0]
    errors = errors if np.isinf(period) else (errors + period / 2) % period - period / 2
    return float(np.sqrt(np.mean((errors - np.median(errors, axis=0)) ** 2)))


def frames(spots, heights, shifts, noise, rng):
    y, x = np.indices((28, 28))[..., None]
    scenes = [(y - (spots + at)[:, 0]) ** 2 + (x - (spots + at)[:, 1]) ** 2 for at in shifts]
    return rng.normal(np.exp(-np.array(scenes) / 3) @ heights, noise)


def lattice():
    rng = np.random.default_rng(3)
    shifts = np.outer(np.arange(18), [-0.3, 0.6]) + rng.normal(0, 0.1, (18, 2))
    spots = 5.6 * (np.indices((11, 11)).reshape(2, -1).T - 3)
    return frames(spots, rng.normal(1, 0.1, len(spots)), shifts, 0.15, rng), shifts


def pulses(shifts, noise, seed=0):
    time = (np.arange(64) - shifts[:, None]) % 64 - 32
    clean = np.exp(-(time**2) / 8) - 0.6 * np.exp(-((time - 6) ** 2) / 8)
    return np.random.default_rng(seed).normal(clean, noise)


def test_the_recursion_sums_over_every_path():
    entries, rng = entries_of(np.arange(-2, 3)), np.random.default_rng(0)
    tables = rng.random((3, 5))
    chain = Chain(entries, Walk(np.array([[0.5, 0.0]]), 0.1), tables)
    steps = (1 + (np.arange(5) - np.arange(5)[:, None] - 0.5) ** 2 / (4 * 10 / 9)) ** -2.5
    steps = np.log(0.9 * steps / steps.sum(axis=1).max() + 0.1 / 5)
    paths = np.log(tables[0])[:, None, None] + steps[..., None] + steps + np.log(tables[2])
    given_others = chain._before[1] * chain._after[1]
    expected = np.exp(logsumexp(paths, axis=(0, 2)) - logsumexp(paths))
    np.testing.assert_allclose(given_others / given_others.sum(), expected)


@pytest.mark.parametrize("source", ["memory", "disk", "dask"])
def test_a_lattice_is_followed_from_cell_to_cell_across_batches(source, tmp_path):
    X, shifts = lattice()
    if source == "disk":
        np.save(tmp_path / "movie.npy", X)
        X = np.load(tmp_path / "movie.npy", mmap_mode="r")
    elif source == "dask":
        X = pytest.importorskip("dask.array").from_array(X, chunks=(5, 28, 28))
    model = fitted(X, ImageAligner((28, 28), 8, wrap=False, subsample=True), batch_size=4)
    assert error(model.estimate_shifts(X), shifts) < 0.1
    assert np.median(np.asarray(model.estimate_shift_stds(X))) < 0.1


def test_a_drift_that_slows_and_leaves_no_overlap_between_its_ends_is_followed():
    rng = np.random.default_rng(0)
    shifts = np.outer(1 - np.linspace(1, 0, 30) ** 2, [6, 30])
    X = frames(rng.uniform(-35, 32, (150, 2)), rng.uniform(0.5, 1, 150), shifts, 0.05, rng)
    model = fitted(X, ImageAligner((28, 28), (5, 17), wrap=False, subsample=True))
    assert error(model.estimate_shifts(X), shifts) < 0.1


def test_a_tone_in_a_window_is_followed_over_several_periods():
    shifts = np.linspace(-14, 14, 40)
    X = np.random.default_rng(0).normal(np.sin(np.arange(80) - shifts[:, None]), 0.2)
    assert error(fitted(X, WindowAligner(20, subsample=True)).estimate_shifts(X), shifts) < 0.1


def test_neighbours_place_rows_that_are_too_faint_alone():
    shifts = np.random.default_rng(0).normal(0.15, 0.3, 500).cumsum()
    X = pulses(shifts, 1.2)
    model = fitted(X)
    assert error(model.estimate_shifts(X), shifts, 64) < 1
    assert 0.3 < np.median(model.estimate_shift_stds(X)) < 1


def test_a_jump_and_a_lone_stray_row_are_found():
    shifts = np.random.default_rng(0).normal(0, 0.2, 60).cumsum() + 15 * (np.arange(60) > 40)
    shifts[12] = -20
    X = pulses(shifts, 0.15)
    assert error(fitted(X, SubsampleAligner()).estimate_shifts(X), shifts, 64) < 0.25


def test_shifts_in_no_order_lose_nothing():
    shifts = np.random.default_rng(0).integers(-10, 11, 100)
    X = pulses(shifts, 0.3)
    errors = [
        error(fitted(X, CircularAligner(12), shift_prior=each).estimate_shifts(X), shifts)
        for each in ("drift", "uniform")
    ]
    assert errors[0] < 1.1 * errors[1]


def test_a_symmetric_shape_that_turns_is_followed_past_half_a_circle():
    angles, (down, right) = np.arange(40) * 8.0, np.mgrid[:12, :12] - 5.5
    points = (right - 1j * down) * np.exp(-1j * np.radians(angles))[:, None, None]
    X = np.random.default_rng(0).normal(np.exp(-(points.real**2) / 12 - points.imag**2 / 2), 0.1)
    assert error(fitted(X, RigidAligner((12, 12))).estimate_shifts(X)[:, 2], angles, 360) < 5


@pytest.mark.filterwarnings("ignore:1 of 80 rows carry no weight")
def test_classes_channels_and_lost_rows_share_one_path_which_a_saved_model_finds_again(tmp_path):
    shifts, labels = np.linspace(-8, 8, 80).round(), np.arange(80) % 2
    X = np.stack([pulses(shifts, 0.1), pulses(shifts + 12 * labels, 0.1, seed=1)], axis=1)
    X[31] = np.nan
    model = AlignmentMixture(2, shift_prior="drift", missing="ignore", random_state=0).fit(X)
    assert error(model.estimate_shifts(X)[::2], shifts[::2], 64) < 0.3
    assert len(set(model.predict(X)[::2])) == 1
    save_model(model, tmp_path / "a.npz")
    np.testing.assert_array_equal(load_model(tmp_path / "a.npz").transform(X), model.transform(X))
