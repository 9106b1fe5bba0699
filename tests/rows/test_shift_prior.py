"""A learnt distribution of shifts."""

import numpy as np

from mrakit import EmpiricalBayesAlignment
from mrakit.datasets import make_signal
from mrakit.metrics import nrmse

SIGNAL = make_signal("step", 32)


def test_it_does_not_raise_the_error_in_heavy_noise(rolled):
    errors = []
    for seed in (81, 82):
        rng = np.random.default_rng(seed)
        X = rng.normal(rolled(SIGNAL, rng.integers(0, 12, 1000)), 1)
        fits = (EmpiricalBayesAlignment(shift_prior=each).fit(X) for each in ("learn", "uniform"))
        errors.append([nrmse(SIGNAL, model.signal_) for model in fits])
    learnt, uniform = np.mean(errors, axis=0)
    assert learnt <= 1.1 * uniform
