"""An option that the rows do not need costs at most a tenth in error."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from mrakit import EmpiricalBayesAlignment
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

SMOOTH = 2 * gaussian_filter1d(np.random.default_rng(71).standard_normal(32), 1.2, mode="wrap")
SIGNALS = {"step": make_signal("step", 32), "smooth": SMOOTH}


@cache
def mean_error(name, **options):
    signal = SIGNALS[name]
    draws = (make_observations(signal, 300, 0.5, random_state=seed)[0] for seed in range(72, 75))
    model = EmpiricalBayesAlignment(**options)
    return np.mean([nrmse(signal, model.fit(X).signal_) for X in draws])


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize(
    "options",
    [
        {"fit_pattern": True},
        {"fit_phase": True},
        {"noise_model": "spikes"},
        {"shift_prior": "learn"},
        {"shift_prior": "unimodal"},
        {"shift_prior": "drift"},
    ],
    ids=["pattern", "phase", "spikes", "prior", "unimodal", "drift"],
)
def test_the_error_grows_by_a_tenth_at_most(signal, options):
    assert mean_error(signal, **options) <= 1.1 * mean_error(signal)


@pytest.mark.parametrize("seed", [4, 6, 62])
def test_a_pattern_that_comes_out_zero_leaves_the_prior_its_power_spectrum(seed):
    signal = make_signal("step", 64)
    X = make_observations(signal, 500, 1, random_state=seed)[0]
    model = EmpiricalBayesAlignment(fit_pattern=True).fit(X)
    assert not model.pattern_.any()
    assert nrmse(signal, model.signal_) < 500**-0.5 / np.mean(signal**2) ** 0.5  # The oracle's.
