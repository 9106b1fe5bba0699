"""Steps of EM, which cross orders of magnitude at once and so begin every fit."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._likelihood.state import State


def em_steps(
    likelihood: Likelihood, state: State, most_steps: int | None = None, *, fit_noise: bool
) -> State:
    """Return the best state, with its loss, of so many passes."""
    return [*islice(em_states(likelihood, state, fit_noise=fit_noise), most_steps)][-1]


def em_states(likelihood: Likelihood, state: State, *, fit_noise: bool) -> Iterator[State]:
    """Yield the best state so far, with its loss, after each pass, while steps gain much."""
    best, for_em = state._replace(loss=np.inf), True
    least_gain = max(1e-3, negligible_gain(state.signal) / likelihood.rows.n_samples)
    for _ in range(likelihood.most_passes):
        found = likelihood.expect(state, for_em=for_em)
        if (gain := best.loss + found.log_likelihood) > 0:
            best = state._replace(loss=-found.log_likelihood)
        yield best
        if not gain > least_gain:
            return
        state = found.stepped(fit_noise=fit_noise)
        for_em = state.model.awaits_residuals(found.state.model)
        if not state.model.has_loss_of(found.state.model):
            best = best._replace(loss=np.inf)
