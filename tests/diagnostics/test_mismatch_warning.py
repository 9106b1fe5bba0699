"""The warning of a fit whose rows contradict it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrakit import AlignmentMixture, EmpiricalBayesAlignment, ExpectationMaximization, WindowAligner
from mrakit.datasets import make_observations
from mrakit.exceptions import ModelMismatchWarning


def mismatches(model, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X)
    return [each for each in caught if each.category is ModelMismatchWarning]


@pytest.mark.parametrize(
    "fault",
    ["edges", "fractions", "gains", "signs", "pattern", "spikes", "colored noise", "classes"],
)
def test_the_default_estimator_warns_once_of_each_fault(fault, pulses):
    assert len(mismatches(EmpiricalBayesAlignment(), pulses(fault, seed=11)[0])) == 1


def test_levels_warn_only_in_windows_that_do_not_fit_them(pulses):
    X, _ = pulses("levels", seed=12)
    assert mismatches(EmpiricalBayesAlignment(aligner=WindowAligner(7)), X)
    assert not mismatches(EmpiricalBayesAlignment(aligner=WindowAligner(7), fit_baseline=True), X)
    assert not mismatches(EmpiricalBayesAlignment(), X)


@pytest.mark.parametrize("method", [EmpiricalBayesAlignment, AlignmentMixture])
def test_it_points_at_the_caller_and_can_be_turned_off_with_no_other_change(method, pulses):
    X, _ = pulses("signs", seed=13)
    checked, unchecked = method(random_state=0), method(random_state=0, check_fit=False)
    (warning,) = mismatches(checked, X)
    assert warning.filename == __file__
    assert all(word in str(warning.message) for word in ("check_model", "check_fit=False"))
    assert not mismatches(unchecked, X)
    assert_array_equal(checked.signal_, unchecked.signal_)


def test_the_papers_estimators_do_not_check(pulses):
    assert not mismatches(ExpectationMaximization(), pulses("signs", seed=14)[0])


def test_at_most_one_in_fifty_sets_that_obey_the_model_warns():
    rng, n_warned = np.random.default_rng(15), 0
    for seed in range(50):
        signal, n_rows = rng.standard_normal(rng.integers(16, 65)), (20, 60, 300)[seed % 3]
        X, _ = make_observations(signal, n_rows, rng.uniform(0.05, 0.8), random_state=seed)
        n_warned += len(mismatches(EmpiricalBayesAlignment(), X))
    assert n_warned <= 1


def test_a_slight_misfit_does_not_warn_however_many_rows_show_it(pulses):
    X, _ = pulses(seed=16, n_rows=20_000)
    gains = np.random.default_rng(17).normal(1, 0.02, (len(X), 1))
    assert not mismatches(EmpiricalBayesAlignment(), gains * X)


def test_a_pattern_that_pins_every_row_warns_and_rows_that_never_moved_do_not():
    rng = np.random.default_rng(16)
    signal, artefact = rng.standard_normal(64), np.eye(64)[9] * 40
    X, _ = make_observations(signal, 100, 1.0, random_state=rng)
    (warning,) = mismatches(EmpiricalBayesAlignment(), X + artefact)
    assert "fixed pattern" in str(warning.message)
    assert not mismatches(EmpiricalBayesAlignment(), rng.normal(signal + artefact, 1, X.shape))
