import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from mrakit import (
    AlignmentMixture,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
    plotting,
)
from mrakit.datasets import make_observations
from mrakit.theory import classify_critical_points, loss_landscape

pyplot = pytest.importorskip("matplotlib.pyplot")

SIGNAL = np.array([3.0, 1, 0, 0, -1, 0, 0])


def band_limits(band, x):
    vertices = band.get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_estimate_and_its_band_move_together_onto_the_truth():
    model = OracleAverage().fit([np.roll(SIGNAL, 2)], [0])
    model.signal_std_ = np.roll([1.0, 0, 0, 0, 0, 0, 0], 2)
    ax = plotting.plot_estimate(model, SIGNAL, coverage=0.95)
    assert_allclose(ax.lines[1].get_ydata(), SIGNAL, atol=1e-12)
    assert_allclose(band_limits(ax.collections[0], 0), [3 - 1.96, 3 + 1.96], atol=1e-3)
    assert legend_of(ax) == ["Truth", "Estimate", "95% band"]


def test_estimates_on_one_axes_share_the_truth_and_differ_in_colour():
    ax = pyplot.subplots()[1]
    for label in "ab":
        assert plotting.plot_estimate(SIGNAL + 1, SIGNAL, label=label, ax=ax) is ax
    assert legend_of(ax) == ["Truth", "a", "b"]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_each_class_of_a_mixture_is_moved_onto_the_truth_that_it_found():
    truths = np.random.default_rng(0).standard_normal((3, 12))
    X = np.vstack([make_observations(one, 40, 0.01, random_state=0)[0] for one in truths[1:]])
    model = AlignmentMixture(n_components=2, random_state=0).fit(X)
    ax = plotting.plot_estimate(model, truths)
    curves = np.array([line.get_ydata() for line in ax.lines])
    assert_array_equal(curves[:3], truths)
    assert_allclose(sorted(curves[3:].tolist()), sorted(truths[1:].tolist()), atol=0.01)
    assert len(ax.get_legend().get_texts()) == 3


def test_an_image_is_moved_onto_the_truth_along_both_axes():
    truth = np.random.default_rng(0).standard_normal((4, 6))
    X, _ = make_observations(truth, n_samples=20, noise_std=0, random_state=0)
    model = MomentConstrainedAlignment(aligner=ImageAligner((4, 6)), init="first").fit(X)
    for estimate in (model, np.roll(truth, (1, 4), axis=(0, 1))):
        assert_allclose(plotting.plot_estimate(estimate, truth).images[0].get_array(), truth, 1e-5)
    aligned = plotting.plot_alignment(model, X)[1].images[0].get_array()
    assert_array_equal(aligned[:4, :6], aligned[-4:, :6])


def test_rows_are_shown_before_and_after_on_one_scale():
    X, _ = make_observations(SIGNAL, n_samples=90, noise_std=0, random_state=0)
    X = pd.DataFrame(X, columns=list("abcdefg"))
    model = MomentConstrainedAlignment(init=SIGNAL).fit(X)
    before, after = (ax.images[0] for ax in plotting.plot_alignment(model, X, max_rows=30))
    assert_array_equal(before.get_array(), X[::3])
    assert_allclose(after.get_array(), np.tile(SIGNAL, (30, 1)))
    assert before.get_clim() == after.get_clim()


def test_a_spike_and_gaps_leave_the_colour_scale_alone():
    X = np.tile(SIGNAL, (100, 1))
    X[0, :2] = 1e9, np.nan
    assert plotting.plot_observations(X).images[0].get_clim() == (-1, 3)


def test_images_are_tiled_in_reading_order():
    images = np.arange(18.0).reshape(3, 2, 3)
    tiles = plotting.plot_observations(images.reshape(3, 6), image_shape=(2, 3)).images[0]
    assert_array_equal(tiles.get_array()[:2, 4:], images[1])
    assert_array_equal(tiles.get_array()[3:, :3], images[2])


@pytest.mark.parametrize("noise_std", [0, 2])
def test_convergence_shows_the_loss_above_its_lowest(noise_std):
    X, _ = make_observations(SIGNAL, n_samples=300, noise_std=noise_std, random_state=0)
    model = MomentConstrainedAlignment(noise_std=noise_std, init="first").fit(X)
    heights = plotting.plot_convergence(model).lines[0].get_ydata()
    assert_allclose(heights + min(model.loss_curve_), model.loss_curve_)


