"""The range of the shifts, from the posteriors of one fit."""

import numpy as np

from mrakit._solvers.leave_one_out import LEAST_SELF_MATCH
from mrakit._typing import Array
from mrakit.estimators._search.trials import Trial

#: The share of rows that may lie anywhere, so that a stray one does not set the bound.
_STRAYS = 0.01
#: The log-likelihood that a bound must gain, over all rows, to be worth having.
_CLEAR_GAIN = 8.0
#: White noise gives a plain mean so many standard deviations of power once in 700 sets.
_MEAN_SHOWS = 3.0
#: Within a factor of two of the true bound, faint rows find their signal.
_BLIND_BOUNDS = (32, 16, 8, 4)


def likeliest_bound(trial: Trial) -> int | None:
    """Return the bound under which the rows are likeliest, with room to spare: None for no bound.

    A row's likelihood under a bound is its posterior mass within it, over the share of the
    candidates that lie within.
    """
    fitted = trial.model._fitted_model()
    proba, geometry = fitted.shift_proba(trial.sample.batch()), fitted.geometry
    distances = geometry.space.distances_from(proba.sum(axis=0))
    order = np.argsort(distances, kind="stable")
    lasts = np.flatnonzero(np.append(np.diff(np.ceil(distances[order])), 1))
    ratios = proba[:, order].cumsum(axis=1)[:, lasts] * len(order) / (lasts + 1)
    gains: Array = np.log((1 - _STRAYS) * ratios + _STRAYS).sum(axis=0)
    if gains.max() < _CLEAR_GAIN:
        return None
    bound, best = np.ceil(distances[order][lasts[gains.argmax()]]), gains.argmax()
    # Strays lie anywhere. Rows that all lie just beyond the bound have truly moved that far.
    beyond = distances[proba[ratios[:, best] < _STRAYS].argmax(axis=1)]
    if beyond.size and beyond.max() <= 2 * bound:
        bound = np.ceil(beyond.max())
    # The signal's place is known only roughly, and the sample lacks the furthest rows.
    return int(np.ceil(1.2 * bound)) + 1


def blind_bounds(trial: Trial) -> list[int]:
    """Return bounds to try if few long rows have strayed to where their noise agrees.

    Their posteriors then show no range. But their plain mean holds more than noise, which it
    would not if they had truly moved so far.
    """
    rows = trial.sample.rows.reshape(len(trial.sample.rows), -1)
    if rows.shape[1] <= LEAST_SELF_MATCH * len(rows) or not np.isfinite(rows).all():
        return []
    rows = rows - rows.mean(axis=1, keepdims=True)
    ratio = len(rows) * rows.mean(axis=0).var() / (rows.var(axis=0, ddof=1).mean() + 1e-300)
    if (ratio - 1) * (rows.shape[1] / 2) ** 0.5 < _MEAN_SHOWS:
        return []
    return [each for each in _BLIND_BOUNDS if each <= min(trial.settings.grid) / 4]
