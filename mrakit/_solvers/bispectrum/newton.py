"""Newton's method with a trust region, for a model small enough to factorise."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from mrakit._typing import Array

State = TypeVar("State")


def descend(
    start: tuple[float, State],
    model: Callable[[State], tuple[Array, Array, Array]],
    move: Callable[[State, Array], tuple[float, State]],
    tol: float,
    resolution: float,
    longest_step: float = np.inf,
) -> Iterator[tuple[float, State]]:
    """Yield the loss and state at the start and after each step, until no step is worth taking.

    The region is set through its Lagrange multiplier, as in the Levenberg-Marquardt method.
    SciPy's solvers cannot retract to a manifold, and their overhead exceeds a whole fit's time.

    Parameters
    ----------
    start : tuple
        The loss and the state.
    model : callable
        From a state to the gradient, the Hessian and the diagonal metric that shapes the region.
    move : callable
        From a state and a step to the new loss and state.
    tol, resolution : float
        A step is not worth taking if it promises less than ``tol * loss + resolution``.
    longest_step : float
        A bound on every coordinate of a step.
    """
    (loss, state), damping = start, 1e-4
    while True:
        yield loss, state
        gradient, hessian, metric = model(state)
        if not gradient.any():
            return
        metric = metric + 1e-30 * metric.max()
        while True:
            _, step, failed = dposv(hessian + np.diag(damping * metric), -gradient)
            if not failed and np.abs(step).max() <= longest_step:
                promised = -step @ (gradient + hessian @ step / 2)
                if not promised > tol * loss + resolution:
                    return
                new_loss, new_state = move(state, step)
                if new_loss < loss:
                    break
            damping = max(10 * damping, 1e-6)
        ratio = (loss - new_loss) / promised
        damping *= 0.1 if ratio > 0.75 else 1 if ratio > 0.25 else 4
        loss, state = new_loss, new_state
