import numpy as np
import pytest

from mrakit import (
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    MomentConstrainedAlignment,
    OracleAverage,
    TemplateAlignment,
    WindowAligner,
)
from mrakit.metrics import nrmse

METHODS = [
    MomentConstrainedAlignment,
    TemplateAlignment,
    ExpectationMaximization,
    EmpiricalBayesAlignment,
]
TIME = np.arange(80)


def bump_on_a_slope(time):
    return np.exp(-((time - 40) ** 2) / 288) + time / 80


def pulse_near_an_end(time):
    return np.exp(-((time - 10) ** 2) / 18)


def observe(n_samples, noise_std, record=bump_on_a_slope):
    generator = np.random.default_rng(0)
    shifts = generator.integers(-8, 9, n_samples)
    X = record(TIME - shifts[:, None])
    return X + generator.normal(0, noise_std, X.shape), shifts


# The beats' baselines wander, which the plain model rightly reports.
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
@pytest.mark.parametrize("method", METHODS)
def test_heartbeats_fall_within_a_sample_of_their_annotations(real_data, method):
    beats = real_data("ecg_beats")
    X, annotated = beats["X"][::3], beats["shift"][::3]
    errors = method(aligner=WindowAligner(25)).fit(X).estimate_shifts(X) - annotated
    assert np.mean(np.abs(errors - np.median(errors)) <= 1) >= 0.99
    assert abs(np.median(errors)) <= 1


@pytest.mark.parametrize("method", METHODS)
def test_a_broad_bump_on_a_slope_is_not_pulled_to_zero_shift(method):
    X, shifts = observe(300, 0.1)
    model = method(aligner=WindowAligner(12)).fit(X)
    assert np.polyfit(shifts, model.estimate_shifts(X), 1)[0] == pytest.approx(1, abs=0.03)
    assert model.noise_std_ == pytest.approx(0.1, rel=0.03)


def test_circular_shifts_do_pull_that_bump_to_zero():
    X, shifts = observe(300, 0.1)
    found = CircularAligner(12).find_shifts(X, bump_on_a_slope(TIME))
    assert np.polyfit(shifts, found, 1)[0] < 0.5


@pytest.mark.parametrize("init", ["auto", "first"])
@pytest.mark.parametrize("record", [bump_on_a_slope, pulse_near_an_end])
@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_stays_centred_under_a_generous_bound(method, record, init):
    X, shifts = observe(200, 0.3, record)
    order = np.argsort(shifts)  # The first row is then as far off centre as any.
    model = method(aligner=WindowAligner(24), init=init).fit(X[order])
    assert abs(model.estimate_shifts(X).mean()) < 1.5
    assert abs(WindowAligner(24).find_shifts([model.signal_], record(TIME))[0] - shifts.mean()) < 2


def test_mca_stops_when_its_steps_go_in_a_cycle():
    for seed in range(3):
        generator = np.random.default_rng(seed)
        X = generator.normal(pulse_near_an_end(TIME - generator.integers(-8, 9, (500, 1))))
        assert MomentConstrainedAlignment(aligner=WindowAligner(24), max_iter=200).fit(X).converged_


@pytest.mark.parametrize("method", [OracleAverage, TemplateAlignment])
def test_each_sample_averages_only_the_rows_that_cover_it(method):
    X, shifts = observe(40, 0.003)
    covered = np.full((40, 96), np.nan)
    for row, shift, values in zip(covered, shifts, X, strict=True):
        row[8 - shift : 88 - shift] = values
    model = method(aligner=WindowAligner(8)).fit(X, shifts)
    assert model.signal_ == pytest.approx(np.nanmean(covered[:, 8:88], axis=0), abs=1e-12)
    model.aligner_.set_params(fill="nan")
    assert np.array_equal(model.transform(X), covered[:, 8:88], equal_nan=True)


def test_em_averages_only_the_rows_that_cover_a_sample_when_shifts_are_certain():
    X, shifts = observe(40, 0.003)
    em, oracle = (
        method(aligner=WindowAligner(8)).fit(X, shifts)
        for method in (ExpectationMaximization, OracleAverage)
    )
    assert em.signal_ == pytest.approx(oracle.signal_, abs=1e-5)
    assert np.array_equal(em.shift_proba(X).argmax(axis=1) - 8, shifts)


def test_em_stops_where_the_score_is_flat():
    X, _ = observe(100, 0.3)
    model = ExpectationMaximization(noise_std=0.3, aligner=WindowAligner(8), tol=1e-9).fit(X)
    best, signal = model.score(X), model.signal_
    for step in 0.01 * np.r_[np.eye(80), -np.eye(80)][[0, 3, 40, 79, 80, 83, 120, 159]]:
        model.signal_ = signal + step
        assert model.score(X) < best


@pytest.mark.parametrize("max_shift", [0, 1, 10, 30])
def test_clean_windows_of_any_record_get_their_exact_shifts(max_shift):
    record = np.random.default_rng(0).standard_normal(100).cumsum()
    shifts = np.arange(-max_shift, max_shift + 1)
    X = record[30 + np.arange(40) - shifts[:, None]]
    for gain, baseline in [(1, 0), (0.3, 50)]:
        found = WindowAligner(max_shift).find_shifts(gain * X + baseline, record[30:70])
        assert np.array_equal(found, shifts)


@pytest.mark.parametrize("width", [12, 30, 50])
def test_a_clean_pulse_of_another_width_is_not_pushed_out_of_the_overlap(width):
    shifts = np.arange(-3, 9)
    X = np.exp(-((TIME - 10 - shifts[:, None]) ** 2) / width)
    X += np.random.default_rng(0).normal(0, 0.001, X.shape)
    assert np.abs(WindowAligner(24).find_shifts(X, pulse_near_an_end(TIME)) - shifts).max() <= 1


def test_nothing_wraps_around():
    aligned = WindowAligner(2).align([[1, 2, 3, 4], [1, 2, 3, 4]], [2, -1])
    assert aligned.tolist() == [[3, 4, 4, 4], [1, 1, 2, 3]]


def test_nrmse_compares_only_the_overlap():
    truth, later = bump_on_a_slope(TIME), bump_on_a_slope(TIME - 5)
    assert nrmse(truth, later, WindowAligner(8)) == 0
    expected = 1e-3 / np.sqrt(np.mean(truth**2))
    assert nrmse(truth, later + 1e-3, WindowAligner(8)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("aligner", "message"),
    [
        (WindowAligner(4), "less than the length of a row"),
        (WindowAligner(None), "max_shift"),
        (WindowAligner(1, fill="zero"), "fill"),
    ],
)
def test_bad_parameters_are_named(aligner, message):
    with pytest.raises(ValueError, match=message):
        MomentConstrainedAlignment(aligner=aligner).fit(np.eye(4))
