"""Fit what every row has and that does not move, along with the signal. In standard units.

A row is ``pattern + M_i signal``. With ``M`` the sum of the ``M_i`` and ``C`` that of ``M_iᵀ M_i``,
a step ``d`` in the pattern is met by ``-T d`` in the signal, for ``T = C⁻¹ Mᵀ``. At a frequency
whose mean turn over the shifts is ``e``, the rows then see the share ``1 - |e|²`` of it. Where that
vanishes, the pattern's prior decides: it is centred on zero, so the signal gets the rest.

Gaps, filters and fractions make all that approximate. So it only preconditions a line search on the
exact gradient, which cannot run away.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._likelihood.pattern import Pattern
from mrakit._likelihood.state import State
from mrakit._shrinkage import shrink
from mrakit._solvers.em import em_steps
from mrakit._solvers.lbfgs import descend
from mrakit._typing import Array

#: The most times that the prior is learnt, and the most steps under each.
_MOST_ROUNDS, _MOST_STEPS = 20, 8
#: This share of their power is added to coefficients that lie on a line, which has no centre.
_RIDGE = 0.02
#: The rows' worth of weight that every sample of a signal is taken to have.
_FEWEST_ROWS = 0.5
#: The log odds that the rows must give a pattern, for it to be other than zero.
_LEAST_LOG_ODDS = 5.0
#: Shifts that leave less than this share of a frequency to be seen hardly turn it.
_HARDLY = 0.02
#: A signal that is fitted to noise, with its shifts, gains up to this many nats for each sample.
_OVERFIT = 1.5
#: The pattern also changes the density of samples outside the overlap, which its gradient omits.
#: This is how far that may move the loss, in nats a sample.
_OF_UNCOVERED = 0.01


class _Prior(NamedTuple):
    """A normal prior on the pattern's Fourier coefficients, as :func:`shrink` scales them."""

    precision: Array
    #: What minus the log evidence holds besides the likelihood and the prior's exponent.
    cost: float
    #: The factor by which the pattern's error raises the variance of each channel's signal.
    inflation: Array
    #: The log of the evidence for it over that for no pattern.
    log_odds: float


