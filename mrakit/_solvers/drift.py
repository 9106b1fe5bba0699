"""Follow a drift from a seed, until the signal and the rows' path agree."""

import numpy as np

from mrakit._likelihood.state import State
from mrakit._likelihood.tracking import tracked
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

_MOST_ROUNDS = 12


def followed(problem: Problem, state: State) -> State:
    """Return the state after rounds of tracking and EM, if its prior on shifts is a drift."""
    if state.model.drift is None:
        return state
    likelihood, path = problem.likelihood, None
    state, last = _tracked_in_view(problem, state), np.zeros(1, np.intp)
    for _ in range(_MOST_ROUNDS):
        state = _stepped(problem, state)
        if (lag := _off_center(state)).any() and (lag + last).any():  # Never there and back.
            state, path, last = _tracked_in_view(problem, _moved(state, lag)), None, lag
            continue
        state = tracked(likelihood.rows, state, likelihood.hypothesis(state).dtype)
        track = state.model.parts["shift_prior"].track
        if path is not None and np.mean(((track.path - path) / track.reach) ** 2) < 1e-3:
            break
        path = track.path
    return state._replace(loss=np.inf)


def _stepped(problem: Problem, state: State) -> State:
    """Take a step of EM that is damped by one row's weight.

    A drift leaves corners that no row shows. Fractional copies leak into them, and a full step
    would divide that by next to nothing.
    """
    found = problem.likelihood.expect(state, for_em=True)
    weights = found.weights.reshape(state.signal.shape)
    shares = weights / (weights + weights.max() / problem.rows.n_samples + 1e-300)
    return found.stepped(state.signal + shares * found.signal_step, fit_noise=problem.fits_noise)


def _tracked_in_view(problem: Problem, state: State) -> State:
    """Track against the visible signal alone, since nothing is yet known of any margins."""
    visible = state.geometry.support.visible
    bare = State(
        problem.geometry, visible(state.signal), state.variance, state.model.moved(visible)
    )
    found = tracked(problem.rows, bare, problem.likelihood.hypothesis(state).dtype)
    return state._replace(model=state.model.with_parts(found.model.drift))


def _off_center(state: State) -> Array:
    """Return the lag that centres the path between the bounds, on axes where it reaches one."""
    bounds = np.array([axis.bound for axis in state.geometry.space.axes], float)
    bounded = np.abs(state.geometry.gauge.unit_lags).any(axis=0)
    if not bounded.any():
        return np.zeros(1, np.intp)
    drift = state.model.parts["shift_prior"]
    path, (steps, log_widths) = (
        drift.track.path[:, : len(bounds)],
        drift.walk.steps[: len(bounds)].T,
    )
    # Rows that have left the bounds seem to jump anywhere. The stretch before that shows the way.
    is_jump = (np.abs(np.diff(path, axis=0) - steps) > 5 * np.exp(log_widths) + 2).any(axis=1)
    stretches = np.append(0, is_jump.cumsum())
    stretch = path[stretches == stretches[len(path) // 2]]
    for part in (stretch, path) if 2 * len(stretch) > len(path) else (path,):
        if (is_near := bounded & (np.abs(part).max(axis=0) + np.abs(steps) > bounds - 1)).any():
            break
    # Rows beyond the bound count as at it, so the middle understates the move.
    middle = (part.min(axis=0) + part.max(axis=0)) / 2
    return np.asarray(np.round(1.5 * middle).astype(np.intp) * is_near)


def _moved(state: State, lag: Array) -> State:
    def move(signals: Array) -> Array:
        return np.array([state.geometry.gauge.move(each, lag) for each in signals])

    signal = move(state.signals).reshape(state.signal.shape)
    return state._replace(signal=signal, model=state.model.moved(move))
