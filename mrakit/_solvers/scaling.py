"""Turn a gradient in the signal into a step, by what a pass found of the curvature."""

import numpy as np

from mrakit._fourier import Fourier, unit_phases
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.information import angular_frequencies
from mrakit._likelihood.state import State
from mrakit._solvers.lbfgs import Preconditioner
from mrakit._typing import Array


class PolarScaling:
    """Multiply vectors by one factor along each coefficient of a signal and another across it.

    A move of the whole signal along each axis turns all of them across, and meets only a share of
    the curvature that they have apart: the rows' shifts follow it.
    """

    def __init__(
        self, fourier: Fourier, signal: Array, along: Array, across: Array, of_moves: Array
    ) -> None:
        self._fourier, spectrum = fourier, fourier.forward(signal)
        self._direct = (along + across) / 2
        self._conjugate = (along - across) / 2 * unit_phases(spectrum) ** 2
        moves = 1j * angular_frequencies(fourier).T * spectrum
        curvatures = np.abs(moves) ** 2 @ (fourier.multiplicity / across) / fourier.size + 1e-200
        lengths = np.sqrt(np.maximum(1 / of_moves - 1, 0) / curvatures)
        self._moves = fourier.inverse(moves * lengths[:, None])

    def __call__(self, vector: Array) -> Array:
        spectrum = self._fourier.forward(vector)
        scaled = self._fourier.inverse(self._direct * spectrum + self._conjugate * spectrum.conj())
        return scaled + (self._moves @ vector) @ self._moves


def signal_scaling(state: State, found: Expectation, prior: Array | float) -> Preconditioner:
    """Return roughly the inverse Hessian for flat vectors, given a prior's Fourier precision."""
    fourier, signal, variance, n_samples = (
        state.fourier,
        state.signal,
        state.variance,
        found.n_samples,
    )

    def for_class(signal: Array, information: Array | float) -> Preconditioner:
        kept = state.retained_information(signal)
        # Sampling error curves even the directions that hold no information.
        shares = (np.minimum(share + n_samples**-0.5, 1) * information for share in kept[:2])
        along, across = (1 / (share / variance + prior / n_samples) for share in shares)
        return PolarScaling(fourier, signal, along, across, kept.move + 3 * n_samples**-0.5)

    if isinstance(found.information, float):
        return for_class(signal, found.information)
    if (solver := found.solver) is not None and not np.ndim(prior):
        return lambda a: variance * solver(a) + np.ravel(found.size_step(a.reshape(signal.shape)))
    scalings = list(map(for_class, np.atleast_2d(signal), np.atleast_2d(found.information)))
    roots = np.sqrt(found.coverage)

    def scale(vector: Array) -> Array:
        gradient = vector.reshape(signal.shape)
        pairs = zip(scalings, np.atleast_2d(gradient / roots), strict=True)
        step = np.array([scaling(part) for scaling, part in pairs]) / roots
        return (step + found.size_step(gradient)).ravel()

    return scale
