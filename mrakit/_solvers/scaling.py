"""Turn a gradient in the signal into a step, by what a pass found of the curvature."""

import numpy as np

from mrakit._fourier import Fourier, unit_phases
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.likelihood import Likelihood
from mrakit._solvers.lbfgs import Preconditioner
from mrakit._typing import Array


class PolarScaling:
    """Multiply vectors by one factor along each coefficient of a signal and another across it."""

    def __init__(self, fourier: Fourier, signal: Array, along: Array, across: Array) -> None:
        self._fourier = fourier
        self._direct = (along + across) / 2
        self._conjugate = (along - across) / 2 * unit_phases(fourier.forward(signal)) ** 2

    def __call__(self, vector: Array) -> Array:
        spectrum = self._fourier.forward(vector)
        return self._fourier.inverse(self._direct * spectrum + self._conjugate * spectrum.conj())


def signal_scaling(
    likelihood: Likelihood,
    signal: Array,
    variance: float,
    found: Expectation,
    prior: Array | float,
) -> Preconditioner:
    """Return roughly the inverse Hessian for flat vectors, given a prior's Fourier precision."""
    fourier, n_samples = likelihood.fourier, likelihood.rows.n_samples

    def for_class(signal: Array, information: Array | float) -> Preconditioner:
        kept = likelihood.retained_information(signal, variance)
        # Sampling error curves even the directions that hold no information.
        shares = (np.minimum(share + n_samples**-0.5, 1) * information for share in kept)
        along, across = (1 / (share / variance + prior / n_samples) for share in shares)
        return PolarScaling(fourier, signal, along, across)

    if isinstance(found.information, float):
        return for_class(signal, found.information)
    scalings = list(map(for_class, np.atleast_2d(signal), np.atleast_2d(found.information)))
    roots = np.sqrt(found.coverage)

    def scale(vector: Array) -> Array:
        gradient = vector.reshape(signal.shape)
        pairs = zip(scalings, np.atleast_2d(gradient / roots), strict=True)
        step = np.array([scaling(part) for scaling, part in pairs]) / roots
        return (step + found.size_step(fourier, signal, gradient)).ravel()

    return scale
