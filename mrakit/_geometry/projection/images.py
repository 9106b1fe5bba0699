"""Rows as the projection geometry sees them: on rings, with each row's mean left free."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from mrakit._engine import Batch
from mrakit._filters import Filters
from mrakit._geometry.projection.rings import Rings
from mrakit._typing import Array


class Images(NamedTuple):
    """What no volume changes of some rows ``y``, less their means, with filters ``F``."""

    #: ``Fᵀy`` on the rings: (n_rows, n_rings, n_angles).
    samples: Array
    #: The mean of ``|F|²`` on each ring, and its value at frequency zero.
    powers: Array
    at_zero: Array
    #: ``|y|²``
    squares: Array

    @classmethod
    def of(cls, rings: Rings, rows: Array, filters: Filters | None) -> "Images":
        """Expand flat rows."""
        rows = (rows - rows.mean(axis=1, keepdims=True)).astype(np.float32)
        squares = np.einsum("ij,ij->i", rows, rows, dtype=float)
        if filters is None:
            powers = np.ones((len(rows), len(rings.scales)), np.float32)
            return cls(rings.sample(rows), powers, powers[:, 0], squares)
        values = filters.values()
        spectra = scipy.fft.rfft2(rows.reshape(values.shape))
        spectra *= values[..., : spectra.shape[2]].conj()
        rows = scipy.fft.irfft2(spectra, filters.shape).reshape(rows.shape)
        powers = rings.powers(values).astype(np.float32)
        return cls(rings.sample(rows), powers, np.abs(values[:, 0, 0]) ** 2, squares)

    @classmethod
    def in_batch(cls, rings: Rings, batch: Batch) -> "Images":
        """Return those of a batch, in standard units. The batch keeps them if it can."""
        return batch.cached(("on rings", batch.frame), partial(_expand, rings), weight=0.5)

    @property
    def nbytes(self) -> int:
        """Their size, for a batch's cache."""
        return sum(each.nbytes for each in self)

    def take(self, rows: Any) -> "Images":
        """Return some of the rows."""
        return Images(*(each[rows] for each in self))


def _expand(rings: Rings, batch: Batch) -> Any:
    return Images.of(rings, batch.values(), batch.filters)
