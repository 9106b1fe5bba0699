"""Score centred windows against a template when the noise is not known. Higher is better."""

from collections.abc import Callable

import numpy as np

from mrakit._geometry.comparison import Background, Comparison
from mrakit._kernels.assignment import TIE
from mrakit._typing import Array

#: The score of a block's comparison with any copies, and how close two of a row's scores tie.
Scorer = tuple[Callable[[Comparison], Array], Array]


def overlap_score(found: Comparison, template: Array, background: Background) -> Scorer:
    """Return twice the log-likelihood times the noise variance, given the candidates' comparison.

    The noise is judged from each row's best fit. A row may also have a gain and baselines of its
    own, at the price of that many parameters.
    """
    block, least_energy = found.block, TIE * (template @ template) + 1e-300
    n_features, n_parameters = block.values.shape[1], block.n_channels + 1
    energy = np.einsum("ij,ij->i", block.values, block.values)[:, None, None]
    gains = np.maximum(found.cross, 0) / np.maximum(found.energy, least_energy)
    free, counts = np.maximum(found.own - gains * found.cross, 0), found.counts.sum(axis=0)
    # The noise is judged where the template explains most of the overlap, since one that is
    # flat fits anything. A short overlap can fit by luck, so its upper limit is what counts.
    n_free, rounding = np.maximum(counts - n_parameters, 1), 10 * TIE * energy + 1e-300
    limits = np.where(counts > min(n_features, 6) - 1e-6, 1 + 4 * np.sqrt(2 / n_free), np.nan)
    surest = np.nanargmin((free + rounding) / (found.own + rounding) * limits, axis=2)[..., None]
    variance = np.take_along_axis(free / n_free, surest, 2) + rounding
    # Nor may a shift do away with the template by a gain near zero.
    least_gain = np.minimum(np.take_along_axis(gains, surest, 2), 1) / 2
    price = n_parameters * np.log(n_features) * variance

    def score(found: Comparison) -> Array:
        offsets = block.means + found.row_means - found.copy_means
        plain = found.energy - 2 * found.cross + (found.counts * offsets**2).sum(axis=0)
        squares = np.maximum(found.energy, least_energy)
        gains = np.maximum(found.cross / squares, least_gain)
        inside = found.own + np.minimum(plain, gains * (gains * squares - 2 * found.cross) + price)
        outside = background(found, variance)
        n_rough = n_features - found.counts.sum(axis=0) - outside.n_noise
        of_rough = 2 * outside.log_density + n_rough * np.log(2 * np.pi * variance)
        return variance * of_rough - inside - outside.squares

    return score, TIE * energy.ravel()


def region_score(found: Comparison, template: Array, background: Background) -> Scorer:
    """Return the log-likelihood ratio of a fit with its own gain, baselines and noise level.

    For ``n`` samples with correlation ``r`` that is ``-n log(1 - r²) / 2``. It is put on the scale
    of ``r²``, on which a perfect fit's peak is round. Negative correlations count against a shift.
    """
    values, n_most = found.block.values, found.counts.sum(axis=0).max()
    least_own = TIE * np.einsum("ij,ij->i", values, values)[:, None, None] + 1e-150
    least_energy = TIE * (template @ template) + 1e-150

    def score(found: Comparison) -> Array:
        squared = found.cross**2 / ((found.own + least_own) * (found.energy + least_energy))
        unexplained = np.maximum(1 - squared, 0) ** (found.counts.sum(axis=0) / n_most)
        return np.sign(found.cross) * (1 - unexplained)

    return score, np.full(len(values), TIE)
