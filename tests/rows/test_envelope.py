"""Rows whose phases and angles differ are told from noise by where their power lies."""

import numpy as np
import pytest

from mrakit import EmpiricalBayesAlignment, RigidAligner
from mrakit.exceptions import WeakSignalWarning


def test_clear_complex_images_are_not_called_noise():
    rng, (down, right) = np.random.default_rng(5), np.mgrid[:16, :16] - 7.5
    angles = rng.uniform(0, 360, 40)
    points = (right - 1j * down) * np.exp(-1j * np.radians(angles))[:, None, None]
    X = np.exp(-(np.abs(points - 3) ** 2) / 4) + 0.6j * np.exp(-(np.abs(points + 2j) ** 2) / 4)
    X = X * np.exp(2j * np.pi * rng.random((40, 1, 1))) + rng.normal(0, 0.05, (*X.shape, 2)) @ [
        1,
        1j,
    ]
    model = EmpiricalBayesAlignment(aligner=RigidAligner((16, 16)), fit_phase=True).fit(X)
    errors = model.estimate_shifts(X)[:, 2] - angles
    assert np.std((errors - errors[0] + 180) % 360) < 2


def test_noise_that_wanders_is_still_called_noise():
    X = np.random.default_rng(0).normal(size=(64, 32)).cumsum(axis=1)
    with pytest.warns(WeakSignalWarning):
        EmpiricalBayesAlignment(fit_phase=True, fit_baseline=True, check_fit=False).fit(X)
