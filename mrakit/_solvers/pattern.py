"""Fit what every row has and that does not move, along with the signal. In standard units.

A row is ``pattern + M_i signal``. With ``M`` the mean of the ``M_i`` and ``C`` the coverage, a step
``d`` in the pattern is met by ``-C⁻¹ Mᵀ d`` in the signal, and the rows then see only
``(I - M C⁻¹ Mᵀ) d``. At a frequency whose mean turn over the shifts is ``e``, that is ``1 - |e|²``.
Where it vanishes, the pattern's prior decides: it is centred on zero, so the signal gets the rest.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._shrinkage import shrink
from mrakit._typing import Array

_MOST_STEPS, _SHORTEST_STEP = 60, 1 / 4
#: The rows' worth of weight that every sample of a signal is taken to have.
_FEWEST_ROWS = 2
#: In nats a sample. The loss may rise a little, as the price of the pattern changes.
_MOST_RISE = 0.25
#: The log odds that the rows must give a pattern, for it to be other than zero.
_LEAST_LOG_ODDS = 5.0
#: Shifts that leave less than this share of a frequency to be seen hardly turn it.
_HARDLY = 0.02
#: A pattern that holds less of the rows' mean signal than this moves no shift.
_LEAST_ECHO = 0.05
#: A signal that is fitted to noise, with its shifts, gains up to this many nats for each sample.
_OVERFIT = 1.5


class _Split:
    """The rows' view of the pattern, once the signal has taken up what it can."""

    def __init__(self, found: Expectation) -> None:
        self.sums, self.coverage, geometry = found.sums, found.weights, found.state.geometry
        self.fourier, self._copies = geometry.row_fourier, geometry.quadrature().copies

    def mean_copy(self, signals: Array) -> Array:
        """Apply ``M``, times the rows' total weight."""
        copies = self._copies
        return copies.combine(self.sums.gain_weights[None], copies.shown(copies.bank(signals)))[0]

    def taken_up(self, pattern: Array) -> Array:
        """Apply ``C⁻¹ Mᵀ``."""
        copies, coverage = self._copies, self.coverage
        total = copies.gather(
            copies.shown(copies.spread(pattern[None], self.sums.gain_weights[None]))
        )
        # Fractional copies leak into samples that hardly a row shows, which must not take it all.
        least = max(1e-3, _FEWEST_ROWS / max(self.sums.n_rows, 4 * _FEWEST_ROWS))
        return total / np.maximum(coverage, least * coverage.max() + 1e-9)

    def seen(self, pattern: Array) -> Array:
        """Apply ``I - M C⁻¹ Mᵀ``, times the rows' weight."""
        return self.sums.row_coverage * pattern - self.mean_copy(self.taken_up(pattern))

    def seen_share(self) -> Array:
        """Return ``1 - |e|²`` at each frequency, from an impulse in the middle of the rows."""
        fourier, weights = self.fourier, self.sums.row_coverage
        grid = fourier.split(weights).sum(axis=0) + 1e-300
        middle = np.round(
            np.indices(fourier.shape).reshape(len(fourier.shape), -1) @ grid / grid.sum()
        )
        impulse = np.eye(
            1, grid.size, np.ravel_multi_index(tuple(middle.astype(int)), fourier.shape)
        )
        impulses = fourier.tile(impulse[0])
        response = fourier.forward(self.seen(impulses)) / fourier.forward(impulses)
        return np.clip(response.real / (weights.max() + 1e-300), 1e-6, 1)


def fit_pattern(likelihood: Likelihood, state: State, *, fit_noise: bool) -> State:
    """Take joint steps of EM until they settle. The loss includes the pattern's evidence."""
    if state.model.pattern is None:
        return state
    n_rows, before, best = likelihood.rows.n_samples, np.inf, state._replace(loss=np.inf)
    length = 1.0
    for _ in range(_MOST_STEPS):
        following = _joint_step(likelihood, state)
        # Where little holds the split, gains can make the steps overshoot and run away.
        if following.loss > best.loss + _MOST_RISE * likelihood.rows.n_features:
            if (length := length / 2) < _SHORTEST_STEP:
                return best
            state, before = best, np.inf
            continue
        best = min(best, state._replace(loss=following.loss), key=lambda each: each.loss)
        following = _shortened(state, following, length)
        state = following if fit_noise else following._replace(variance=state.variance)
        if abs(before - state.loss) * n_rows < 0.2:
            break
        before = state.loss
    return state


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


