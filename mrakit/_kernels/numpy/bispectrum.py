"""The bispectrum's kernel in NumPy. Results are in standard units."""

import numpy as np
import scipy.fft

from mrakit._engine.batch import Batch, cache_blocks
from mrakit._kernels.triples import distinct
from mrakit._typing import Array


def moment_sums(batch: Batch) -> tuple[Array, Array]:
    """Return the sums over rows of each power and its square, and of the distinct entries."""
    length, raw = batch.n_features, batch.raw()
    powers, sums = np.zeros((2, length // 2 + 1)), np.zeros(distinct(length).shape, complex)
    mirrored = length - np.arange(length // 2 + 1, 2 * length // 3 + 1)
    for block in cache_blocks(batch.n_samples, 2 * length):
        # With frequencies down the rows, the factors of each run of entries are contiguous.
        half = np.ascontiguousarray(scipy.fft.rfft(batch.frame.standardize(raw[block])).T)
        power = half.real**2 + half.imag**2
        powers += power.sum(axis=1), np.einsum("ij,ij->i", power, power)
        conjugates = np.concatenate([half.conj(), half[mirrored]])
        for first in range(len(sums)):
            stop = (length - first) // 2 + 1
            pairs = half[first:stop] * conjugates[2 * first : first + stop]
            sums[first, first:stop] += pairs @ half[first]
    return powers, sums[distinct(length)]
