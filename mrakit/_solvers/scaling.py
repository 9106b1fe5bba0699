"""Turn a gradient in the signal into a step, by what a pass found of the curvature."""

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.curvature import PolarScaling, retained_information
from mrakit._likelihood.white import Expectation, WhiteLikelihood
from mrakit._solvers.lbfgs import Preconditioner
from mrakit._typing import Array


def em_direction(fourier: Fourier, gradient: Array, variance: float, found: Expectation) -> Array:
    """Return Newton's step, were the shifts, gains and classes known."""
    roots = np.sqrt(found.coverage)
    step = fourier.inverse(fourier.forward(gradient / roots) * variance / found.information)
    return step / roots


def signal_scaling(
    likelihood: WhiteLikelihood,
    signal: Array,
    variance: float,
    found: Expectation,
    prior: Array | float,
) -> Preconditioner:
    """Return roughly the inverse Hessian for flat vectors, given a prior's Fourier precision."""
    fourier, n_samples = likelihood.fourier, likelihood.rows.n_samples

    def for_class(signal: Array, information: Array | float) -> Preconditioner:
        kept: tuple[Array, ...] = (np.ones_like(fourier.multiplicity),) * 2
        if likelihood.is_free:
            kept = retained_information(fourier, likelihood.whitened(signal), variance)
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
        return (step + stretching(signal, gradient, found)).ravel()

    return scale


def stretching(signal: Array, gradient: Array, found: Expectation) -> Array:
    """Return the step in the signal's size, which gains take up all but their prior of."""
    shape = signal - signal.mean(axis=-1, keepdims=True)
    return shape * (found.stretch * np.sum(shape * gradient, axis=-1))[..., None]
