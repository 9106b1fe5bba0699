"""Rows as the likelihood takes them: less any pattern, whitened, and less their free levels."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch
from mrakit._filters import Filters
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Background, Block, Uncovered
from mrakit._likelihood.filtered import Transfer, filtered_back
from mrakit._likelihood.model import Model
from mrakit._likelihood.phase import times_i
from mrakit._typing import Array


class Observed:
    """Some rows of a batch. No signal changes them, so a batch may keep them between passes.

    Attributes
    ----------
    indices : ndarray of shape (n_rows,)
        Their places in the batch.
    raw, whitened : Block
        The rows, and the rows under the noise's filter, which decide the shifts.
    transfer : Transfer or None
        If the rows have filters ``F``, the rest of those. ``whitened`` is then ``Fᵀy``.
    rejected : ndarray or None
        Which samples were replaced, and why.
    log_density : ndarray of shape (n_rows, 1, 1)
        The terms that no copy changes.
    """

    def __init__(
        self,
        geometry: Geometry,
        model: Model,
        dtype: type,
        rows: Array,
        indices: Array,
        rejected: Array | None = None,
        filters: Filters | None = None,
    ) -> None:
        fourier, filtered, loadings = geometry.row_fourier, rows, None
        self._geometry, self.indices, self.rejected = geometry, indices, rejected
        raw = whitened = Block(rows, fourier.n_channels, centered=model.free_level)
        for noise in model.noises:
            filtered, own = noise.whitened_rows(fourier, filtered)
            loadings = loadings if own is None else own
        if filtered is not rows:
            n_channels = filtered.shape[1] // fourier.grid.size
            whitened = Block(filtered, n_channels, centered=model.free_level, loadings=loadings)
        self.log_density: Any = sum(
            (noise.log_jacobian(whitened, rejected) for noise in model.noises),
            np.zeros((len(rows), 1, 1)),
        )
        self.raw = raw.astype(dtype)
        self.whitened = self.raw if whitened is raw else whitened.astype(dtype)
        self.transfer: Transfer | None = None
        if model.is_filtered:
            assert filters is not None
            self.whitened, self.transfer = filtered_back(geometry, self.whitened, filters)

    @property
    def nbytes(self) -> int:
        """About the memory that they take, with their transform."""
        return 2 * self.whitened.values.nbytes + self.raw.values.nbytes * (
            self.raw is not self.whitened
        )

    @cached_property
    def background(self) -> Background:
        """What explains the samples outside a copy's overlap."""
        if self.transfer is not None:  # Filtered copies reach every sample.
            return lambda comparison, variance: Uncovered()
        return self._geometry.background(self.whitened)

    @cached_property
    def quarter_turned(self) -> Block:
        """The whitened rows times ``-i``, whose real products are the rows' imaginary ones."""
        return self.whitened.with_values(-times_i(self.whitened.values, self.whitened.n_channels))

    def take(self, rows: Array) -> "Observed":
        """Return some of the rows, by sorted indices."""
        if len(rows) == len(self.indices):
            return self
        other = copy(self)
        for name in ("background", "quarter_turned"):
            vars(other).pop(name, None)
        other.indices, other.log_density = self.indices[rows], self.log_density[rows]
        other.rejected = None if self.rejected is None else self.rejected[rows]
        other.transfer = self.transfer and self.transfer.take(rows)
        other.raw = self.raw.take(rows)
        other.whitened = other.raw if self.whitened is self.raw else self.whitened.take(rows)
        return other


def extremes(batch: Batch) -> Array:
    """Return each row's least and greatest value, NaN if it has none, and its number of values."""
    if "extremes" not in batch.memo:
        raw, found = batch.raw(), np.full((3, batch.n_samples), float(batch.n_features))
        for rows in batch.blocks():
            # Along short rows NumPy would start a new loop for each.
            columns = raw[rows].T.copy() if batch.n_features < 256 else raw[rows].T
            found[:2, rows] = np.fmin.reduce(columns), np.fmax.reduce(columns)
            if (gaps := np.isnan(columns)).any():
                found[2, rows] -= gaps.sum(axis=0)
        batch.memo["extremes"] = found
    return batch.memo["extremes"]


def is_live(batch: Batch, ignores_constant: bool) -> Array:
    """Tell which rows carry weight."""
    least, greatest, counts = extremes(batch)
    return (counts == 1) | (least < greatest) if ignores_constant else counts > 0


def live_rows(batch: Batch, live: Array) -> Array:
    """Return those rows, in standard units."""
    return batch.frame.standardize(batch.raw() if live.all() else batch.raw()[live])
