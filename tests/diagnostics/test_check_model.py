"""``check_model`` names each fault, and its suggestion cures it."""

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import StandardScaler

from mrakit import (
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    TemplateAlignment,
    WindowAligner,
)
from mrakit.diagnostics import check_model

CURES = {
    "edges": "aligner",
    "fractions": "aligner",
    "gains": "fit_gain",
    "signs": "fit_phase",
    "spikes": "noise_model",
    "uneven noise": "noise_model",
    "colored noise": "noise_model",
    "classes": "n_components",
}


def findings(check):
    return {each.name: each for each in check.findings}


@pytest.mark.parametrize("fault", CURES)
def test_a_fault_is_named_with_its_cure_and_the_suggestion_passes(fault, pulses, share_close):
    X, shifts = pulses(fault, seed=1)
    check = check_model(EmpiricalBayesAlignment(check_fit=False).fit(X), X)
    assert not check.ok
    finding = findings(check)[fault]
    assert CURES[fault] in finding.cure
    assert CURES[fault] in finding.message
    assert finding.message in check.message
    assert not hasattr(check.suggested, "signal_")
    cured = check.suggested.fit(X)
    assert check_model(cured, X).ok
    kept = np.arange(len(X)) % 3 > 0  # One class, since each has an offset of its own.
    assert share_close(cured.estimate_shifts(X)[kept], shifts[kept]) >= 0.95


@pytest.mark.filterwarnings("ignore:.*max_shift may be too small")
def test_levels_matter_in_windows(pulses):
    X, _ = pulses("levels", seed=2)
    check = check_model(
        EmpiricalBayesAlignment(aligner=WindowAligner(7), check_fit=False).fit(X), X
    )
    assert findings(check)["levels"].cure == {"fit_baseline": True}


def test_a_bound_that_is_too_tight_is_widened(pulses, share_close):
    X, shifts = pulses(seed=3)
    with pytest.warns(UserWarning, match="max_shift may be too small"):
        model = ExpectationMaximization(aligner=CircularAligner(2)).fit(X)
    check = check_model(model, X)
    assert "bound" in findings(check)
    assert share_close(check.suggested.fit(X).estimate_shifts(X), shifts) == 1


def test_a_noise_level_that_is_given_too_low_is_found(pulses):
    X, _ = pulses(seed=4)
    check = check_model(ExpectationMaximization(noise_std=0.03).fit(X), X)
    assert findings(check)["noise level"].cure == {"noise_std": "auto"}
    assert check.suggested.fit(X).noise_std_ == pytest.approx(0.08, rel=0.05)


@pytest.mark.parametrize(
    "method", [EmpiricalBayesAlignment, ExpectationMaximization, TemplateAlignment]
)
def test_rows_that_obey_the_model_pass(method, pulses):
    X, _ = pulses(seed=5)
    check = check_model(method().fit(X), X)
    assert (check.ok, check.findings, check.suggested) == (True, (), None)


def test_the_suggestion_keeps_the_users_settings_and_rows_may_be_on_disk(pulses, tmp_path):
    X, _ = pulses("signs", seed=6)
    np.save(tmp_path / "rows.npy", X)
    model = ExpectationMaximization(tol=1e-4).fit(X)
    check = check_model(model, np.load(tmp_path / "rows.npy", mmap_mode="r"))
    assert check.message == check_model(model, X).message
    assert repr(check.suggested) == "ExpectationMaximization(fit_phase=True, tol=0.0001)"
    assert not model.fit_phase


def test_what_cannot_be_checked_is_refused(pulses):
    X, _ = pulses()
    with pytest.raises(NotFittedError):
        check_model(EmpiricalBayesAlignment(), X)
    with pytest.raises(ValueError, match="one of mrakit's estimators"):
        check_model(StandardScaler().fit(X), X)
    with pytest.raises(ValueError, match="64 features"):
        check_model(TemplateAlignment().fit(X), X[:, 1:])


@pytest.mark.parametrize("seed", [1, 3])
def test_a_fitted_pattern_does_not_push_the_shifts_apart(seed, pulses):
    X, shifts = pulses("pattern", seed=seed)
    model = EmpiricalBayesAlignment(fit_pattern=True).fit(X)
    assert np.ptp((model.estimate_shifts(X) - shifts) % 64) == 0
    assert check_model(model, X).ok