def test_convergence_takes_a_plain_curve():
    assert_array_equal(
        plotting.plot_convergence([np.inf, 5, 3]).lines[0].get_ydata(), [np.nan, 2, 0]
    )


def test_fractional_shifts_fall_in_the_bin_of_the_nearest_whole_one():
    histogram = plotting.plot_shifts([-0.4, 0.4, 3.6, 2.2], length=4).patches[0].get_data()
    assert_array_equal(histogram.edges, [-2.5, -1.5, -0.5, 0.5, 1.5])
    assert_array_equal(histogram.values, [0.25, 0, 0.75, 0])


def test_image_shifts_keep_their_axis_order():
    mesh = plotting.plot_shifts([[0, 0], [0, 2], [1, 2], [1, 2]]).collections[0]
    assert_array_equal(mesh.get_array(), [[0.25, 0, 0.25], [0, 0, 0.5]])


def sweep_table(**columns):
    shared = {"estimator": "a", "noise_std": [1, 1, 1, 2, 2, 2], "n_samples": 10, "error": ""}
    return pd.DataFrame(shared | {"nrmse": [1.0, 2, 9, 4, 5, 6]} | columns)


def test_sweep_shows_the_median_within_the_range_of_repeats():
    ax = plotting.plot_sweep(sweep_table(), coverage=1)
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 2], [2, 5]])
    assert band_limits(ax.collections[0], 1) == (1, 9)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_sweep_pools_nothing_but_repeats():
    tables = [sweep_table(param_init=[value] * 6) for value in (None, [1, 2])]
    table = pd.concat([*tables, sweep_table(estimator="b", n_samples=20)])
    assert legend_of(plotting.plot_sweep(table)) == [
        "a, n_samples=10, init=None",
        "a, n_samples=10, init=[1, 2]",
        "b, n_samples=20",
    ]


def test_sweep_counts_failures_and_keeps_a_noise_of_zero():
    table = sweep_table(noise_std=[0, 0, 0, 2, 2, 2], error=["", "", "Oops", "", "", ""])
    ax = plotting.plot_sweep(table)
    assert legend_of(ax) == ["a (1 of 6 failed)"]
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 1.5], [2, 5]])
    assert ax.get_xscale() == "linear"


def test_sweep_runs_along_whatever_varies():
    by_size = sweep_table(noise_std=1, n_samples=[10, 10, 10, 20, 20, 20])
    assert plotting.plot_sweep(by_size).get_xlabel() == "Number of rows"
    needed = pd.DataFrame({"noise_std": [1, 2], "target_error": 0.1, "n_samples": [5, np.nan]})
    assert plotting.plot_sweep(needed.assign(estimator="a")).get_ylabel() == "Number of rows"


def test_landscape_marks_every_shift_of_the_truth_as_a_minimum():
    pulse = np.eye(5)[0]
    points = classify_critical_points(pulse, 0.4, n_samples=10_000, random_state=0)
    ax = plotting.plot_loss_landscape(loss_landscape(pulse, 0, resolution=5, n_samples=2), points)
    marks = {marks.get_label(): np.asarray(marks.get_offsets()) for marks in ax.collections}
    assert [len(marks[kind]) for kind in ("minimum", "saddle", "maximum")] == [5, 10, 5]
    turns = -2 * np.pi * np.outer(range(5), [1, 2]) / 5
    assert_allclose(np.exp(1j * marks["minimum"]), np.exp(1j * turns), atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plotting.plot_estimate(SIGNAL, [1, 2]), "truth must have length 7"),
        (lambda: plotting.plot_estimate(SIGNAL, coverage=90), "coverage must be"),
        (lambda: plotting.plot_convergence(OracleAverage().fit([SIGNAL], [0])), "not iterate"),
        (lambda: plotting.plot_observations([SIGNAL], image_shape=(2, 3)), "not images"),
        (lambda: plotting.plot_shifts([]), "shifts must have shape"),
        (lambda: plotting.plot_sweep(sweep_table(), y="speed"), "no column 'speed'"),
    ],
)
def test_bad_input_is_named_before_a_figure_is_opened(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not pyplot.get_fignums()


def test_an_unfitted_model_is_refused():
    with pytest.raises(NotFittedError):
        plotting.plot_estimate(MomentConstrainedAlignment())


def test_each_stage_of_a_loss_falls_to_its_own_end():
    (line,) = plotting.plot_convergence([3, 2, 1, 9, 8.5]).lines
    assert line.get_ydata().tolist() == [2, 1, 0, 0.5, 0]
