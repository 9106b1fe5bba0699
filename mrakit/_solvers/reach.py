"""Move a mixture's classes to where bounded shifts reach their rows. All is in standard units.

A new class starts in line with its parent, which says nothing of where its own rows lie. No step
of EM moves a signal as a whole, so it would stay there and lose the rows on one side.
"""

from collections.abc import Sequence

import numpy as np

from mrakit._likelihood.likelihood import EMStep
from mrakit._typing import Array

_STEPS_OF_A_MOVE = 4
_MOST_ROUNDS = 10
#: A change in the log-likelihood of all rows that chance could not make.
_CLEAR_GAIN = 3.0


def within_reach(step: EMStep, classes: Sequence[int], *, fit_noise: bool) -> EMStep:
    """Move classes while that clearly gains, and then to the middle of their rows if it is free."""
    margin = _CLEAR_GAIN / step.likelihood.rows.n_samples

    def best_of(step: EMStep, index: int, lags: Array, handicap: float) -> EMStep | None:
        stay, *moves = (
            _moved(step, index, lag).improved(_STEPS_OF_A_MOVE, fit_noise=fit_noise)
            for lag in (0 * lags[0], *lags)
        )
        best = min(moves, key=lambda each: each.loss)
        return best if best.loss + handicap < min(stay.loss, step.loss) else None

    for _ in range(_MOST_ROUNDS):
        before = step
        for index in classes:
            lags = np.unique(
                [*step.likelihood.geometry.gauge.unit_lags, _mean_shift(step, index)], axis=0
            )
            step = best_of(step, index, lags[lags.any(axis=1)], margin) or step
        if step is before:
            break
    for index in classes:
        if (lag := _mean_shift(step, index)).any():
            step = best_of(step, index, lag[None], -margin) or step
    return step


def _mean_shift(step: EMStep, index: int) -> Array:
    counts = step.likelihood.shift_counts(step.signal, step.noise_variance)[index]
    shifts = step.likelihood.geometry.shifts.reshape(len(counts), -1)
    return np.round(counts @ shifts / (counts.sum() + 1e-300)).astype(np.intp)


def _moved(step: EMStep, index: int, lag: Array) -> EMStep:
    """Move one class. What was learnt of its shifts no longer holds."""
    likelihood, signals = step.likelihood, step.signal.copy()
    signals[index] = likelihood.geometry.gauge.move(signals[index], lag)
    if likelihood.model.shift_prior is not None:
        prior = likelihood.model.shift_prior.copy()
        prior[index] = 1 / prior.shape[1]
        likelihood = likelihood.with_model(shift_prior=prior)
    return step._replace(signal=signals, likelihood=likelihood)
