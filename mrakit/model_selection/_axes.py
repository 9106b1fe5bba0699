"""Check the values that a study runs over."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

#: A study lists all of its fits before it makes the first.
MOST_REPEATS = 10**5


def as_levels(values: ArrayLike, name: str, *, allow_zero: bool) -> list[float]:
    """Return one number or several as a list of distinct, finite floats."""
    levels = np.atleast_1d(values)
    valid = levels.dtype.kind in "iuf" and levels.ndim == 1 and levels.size > 0
    if not (valid and np.all(np.isfinite(levels) & (levels >= 0 if allow_zero else levels > 0))):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be one or more finite, {kind} numbers; got {values!r}.")
    return list(dict.fromkeys(levels.astype(float).tolist()))


def as_count(value: float, name: str, most: int | None = None) -> int:
    """Return a positive whole number, which may be written as a float such as 1e4."""
    if not (isinstance(value, Real) and value >= 1 and value % 1 == 0):
        raise ValueError(f"{name} must be a positive whole number; got {value!r}.")
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most:,}; got {value!r}.")
    return int(value)
