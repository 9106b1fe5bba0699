"""L-BFGS, for objectives that cost a pass over the data and are computed in float32.

SciPy's takes no preconditioner that changes on the way, and its line search fails once the
gain is below the rounding of the value, long before the gradient has converged.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from mrakit._typing import Array

_MEMORY = 20
_MOST_BACKTRACKS = 10

Preconditioner = Callable[[Array], Array]


class Point(NamedTuple):
    """A place where the objective has been evaluated."""

    position: Array
    value: float
    gradient: Array


def descend(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    preconditioner_at: Callable[[Array], Preconditioner],
    *,
    resolution: float,
    longest_step: float,
) -> Iterator[Point]:
    """Yield the start and then ever lower points. The caller decides when to stop.

    Parameters
    ----------
    objective : callable
        Returns the value and gradient at a position.
    start : ndarray
        The first position.
    preconditioner_at : callable
        Returns, for a position, an approximation of multiplying by the inverse Hessian.
    resolution : float
        Changes in value below this are lost to rounding, and are found from the slopes instead.
    longest_step : float
        The largest norm of a step.
    """
    point = Point(start, *objective(start))
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    yield point
    while True:
        step = _direction(point.gradient, history, preconditioner_at(point.position))
        step *= min(1.0, longest_step / ((step @ step) ** 0.5 + 1e-300))
        lower = _search_line(objective, point, step, resolution)
        if lower is None:
            if not history:
                return
            history.clear()
            continue
        moved, turned = lower.position - point.position, lower.gradient - point.gradient
        if moved @ turned > 0:
            history.append((moved, turned))
        point = lower
        yield point


def _direction(gradient: Array, history: deque, precondition: Preconditioner) -> Array:
    """Return the quasi-Newton step. Each loop of the usual recursion is a triangular solve.

    That is the compact form of Byrd, Nocedal and Schnabel (1994).
    """
    if not history:
        return precondition(-gradient)
    moved, turned = np.array([each[0] for each in history]), np.array([each[1] for each in history])
    products = moved @ turned.T
    weights = dtrtrs(products, moved @ gradient)[0]
    step = precondition(weights @ turned - gradient)
    corrections = dtrtrs(products, products.diagonal() * weights + turned @ step, trans=1)[0]
    return step - corrections @ moved


def _search_line(
    objective: Callable[[Array], tuple[float, Array]], point: Point, step: Array, resolution: float
) -> Point | None:
    """Return a sufficiently lower point along the step, or None if there is none."""
    best = None
    for _ in range(_MOST_BACKTRACKS):
        slope = point.gradient @ step
        if not slope < 0:
            break
        position = point.position + step
        value, gradient = objective(position)
        end_slope, change = gradient @ step, value - point.value
        if abs(change - (slope + end_slope) / 2) < resolution:
            change = (slope + end_slope) / 2
        if not change <= 1e-4 * slope or (best and point.value + change >= best.value):
            if best:
                break
            # To the minimum of the parabola through what is known.
            step = step * min(0.5, max(0.1, slope / (2 * (slope - change))))
            continue
        best = Point(position, point.value + change, gradient)
        if end_slope > 0.95 * slope:
            break
        step = step * 4  # Still as steep as at the start, as on leaving a saddle.
    return best
