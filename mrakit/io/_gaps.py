"""Values that are no measurements: NaN, codes such as -9999, and rows that were never written."""

from collections.abc import Callable

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, counted

_NINES = [10.0**n - rest for n in range(2, 10) for rest in (1, 0.1, 0.01, 0.001)]
_USUAL_CODES = np.array(
    [
        *_NINES,
        *np.negative(_NINES),
        *(-999.25, -888, -8888, -7777, -12345),
        *(-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
    ]
)
#: netCDF's 9.97e36, an instrument's 9.9e37 and their like.
_HUGE = 9e19
_MAX_CHANCE = 1e-6


def find_first_gap(X: Array, locate: Callable[[int, int], str]) -> str | None:
    """Return where the first NaN is, and refuse infinities."""
    parts = [X.real, X.imag] if X.dtype.kind == "c" else [X] if X.dtype.kind == "f" else []
    if all(np.isfinite(part.min()) and np.isfinite(part.max()) for part in parts):
        return None
    length = X.size // len(X)
    if (infinite := np.isinf(X)).any():
        place = locate(*divmod(int(infinite.argmax()), length))
        raise ReadError(f"{place}: the value is infinite. Correct it, or make it a gap (NaN).")
    return locate(*divmod(int(np.isnan(X).argmax()), length))


def codes_to_nan(X: Array, codes: tuple[float, ...]) -> Array:
    """Return the values with NaN for each code, or X itself if it holds none."""
    if not codes or not (is_code := np.isin(X, _as_stored(np.array(codes), X.dtype))).any():
        return X
    return np.where(is_code, np.nan, X.astype(np.result_type(X.dtype, np.float32), copy=False))


def suspect_codes(X: Array) -> list[str]:
    """Warn of the usual codes for missing values, where they lie far from the other values."""
    if X.dtype.kind == "b":
        return []
    X = X.real
    usual = _as_stored(_USUAL_CODES, X.dtype)
    if not _are_codes(np.array([np.fmin.reduce(X, None), np.fmax.reduce(X, None)]), usual).any():
        return []
    sample = X.ravel("K")[:: 1 + X.size // 2**16]
    rest = sample[~_are_codes(sample, usual) & ~np.isnan(sample)]
    if len(np.unique(rest)) < 4:  # A noiseless pulse has any height.
        return []
    outside = X[(rest.min() > X) | (rest.max() < X)]
    is_code = _are_codes(outside, usual)
    rest = np.concatenate([rest, outside[~is_code]])
    low, high = float(rest.min()), float(rest.max())
    if max(-low, high) > _HUGE / 1e6:
        return []
    codes, counts = np.unique(outside[is_code], return_counts=True)
    margin = 2 * (high - low)
    is_far = (codes > high + margin) | (codes < (low - margin if low < 0 else 0))
    is_far &= (np.abs(codes.astype(float)) > 100) | (counts > 1)
    if not is_far.any() or is_far.sum() > 5:
        return []
    names = [str(code).removesuffix(".0") for code in codes[is_far]]
    return [
        f"{' and '.join(names)} ({counted(int(counts[is_far].sum()), 'time')}) looks like a code "
        f"for missing values, since the others lie between {low:g} and {high:g}. To read gaps "
        f"there, pass {' '.join(f'--missing-value={name}' for name in names)}."
    ]


def suspect_zero_rows(X: Array, indices: Array) -> list[str]:
    """Warn of a run of all-zero rows that is too long for chance. ``indices`` numbers the rows."""
    is_zero = ~X.any(axis=tuple(range(1, X.ndim)))
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return []
    first, end = edges[np.diff(edges).argmax()].tolist()
    n_others = len(X) - (end - first)
    if n_others:
        # Sparse counts have empty rows of their own.
        share_zero = 1 - np.count_nonzero(X) / (X[0].size * n_others)
        chance = max(share_zero ** X[0].size, (is_zero.sum() - (end - first)) / n_others)
        if len(X) * chance ** (end - first) > _MAX_CHANCE or (end - first < 2 and end < len(X)):
            return []
    return [
        f"observations {indices[first] + 1} to {indices[end - 1] + 1} are all zeros, which is "
        "what this format gives for rows that were never written. If so, save the others alone."
    ]


def _as_stored(codes: Array, dtype: np.dtype) -> Array:
    """Round codes as a file of this type did: -999.9 in single precision is another number."""
    if dtype.kind not in "fc":
        return codes
    with np.errstate(over="ignore"):
        rounded = codes.astype(dtype)
    return rounded[np.isfinite(rounded) == np.isfinite(codes)]


def _are_codes(values: Array, usual: Array) -> Array:
    is_usual = np.isin(values, usual)
    can_be_huge = values.dtype.kind == "f" and values.dtype.itemsize > 2
    return is_usual | (np.abs(values) > _HUGE) if can_be_huge else is_usual
