"""The doubt about a signal's level and size, which are those of the rows on average.

Baselines average 0 and gains 1 over all the rows that could have been drawn. Over those that were
drawn they do not quite, and the signal takes up the difference.
"""

import numpy as np

from mrakit._engine import Batch
from mrakit._likelihood.general import GeneralLikelihood
from mrakit._likelihood.posterior import Hypothesis
from mrakit._likelihood.sums import gauge_weights
from mrakit._priors.local import LocalLikelihood
from mrakit._priors.observation import has_plain_power
from mrakit._typing import Array


def gauge_variance(local: LocalLikelihood, signal: Array) -> Array | float:
    """Return the variance that the rows' levels and gains add to each sample, beyond the noise."""
    likelihood = local.likelihood
    if has_plain_power(likelihood):
        of_level = likelihood.power_moments[0][0] / (likelihood.rows.n_samples * len(signal))
        return max(of_level - local.mean_variance, 0)
    if not (isinstance(likelihood, GeneralLikelihood) and likelihood.model.free_level):
        return 0.0
    hypothesis = likelihood.hypothesis(local.signal, local.variance)
    total, moments, unresolved = likelihood.rows.reduce(_sums, hypothesis, local.signal.mean())
    scatter = (
        moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]
    ) / total**2
    (seen, shared), (_, of_level) = scatter
    if likelihood.model.gain_variance is None:
        return max(of_level - local.mean_variance, 0)
    # A gain scales the row's offset too, so the level goes with it. Noise draws the gains'
    # posterior means together, but leaves the slope of the level on them as it is.
    of_gain = max(seen, 0) + unresolved / total**2
    steepest = (max(of_level, 0) / of_gain) ** 0.5
    slope = np.clip(shared / max(seen, 1e-6 * of_gain), -steepest, steepest)
    rest = max(of_level - of_gain * slope**2 - local.mean_variance, 0)
    return of_gain * (signal - signal.mean() + slope) ** 2 + rest


def _sums(batch: Batch, hypothesis: Hypothesis, mean: float) -> tuple[float, Array, float]:
    """Sum the rows' weights and, under their squares, what tells how gains and levels scatter.

    That is the products of 1, the gain less 1 and the level, and the gain's posterior variance.
    """
    total, moments, unresolved = 0.0, np.zeros((3, 3)), 0.0
    for each in hypothesis.posteriors(batch):
        weights, gains, baselines = (
            np.sum(each.proba * value, axis=(1, 2))
            for value in (gauge_weights(each), each.gain, each.baseline)
        )
        terms = weights * np.array([np.ones_like(gains), gains - 1, baselines + (gains - 1) * mean])
        total, moments = total + weights.sum(), moments + terms @ terms.T
        if (variance := hypothesis.model.gain_variance) is not None:
            doubts = np.sum(each.proba * each.doubt / each.precision, axis=(1, 2))
            unresolved += variance[0] * weights**2 @ doubts
    return total, moments, unresolved
