"""Shrink noisy Fourier coefficients under a prior on their spectrum that is learnt from them."""

from typing import NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._shrinkage.factors import Factors
from mrakit._shrinkage.spectral import spectral_posterior
from mrakit._typing import Array


class Shrunk(NamedTuple):
    """The posterior of each coefficient, scaled so that white noise of variance 1 has power 1."""

    mean: Array
    variance: Array
    #: The log of the evidence for the learnt prior over that for no signal at all.
    log_odds: float


def shrink(fourier: Fourier, coefficients: Array, precision: Array | float) -> Shrunk:
    """Return the posterior, given coefficients with independent errors. Means are kept as seen."""
    precisions = np.broadcast_to(precision, coefficients.shape)
    means, variances, log_odds = [], [], 0.0
    for seen, known in zip(fourier.split(coefficients), fourier.split(precisions), strict=True):
        nothing = np.zeros(len(seen))
        factors = Factors(seen, known, nothing, nothing)
        found = spectral_posterior(fourier.grid, factors, 1 / known.max())
        means.append(np.append(seen[0], found.mean[1:]))
        variances.append(np.append(0, found.variance[1:]))
        log_odds += found.log_evidence - fourier.grid.multiplicity[1:] @ factors(nothing)[1:] / 2
    return Shrunk(np.concatenate(means), np.concatenate(variances), float(log_odds))
