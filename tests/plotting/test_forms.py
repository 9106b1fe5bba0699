"""Figures of channels, volumes and complex rows, and of what the row model sets aside."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import CircularAligner, ExpectationMaximization, ImageAligner, RigidAligner, plotting

SHIFTS = np.arange(30) % 5 - 2


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def rolled(signal, noise_std=0.01):
    rows = np.array([np.roll(signal, shift, -1) for shift in SHIFTS])
    return rows + noise_std * noise(*rows.shape, seed=1)


def test_channels_are_moved_together_and_drawn_one_below_another():
    truth = noise(3, 12) + np.c_[[0, 50, -7]]
    X = rolled(truth)
    model = ExpectationMaximization(init=np.roll(truth, 4, 1)).fit(X)
    for estimate, aligner in [(model, None), (model.signal_, CircularAligner())]:
        true, found = plotting.plot_estimate(estimate, truth, aligner=aligner).lines
        assert_allclose(found.get_ydata(), true.get_ydata(), atol=0.02)
    channels = np.append(found.get_ydata(), np.nan).reshape(3, 13)[:, :12]
    assert np.ptp(channels - truth, axis=1).max() < 0.02
    assert (np.diff(channels, axis=0) < 0).all()
    before, after = (ax.images[0].get_array() for ax in plotting.plot_alignment(model, X))
    assert_array_equal(before[:, 12:24], X[:, 1])
    assert np.ptp(after, axis=0).max() < 0.1


def test_a_volume_is_drawn_by_its_planes_and_rows_by_their_middle_one():
    truth = noise(3, 4, 5)
    X = rolled(truth)
    model = ExpectationMaximization(aligner=ImageAligner(truth.shape)).fit(X)
    for estimate in (model, np.roll(truth, (1, 2, 3), (0, 1, 2))):
        planes = plotting.plot_estimate(estimate, truth).images[0].get_array()
        assert_allclose(planes[5:, :5], truth[2], atol=0.02)
    tiles = plotting.plot_observations(X, image_shape=truth.shape).images[0].get_array()
    assert_array_equal(tiles[:4, :5], X[0, 1])


def test_shifts_of_volumes_get_an_outline_for_each_axis():
    outlines = plotting.plot_shifts([[0, 0, 0], [0, 1, 2]]).patches
    assert [each.get_data().values.tolist() for each in outlines] == [[1], [0.5] * 2, [0.5, 0, 0.5]]


def test_rotations_are_told_from_volumes_by_their_aligner():
    ax = plotting.plot_shifts([[0, 1, 355], [2, 0, 95]], aligner=RigidAligner((8, 8)))
    fractions, edges, _ = ax.patches[0].get_data()
    assert edges[:-1][fractions == 0.5].tolist() == [-10, 90]


def test_a_complex_estimate_is_turned_onto_the_truth_and_rows_show_their_magnitude():
    truth, phases = noise(12, 2) @ [1, 1j], np.linspace(1, 2, 30)
    X = rolled(truth) * np.exp(1j * phases)[:, None]
    model = ExpectationMaximization(fit_phase=True).fit(X)
    real, imaginary = (line.get_ydata() for line in plotting.plot_estimate(model, truth).lines[2:])
    assert_allclose(real + 1j * imaginary, truth, atol=0.02)
    assert_allclose(plotting.plot_alignment(model, X)[0].images[0].get_array(), np.abs(X))
    (panel,) = plotting.plot_row_model(model, X)
    assert np.ptp(panel.lines[0].get_ydata() - phases) < 0.05


def test_signs_and_rejected_samples_are_marked_in_their_rows():
    truth, signs = noise(24), np.where(np.arange(30) % 3, -1, 1)
    X = rolled(truth) * signs[:, None]
    X[4, 7] += 30
    model = ExpectationMaximization(fit_phase=True, noise_model="spikes").fit(X)
    flips, rejected = plotting.plot_row_model(model, X, max_rows=15)
    assert_allclose(flips.lines[0].get_xydata(), np.c_[np.arange(30), -signs][::2])
    assert rejected.lines[0].get_xydata().tolist() == [[7, 4]]
    assert_allclose(plotting.plot_estimate(model, truth).lines[1].get_ydata(), truth, atol=0.02)


def test_the_pattern_of_images_is_a_picture():
    shifts = np.random.default_rng(0).integers(0, 8, (30, 2))
    X = np.array([np.roll(noise(6, 8), shift, (0, 1)) for shift in shifts])
    X += 0.3 * noise(6, 8, seed=2) + 0.01 * noise(30, 6, 8, seed=1)
    model = ExpectationMaximization(aligner=ImageAligner((6, 8)), fit_pattern=True).fit(X)
    (panel,) = plotting.plot_row_model(model, X)
    assert_array_equal(panel.images[0].get_array(), model.pattern_)
    with pytest.raises(ValueError, match="ax must be 1 axes, for the pattern"):
        plotting.plot_row_model(model, X, ax=[panel, panel])


def test_a_profile_is_drawn_as_the_noise_level_along_the_signal():
    X = rolled(5 * noise(16))
    X = X + np.linspace(0.05, 0.3, 16) * noise(*X.shape, seed=1)
    model = ExpectationMaximization(noise_model="profile").fit(X)
    (panel,) = plotting.plot_row_model(model, X)
    assert_array_equal(panel.lines[0].get_ydata(), np.sqrt(model.noise_profile_) * model.noise_std_)


def test_a_model_that_sets_nothing_aside_is_told_which_options_would():
    X = rolled(noise(8))
    with pytest.raises(ValueError, match="fit_pattern=True"):
        plotting.plot_row_model(ExpectationMaximization().fit(X), X)
