import numpy as np
import pytest


@pytest.fixture(scope="session")
def share_right():
    """Return the share of shifts within half a sample of the truth, up to one common offset."""

    def share(found, shifts, period):
        errors, period = (found - shifts).reshape(len(shifts), -1), np.asarray(period)
        gaps = (errors[:, None] - errors + period / 2) % period - period / 2
        return (np.abs(gaps).max(axis=2) <= 0.5).mean(axis=1).max()

    return share


@pytest.fixture(scope="session")
def coverage():
    """Return the share of a signal in a fit's 90% band, at the best roll and, if free, sign."""

    def share(model, signal):
        signs = (1, -1) if model.fit_phase else (1,)
        copies = [sign * np.roll(signal, roll) for roll in range(len(signal)) for sign in signs]
        errors = min((copy - model.signal_ for copy in copies), key=np.linalg.norm)
        return np.mean(np.abs(errors) <= 1.645 * model.signal_std_)

    return share


@pytest.fixture(scope="session")
def rolled():
    """Return rolls of a signal or an image, made without mrakit."""

    def rolls(signal, shifts):
        return np.array([np.roll(signal, shift, range(signal.ndim)) for shift in shifts])

    return rolls
