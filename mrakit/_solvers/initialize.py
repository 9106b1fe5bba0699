"""Where a likelihood fit begins: from the rows alone, or from an earlier state."""

from dataclasses import replace

import numpy as np

from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.state import State
from mrakit._solvers.em import MOST_EM_STEPS, em_steps
from mrakit._solvers.leave_one_out import leave_one_out, needs_leaving_out
from mrakit._solvers.pattern import fit_pattern, has_moving_part, without_echo
from mrakit._solvers.problem import Problem

#: Steps of EM that bring a start to the rows' size, and the model's parts near their values.
_FIRST_STEPS = 3


def initialize(problem: Problem, seeds: list[State]) -> State:
    """Return the likeliest of some seeds after steps of EM, with no row held by its own noise."""
    likelihood, fit_noise = problem.likelihood, problem.fits_noise
    first, *others = (_settled(problem, each) for each in seeds)
    others = [each for each in others if has_moving_part(likelihood, each)]
    best = min([first, *others], key=lambda each: each.loss)
    if (other := without_echo(likelihood, best)) is not None:
        best = min(best, _settled(problem, other), key=lambda each: each.loss)
    state = leave_one_out(likelihood, best, fit_noise=fit_noise)
    return best if state is best else fit_pattern(likelihood, state, fit_noise=fit_noise)


def resumed(problem: Problem, earlier: FittedModel) -> State:
    """Return a seed with all that an earlier fit of such rows has learnt, under any options."""
    frame, layout, before = problem.rows.frame, problem.layout, earlier.state
    signals = earlier.frame.restore(before.geometry.support.visible(before.signals))
    signals = frame.standardize(layout.flatten(earlier.layout.restore(signals)))
    commonest = before.model.class_weights.argmax()
    state = problem.state_at(signals[commonest])
    old, model = before.model.with_classes(np.array([commonest])), state.model
    kept = (
        part.resumed(old.parts[name]) for name, part in model.parts.items() if name in old.parts
    )
    model = model.with_parts(*kept)
    if model.pattern is not None and old.pattern is not None:
        pattern = earlier.layout.restore(old.pattern * earlier.frame.scale)
        zeros = layout.flatten(earlier.layout.restore(0 * old.pattern)[None])
        model = replace(model, pattern=(layout.flatten(pattern[None]) - zeros)[0] / frame.scale)
    if not problem.fits_noise:
        return state._replace(model=model)
    level = layout.flatten_level(earlier.layout.restore_level(before.variance**0.5))
    return state._replace(model=model, variance=(level * earlier.frame.scale / frame.scale) ** 2)


def _settled(problem: Problem, state: State) -> State:
    likelihood, fit_noise = problem.likelihood, problem.fits_noise
    if state.is_cross_validated:
        return state
    if problem.plain is problem:  # Its noise level is known, and a climb does the rest.
        return likelihood.expect(state).stepped(fit_noise=False)
    state = em_steps(likelihood, state, _FIRST_STEPS, fit_noise=fit_noise)
    if not needs_leaving_out(likelihood, state):
        state = em_steps(likelihood, state, MOST_EM_STEPS, fit_noise=fit_noise)
    return fit_pattern(likelihood, state, fit_noise=fit_noise)