def without_echo(likelihood: Likelihood, state: State) -> State | None:
    """Return the state less any blurred copy of the signal in its pattern, or None if none is.

    Such a copy pushes the rows' shifts apart, or draws them together, and they then keep it there.
    """
    if (pattern := state.model.pattern) is None or not pattern.any():
        return None
    split = _Split(likelihood.expect(state, for_em=True))
    echo = split.mean_copy(np.atleast_2d(state.signal)) / (split.sums.row_coverage.max() + 1e-300)
    echo = split.fourier.centered(echo)
    share = pattern @ echo / (echo @ echo + 1e-300)
    state = state._replace(model=replace(state.model, pattern=pattern - share * echo))
    return state if _LEAST_ECHO < abs(share) < 1 else None


def unsplit_share(likelihood: Likelihood, state: State) -> float:
    """Return the share of the signal's energy at frequencies that the shifts hardly turn."""
    split = _Split(likelihood.expect(state, for_em=True))
    fourier, visible = (
        split.fourier,
        state.geometry.support.visible(state.signals),
    )
    power = np.sum(np.abs(fourier.forward(fourier.centered(visible))) ** 2, axis=0)
    return float(power @ (split.seen_share() < _HARDLY) / (power.sum() + 1e-300))


def _shortened(state: State, following: State, length: float) -> State:
    old, new = state.model.pattern, following.model.pattern
    assert old is not None
    assert new is not None
    return following._replace(
        signal=following.signal + (1 - length) * (state.signal - following.signal),
        model=replace(following.model, pattern=new + (1 - length) * (old - new)),
    )


def _joint_step(likelihood: Likelihood, state: State) -> State:
    split = _Split(found := likelihood.expect(state, for_em=True))
    following = found.stepped()
    fourier, pattern, root = (
        split.fourier,
        state.model.pattern,
        likelihood.rows.n_features**0.5,
    )
    assert pattern is not None
    moved = np.atleast_2d(found.signal_step)
    residual = split.sums.row_residuals - split.mean_copy(moved)
    noise = found.state.variance * state.model.row_spectrum(fourier)
    shares, weight = split.seen_share(), split.sums.row_coverage.max() + 1e-300
    estimate = (fourier.forward(pattern) + fourier.forward(residual) / (weight * shares)) / root
    precision = weight * shares / noise
    shrunk = shrink(fourier, estimate * ~fourier.is_mean, precision)
    new, variances, cost = np.zeros_like(pattern), np.zeros(fourier.n_channels), 0.0
    if shrunk.log_odds > _LEAST_LOG_ODDS:
        # The normal prior under which each coefficient would shrink as it does.
        kept = np.clip(np.abs(shrunk.mean) / (np.abs(estimate) + 1e-300), 1e-6, 1 - 1e-9)
        ridge = np.where(fourier.is_mean, weight, weight * shares * (1 - kept) / kept)
        new = fourier.centered(
            _solved(split, split.seen(pattern) + residual, pattern, ridge, weight * shares)
        )
        variances = fourier.split(fourier.multiplicity * (1 - shares) * shrunk.variance).sum(axis=1)
        gained = precision * (np.abs(estimate) ** 2 - np.abs(estimate - shrunk.mean) ** 2)
        cost = fourier.multiplicity @ (gained * ~fourier.is_mean) / 2 - shrunk.log_odds
    model = replace(following.model, pattern=new, pattern_variance=variances / fourier.grid.size)
    change = np.atleast_2d(following.signal - state.signal) - split.taken_up(new - pattern)
    # What less than one row shows, as at the ends of a window's record, would run away.
    coverage = split.coverage
    shown = coverage * split.sums.n_rows / (coverage.max(axis=1, keepdims=True) + 1e-300)
    signal = state.signal + (change * np.minimum(shown, 1)).reshape(state.signal.shape)
    loss = following.loss + cost / likelihood.rows.n_samples
    return State(state.geometry, signal, following.variance, model, loss)


def _solved(split: _Split, target: Array, start: Array, ridge: Array, diagonal: Array) -> Array:
    """Solve ``(seen + ridge) pattern = target`` by conjugate gradients, with filters given."""
    fourier, shape = split.fourier, (len(target),) * 2

    def filtered(values: Array, factors: Array) -> Array:
        return fourier.inverse(fourier.forward(values) * factors)

    normal = LinearOperator(shape, lambda p: split.seen(p) + filtered(p, ridge), dtype=float)
    inverse = LinearOperator(shape, lambda p: filtered(p, 1 / (diagonal + ridge)), dtype=float)
    return cg(normal, target, start, rtol=1e-6, maxiter=8, M=inverse)[0]
