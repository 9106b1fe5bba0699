"""What explains the pixels of a row that lie outside a copy's disc."""

import numpy as np

from mrakit._geometry.comparison import Background, Block, Comparison, Uncovered
from mrakit._geometry.rigid.basis import Basis
from mrakit._typing import Array


def surroundings(basis: Basis, block: Block) -> Background:
    """Return the background in which each such pixel is drawn like those on the row's rim."""
    densities = log_densities(basis, block)
    totals = densities.sum(axis=1)[:, None, None]

    def uncovered(comparison: Comparison, variance: Array | float) -> Uncovered:
        copies = comparison.bank.copies
        assert copies.overlap is not None
        return Uncovered(log_density=totals - copies.correlate(densities, copies.overlap))

    return uncovered


def log_densities(basis: Basis, block: Block) -> Array:
    """Return each pixel's normal log density, with the mean and variance of its channel's rim.

    Those are the pixels that a translation uncovers first. A gap has 0.
    """
    values, mask = (
        each.reshape(len(each), block.n_channels, -1) for each in (block.deviations, block.mask)
    )
    counts = np.maximum(mask[..., basis.rim].sum(axis=2, keepdims=True), 1)
    squares = (values - values[..., basis.rim].sum(axis=2, keepdims=True) / counts) ** 2 * mask
    # A flat rim must not make any other pixel impossible.
    least = 1e-3 * squares.mean(axis=2, keepdims=True) + 1e-14
    variances = squares[..., basis.rim].sum(axis=2, keepdims=True) / counts + least
    densities = (squares / variances + np.log(2 * np.pi * variances)) * (mask / -2)
    return densities.reshape(len(densities), -1)
