"""Where a likelihood fit begins: from the rows alone, or from an earlier state."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mrakit._engine import Batch
from mrakit._engine.row_range import RowRange
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.observed import is_live
from mrakit._likelihood.pattern import Pattern
from mrakit._likelihood.state import State
from mrakit._solvers.drift import followed
from mrakit._solvers.em import em_states
from mrakit._solvers.leave_one_out import leave_one_out, needs_leaving_out
from mrakit._solvers.pattern import fit_pattern, has_moving_part
from mrakit._solvers.problem import Problem

#: Steps of EM that bring a start to the rows' size, and the model's parts near their values.
_FIRST_STEPS = 3
#: A signal of this energy, in noise variances, is ten standard deviations above a row's noise.
_CLEAR_ENERGY = 100
#: EM is slow once a step gains this share of what the one before it did.
_SLOW = 0.3


def initialize(problem: Problem, seeds: list[State]) -> State:
    """Return the likeliest of some seeds after steps of EM, with no row held by its own noise."""
    likelihood, fit_noise = problem.likelihood, problem.fits_noise
    first, *others = (_settled(problem, followed(problem, each)) for each in seeds)
    others = [each for each in others if has_moving_part(likelihood, each)]
    best = min([first, *others], key=lambda each: each.loss)
    state = leave_one_out(likelihood, best, fit_noise=fit_noise)
    if state is best and not np.any(best.model.pattern):  # The rows have just shown none.
        return best
    return fit_pattern(likelihood, state, fit_noise=fit_noise)


def resumed(problem: Problem, earlier: FittedModel) -> State:
    """Return a seed with all that an earlier fit of such rows has learnt, under any options."""
    frame, layout, before = problem.rows.frame, problem.layout, earlier.state
    signals = earlier.frame.restore(before.geometry.support.visible(before.signals))
    signals = frame.standardize(layout.flatten(earlier.layout.restore(signals)))
    commonest = before.model.class_weights.argmax()
    signal = signals[commonest]
    if before.geometry.gauge.is_free:  # It may then lie beyond the reach of bounded shifts.
        signal = problem.centered(signal)
    level = layout.flatten_level(earlier.layout.restore_level(before.variance**0.5))
    variance = (level * earlier.frame.scale / frame.scale) ** 2
    if problem.plain is problem:
        problem.start.resume(State(problem.geometry, signal, variance))
        return problem.start.state
    state, whole = problem.state_at(signal), before.signals[commonest]
    if whole.shape == state.signal.shape and np.allclose(
        state.geometry.support.visible(whole[None]), signal
    ):
        state = state._replace(signal=whole)  # With its margins.
    old, model = before.model.with_classes(np.array([commonest])), state.model
    kept = (
        part.resumed(old.parts[name]) for name, part in model.parts.items() if name in old.parts
    )
    model = model.with_parts(*kept)
    if model.pattern is not None and old.pattern is not None:
        pattern = earlier.layout.restore(old.pattern * earlier.frame.scale)
        zeros = layout.flatten(earlier.layout.restore(0 * old.pattern)[None])
        model = model.with_parts(Pattern((layout.flatten(pattern[None]) - zeros)[0] / frame.scale))
    return state._replace(model=model, variance=variance if problem.fits_noise else state.variance)


def _settled(problem: Problem, state: State) -> State:
    likelihood, fit_noise = problem.likelihood, problem.fits_noise
    if state.is_cross_validated or (problem.plain is problem and problem.start.has_made(state)):
        return state
    if state.model.pattern is not None and state.model.pattern.any():  # It moves with the signal.
        state = likelihood.expect(state, for_em=True).stepped(state.signal, fit_noise=fit_noise)
        return fit_pattern(likelihood, state, _FIRST_STEPS, fit_noise=fit_noise)
    if problem.plain is problem:  # Its noise level is known, and a climb does the rest.
        return likelihood.expect(state).stepped(fit_noise=False)
    states = em_states(likelihood, _on_first_rows(problem, state), fit_noise=fit_noise)
    *_, state = islice(states, _FIRST_STEPS)
    if not needs_leaving_out(likelihood, state):
        state = _until_slow(state, states)
    return fit_pattern(likelihood, state, _FIRST_STEPS, fit_noise=fit_noise)


def _until_slow(state: State, states: Iterator[State]) -> State:
    """Follow EM until it converges slowly, if a climb can then move every part of the model."""
    before = np.inf
    for following in states:
        gain, state = state.loss - following.loss, following
        parts = state.model.parts.values()
        if gain > _SLOW * before and all(len(each.coordinates) for each in parts):
            break
        before = gain
    return state


def _on_first_rows(problem: Problem, state: State) -> State:
    """Take the early steps on a small part of the rows, if one row alone shows the signal."""
    rows = problem.rows
    few = RowRange(rows, 0, max(2**16 // rows.n_features, 128))
    if 8 * few.n_samples > rows.n_samples or len(state.signals) > 1:
        return state
    if np.vdot(state.signal, state.signal) < _CLEAR_ENERGY * problem.start.rough_variance:
        return state
    if 2 * few.reduce(_count_live, state.model.ignores_constant) < few.n_samples:
        return state
    states = em_states(problem.likelihood.on(few), state, fit_noise=problem.fits_noise)
    *_, second = islice(states, 2)
    signal = second.whitened(second.fourier.centered(second.signal))
    is_clear = np.vdot(signal, signal) > _CLEAR_ENERGY * second.variance
    return [second, *states][-1] if is_clear else state


def _count_live(batch: Batch, ignores_constant: bool) -> int:
    return int(is_live(batch, ignores_constant).sum())
