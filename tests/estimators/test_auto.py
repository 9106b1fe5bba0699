"""``AutoAlignment`` as an estimator: its report, its inputs and its saved form."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import mrakit
from mrakit import AutoAlignment
from mrakit.io import load_model, save_model

RNG = np.random.default_rng(41)
SHIFTS, SIGNS = RNG.integers(-4, 5, 90), RNG.choice([-1, 1], 90, p=[0.3, 0.7])
X = RNG.normal(SIGNS[:, None] * np.exp(-((np.arange(32) - 16 - SHIFTS[:, None]) ** 2) / 4), 0.05)


@pytest.fixture(scope="module")
def fitted():
    return AutoAlignment().fit(X)


def test_it_has_the_winners_attributes_and_methods(fitted):
    assert np.ptp((fitted.estimate_shifts(X) - SHIFTS) % 32) == 0
    assert_array_equal(np.cos(fitted.estimate_phases(X)), SIGNS)
    assert fitted.noise_std_ == pytest.approx(0.05, rel=0.05)
    assert "signal_std_" in dir(fitted)


def test_the_winner_prints_as_code_that_repeats_the_fit(fitted):
    pasted = eval(repr(fitted.best_estimator_), dict(vars(mrakit)))
    assert_array_equal(pasted.fit(X).signal_, fitted.signal_)


def test_the_report_tells_what_won_and_why(fitted):
    report = fitted.report_
    (winner,) = report[report["best"]].itertuples()
    assert winner.kept
    assert "fit_phase=True" in winner.settings
    assert winner.held_out_score > report["held_out_score"].iloc[0]
    assert report["reason"].str.len().min() > 0


def test_threads_do_not_change_the_search(fitted):
    model = AutoAlignment(n_jobs=2).fit(X)
    assert model.report_.equals(fitted.report_)
    assert_array_equal(model.signal_, fitted.signal_)


def test_rows_on_disk_give_the_same_fit(fitted, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    model = AutoAlignment().fit(np.load(tmp_path / "rows.npy", mmap_mode="r"))
    assert repr(model.best_estimator_) == repr(fitted.best_estimator_)
    assert_allclose(model.signal_, fitted.signal_, atol=1e-6)


def test_a_dask_array_gives_the_same_fit_and_a_lazy_transform(fitted):
    da = pytest.importorskip("dask.array")
    rows = da.from_array(X, chunks=(50, 32))
    model = AutoAlignment().fit(rows)
    assert repr(model.best_estimator_) == repr(fitted.best_estimator_)
    assert_allclose(model.transform(rows).compute(), fitted.transform(X), atol=1e-6)


def test_it_is_saved_and_pickled_with_its_report(fitted, tmp_path):
    save_model(fitted, tmp_path / "model.npz")
    for copy in load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fitted)):
        assert copy.report_.equals(fitted.report_)
        assert copy.message_ == fitted.message_
        assert_array_equal(copy.transform(X), fitted.transform(X))


def test_a_given_bound_is_kept():
    assert AutoAlignment(max_shift=9, fit_phase=True).fit(X).aligner_.max_shift == 9


def test_nan_is_a_gap_unless_it_is_refused():
    gappy = np.where(np.random.default_rng(42).random(X.shape) < 0.03, np.nan, X)
    errors = (AutoAlignment().fit(gappy).estimate_shifts(gappy) - SHIFTS) % 32
    assert np.mean(errors == np.median(errors)) >= 0.95
    with pytest.raises(ValueError, match="NaN"):
        AutoAlignment(missing="raise").fit(gappy)


def test_it_says_when_it_is_not_fitted():
    with pytest.raises(NotFittedError):
        AutoAlignment().estimate_shifts(X)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="n_axes=2"):
        AutoAlignment(n_axes=2).fit(X)
    with pytest.raises(ValueError, match="fit_phase=True"):
        AutoAlignment().fit(X * 1j)


def test_signed_shifts_go_the_shorter_way_round():
    fitted = AutoAlignment(max_shift=None).fit(X)
    rows = np.array([np.roll(fitted.signal_, shift) for shift in (-2, 0, 3)])
    assert_array_equal(fitted.estimate_shifts(rows), [30, 0, 3])
    assert_array_equal(fitted.estimate_shifts(rows, signed=True), [-2, 0, 3])


@pytest.mark.parametrize("verbose", [False, True])
def test_progress_is_shown_only_if_asked_for_and_not_among_results(verbose, capsys):
    AutoAlignment(verbose=verbose).fit(np.abs(X[:10]))
    out, err = capsys.readouterr()
    assert (out, bool(err), "trials" in err) == ("", verbose, verbose)


@pytest.mark.parametrize(
    "rows",
    [X * 1e6, X * 1e-6, X[:, ::-1], np.random.default_rng(43).permutation(X)],
    ids=["larger", "smaller", "reversed", "shuffled"],
)
def test_units_and_the_order_of_samples_or_rows_do_not_change_the_choice(fitted, rows):
    model = AutoAlignment().fit(rows)
    assert repr(model.best_estimator_) == repr(fitted.best_estimator_)
    assert model.verdict_.level == fitted.verdict_.level


def test_classes_that_drift_within_a_bound_are_told_apart():
    from mrakit import AlignmentMixture, WindowAligner

    labels, times = np.arange(24) % 2, np.arange(40) - 20 - np.linspace(-3, 3, 24)[:, None]
    X = np.exp(-(times**2) / 4) + labels[:, None] * np.exp(-((times - 8) ** 2) / 4)
    X = np.random.default_rng(0).normal(X, 0.05)
    model = AlignmentMixture(2, aligner=WindowAligner(6), shift_prior="drift", random_state=0)
    assert np.ptp(model.fit(X).predict(X) ^ labels) == 0
