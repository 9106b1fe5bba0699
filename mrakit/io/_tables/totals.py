"""Find the totals, means and other statistics at the end of a table."""

import re

import numpy as np

from mrakit._typing import Array

_NAME = re.compile(r"\s*(grand )?(totals?|sum|mean|average|median|std|stdev)\W*", re.IGNORECASE)
_MAX_ROWS = 10
_MAX_COLUMNS = 64
#: The first of the statistics are those that an observation does not equal by its nature.
_N_TELLING = 4
_MAX_CHANCE = 1e-8


def names_a_total(label: str) -> bool:
    """Tell whether a row's label is a usual English one for a statistic of the rows above."""
    return _NAME.fullmatch(label) is not None


def count_totals(values: Array) -> int:
    """Count the last rows that are statistics of those above, whatever they are called."""
    if values.shape[1] >= 6:
        values = values[:, 1:-1]  # An edge may yet prove to be labels.
    values = values[:, :: -(-values.shape[1] // _MAX_COLUMNS)]
    end = len(values)
    while True:
        sizes = range(min(_MAX_ROWS, end - 3), 0, -1)
        size = next((n for n in sizes if _are_totals(values[end - n : end], values[: end - n])), 0)
        if not size:
            return len(values) - end
        end -= size


def _are_totals(last: Array, above: Array) -> bool:
    """Tell whether each of the last rows is one statistic in every column, beyond chance."""
    if not np.isfinite(last).any(axis=1).all() or np.isinf(last).any():
        return False
    rounding = np.array([[_rounding(row)] for row in last])
    matches, chance = np.array(True), np.ones(len(last))
    for stated, column in zip(last.T, above.T, strict=True):
        known = column[np.isfinite(column)]
        if len(known) < 3 or np.isnan(stated).any():
            continue
        with np.errstate(all="ignore"):
            statistics = _statistics(known)
            # Totals are often taken before the numbers above them are rounded.
            hidden = np.full(len(statistics), _rounding(known[:100]) % 0.5)
            hidden[0] *= 3 * np.sqrt(len(known))
            slack = rounding + hidden + 1e-5 * np.abs(statistics)
            matches = matches & (np.abs(stated[:, None] - statistics) <= slack)
            if not matches.any(axis=1).all():
                return False
            chance *= _chance(stated, known, (slack * matches).max(axis=1))
    if not matches.ndim:
        return False
    varies = np.nanmax(last, axis=1) > np.nanmin(last, axis=1)
    is_copy = [(above == row).all(axis=1).any() for row in last]
    telling = matches[:, :_N_TELLING].any(axis=1) & varies & (chance < _MAX_CHANCE)
    return bool(telling.any()) and not any(is_copy)


def _chance(stated: Array, known: Array, slack: Array) -> Array:
    """Return roughly how often an observation would fall within ``slack`` of a stated value."""
    levels = np.unique(known)
    if len(levels) < 3:  # Sparse or noiseless samples equal their statistics all the time.
        return np.ones(len(stated))
    # Counts in large units, such as 0, 100, 200, meet a value more often than their spread says.
    repeats = (known == stated[:, None]).mean(axis=1) * (len(levels) < len(known))
    beyond = np.maximum(np.abs(stated - known.mean()) / np.ptp(levels), 1)
    return np.fmin(1, np.maximum(2 * slack / known.std() / beyond**2, repeats))


def _statistics(values: Array) -> Array:
    size, variances = len(values), values.var() * np.array([1, len(values) / (len(values) - 1)])
    telling = [values.sum(), values.mean(), values.min(), values.max()]
    spreads = [*variances, *np.sqrt(variances), *np.sqrt(variances / size)]
    return np.array([*telling, *spreads, *np.quantile(values, [0.25, 0.5, 0.75]), size])


def _rounding(values: Array) -> float:
    """Return half a unit of the last decimal that the values were written with."""
    small = values[np.abs(values) < 1e15]
    return next((0.5 / 10**n for n in range(9) if np.array_equal(small.round(n), small)), 0.0)
