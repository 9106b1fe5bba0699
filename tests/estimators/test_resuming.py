"""A likelihood fit can start from an earlier one of the same rows, under any other options."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    SubsampleAligner,
    WindowAligner,
)
from mrakit._solvers.initialize import resumed

pytestmark = pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")

TIME = np.arange(48) - 24
PULSE = 4 * np.exp(-(TIME**2) / 4) - 2 * np.exp(-((TIME - 6) ** 2) / 3)
CIRCLE, WINDOW = CircularAligner(4), WindowAligner(4)
ALL = {"fit_gain": True, "fit_pattern": True, "noise_model": ("colored", "per_row")}


def observe(n_channels):
    """Return rows with gains, a pattern and coloured noise, whose channels differ in units."""
    random = np.random.default_rng(0)
    shifts, signal = random.integers(-4, 5, 200), np.array([PULSE, -PULSE[::-1]])[:n_channels]
    X = random.uniform(0.8, 1.2, (200, 1, 1)) * [np.roll(signal, each, 1) for each in shifts]
    X += lfilter([0.2], [1, -0.6], random.standard_normal(X.shape)) + 0.3 * np.cos(TIME**2)
    return np.squeeze((X + 7) * np.array([[1], [100]])[:n_channels]), shifts


@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (ExpectationMaximization(), {"aligner": WINDOW, **ALL}),
        (ExpectationMaximization(aligner=WINDOW, **ALL), {"aligner": CIRCLE, **ALL}),
        (ExpectationMaximization(aligner=CIRCLE, **ALL), {"aligner": WINDOW, **ALL}),
        (ExpectationMaximization(aligner=WINDOW, **ALL), {}),
        (
            EmpiricalBayesAlignment(aligner=CIRCLE, shift_prior="learn", check_fit=False),
            {"aligner": WindowAligner(5, subsample=True), "shift_prior": "learn", **ALL},
        ),
        (
            AlignmentMixture(2, aligner=SubsampleAligner(oversampling=2), random_state=0, tol=1e-2),
            {"aligner": CIRCLE, "missing": "ignore", **ALL},
        ),
    ],
    ids=["plain-all", "window-circle", "circle-window", "all-plain", "finer", "mixture-one"],
)
def test_it_ends_at_the_truth_and_as_high_as_a_fresh_fit(earlier, later, n_channels):
    X, shifts = observe(n_channels)
    model = ExpectationMaximization(**later)._fit_roughly(X, 30, earlier.fit(X)._fitted_model())
    errors = (model.estimate_shifts(X) - shifts + 24) % 48
    assert np.mean(np.abs(errors - np.median(errors)) < 0.5) > 0.98
    assert model.score(X) > ExpectationMaximization(**later).fit(X).score(X) - 0.1
    assert "_earlier" not in vars(model)


@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("aligner", [CIRCLE, WINDOW], ids=repr)
def test_the_start_keeps_all_that_was_learnt(aligner, n_channels):
    X = observe(n_channels)[0]
    earlier = ExpectationMaximization(aligner=aligner, **ALL).fit(X)
    with earlier._open(X) as problem:
        states = resumed(problem, earlier._fitted_model()), problem.seeds()[0]
        start, fresh = (-problem.likelihood.expect(each).log_likelihood for each in states)
        start, fresh = earlier._restore_losses(problem, np.array([start, fresh]))
    assert start < earlier.loss_curve_[-1] + 0.5 < fresh - 10