class _Split:
    """What one pass tells of the pattern, once the signal has taken up what it can."""

    def __init__(self, likelihood: Likelihood, state: State) -> None:
        self.pattern = state.model.parts["pattern"].values
        state = _with(state, replace(state.model.parts["pattern"], is_free=True))
        self.found = likelihood.expect(state, for_em=True)
        self.state, self.fourier = self.found.state, state.geometry.row_fourier
        self._sums, self._copies = self.found.sums.parts["pattern"], state.geometry.copies()

    @cached_property
    def gradients(self) -> tuple[Array, Array]:
        """The log-likelihood's, over all rows: in the signals, and in the pattern."""
        state, found = self.state, self.found
        residuals = state.model.whitened_transposed(self.fourier, self._sums.residuals[None])[0]
        of_signals = found.n_samples * np.atleast_2d(found.residuals)
        return of_signals / state.variance, self.fourier.centered(residuals) / state.variance

    def taken_up(self, pattern: Array) -> Array:
        """Apply ``T``."""
        copies = self._copies
        total = copies.gather(copies.shown(copies.spread(pattern[None], self._sums.counts[1:2])))
        return total / self._coverage

    def passed_on(self, gradients: Array) -> Array:
        """Apply ``Tᵀ``."""
        return self.mean_copy(gradients / self._coverage)

    def mean_copy(self, signals: Array) -> Array:
        """Apply ``M``."""
        copies = self._copies
        return copies.combine(self._sums.counts[1:2], copies.shown(copies.bank(signals)))[0]

    @cached_property
    def shares(self) -> Array:
        """``1 - |e|²`` at each frequency, from an impulse that is off any centre of rotation."""
        fourier, counts = self.fourier, self._sums.counts
        weights = fourier.split(self._sums.coverage).sum(axis=0)
        places = np.indices(fourier.shape).reshape(len(fourier.shape), -1)
        distances = np.sum((places - 0.35 * np.array(fourier.shape)[:, None]) ** 2, axis=0)
        place = np.where(weights >= 0.7 * weights.max(), distances, np.inf).argmin().item()
        impulses, total = fourier.tile(np.eye(1, fourier.grid.size, place)[0]), counts[0].sum()
        if self._copies.overlap is not None:
            total = self._copies.combine(counts[:1], self._overlap)[0, place]
        hidden = self.mean_copy(self.taken_up(impulses)) / (total + 1e-300)
        return np.clip(1 - (fourier.forward(hidden) / fourier.forward(impulses)).real, 1e-4, 1)

    @cached_property
    def power(self) -> Array:
        """That of the signals at each of a row's frequencies."""
        fourier, state = self.fourier, self.state
        visible = state.geometry.support.visible(state.signals)
        if visible.shape[1] != fourier.size:  # A volume shows in the rows only through its copies.
            visible = self.mean_copy(state.signals)[None] / self._sums.counts[0].sum()
        return np.mean(np.abs(fourier.forward(fourier.centered(visible))) ** 2, 0) / fourier.size

    @cached_property
    def precision(self) -> Array:
        """What the rows tell of each of the pattern's coefficients."""
        state, coverage = self.state, self.fourier.split(self._sums.coverage)
        weights = np.sum(coverage**2, axis=1) / (coverage.sum(axis=1) + 1e-300) + 1e-9
        weights = weights * state.fourier.split(state.weighted(state.signals**0)).mean(axis=(0, 2))
        noise = state.variance * state.model.row_spectrum(self.fourier)
        return weights.repeat(len(self.shares) // len(weights)) * self.shares / noise

    @cached_property
    def prior(self) -> _Prior:
        """The prior that the rows suggest."""
        fourier, precision, (of_signals, of_pattern) = self.fourier, self.precision, self.gradients
        step = fourier.forward(of_pattern - self.passed_on(of_signals)) / precision
        seen = (fourier.forward(self.pattern) + step) * ~fourier.is_mean / fourier.size**0.5
        shrunk = shrink(fourier, seen, precision)
        power = np.abs(shrunk.mean) ** 2
        ridge = 1 / np.where(fourier.is_mean, np.inf, power + shrunk.variance)
        gained = precision * (np.abs(seen) ** 2 - np.abs(seen - shrunk.mean) ** 2) - ridge * power
        # That error reaches the signal at the frequencies that stand out of the noise.
        known = precision / self.shares
        weights = fourier.multiplicity * np.maximum(1 - 3 / (self.power * known + 1e-300), 0)
        errors = fourier.split(weights * (1 - self.shares) * shrunk.variance * known).sum(axis=1)
        inflation = 1 + errors / np.maximum(fourier.split(weights).sum(axis=1), 1)
        cost = float(fourier.multiplicity @ gained / 2 - shrunk.log_odds)
        return _Prior(ridge, cost, inflation, shrunk.log_odds)

    @cached_property
    def _coverage(self) -> Array:
        """``C`` as if no row had gaps, like ``M``: or the signal would not take up a constant."""
        copies, squares = self._copies, self._sums.counts[2:]
        total = copies.coverage(copies.shown(copies.spread(self.pattern[None] ** 0, squares)))
        least = _FEWEST_ROWS * squares.sum() / max(self.found.sums.n_rows, 1)
        return np.maximum(total, max(least, 1e-3 * total.max(), 1e-300))

    @property
    def _overlap(self) -> Array:
        copies = self._copies
        return copies.shown(np.ones_like(copies.bank(self.state.signals)))


def fit_pattern(
    likelihood: Likelihood, state: State, most_rounds: int = _MOST_ROUNDS, *, fit_noise: bool
) -> State:
    """Learn the pattern's prior, climb under it, and update the rest of the model, in turn.

    The loss includes the pattern's evidence. If the rows show none, that takes one pass.
    """
    if state.model.pattern is None:
        return state
    n_rows, before = likelihood.rows.n_samples, np.inf
    least_gain = 10 * negligible_gain(state.signal)
    for _ in range(most_rounds):
        split = _Split(likelihood, state)
        if split.prior.log_odds > _LEAST_LOG_ODDS:
            split, cost = _climbed(likelihood, split, least_gain / 4)
            state = split.found.stepped(split.state.signal, fit_noise=fit_noise)
            state = _with(
                state, Pattern(split.pattern, split.state.model.parts["pattern"].inflation)
            )
            state = state._replace(loss=state.loss + cost / n_rows)
        elif split.pattern.any():
            signals = state.signals + split.taken_up(split.pattern)
            state = _with(state, Pattern(0 * split.pattern), signals)
            state = em_steps(likelihood, state, fit_noise=fit_noise)
        else:
            return state._replace(loss=-split.found.log_likelihood)
        if (before - state.loss) * n_rows < least_gain and state.model.has_loss_of(
            split.state.model
        ):
            break
        before = state.loss
    return state


def circle_centers(fourier: Fourier, rows: Array) -> Array:
    """Return a first guess at the pattern, which needs no shifts.

    A shift turns each Fourier coefficient of the signal, so the rows' lie on a circle about the
    pattern's. With ``z`` those less their mean, least squares (Kåsa, 1976) puts its centre at
    ``Cov(z)⁻¹ E[|z|² z] / 2``. Where noise hides the curvature, that stays near the rows' mean.
    """
    mean = rows.mean(axis=0)
    z = fourier.forward(rows - mean)
    squares = np.abs(z) ** 2
    power, skew, third = squares.mean(axis=0), np.mean(z**2, axis=0), np.mean(squares * z, axis=0)
    power = power * (1 + _RIDGE) + 1e-100
    return mean + fourier.inverse(
        (power * third - skew * third.conj()) / (power**2 - abs(skew) ** 2)
    )


def has_moving_part(likelihood: Likelihood, state: State) -> bool:
    """Tell whether a signal beside a pattern explains more than one that is fitted to noise.

    If no row moves, the pattern can take all. That is likelier, as no shift then has to be told.
    """
    if state.model.pattern is None:
        return True
    moving = state.fourier.centered(state.signal)
    flat = state._replace(
        signal=state.signal - moving, variance=state.variance + np.mean(moving**2)
    )
    ours, without = (likelihood.expect(each).log_likelihood for each in (state, flat))
    return bool((ours - without) * likelihood.rows.n_samples > _OVERFIT * state.signal.size + 10)


def unsplit_share(likelihood: Likelihood, state: State) -> float:
    """Return the share of the signal's energy at frequencies that the shifts hardly turn."""
    split = _Split(likelihood, state)
    return float(split.power @ (split.shares < _HARDLY) / (split.power.sum() + 1e-300))


def _with(state: State, pattern: Pattern, signals: Array | None = None) -> State:
    signal = state.signal if signals is None else signals.reshape(state.signal.shape)
    return state._replace(signal=signal, model=state.model.with_parts(pattern))


def _climbed(likelihood: Likelihood, first: _Split, least_gain: float) -> tuple[_Split, float]:
    """Return the pass after some steps in signals and pattern, and the pattern's cost there."""
    state, fourier, found, prior = first.state, first.fourier, first.found, first.prior
    size, n_rows = state.signal.size, found.n_samples
    start, split = np.append(state.signal, first.pattern), first

    def filtered(values: Array, factors: Array) -> Array:
        return fourier.inverse(fourier.forward(values) * factors)

    def state_at(position: Array) -> State:
        return _with(state, Pattern(position[size:], prior.inflation), position[:size])

    def objective(position: Array) -> tuple[float, Array]:
        nonlocal split
        split = first if position is start else _Split(likelihood, state_at(position))
        (of_signals, of_pattern), pull = split.gradients, filtered(split.pattern, prior.precision)
        loss = split.pattern @ pull / 2 - n_rows * split.found.log_likelihood
        return loss, -np.append(of_signals, of_pattern - pull)

    def precondition(gradient: Array) -> Array:
        slope = gradient[:size].reshape(state.signal.shape)
        left = gradient[size:] - first.passed_on(np.atleast_2d(slope))
        step = filtered(left, ~fourier.is_mean / (first.precision + prior.precision))
        own = (found.em_direction(slope * state.variance) + found.size_step(slope)) / n_rows
        return np.append(own - first.taken_up(step).reshape(own.shape), step)

    error = likelihood.resolution(state) + likelihood.loss_error(state)
    error += _OF_UNCOVERED * fourier.size * state.geometry.copies().is_partial
    points = descend(
        objective, start, lambda _: precondition, resolution=n_rows * error, longest_step=np.inf
    )
    before, total = np.inf, 0.0
    for point in islice(points, _MOST_STEPS + 1):
        position, loss, gradient = point
        # Steps that gain far less than those before them had better wait for the new noise level.
        gain, before = before - loss, loss
        total += gain if np.isfinite(gain) else 0
        if min(gain, 2 * gradient @ precondition(gradient)) < max(least_gain, total / 100):
            break
    if not np.array_equal(pattern := position[size:], split.pattern):
        split = _Split(likelihood, state_at(position))
    return split, prior.cost + pattern @ filtered(pattern, prior.precision) / 2
