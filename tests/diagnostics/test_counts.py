"""Detection in noise that is not normal, and in very few rows."""

import numpy as np
import pytest

from mrakit import EmpiricalBayesAlignment
from mrakit.diagnostics import detect_signal
from mrakit.exceptions import WeakSignalWarning

NOISES = {
    "sparse counts": lambda rng, shape: rng.poisson(0.1, shape),
    "counts": lambda rng, shape: rng.poisson(5, shape),
    "exponential": lambda rng, shape: rng.exponential(1, shape),
    "uniform": lambda rng, shape: rng.random(shape),
    "heavy": lambda rng, shape: rng.standard_t(3, shape),
}


def peaks(rng, n_rows, length):
    times = (np.arange(length) - rng.integers(0, length, (n_rows, 1))) % length
    return np.exp(-((times - length / 2) ** 2) / 8)


@pytest.mark.parametrize("noise", NOISES)
def test_a_signal_is_found_in_at_most_one_set_of_noise_in_twenty(noise):
    rng = np.random.default_rng(21)
    sets = (NOISES[noise](rng, shape) for shape in [(20, 32), (80, 48)] * 20)
    assert sum(detect_signal(X, random_state=0).detected for X in sets) <= 2


def test_a_fit_of_counts_at_a_constant_rate_warns():
    X = np.random.default_rng(22).poisson(1.2, (80, 32))
    with pytest.warns(WeakSignalWarning):
        EmpiricalBayesAlignment(check_fit=False).fit(X)


@pytest.mark.parametrize(("background", "height"), [(0.1, 1.5), (5, 8)])
def test_a_peak_in_counts_is_found(background, height):
    rng = np.random.default_rng(23)
    X = rng.poisson(background + height * peaks(rng, 100, 48))
    assert detect_signal(X, random_state=0).detected


@pytest.mark.parametrize("seed", range(24, 29))
def test_four_clean_rows_hold_a_signal_and_their_noise_alone_does_not(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.05, (4, 96))
    assert detect_signal(peaks(rng, 4, 96) + noise, random_state=0).detected
    assert not detect_signal(noise, random_state=0).detected
