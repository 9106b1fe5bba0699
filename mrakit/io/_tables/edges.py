"""Tell by its values whether the numbers at an edge of a table are labels.

Observations are shifted copies of one signal, so each sample is, over all of them, much like the
next. Whatever is plainly not is a label, and whatever may be either is put to the user.
"""

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError


def evenly_spaced(values: Array, tolerance: float = 0.05) -> bool:
    """Tell whether values go up or down in equal steps, but for rounding."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool(np.abs(steps - steps.mean()).max() < tolerance * abs(steps.mean()))


def goes_one_way(values: Array) -> bool:
    """Tell whether values only rise, or only fall."""
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def are_labels(values: Array, others: Array, doubt: str) -> bool:
    """Compare a value for each observation with the columns of ``others``, nearest first.

    ``doubt`` is the message if that cannot be told, with ``{}`` for the reason.
    """
    others = others[:, np.isfinite(others).any(axis=0)]
    known = others[np.isfinite(others)]
    if len(values) < 2 or not np.isfinite(values).all() or not known.size:
        return False
    share_whole = (np.count_nonzero(known % 1 == 0) + 1) / (known.size + 2)
    if np.all(values % 1 == 0) and share_whole ** len(values) < 1e-3 and values.any():
        if np.ptp(values) == 0:
            raise ReadError(doubt.format(f"is {values[0]:g} throughout, like a label"))
        return True
    if len(values) >= 4 and evenly_spaced(values):
        if evenly_spaced(np.sort(others[:, 0]), tolerance=0.3):
            return False
        if len(values) >= 8:
            return True
    if _rises(values, others[:, 0]) and _is_outside(values, known):
        return True
    if reason := _oddity(values, others, known):
        raise ReadError(doubt.format(reason))
    return False


def _oddity(values: Array, others: Array, known: Array) -> str | None:
    """Return what makes values look like labels, without settling it."""
    if _rises(values, others[:, 0]):
        return "only rises, like a time or a group's number"
    if len(values) < 4 or np.ptp(values) == 0:
        return None
    if values[0] in (0, 1) and np.all(np.diff(values) == 1):
        return "counts up, like an index"
    if known.size >= 16 and np.ptp(known) and _is_outside(values, known, 20 * np.ptp(known)):
        return "lies far from its neighbours, like a date or an identifier"
    if np.all(values % 1 == 0) and len(values) >= 20 and others.shape[1] > 1:
        n_own, n_levels = len(np.unique(values)), [len(np.unique(column)) for column in others.T]
        if _is_outside(values, known) or 5 * n_own < min(n_levels):
            return "holds whole numbers unlike the others, as labels do"
        if n_own == len(values) and max(n_levels) < 0.7 * n_own:
            return "never repeats a number, like an identifier"
    return None


def _rises(values: Array, neighbour: Array) -> bool:
    steps = np.diff(values)
    strictly = len(values) >= 12 and np.all(steps > 0)
    in_groups = len(values) >= 20 and np.all(steps >= 0) and np.count_nonzero(steps) >= 2
    falls = np.diff(neighbour) < 0
    return bool((strictly and falls.mean() > 0.25) or (in_groups and falls.sum() >= 2))


def _is_outside(values: Array, known: Array, margin: float = 0) -> bool:
    return bool(np.mean((values < known.min() - margin) | (values > known.max() + margin)) > 0.9)
