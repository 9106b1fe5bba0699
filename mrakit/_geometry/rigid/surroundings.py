"""What explains the pixels of a row that lie outside a copy's disc.

Each is drawn from a normal distribution with the mean and variance of its channel's rim, which
holds the pixels that a translation uncovers first.
"""

import numpy as np

from mrakit._geometry.comparison import Background, Block, Comparison, Uncovered
from mrakit._geometry.rigid.basis import Basis
from mrakit._typing import Array


def surroundings(basis: Basis, block: Block) -> Background:
    """Return the background of some rows."""
    values, mask = (
        each.reshape(len(each), -1, basis.size) for each in (block.deviations, block.mask)
    )
    means, variances = _rim_moments(basis, values, mask)
    densities = _log_density((values - means) ** 2 * mask, mask, variances).reshape(len(values), -1)
    totals = densities.sum(axis=1)[:, None, None]

    def uncovered(comparison: Comparison, variance: Array | float) -> Uncovered:
        copies = comparison.bank.copies
        assert copies.overlap is not None
        return Uncovered(log_density=totals - copies.correlate(densities, copies.overlap))

    return uncovered


def around_the_disc(basis: Basis, values: Array) -> Array:
    """Return the log density outside an unmoved disc, of whole rows: (n_rows, n_channels, size)."""
    weights = 1 - basis.weight_image
    means, variances = _rim_moments(basis, values, np.ones(basis.size))
    squares = np.square(values - means) @ weights[:, None]
    return _log_density(squares, weights.sum(), variances).sum(axis=(1, 2))


def _rim_moments(basis: Basis, values: Array, mask: Array) -> tuple[Array, Array]:
    rims, present = values.take(basis.rim, axis=-1), mask.take(basis.rim, axis=-1)
    counts = np.maximum(present.sum(axis=-1, keepdims=True), 1)
    means = rims.sum(axis=-1, keepdims=True) / counts
    variances = np.sum((rims - means) ** 2 * present, axis=-1, keepdims=True) / counts
    # A flat rim must not make any other pixel impossible.
    n_present, sums = np.maximum(mask.sum(axis=-1, keepdims=True), 1), values.sum(-1, keepdims=True)
    spreads = (np.einsum("...p,...p", values, values)[..., None] - sums**2 / n_present) / n_present
    return means, variances + 1e-3 * np.maximum(spreads, 0) + 1e-14


def _log_density(squares: Array, counts: Array, variances: Array) -> Array:
    return (squares / variances + counts * np.log(2 * np.pi * variances)) / -2
