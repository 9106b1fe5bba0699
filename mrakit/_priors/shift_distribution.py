"""A second mode of the posterior when the shifts' distribution is learnt. In standard units.

The rows' mean is the signal blurred by that distribution. In strong noise little else is seen, and
a climb under a smooth prior ends with a blurred signal on too few shifts. Evenly spread shifts
cannot absorb a blur, so the signal that they give is the start for a sharper mode.
"""

import numpy as np

from mrakit._likelihood.likelihood import Likelihood
from mrakit._priors.average import Posterior, average_posterior
from mrakit._priors.linearization import Linearization
from mrakit._priors.mode import Prior, climb_to_mode
from mrakit._solvers.maximize import climb, settle
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

_ROUNDS, _MOST_PASSES = 3, 60
#: How many times better than the rows know a signal it is held, while the distribution is fitted.
_HELD = 100


def sharper_mode(
    problem: Problem, likelihood: Likelihood, signal: Array, variance: float
) -> tuple[Posterior, Likelihood] | None:
    """Return that mode's posterior and likelihood, or None if no distribution is learnt."""
    if (learnt := likelihood.model.shift_prior) is None:
        return None
    even, fourier = likelihood.with_model(shift_prior=None), likelihood.fourier
    peak = settle(even, climb(even, signal, variance), _MOST_PASSES)
    *_, (mode, rival) = (
        (peak, None),
        *climb_to_mode(problem, peak.likelihood, peak.signal, variance),
    )
    posterior = average_posterior(Linearization(mode.likelihood, mode.signal, variance), rival)
    mean = even.rolled_onto(posterior.mean, signal)[0]
    likelihood = mode.likelihood.with_model(shift_prior=np.full_like(learnt, 1 / learnt.size))
    precision = np.full(len(fourier.is_real), _HELD * likelihood.rows.n_samples / variance)
    for _ in range(_ROUNDS):
        held = Prior(fourier, precision, trend=mean, anchor=0 * mean)
        likelihood = settle(
            likelihood, climb(likelihood, mean, variance, penalty=held), _MOST_PASSES
        ).likelihood
        posterior = average_posterior(Linearization(likelihood, mean, variance), None)
        mean = posterior.mean
    return posterior, likelihood
