"""Pulses with one fault or several."""

import numpy as np
import pytest
from scipy.signal import lfilter

LENGTH = 64


def _draw(*faults, seed=0, n_rows=120):
    rng, noise_std = np.random.default_rng(seed), 0.08
    shifts = rng.uniform(-5, 5, n_rows)
    if "fractions" not in faults:
        shifts = shifts.round()
    times = np.arange(LENGTH) - 28 - shifts[:, None]
    X = np.exp(-(times**2) / 6) - 0.5 * np.exp(-((times - 6) ** 2) / 12)
    noise = rng.normal(0, noise_std, X.shape)
    if "fractions" in faults:
        noise /= 4
    if "edges" in faults:
        X += np.tanh(times / 8)
    if "classes" in faults:
        X += (np.arange(n_rows) % 3 == 0)[:, None] * np.exp(-((times + 12) ** 2) / 4)
    if "gains" in faults:
        X *= rng.uniform(0.4, 2.5, (n_rows, 1))
    if "signs" in faults:
        X *= rng.choice([-1, 1], (n_rows, 1))
    if "levels" in faults:
        X += rng.normal(0, 3, (n_rows, 1))
    if "pattern" in faults:
        X[:, 8:10] += [3, -3]
    if "spikes" in faults:
        X[np.arange(0, n_rows, 4), rng.integers(0, LENGTH, len(X[::4]))] += 8
    if "uneven noise" in faults:
        noise *= rng.permutation(np.geomspace(0.3, 3, n_rows))[:, None]
    if "colored noise" in faults:
        rhythm = lfilter([1], [1, -1.8, 0.95], rng.normal(0, 0.03, (n_rows, LENGTH + 100)))
        noise = noise / 2 + rhythm[:, 100:]
    return X + noise, shifts


@pytest.fixture(scope="session")
def pulses():
    """Return rows and their true shifts, given the names of their faults."""
    return _draw


@pytest.fixture(scope="session")
def share_close():
    """Return the share of shifts within one sample of the truth, up to one common offset."""

    def share(found, shifts):
        errors = (found - shifts - (found - shifts)[0] + LENGTH / 2) % LENGTH
        return np.mean(np.abs(errors - np.median(errors)) <= 1)

    return share
