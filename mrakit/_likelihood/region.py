"""The signal outside a region, which decides no shift."""

import numpy as np

from mrakit._engine import Batch
from mrakit._geometry.support import Region
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.phase import turned
from mrakit._likelihood.state import State
from mrakit._typing import Array

#: Passes that solve for the signal. Fractional shifts mix its samples a little, so one is too few.
_ROUNDS = 3


def beyond_region(likelihood: Likelihood, state: State) -> tuple[Array, Array]:
    """Return the signal with the rows' weighted mean outside the region, and that mean's variance.

    The variance is White's sandwich estimate, ``Σ (w g r)² / (Σ w g²)²`` for rows of weight ``w``,
    gain ``g`` and residual ``r``, since the noise in the region says nothing of that outside. It
    is NaN inside.
    """
    signal = state.signal
    if (region := state.geometry.support.region) is None:
        return signal, np.full(signal.shape, np.nan)
    hypothesis, signals = Hypothesis(state), state.signals
    for _ in range(_ROUNDS):
        total, coverage, squares = likelihood.rows.reduce(_sums, hypothesis, region, signals)
        coverage = np.maximum(coverage, 0.25)
        signals = signals + ~region.mask * total / coverage
    variances = np.where(
        region.mask, np.nan, np.maximum(squares, hypothesis.variance) / coverage**2
    )
    return signals.reshape(signal.shape), variances.reshape(signal.shape)


def _sums(batch: Batch, hypothesis: Hypothesis, region: Region, signals: Array) -> Array:
    sums, fourier = np.zeros((3, *signals.shape)), hypothesis.fourier
    for each in hypothesis.posteriors(batch):
        shifts = each.shifts.reshape(len(each.indices), 1, 1, -1).repeat(len(signals), axis=1)
        copies, gains = region.copies_at(shifts), each.mean_of(each.gain)[:, None, None, None]
        rows = each.raw.values
        if each.raw.is_centered:
            levels = each.mean_of(each.baseline - each.raw.means)
            rows = rows - levels.T.repeat(fourier.grid.size, axis=1)
        if np.ndim(each.phase):
            phases = each.mean_of(each.phase).conj()[:, None]
            rows = turned(rows, phases / (np.abs(phases) + 1e-300), fourier.n_channels)
        is_own = np.eye(len(signals))[each.classes] * each.mean_of(each.precision)[:, None]
        weights = copies.shown(copies.spread(each.raw.mask, is_own[..., None])) * gains
        terms = weights * (rows[:, None, None] - gains * copies.bank(signals))
        sums += [copies.gather(terms), copies.coverage(weights * gains), copies.coverage(terms**2)]
    return sums
