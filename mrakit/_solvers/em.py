"""Steps of EM, which cross orders of magnitude at once and so begin every fit."""

import numpy as np

from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._likelihood.state import State

MOST_EM_STEPS = 30


def em_steps(
    likelihood: Likelihood, state: State, most_steps: int = MOST_EM_STEPS, *, fit_noise: bool
) -> State:
    """Return the best state, with its loss, of steps that are taken while they gain much."""
    best = state = state._replace(loss=np.inf)
    least_gain = max(1e-3, negligible_gain(state.signal) / likelihood.rows.n_samples)
    for count in range(1, most_steps + 1):
        found = likelihood.expect(state, for_em=True)
        gain = best.loss + found.log_likelihood
        if gain > 0:
            best = state._replace(loss=-found.log_likelihood)
        if count == most_steps or not gain > least_gain:
            break
        state = found.stepped(fit_noise=fit_noise)
        if not state.model.has_loss_of(found.state.model):
            best = best._replace(loss=np.inf)
    return best
