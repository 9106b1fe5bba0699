"""Climb the likelihood by preconditioned L-BFGS. All is in standard units."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._solvers.lbfgs import Preconditioner, descend, relax
from mrakit._solvers.scaling import signal_scaling
from mrakit._typing import Array

#: The slopes of an inexact loss can lead round in a circle, and seem to gain all the way.
_MOST_INEXACT_STEPS = 60


class Step(NamedTuple):
    """An iterate on the way to the maximum."""

    signal: Array
    noise_variance: float
    #: Minus the mean log-likelihood of a row, plus the prior's share.
    loss: float
    #: How far a step of EM would move the signal, relative to its norm.
    change: float
    #: The likelihood with its nuisance parameters as they now stand.
    likelihood: Likelihood


class Penalty(Protocol):
    """Minus the log of a smooth prior on the signal."""

    #: Roughly its curvature at each Fourier coefficient, scaled like a ``precision``.
    curvature: Array

    def __call__(self, signal: Array) -> tuple[float, Array]:
        """Return the value and gradient, for the data set as a whole."""


def climb(
    likelihood: Likelihood,
    signal: Array,
    noise_variance: float,
    *,
    precision: Array | None = None,
    penalty: Penalty | None = None,
    fit_noise: bool = False,
    exact: bool = False,
) -> Iterator[Step]:
    """Yield the start and then ever likelier signals, until none is. The caller stops sooner.

    Parameters
    ----------
    likelihood : Likelihood
        The rows and their geometry. Its nuisance parameters, if any, are fitted on the way.
    signal, noise_variance
        The start. A mixture's signal has a row for each class.
    precision : ndarray, optional
        A Gaussian prior: the inverse variance of each Fourier coefficient, scaled like
        ``Moments.power``.
    penalty : Penalty, optional
        Any other prior.
    fit_noise : bool
        Whether to fit the noise variance too.
    exact : bool
        Whether to keep to float64.
    """
    objective = _Objective(likelihood, signal, noise_variance, precision, penalty, fit_noise, exact)
    rounding = likelihood.coarse_rounding if objective.is_coarse else 1e-15
    resolution = rounding * (likelihood.moments.energy / objective.variance + signal.size)
    points = descend(
        objective,
        objective.start,
        objective.preconditioner_at,
        resolution=resolution + likelihood.loss_error,
        longest_step=objective.radius / 2,
    )
    if likelihood.loss_error == np.inf:
        points = relax(objective, objective.start, objective.preconditioner_at)
    # An inexact loss is followed only while that matters.
    least_gain = (likelihood.loss_error > 0) * negligible_gain(signal) / likelihood.rows.n_samples
    before = np.inf
    for position, loss, gradient in islice(points, _MOST_INEXACT_STEPS if least_gain else None):
        signal, variance, likelihood = objective.unpack(position)
        change = objective.change(position, gradient, variance)
        yield Step(signal, variance, loss, change, likelihood)
        # EM's own step would gain half its square. Lost information can make that four times more.
        promised = 2 * (change * objective.radius) ** 2 / variance
        if least_gain and min(before - loss, promised) < least_gain:
            return
        before = loss


def settle(
    likelihood: Likelihood, steps: Iterator[Step], most_passes: int, extra_passes: int = 0
) -> Step:
    """Follow a climb until it gains too little to matter statistically, or has had its passes.

    It has the extra passes for as long as it gains more than fitting noise would.
    """
    rows = likelihood.rows
    limit, step = rows.progress.n_passes + most_passes, next(steps)
    for following in steps:
        gain, step = rows.n_samples * (step.loss - following.loss), following
        is_finding_signal = gain > rows.n_features / 10
        if gain < 0.1 or rows.progress.n_passes >= limit + extra_passes * is_finding_signal:
            break
    return step


class _Objective:
    """The loss at a position: a signal, the log of a factor on the variance, and the nuisance.

    The last two are scaled by the signal's radius, so that one bound on a step suits all.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        signal: Array,
        noise_variance: float,
        precision: Array | None,
        penalty: Penalty | None,
        fit_noise: bool,
        exact: bool,
    ) -> None:
        self._likelihood, self._fourier, self._fit_noise = likelihood, likelihood.fourier, fit_noise
        self._n_samples, self._shape, self._size = (
            likelihood.rows.n_samples,
            signal.shape,
            signal.size,
        )
        self._precision, self._penalty = precision, penalty
        self._scaling: tuple[Array, Preconditioner] | None = None
        self._unpacked: tuple[Array, tuple[Array, float, Likelihood]] | None = None
        self.variance = max(noise_variance, NOISE_FLOOR)
        self.is_coarse = not exact and likelihood.is_coarse(self.variance)
        # The signal's norm, or that of the faintest signal which these rows could reveal.
        faintest = signal.size * self.variance / self._n_samples**0.5
        self.radius = max(float(np.vdot(signal, signal)), faintest) ** 0.5
        nuisance = likelihood.nuisance
        self._unit = self.radius / (4 * max(len(nuisance), 1) ** 0.5)
        self.start = np.concatenate([signal.ravel(), [0.0], nuisance * self._unit])

    def unpack(self, position: Array) -> tuple[Array, float, Likelihood]:
        if self._unpacked is None or self._unpacked[0] is not position:
            self._unpacked = position, self._unpack(position)
        return self._unpacked[1]

    def _unpack(self, position: Array) -> tuple[Array, float, Likelihood]:
        variance = self.variance * float(np.exp(position[self._size] / self.radius))
        likelihood = self._likelihood.with_nuisance(position[self._size + 1 :] / self._unit)
        return position[: self._size].reshape(self._shape), max(variance, NOISE_FLOOR), likelihood

    def __call__(self, position: Array) -> tuple[float, Array]:
        signal, variance, likelihood = self.unpack(position)
        found = self._found = likelihood.expect(signal, variance, exact=not self.is_coarse)
        loss, gradient, for_noise = -found.log_likelihood, (signal - found.average) / variance, 0.0
        if self._precision is not None:
            slope = self._fourier.inverse(self._precision * self._fourier.forward(signal))
            loss += np.vdot(signal, slope) / (2 * self._n_samples)
            gradient += slope / self._n_samples
        if self._penalty is not None:
            value, slope = self._penalty(signal)
            loss += value / self._n_samples
            gradient += slope / self._n_samples
        if self._fit_noise:
            value, for_noise = likelihood.noise_terms(found, variance)
            loss += value
            if variance == NOISE_FLOOR:
                for_noise = min(for_noise, 0)
        parts = [gradient.ravel(), [for_noise / self.radius], -found.slopes / self._unit]
        return loss, np.concatenate(parts)

    def change(self, position: Array, gradient: Array, variance: float) -> float:
        """Return the relative length of EM's step, with the other parameters' gain as a length."""
        ours, others, found = gradient[: self._size], gradient[self._size :], self._found
        if isinstance(found.information, float):
            squares = variance * (ours @ ours)
        else:
            signal = position[: self._size].reshape(self._shape)
            slope = ours.reshape(self._shape)
            step = found.em_direction(self._fourier, slope, variance)
            step += found.size_step(self._fourier, signal, slope)
            squares = abs(ours @ step.ravel())
        squares += others @ (self._other_steps() * others)
        return float((variance * squares) ** 0.5 / self.radius)

    def preconditioner_at(self, position: Array) -> Preconditioner:
        size = self._size
        # The curvature changes little, so it is found again only after a long move.
        moved = np.inf if self._scaling is None else np.linalg.norm(position - self._scaling[0])
        if self._scaling is None or moved > self.radius / 10:
            signal, variance, likelihood = self.unpack(position)
            prior = 0.0 if self._precision is None else self._precision
            prior = prior + (0.0 if self._penalty is None else self._penalty.curvature)
            scaling = signal_scaling(likelihood, signal, variance, self._found, prior)
            self._scaling = position, scaling
        scale, others = self._scaling[1], self._other_steps()
        return lambda vector: np.concatenate([scale(vector[:size]), others * vector[size:]])

    def _other_steps(self) -> Array:
        for_noise = 2 * self.radius**2 / (max(self._shape[-1] - 1, 1) * self._found.noise_share)
        return np.concatenate([[for_noise], self._unit**2 / self._found.curvatures])
