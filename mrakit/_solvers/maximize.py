"""Climb the likelihood by preconditioned L-BFGS."""

from collections.abc import Iterator
from itertools import islice
from typing import Protocol

import numpy as np

from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._solvers.lbfgs import Preconditioner, descend
from mrakit._solvers.scaling import signal_scaling
from mrakit._typing import Array

#: The slopes of an inexact loss can lead round in a circle, and seem to gain all the way.
_MOST_INEXACT_STEPS = 60


class Penalty(Protocol):
    """Minus the log of a smooth prior on the signal."""

    @property
    def curvature(self) -> Array:
        """Roughly its curvature at each Fourier coefficient, scaled like 1 / ``Moments.power``."""

    def __call__(self, signal: Array) -> tuple[float, Array]:
        """Return the value and gradient, for the data set as a whole."""


def maximize(
    likelihood: Likelihood,
    start: State,
    *,
    penalty: Penalty | None = None,
    fit_noise: bool = False,
    tol: float = 0.0,
    exact: bool = False,
) -> Iterator[State]:
    """Yield the start and then ever likelier states, until one has converged.

    The signal and the model's coordinates are fitted together.

    Parameters
    ----------
    penalty : Penalty, optional
        A prior on the signal.
    fit_noise : bool
        Whether to fit the noise variance too.
    tol : float
        A state has converged if a step of EM would move the signal by less than this share.
    exact : bool
        Whether to keep to float64.
    """
    objective = _Objective(likelihood, start, penalty, fit_noise, exact)
    error, before = likelihood.loss_error(start), np.inf
    points = descend(
        objective,
        objective.start,
        objective.preconditioner_at,
        resolution=likelihood.resolution(start, exact=exact) + error,
        longest_step=objective.radius / 2,
    )
    # An inexact loss is followed only while that matters.
    n_rows, scatter = likelihood.rows.n_samples, sum(p.scatter for p in start.model.parts.values())
    least_gain = (error > 0) * max(negligible_gain(start.signal), scatter * n_rows**0.5) / n_rows
    for position, loss, gradient in islice(points, _MOST_INEXACT_STEPS if least_gain else None):
        yield (state := objective.state_at(position))._replace(loss=loss)
        change = objective.change(gradient, state.variance)
        # EM's own step would gain half its square. Lost information can make that four times more.
        promised = 2 * (change * objective.radius) ** 2 / state.variance
        if change <= tol or (least_gain and min(before - loss, promised) < least_gain):
            return
        before = loss


def settle(
    likelihood: Likelihood, states: Iterator[State], most_passes: int, extra_passes: int = 0
) -> State:
    """Follow a climb until it gains too little to matter statistically, or has had its passes.

    It has the extra passes for as long as it gains more than fitting noise would.
    """
    rows = likelihood.rows
    limit, state = rows.progress.n_passes + most_passes, next(states)
    for following in states:
        gain, state = rows.n_samples * (state.loss - following.loss), following
        is_finding_signal = gain > rows.n_features / 10
        if gain < 0.1 or rows.progress.n_passes >= limit + extra_passes * is_finding_signal:
            break
    return state


class _Objective:
    """The loss at a position: a signal, the log of a factor on the variance, and the coordinates.

    The last two are scaled by the signal's radius, so that one bound on a step suits all.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: State,
        penalty: Penalty | None,
        fit_noise: bool,
        exact: bool,
    ) -> None:
        self._likelihood, self._penalty, self._fit_noise = likelihood, penalty, fit_noise
        self._n_samples, self._size = likelihood.rows.n_samples, start.signal.size
        self._first = start._replace(variance=max(start.variance, NOISE_FLOOR))
        self._scaling: tuple[Array, Preconditioner] | None = None
        self._exact = exact or not likelihood.is_coarse(self._first)
        # The signal's norm, or that of the faintest signal which these rows could reveal.
        faintest = self._size * self._first.variance / self._n_samples**0.5
        self.radius = max(float(np.vdot(start.signal, start.signal)), faintest) ** 0.5
        coordinates = start.model.coordinates
        self._unit = self.radius / (4 * max(len(coordinates), 1) ** 0.5)
        self.start = np.concatenate([start.signal.ravel(), [0.0], coordinates * self._unit])
        self._latest = self.start, self._first

    def state_at(self, position: Array) -> State:
        if self._latest[0] is not position:
            first, size = self._first, self._size
            variance = max(
                first.variance * float(np.exp(position[size] / self.radius)), NOISE_FLOOR
            )
            model = first.model.at(position[size + 1 :] / self._unit)
            signal = position[:size].reshape(first.signal.shape)
            self._latest = position, State(first.geometry, signal, variance, model)
        return self._latest[1]

    def __call__(self, position: Array) -> tuple[float, Array]:
        state, n_samples = self.state_at(position), self._n_samples
        found = self._found = self._likelihood.expect(state, exact=self._exact)
        loss, residuals, for_noise = -found.log_likelihood, found.residuals, 0.0
        if not self._exact and state.is_uniform and state.signal.ndim == 1:
            gauge, of_mean = state.geometry.gauge, state.variance / n_samples
            residuals = gauge.project_out_translation(state.signal, residuals, of_mean)
        gradient = residuals / -state.variance
        if self._penalty is not None:
            value, slope = self._penalty(state.signal)
            loss, gradient = loss + value / n_samples, gradient + slope / n_samples
        if self._fit_noise and found.noise_information:
            value, for_noise = self._likelihood.noise_terms(found)
            loss += value
            if state.variance == NOISE_FLOOR:
                for_noise = min(for_noise, 0)
        parts = [gradient.ravel(), np.full(1, for_noise / self.radius), -found.slopes / self._unit]
        return loss, np.concatenate(parts)

    def change(self, gradient: Array, variance: float) -> float:
        """Return the relative length of EM's step, with the other parameters' gain as a length."""
        found, others = self._found, gradient[self._size :]
        slope = gradient[: self._size].reshape(found.state.signal.shape)
        step = found.em_direction(slope * variance) + found.size_step(slope)
        squares = abs(np.vdot(slope, step)) + others @ (self._other_steps() * others)
        return float((variance * squares) ** 0.5 / self.radius)

    def preconditioner_at(self, position: Array) -> Preconditioner:
        size = self._size
        # The curvature changes little, so it is found again only after a long move.
        moved = np.inf if self._scaling is None else np.linalg.norm(position - self._scaling[0])
        if self._scaling is None or moved > self.radius / 10:
            prior = 0.0 if self._penalty is None else self._penalty.curvature
            self._scaling = position, signal_scaling(self.state_at(position), self._found, prior)
        scale, others = self._scaling[1], self._other_steps()
        return lambda vector: np.concatenate([scale(vector[:size]), others * vector[size:]])

    def _other_steps(self) -> Array:
        for_noise = self.radius**2 / (self._found.noise_information or 1)
        return np.concatenate([[for_noise], self._unit**2 / self._found.curvatures])
