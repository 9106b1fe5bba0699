"""The range of the shifts, from the posteriors of one fit."""

import numpy as np

from mrakit._typing import Array
from mrakit.estimators._search.trials import Trial

#: The share of rows that may lie anywhere, so that a stray one does not set the bound.
_STRAYS = 0.01
#: The log-likelihood that a bound must gain, over all rows, to be worth having.
_CLEAR_GAIN = 8.0


def likeliest_bound(trial: Trial) -> int | None:
    """Return the bound under which the rows are likeliest, with room to spare: None for no bound.

    A row's likelihood under a bound is its posterior mass within it, over the share of the
    candidates that lie within.
    """
    fitted = trial.model._fitted_model()
    proba, geometry = fitted.shift_proba(trial.sample.batch()), fitted.geometry
    distances = geometry.distances_from(proba.sum(axis=0))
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
