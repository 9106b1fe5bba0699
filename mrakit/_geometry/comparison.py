"""The few numbers on which a row's fit to a copy depends."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._geometry.copies import Copies
from mrakit._typing import Array

#: Multiplies rows by the inverse of the noise's correlation matrix.
Metric = Callable[[Array], Array]


class Bank:
    """The copies of some signals, ready to be compared with many rows."""

    def __init__(self, copies: Copies, signals: Array, metric: Metric = np.asarray) -> None:
        self.copies, self.metric = copies, metric
        self.values = copies.bank(signals)
        self.shown = copies.shown(self.values)
        self.squares = self.shown * metric(self.values)


class Block:
    """Rows that may have gaps. With ``centered``, each channel of each loses its mean.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_features)
        The rows, with zeros in their gaps.
    mask : ndarray
        1 where a sample is present. A single row, if all rows have the same.
    counts, means : ndarray
        Those of the samples in each channel. They broadcast to (n_channels, n_rows, 1, 1).
    """

    def __init__(self, rows: Array, n_channels: int, *, centered: bool) -> None:
        gaps, self.is_centered, self.n_channels = np.isnan(rows), centered, n_channels
        self.values, self.mask = rows, np.ones((1, rows.shape[1]))
        if gaps.any():
            self.values = np.where(gaps, 0, rows)
            self.mask = 1.0 - (gaps[:1] if (gaps == gaps[0]).all() else gaps)
        self.counts = self._totals(self.mask)
        self.means = self._totals(self.values) / np.maximum(self.counts, 1)
        if centered:
            self.values = self.values - self.levels * self.mask

    @property
    def levels(self) -> Array:
        """The mean of its channel, at each sample."""
        return self.means[:, :, 0, 0].T.repeat(self.mask.shape[1] // self.n_channels, axis=1)

    @property
    def deviations(self) -> Array:
        """The rows less their channels' means."""
        return self.values if self.is_centered else self.values - self.levels * self.mask

    def with_values(self, values: Array) -> "Block":
        """Return a block with other values on the same samples."""
        other = copy(self)
        other.values = values
        return other

    def _totals(self, values: Array) -> Array:
        return (
            values.reshape(len(values), self.n_channels, values.shape[1] // self.n_channels)
            .sum(axis=2)
            .T[:, :, None, None]
        )


class Comparison:
    """Rows ``y`` against copies ``x``. Arrays broadcast to (n_rows, n_classes, n_shifts).

    Inner products are taken in the bank's metric, over the samples that a row has and the copy
    speaks for. If the rows are centred, both lose each channel's mean over those samples.

    Attributes
    ----------
    own, cross, energy : ndarray
        ``<y, y>``, ``<y, x>`` and ``<x, x>``.
    counts, row_means : ndarray
        For each channel, the number of those samples and the row's mean over them. The mean is 0
        if the rows are not centred.
    """

    def __init__(self, block: Block, bank: Bank) -> None:
        self.block, self.bank = block, bank
        copies, rows, overlap = bank.copies, block.values, bank.copies.overlap
        weighted = bank.metric(rows)
        self.cross = copies.correlate(weighted, bank.shown)
        self.energy = copies.correlate(block.mask, bank.squares)
        self.row_means: Array | float = 0.0
        if overlap is None:
            self.own, self.counts = (
                np.einsum("ij,ij->i", weighted, rows)[:, None, None],
                block.counts,
            )
        else:
            self.own = copies.correlate(weighted * rows, overlap)
            self.counts = np.maximum(copies.correlate(block.mask, overlap, by_channel=True), 0)
        if not block.is_centered:
            return
        self.energy = np.maximum(self.energy - (self.counts * self.copy_means**2).sum(axis=0), 0)
        if overlap is not None:
            sums = copies.correlate(rows, overlap, by_channel=True)
            self.row_means = self._mean(sums)
            self.own = np.maximum(self.own - (sums * self.row_means).sum(axis=0), 0)
            self.cross = self.cross - (sums * self.copy_means).sum(axis=0)

    @cached_property
    def copy_means(self) -> Array:
        """Each channel's mean in each copy, over the samples that are compared."""
        copies = self.bank.copies
        return self._mean(copies.correlate(self.block.mask, self.bank.shown, by_channel=True))

    def _mean(self, sums: Array) -> Array:
        return sums / np.maximum(self.counts, 1e-6)


class Uncovered(NamedTuple):
    """What the samples that a copy does not speak for add to a row's density."""

    #: The sum of squares and the number of those that count as noise.
    squares: Array | float = 0.0
    n_noise: Array | float = 0.0
    #: The log density of the rest, which does not depend on the noise.
    log_density: Array | float = 0.0


#: Explains a block's uncovered samples, given its comparison with some copies and a noise variance.
Background = Callable[[Comparison, Array | float], Uncovered]
