"""The direct M-step under an autoregression."""

import numpy as np
import pytest

from mrakit._fourier import fourier_of
from mrakit._likelihood.noise.colored import Autoregression


@pytest.mark.parametrize(("n_classes", "n_channels", "order"), [(1, 1, 1), (2, 3, 4)])
def test_the_banded_solver_inverts_the_normal_equations(n_classes, n_channels, order):
    rng, fourier = np.random.default_rng(0), fourier_of((20,), n_channels)
    filters = rng.normal(np.eye(order + 1)[0], 0.2, (1, n_channels, order + 1))
    noise = Autoregression(filters, wraps=False)
    coverage = rng.uniform(0.1, 1, (n_classes, 2, n_channels, 20))
    coverage[:, 1, :, :order] = 0  # No row has the errors of samples without predecessors.
    coverage = coverage.reshape(n_classes, -1)
    dense = noise.whitened(fourier, np.eye(fourier.size))
    steps = rng.standard_normal((n_classes, fourier.size))
    gradients = (coverage * (steps @ dense)) @ dense.T
    assert noise.solver(fourier, coverage)(gradients) == pytest.approx(steps)
