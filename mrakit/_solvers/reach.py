"""Move signals to where the shifts reach their rows. All is in standard units.

A new class starts in line with its parent, which says nothing of where its own rows lie. No step
of EM moves a signal as a whole, so it would stay there and lose the rows on one side.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._solvers.em import em_steps
from mrakit._typing import Array

_STEPS_OF_A_MOVE = 4
_MOST_ROUNDS = 10
#: A change in the log-likelihood of all rows that chance could not make.
_CLEAR_GAIN = 3.0
#: A move gains only by the rows that press against the bound. So few may be mere outliers.
_FEW_AT_BOUND = 0.01


def within_reach(
    likelihood: Likelihood, state: State, classes: Sequence[int], *, fit_noise: bool
) -> State:
    """Move classes while that clearly gains, and then to the middle of their rows if it is free."""
    margin, gauge = _CLEAR_GAIN / likelihood.rows.n_samples, state.geometry.gauge
    if not len(gauge.unit_lags):
        return state
    best_of = partial(_best_move, likelihood, fit_noise=fit_noise)
    for _ in range(_MOST_ROUNDS):
        before = state
        for index in classes:
            lags = np.unique([*gauge.unit_lags, _mean_shift(likelihood, state, index)], axis=0)
            state = best_of(state, index, lags[lags.any(axis=1)], margin) or state
        if state is before:
            break
    for index in classes:
        if (lag := _mean_shift(likelihood, state, index)).any():
            state = best_of(state, index, lag[None], -margin) or state
    return state


def recentered(likelihood: Likelihood, state: State, *, fit_noise: bool) -> State:
    """Move one signal to the middle of its rows, while that clearly gains.

    A start is centred by shifts under the plain model, which other noise makes far less accurate.
    """
    geometry, margin = state.geometry, _CLEAR_GAIN / likelihood.rows.n_samples
    if not len(geometry.gauge.unit_lags) or geometry.support.region is not None:
        return state
    if state.model.drift is not None:  # Following it has placed the signal.
        return state
    for _ in range(_MOST_ROUNDS):
        counts = likelihood.shift_counts(state)[0]
        if counts @ geometry.space.is_at_bound < _FEW_AT_BOUND * counts.sum():
            break
        # Rows beyond the bound count as at it, so the mean understates the move.
        if not (lag := _mean_shift(likelihood, state, 0, outwards=0.25)).any():
            break
        moved = _best_move(likelihood, state, 0, lag[None], margin, fit_noise=fit_noise)
        if moved is None:
            break
        state = moved
    return state


def _best_move(
    likelihood: Likelihood,
    state: State,
    index: int,
    lags: Array,
    handicap: float,
    *,
    fit_noise: bool,
) -> State | None:
    stay, *moves = (
        em_steps(likelihood, _moved(state, index, lag), _STEPS_OF_A_MOVE, fit_noise=fit_noise)
        for lag in (0 * lags[0], *lags)
    )
    best = min(moves, key=lambda each: each.loss)
    return best if best.loss + handicap < min(stay.loss, state.loss) else None


def _mean_shift(likelihood: Likelihood, state: State, index: int, outwards: float = 0.0) -> Array:
    geometry = state.geometry
    if geometry.gauge.is_free:  # A circle has no middle.
        return np.zeros(len(geometry.shape), np.intp)
    counts = likelihood.shift_counts(state)[index]
    shifts = geometry.shifts.reshape(len(counts), -1)
    mean = counts @ shifts / (counts.sum() + 1e-300)
    return np.round(mean + outwards * np.sign(mean)).astype(np.intp)


def _moved(state: State, index: int, lag: Array) -> State:
    """Move one class. What was learnt of its shifts no longer holds."""

    def move(signals: Array) -> Array:
        signals = signals.copy()
        signals[index] = state.geometry.gauge.move(signals[index], lag)
        return signals

    model, signals = state.model.moved(move), move(state.signals)
    if model.shift_prior is not None:
        prior = np.broadcast_to(model.shift_prior, (len(signals), model.shift_prior.shape[1]))
        prior = prior.copy()
        prior[index] = 1 / prior.shape[1]
        model = model.with_shift_prior(prior)
    return state._replace(signal=signals.reshape(state.signal.shape), model=model)
