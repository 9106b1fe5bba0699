"""A second mode of the posterior when the shifts' distribution is learnt. In standard units.

The rows' mean is the signal blurred by that distribution. In strong noise little else is seen, and
a climb under a smooth prior ends with a blurred signal on too few shifts. Evenly spread shifts
cannot absorb a blur, so the signal that they give is the start for a sharper mode.
"""

import numpy as np

from mrakit._likelihood.shifts import Histogram
from mrakit._likelihood.state import State
from mrakit._priors.average import Posterior, average_posterior
from mrakit._priors.linearization import Linearization
from mrakit._priors.mode import Prior, climb_to_mode
from mrakit._solvers.maximize import maximize, settle
from mrakit._solvers.problem import Problem

_ROUNDS, _MOST_PASSES = 3, 60
#: How many times better than the rows know a signal it is held, while the distribution is fitted.
_HELD = 100


def sharper_mode(problem: Problem, state: State) -> tuple[Posterior, State] | None:
    """Return that mode's posterior and state, or None unless any distribution may be learnt."""
    if not isinstance(prior := state.model.parts.get("shift_prior"), Histogram):
        return None
    likelihood, variance = problem.likelihood, state.variance
    even = state._replace(model=state.model.with_shift_prior(None))
    peak = settle(likelihood, maximize(likelihood, even), _MOST_PASSES)
    *_, (mode, rival) = ((peak, None), *climb_to_mode(problem, peak))
    mode = mode._replace(variance=variance)
    posterior = average_posterior(Linearization.stabilized(likelihood, mode), rival)
    mean = mode._replace(signal=posterior.mean).registered(state.signal).signal
    flat = prior.first_guess(state.geometry)
    state = mode._replace(model=mode.model.with_parts(flat))
    precision = np.full(len(state.fourier.is_real), _HELD * likelihood.rows.n_samples / variance)
    for _ in range(_ROUNDS):
        held, start = Prior(state.fourier, precision, mean, 0 * mean), state._replace(signal=mean)
        state = settle(likelihood, maximize(likelihood, start, penalty=held), _MOST_PASSES)
        posterior = average_posterior(
            Linearization.stabilized(likelihood, state._replace(signal=mean)), None
        )
        mean = posterior.mean
    return posterior, state
