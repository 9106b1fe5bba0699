"""The posterior variance of a signal's level and size, which are those of the rows on average.

Baselines average 0 and gains 1 over all the rows that could have been drawn. Over those that were
drawn they do not quite, and the signal takes up the difference.
"""

from collections.abc import Iterator

import numpy as np

from mrakit._engine import Batch
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.gauge import gauge_weights
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._priors.linearization import Linearization
from mrakit._typing import Array


def gauge_variance(whole: Linearization, signal: Array) -> Array | float:
    """Return the variance that the rows' levels and gains add to each sample, beyond the noise."""
    likelihood, state, fourier = whole.likelihood, whole.state, whole.state.fourier
    length = fourier.grid.size
    of_noise = 1 / (whole.known[fourier.is_mean] * length)
    if state.has_plain_power:
        of_level = likelihood.moments.power[fourier.is_mean] / (likelihood.rows.n_samples * length)
        return np.maximum(of_level - of_noise, 0).repeat(length)
    if not state.model.free_level and state.model.gain_variance is None:
        return 0.0
    hypothesis = likelihood.hypothesis(state)
    means = fourier.split(state.signal).mean(axis=1)
    fused = FusedPass.of(hypothesis)
    total, moments, unresolved = likelihood.rows.reduce(_sums, hypothesis, fused, means)
    has_gains = state.model.gain_variance is not None
    channels = zip(fourier.split(signal), moments, of_noise, strict=True)
    return np.concatenate([_of_channel(*each, total, unresolved, has_gains) for each in channels])


def _of_channel(
    signal: Array, moments: Array, of_noise: float, total: float, unresolved: float, has_gains: bool
) -> Array:
    scatter = (
        moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]
    ) / total**2
    (seen, shared), (_, of_level) = scatter
    if not has_gains:
        return np.full(len(signal), max(of_level - of_noise, 0))
    # A gain scales the row's offset too, so the level goes with it. Noise draws the gains'
    # posterior means together, but leaves the slope of the level on them as it is.
    of_gain = max(seen, 0) + unresolved / total**2
    steepest = (max(of_level, 0) / of_gain) ** 0.5
    slope = np.clip(shared / max(seen, 1e-6 * of_gain), -steepest, steepest)
    rest = max(of_level - of_gain * slope**2 - of_noise, 0)
    return of_gain * (signal - signal.mean() + slope) ** 2 + rest


def _sums(
    batch: Batch, hypothesis: Hypothesis, fused: FusedPass | None, means: Array
) -> tuple[float, Array, float]:
    """Sum the rows' weights and, under their squares, what tells how gains and levels scatter.

    That is the products of 1, the gain less 1 and the level, and the gain's posterior variance.
    """
    total, moments, unresolved = 0.0, np.zeros((len(means), 3, 3)), 0.0
    for weights, shares, gains, baselines in _row_means(batch, hypothesis, fused):
        excess = gains - 1
        levels = baselines + excess * means[:, None]
        terms = weights * np.stack(np.broadcast_arrays(1, excess, levels), axis=1)
        total, moments = total + weights.sum(), moments + terms @ terms.swapaxes(1, 2)
        if (variance := hypothesis.model.gain_variance) is not None:
            unresolved += variance[0] * weights**2 @ shares
    return total, moments, unresolved


def _row_means(
    batch: Batch, hypothesis: Hypothesis, fused: FusedPass | None
) -> Iterator[list[Array]]:
    """Yield rows' weights, unresolved shares of gain over precision, gains and levels."""
    if fused is not None:
        plain, weighted = fused.row_means(batch)
        yield [each.sum(axis=-1) for each in (weighted.one, *plain[1:])]
        return
    for each in hypothesis.posteriors(batch):
        shares = each.unresolved_share / each.precision
        yield [*map(each.mean_of, (gauge_weights(each), shares, each.gain, each.baseline))]
