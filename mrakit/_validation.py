"""Check parameters and arrays, with errors that name the cause and the value received."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isfinite, prod
from numbers import Integral, Real
from sys import float_info
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils import check_array

from mrakit._foreign import absent_chunks, refuse_dates, unmasked
from mrakit._typing import Array, Observations
from mrakit._warning import warn


@dataclass(frozen=True)
class Kind:
    """A kind of value that a parameter accepts, and its name in an error."""

    description: str
    accepts: Callable[[Any], bool]


#: What a parameter may be: kinds of value, and literal strings or None.
Constraint: TypeAlias = Sequence[Kind | str | None]


def integer(minimum: int, maximum: float = inf) -> Kind:
    """Accept whole numbers from ``minimum`` to ``maximum``."""
    return Kind(
        f"an integer of at least {minimum}" + (f" and at most {maximum}" if maximum < inf else ""),
        lambda v: _is(v, Integral) and minimum <= v <= maximum,
    )


def integers(description: str, counts: Container[int], minimum: float = -inf) -> Kind:
    """Accept a sequence of one of these numbers of whole numbers, from ``minimum`` up."""
    return Kind(
        description,
        lambda v: (
            (isinstance(v, tuple | list) or (isinstance(v, np.ndarray) and v.ndim == 1))
            and len(v) in counts
            and all(_is(each, Integral) and each >= minimum for each in v)
        ),
    )


def number(minimum: float = 0, maximum: float = inf, *, above: bool = False) -> Kind:
    """Accept finite numbers from ``minimum`` (excluded if ``above``) to ``maximum``."""
    limits = f"above {minimum}" if above else f"of at least {minimum}"
    return Kind(
        f"a finite number {limits}" + (f" and at most {maximum}" if maximum < inf else ""),
        lambda v: (
            _is(v, Real)
            and (abs(int(v)) <= float_info.max if isinstance(v, Integral) else isfinite(v))
            and minimum <= v <= maximum
            and not (above and v == minimum)
        ),
    )


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


BOOLEAN = Kind("True or False", lambda v: isinstance(v, bool | np.bool_))
ARRAY = Kind("an array", lambda v: not isinstance(v, str) and np.ndim(v) > 0)
N_JOBS: Constraint = (None, Kind("a non-zero integer", lambda v: _is(v, Integral) and v != 0))
NOISE_STD: Constraint = (
    "auto",
    Kind("an array with a level for each channel", ARRAY.accepts),
    number(),
)
SEED: Constraint = (
    None,
    integer(0),
    Kind(
        "a NumPy Generator or RandomState",
        lambda v: isinstance(v, np.random.Generator | np.random.RandomState),
    ),
)


def check_parameter(name: str, value: object, constraint: Constraint) -> None:
    """Raise a ValueError unless the value is one that the constraint allows."""
    for option in constraint:
        if isinstance(option, Kind):
            if option.accepts(value):
                return
        elif isinstance(value, str | None) and value == option:
            return
    *others, last = (o.description if isinstance(o, Kind) else repr(o) for o in constraint)
    allowed = f"{', '.join(others)} or {last}" if others else last
    raise ValueError(f"{name} must be {allowed}; got {value!r}.")


def check_parameters(owner: object, constraints: Mapping[str, Constraint]) -> None:
    """Check each constrained attribute of an estimator or aligner."""
    for name, constraint in constraints.items():
        check_parameter(f"{name} of {type(owner).__name__}", getattr(owner, name), constraint)


def check_signal(
    signal: Any, name: str, length: int | None = None, *, allow_complex: bool = False
) -> Array:
    """Return a finite vector in double precision, of the given length if there is one."""
    values = np.asarray(unmasked(signal))
    is_complex = allow_complex and values.dtype.kind == "c"
    _check_real(values.real.dtype if is_complex else values.dtype, name)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"{name} must be one-dimensional and not empty (flatten an image); "
            f"got shape {values.shape}."
        )
    if length is not None and len(values) != length:
        raise ValueError(f"{name} must have length {length}; got length {len(values)}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return values.astype(complex if is_complex else float)


def check_template(
    template: Any,
    name: str,
    row_shape: tuple[int, ...],
    grid: tuple[int, ...],
    *,
    allow_complex: bool = False,
) -> Array:
    """Return a flat, finite signal, given one that is shaped like a row or like its grid."""
    shape, size = np.shape(template), prod(row_shape)
    if len(shape) > 1 and shape in (row_shape, grid):
        template = np.ravel(unmasked(template))
    elif len(shape) > 1 and len(row_shape) > 1:
        raise ValueError(f"{name} must have the shape of a row, {row_shape}; got shape {shape}.")
    return check_signal(template, name, size, allow_complex=allow_complex)


def check_volume(volume: Any, name: str, side: int) -> Array:
    """Return a flat, finite volume, given a cube of this side or a flat one."""
    if np.shape(volume) not in ((side,) * 3, (side**3,)):
        raise ValueError(
            f"{name} must be a volume of shape {(side,) * 3}; got shape {np.shape(volume)}."
        )
    return check_signal(np.ravel(unmasked(volume)), name)


def check_observations(
    X: Observations,
    estimator: object = None,
    *,
    any_shape: bool = False,
    allow_complex: bool = False,
) -> Observations:
    """Return rows of numbers. An array on disk or on a cluster stays where it is.

    The rows must be flat, unless ``any_shape`` lets them have channels or be images. The values
    are not read: NaN and infinity are found by the pass that first reads them.
    """
    X = unmasked(X)
    streamed = isinstance(getattr(X, "dtype", None), np.dtype) and (
        isinstance(X, np.memmap) or hasattr(X, "chunks")
    )
    plain = type(X) is np.ndarray and X.dtype.kind == "f" and X.ndim == 2 and X.size > 0
    if not (streamed or plain):
        X = _converted(X, estimator)
    elif streamed and (doubt := absent_chunks(X)):
        warn(f"X: {doubt}")
    if X.dtype.kind != "c":
        _check_real(X.dtype, "X")
    elif not allow_complex:
        raise ValueError(
            "Complex data not supported: X must hold real numbers here. Complex rows each have a "
            "phase of their own, so fit them with fit_phase=True, as in "
            "AutoAlignment(fit_phase=True) or EmpiricalBayesAlignment(fit_phase=True)."
        )
    if np.isnan(sum(X.shape)):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    if len(X.shape) > 2 and not any_shape:
        raise ValueError(
            f"X must be two-dimensional here, a row per observation; got shape {X.shape}. Channels "
            "and images are taken by EmpiricalBayesAlignment, ExpectationMaximization, "
            "MomentConstrainedAlignment, TemplateAlignment, OracleAverage and AlignmentMixture."
        )
    if len(X.shape) < 2 or 0 in X.shape:
        raise ValueError(f"X must be two-dimensional, a row per observation; got shape {X.shape}.")
    return X


def check_finite(rows: Array, first_row: int = 0, *, allow_nan: bool = False) -> None:
    """Raise a ValueError that says where the first NaN or infinity is."""
    bad = np.isinf(rows) if allow_nan else ~np.isfinite(rows)
    if not bad.any():
        return
    row, column = np.unravel_index(bad.argmax(), bad.shape)
    place = f"in row {first_row + row}, column {column} (counting from 0)"
    if np.isinf(rows[row, column]):
        raise ValueError(f"X contains infinity, {place}.")
    raise ValueError(
        f"X contains NaN, {place}. To fit rows with gaps, use EmpiricalBayesAlignment or "
        "ExpectationMaximization with missing='ignore'."
    )


def _converted(X: Observations, estimator: object) -> Array:
    refuse_dates(X)
    if not hasattr(X, "dtypes") and not hasattr(X, "tocsr"):
        _check_not_ragged(X)
        X = np.asarray(X)  # So that lists which hold text or None are seen for what they are.
    if any(
        getattr(each, "kind", "") == "c"
        for each in getattr(X, "dtypes", [getattr(X, "dtype", None)])
    ):
        return np.asarray(X)  # scikit-learn's check would refuse it.
    try:
        return check_array(
            X, ensure_all_finite=False, allow_nd=True, estimator=estimator, input_name="X"
        )
    except np.exceptions.DTypePromotionError as error:
        raise ValueError(f"X must hold real numbers, but some columns do not: {error}") from error
    except (TypeError, ValueError) as error:
        if isinstance(error, TypeError) and "complex" in str(error):
            raise ValueError("X must hold real numbers, but it holds complex numbers.") from error
        if isinstance(error, TypeError) or "string" not in str(error):
            raise
        raise ValueError(f"X must hold real numbers, but it holds text: {error}") from error


def _check_not_ragged(X: Observations) -> None:
    if not (isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.shape[1:] == ())):
        return
    shapes = [np.shape(row) if hasattr(row, "shape") else _nested_shape(row) for row in X]
    if other := next((index for index, shape in enumerate(shapes) if shape != shapes[0]), 0):
        raise ValueError(
            f"The rows of X have unequal lengths: row 0 has shape {shapes[0]}, and row {other} has "
            f"{shapes[other]}. Pad the shorter ones with NaN at their end, and fit "
            "EmpiricalBayesAlignment(missing='ignore', aligner=WindowAligner(max_shift))."
        )


def _nested_shape(row: Any) -> tuple[int, ...]:
    return (len(row), *_nested_shape(row[0])) if isinstance(row, list | tuple) and row else ()


def _check_real(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biuf":
        found = {"c": "complex numbers", "S": "text", "U": "text"}.get(
            dtype.kind, f"{dtype} values"
        )
        raise ValueError(f"{name} must hold real numbers, but it holds {found}.")
