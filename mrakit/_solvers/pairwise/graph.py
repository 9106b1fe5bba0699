"""The best shift between the rows of each pair in a graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mrakit._engine import Batch, Rows
from mrakit._engine.batch import cache_blocks
from mrakit._fourier import fourier_of
from mrakit._memory import check_memory
from mrakit._typing import Array
from mrakit.aligners import Aligner

#: The most rows that others are compared with, and the most numbers in them. Every batch gets them.
_MOST_ANCHORS, _MOST_ANCHOR_NUMBERS = 2048, 2**21
#: Every pair is compared while their correlations have at most this many numbers in all.
_MOST_COMPLETE = 10**8
#: Otherwise a row's neighbours are within these bounds, and as many as this many pairs allow.
_SPARSE_NEIGHBORS, _SPARSE_PAIRS = (8, 64), 2**24
#: The peak memory of a fit, for each pair.
_BYTES_PER_PAIR = 50


class PairGraph(NamedTuple):
    """Row ``i`` matches row ``partners[i, j]`` rolled by ``shifts[i, j]``."""

    partners: Array
    shifts: Array

    @classmethod
    def measure(
        cls, rows: Rows, aligner: Aligner, n_neighbors: int | str, generator: np.random.Generator
    ) -> "PairGraph":
        """Compare each row with ``n_neighbors`` of some anchor rows, in one pass."""
        n_samples, length = rows.n_samples, rows.n_features
        n_anchors = min(n_samples, _MOST_ANCHORS, max(_MOST_ANCHOR_NUMBERS // length, 2))
        if isinstance(n_neighbors, str):
            is_small = n_anchors == n_samples and n_samples**2 * length / 2 <= _MOST_COMPLETE
            affordable = int(np.clip(_SPARSE_PAIRS // n_samples, *_SPARSE_NEIGHBORS))
            n_neighbors = n_samples if is_small else affordable
        anchors = np.arange(n_anchors) * n_samples // n_anchors
        # Steps around the ring of anchors. Half the ring reaches every pair; 1 links them all.
        steps = np.append(1, 2 + generator.permutation(max(n_anchors // 2 - 1, 0)))[:n_neighbors]
        steps = np.sort(steps).astype(np.int32)
        check_memory(
            _BYTES_PER_PAIR * n_samples * len(steps),
            f"Comparing {n_samples:,} rows with {len(steps)} others each",
            "Lower n_neighbors, use TemplateAlignment or MomentConstrainedAlignment",
        )
        spectra = fourier_of((length,)).forward(rows.take(anchors)).conj()
        spectra[:, 0] = 0  # Means add the same to every lag, and would cost precision.
        shifts = rows.map(_pair_shifts, aligner, spectra, anchors, steps)
        places = _places(np.arange(n_samples), anchors, steps)
        return cls(anchors.astype(np.min_scalar_type(-n_samples))[places], shifts)

    def matrix(self, period: float) -> csr_array:
        """Return each pair's shift as a turn of the unit circle, with each pair once."""
        n_samples, n_neighbors = self.partners.shape
        turns = self.shifts.ravel() * (2j * np.pi / period)
        starts = np.arange(n_samples + 1) * n_neighbors
        entries = (np.exp(turns, out=turns), self.partners.ravel(), starts)
        return csr_array(entries, shape=(n_samples, n_samples))


def _places(rows: Array, anchors: Array, steps: Array) -> Array:
    """Return which anchors each row is compared with: steps from the last one up to the row."""
    own = (np.searchsorted(anchors, rows, side="right") - 1).astype(np.int32)
    return (own[:, None] + steps) % len(anchors)


def _pair_shifts(
    batch: Batch, aligner: Aligner, spectra: Array, anchors: Array, steps: Array
) -> Array:
    raw, fourier, length = batch.raw(), fourier_of((batch.n_features,)), batch.n_features
    # Two rows match at the shift where an impulse matches their correlation.
    impulse, shifts = np.eye(1, length)[0], []
    for block in cache_blocks(batch.n_samples, max(len(steps) * length // 4, 1)):
        places = _places(batch.start + np.arange(block.start, block.stop), anchors, steps)
        products = fourier.forward(batch.frame.standardize(raw[block]))[:, None] * spectra[places]
        correlations = fourier.inverse(products).reshape(-1, length)
        found = aligner.find_shifts(correlations, impulse)
        shifts.append(np.asarray(found, np.float32).reshape(places.shape))
    return np.concatenate(shifts)
