"""The few numbers on which a row's fit to a copy depends."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mrakit._geometry.copies import Copies
from mrakit._typing import Array

#: Multiplies rows by the inverse of the noise's correlation matrix.
Metric = Callable[[Array], Array]


class Bank:
    """The copies of some signals, ready to be compared with many rows."""

    def __init__(self, copies: Copies, signals: Array, metric: Metric = np.asarray) -> None:
        self.copies, self.signals, self.metric = copies, signals, metric
        self._of_whole_rows: dict[str, Array] = {}

    @cached_property
    def values(self) -> Array:
        """The copies, in their own form."""
        return self.copies.bank(self.signals)

    @cached_property
    def shown(self) -> Array:
        """Those times the overlap."""
        return self.copies.shown(self.values)

    @cached_property
    def squares(self) -> Array:
        """Those times the copies in the metric."""
        return self.shown * self.metric(self.values)

    def cross(self, block: "Block", weighted: Array) -> Array:
        """Return the copies' products with rows, which come ``weighted`` by the metric."""
        return self.copies.correlate(weighted, self.shown)

    def energies(self, block: "Block") -> Array:
        """Return the copies' squared norms over the samples that are compared."""
        return self._of_mask(
            "energies", block, lambda mask: self.copies.correlate(mask, self.squares)
        )

    def sums(self, block: "Block") -> Array:
        """Return each channel's sum in each copy over those samples."""
        return self._of_mask(
            "sums", block, lambda mask: self.copies.correlate(mask, self.shown, by_channel=True)
        )

    def counts(self, block: "Block") -> Array:
        """Return the number of those samples in each channel, if the copies are partial."""
        return self._of_mask("counts", block, partial(self.copies.overlapped, by_channel=True))

    def narrow_residuals(
        self, block: "Block", linear: Array, quadratic: Array, levels: Array | float
    ) -> tuple[Array, Array] | None:
        """Gather ``linear * row - quadratic * copy + levels`` and its coverage, if that is fast."""
        return None

    def _of_mask(self, name: str, block: "Block", compute: Callable[[Array], Array]) -> Array:
        if not block.is_whole:
            return compute(block.mask)
        if name not in self._of_whole_rows:
            self._of_whole_rows[name] = compute(block.mask)
        return self._of_whole_rows[name]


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
        self.is_whole = not gaps.any()
        #: What a bank has derived from the values.
        self.memo: dict[tuple, Array] = {}
        if not self.is_whole:
            self.values = np.where(gaps, 0, rows)
            self.mask = 1.0 - (gaps[:1] if (gaps == gaps[0]).all() else gaps)
        self.counts = self._totals(self.mask)
        self.means = self._totals(self.values) / np.maximum(self.counts, 1)
        if centered:
            self.values = self._less_means()

    @property
    def levels(self) -> Array:
        """The mean of its channel, at each sample."""
        return self.means[:, :, 0, 0].T.repeat(self.mask.shape[1] // self.n_channels, axis=1)

    @property
    def deviations(self) -> Array:
        """The rows less their channels' means."""
        return self.values if self.is_centered else self._less_means()

    def with_values(self, values: Array) -> "Block":
        """Return a block with other values on the same samples."""
        other = copy(self)
        other.values, other.memo = values, {}
        return other

    def _less_means(self) -> Array:
        if not self.is_whole:
            return self.values - self.levels * self.mask
        n_rows, n_features = self.values.shape
        channels = self.values.reshape(n_rows, self.n_channels, n_features // self.n_channels)
        return (channels - self.means[:, :, 0].swapaxes(0, 1)).reshape(self.values.shape)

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
        copies, rows = bank.copies, block.values
        weighted = bank.metric(rows)
        self.cross = bank.cross(block, weighted)
        self.energy = bank.energies(block)
        self.row_means: Array | float = 0.0
        if not copies.is_partial:
            self.own, self.counts = (
                np.einsum("ij,ij->i", weighted, rows)[:, None, None],
                block.counts,
            )
        else:
            self.own = copies.overlapped(weighted * rows)
            self.counts = np.maximum(bank.counts(block), 0)
        if not block.is_centered:
            return
        self.energy = np.maximum(self.energy - (self.counts * self.copy_means**2).sum(axis=0), 0)
        if copies.is_partial:
            sums = copies.overlapped(rows, by_channel=True)
            self.row_means = self._mean(sums)
            self.own = np.maximum(self.own - (sums * self.row_means).sum(axis=0), 0)
            self.cross = self.cross - (sums * self.copy_means).sum(axis=0)

    @cached_property
    def copy_means(self) -> Array:
        """Each channel's mean in each copy, over the samples that are compared."""
        return self._mean(self.bank.sums(self.block))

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
