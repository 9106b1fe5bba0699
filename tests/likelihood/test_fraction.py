import numpy as np
import pytest

from mrakit._problem import open_problem
from mrakit._solvers.fraction import best_fraction
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

TIME = np.arange(40)
SIGNALS = {
    "smooth": make_signal("smooth", 41),
    "with Nyquist": make_signal("smooth", 40) + 0.3 * (-1.0) ** TIME,
    "fast tone": np.cos(2 * np.pi * 7 * TIME / 40 + 1) + 0.2 * np.cos(2 * np.pi * TIME / 40),
}


@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
@pytest.mark.parametrize("delay", [0.0, 0.3, 0.5, 0.9])
def test_a_signal_between_samples_is_put_back_on_them(signal, delay):
    X, _ = make_observations(signal, 200, noise_std=0.01, random_state=0)
    with open_problem(X, 0.01) as problem:
        frame = problem.rows.frame
        delayed = problem.fourier.delay(frame.standardize(signal), delay)
        placed = best_fraction(problem.likelihood, delayed, problem.noise_variance)
    assert nrmse(signal, frame.restore(placed)) < 5e-4


def test_rows_that_tell_nothing_leave_a_known_fraction_alone():
    signal = make_signal("smooth", 41)
    X, _ = make_observations(signal, 200, noise_std=2.0, random_state=0)
    with open_problem(X, 2.0) as problem:
        start = problem.rows.frame.standardize(signal)
        placed = best_fraction(problem.likelihood, start, problem.noise_variance, 1e-6)
    assert placed == pytest.approx(start, abs=1e-4)
