"""Move a mixture's classes to where the shifts reach their rows. All is in standard units.

A new class starts in line with its parent, which says nothing of where its own rows lie. No step
of EM moves a signal as a whole, so it would stay there and lose the rows on one side.
"""

from collections.abc import Sequence

import numpy as np

from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._solvers.em import em_steps
from mrakit._typing import Array

_STEPS_OF_A_MOVE = 4
_MOST_ROUNDS = 10
#: A change in the log-likelihood of all rows that chance could not make.
_CLEAR_GAIN = 3.0


def within_reach(
    likelihood: Likelihood, state: State, classes: Sequence[int], *, fit_noise: bool
) -> State:
    """Move classes while that clearly gains, and then to the middle of their rows if it is free."""
    margin, geometry = _CLEAR_GAIN / likelihood.rows.n_samples, state.geometry
    if not len(geometry.gauge.unit_lags):
        return state

    def best_of(state: State, index: int, lags: Array, handicap: float) -> State | None:
        stay, *moves = (
            em_steps(likelihood, _moved(state, index, lag), _STEPS_OF_A_MOVE, fit_noise=fit_noise)
            for lag in (0 * lags[0], *lags)
        )
        best = min(moves, key=lambda each: each.loss)
        return best if best.loss + handicap < min(stay.loss, state.loss) else None

    def mean_shift(state: State, index: int) -> Array:
        if geometry.gauge.is_free:  # A circle has no middle.
            return np.zeros(len(geometry.shape), np.intp)
        counts = likelihood.shift_counts(state)[index]
        shifts = geometry.shifts.reshape(len(counts), -1)
        return np.round(counts @ shifts / (counts.sum() + 1e-300)).astype(np.intp)

    for _ in range(_MOST_ROUNDS):
        before = state
        for index in classes:
            lags = np.unique([*geometry.gauge.unit_lags, mean_shift(state, index)], axis=0)
            state = best_of(state, index, lags[lags.any(axis=1)], margin) or state
        if state is before:
            break
    for index in classes:
        if (lag := mean_shift(state, index)).any():
            state = best_of(state, index, lag[None], -margin) or state
    return state


def _moved(state: State, index: int, lag: Array) -> State:
    """Move one class. What was learnt of its shifts no longer holds."""

    def move(signals: Array) -> Array:
        signals = signals.copy()
        signals[index] = state.geometry.gauge.move(signals[index], lag)
        return signals

    model, signals = state.model.moved(move), move(state.signal)
    if model.shift_prior is not None:
        prior = model.shift_prior.copy()
        prior[index] = 1 / prior.shape[1]
        model = model.with_shift_prior(prior)
    return state._replace(signal=signals, model=model)
