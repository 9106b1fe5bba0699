"""What explains the pixels of a row that lie outside a copy's disc.

Each is drawn from a normal distribution with the mean and variance of its channel's rim, which
holds the pixels that a translation uncovers first.
"""

import numpy as np

from mrakit._geometry.comparison import Background, Block, Comparison, Uncovered
from mrakit._geometry.rigid.basis import Basis
from mrakit._typing import Array


def surroundings(basis: Basis, block: Block, *, moves: bool) -> Background:
    """Return the background of some rows, for a disc that ``moves`` or stays in the middle."""
    values, mask = (a.reshape(len(a), -1, basis.size) for a in (block.values, block.mask))
    if not moves:
        fixed = Uncovered(log_density=around_the_disc(basis, values, mask)[:, None, None])
        return lambda comparison, variance: fixed
    squares, variances = _about_the_rim(basis, values, mask)
    densities = _log_density(squares, mask, variances).reshape(len(values), -1)
    totals = densities.sum(axis=1)[:, None, None]

    def uncovered(comparison: Comparison, variance: Array | float) -> Uncovered:
        copies = comparison.bank.copies
        assert copies.overlap is not None
        return Uncovered(log_density=totals - copies.correlate(densities, copies.overlap))

    return uncovered


def around_the_disc(basis: Basis, values: Array, mask: Array) -> Array:
    """Return the log density outside an unmoved disc, of rows (n_rows, n_channels, size)."""
    squares, variances = _about_the_rim(basis, values, mask)
    weights = 1 - basis.weight_image[:, None]
    return _log_density(squares @ weights, mask @ weights, variances).sum(axis=(1, 2))


def _about_the_rim(basis: Basis, values: Array, mask: Array) -> tuple[Array, Array]:
    """Return each pixel's squared distance from the rim's mean, and the rim's variance."""
    on_rim = np.zeros((basis.size, 1))
    on_rim[basis.rim] = 1
    counts = np.maximum(mask @ on_rim, 1)
    squares = values - values @ on_rim / counts
    squares *= squares
    if not mask.all():
        squares *= mask
    # A flat rim must not make any other pixel impossible.
    least = 1e-3 * squares.mean(axis=-1, keepdims=True) + 1e-14
    return squares, squares @ on_rim / counts + least


def _log_density(squares: Array, counts: Array, variances: Array) -> Array:
    return squares * (-0.5 / variances) - counts * (np.log(2 * np.pi * variances) / 2)
