"""The few numbers on which a row's fit to a copy depends."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mrakit._geometry.copies import Copies, OwnCopies
from mrakit._typing import Array


class Bank:
    """The copies of some signals, in their precision, ready to be compared with many rows.

    ``prepared`` is what ``copies.prepared_signals`` gives, if that is at hand.
    """

    def __init__(self, copies: Copies, signals: Array, prepared: Array | None = None) -> None:
        self.copies, self.signals = copies, signals
        self.prepared = copies.prepared_signals(signals) if prepared is None else prepared
        self._of_shared_masks: dict[tuple, Array] = {}
        #: A bank of weights on the copies' samples, besides the overlap, or None if all are 1.
        self.precisions: Array | None = None

    def weigh(self, precisions: Array | None) -> None:
        """Multiply the weights by others, before any row is compared."""
        if precisions is not None:
            self.precisions = precisions * (1 if self.precisions is None else self.precisions)

    def weighted(self, bank: Array) -> Array:
        """Return a bank times the overlap and the weights."""
        return self.copies.shown(bank if self.precisions is None else bank * self.precisions)

    def totals(self, rows: Array, *, by_channel: bool = False) -> Array:
        """Return each row's sum under those, if the copies are partial or weighted."""
        if self.precisions is None:
            return self.copies.overlapped(rows, by_channel=by_channel)
        return self.copies.correlate(rows, self._weights, by_channel=by_channel)

    def row_squares(self, block: "Block") -> Array:
        """Return each row's sum of squares under those."""
        return self._of_rows("squares", block, lambda: self.totals(block.values * block.values))

    def row_sums(self, block: "Block") -> Array:
        """Return the sum of each of its levels."""
        totals = partial(self.totals, block.values, by_channel=True)
        return self._of_rows("sums", block, lambda: block.pooled(totals()))

    def _of_rows(self, name: str, block: "Block", compute: Callable[[], Array]) -> Array:
        return block.once(name, self.copies, compute) if self.precisions is None else compute()

    def log_determinant(self, block: "Block") -> Array:
        """Return the sum of the log weights over the samples that are compared."""
        copies, precisions = self.copies, self.precisions
        assert precisions is not None
        return self._of_mask(
            "logs", block, lambda mask: copies.correlate(mask, copies.shown(np.log(precisions)))
        )

    def masses(self, block: "Block") -> Array:
        """Return each channel's sum of the weights over those samples."""
        return self._of_mask("masses", block, partial(self.totals, by_channel=True))

    @cached_property
    def _weights(self) -> Array:
        assert self.precisions is not None
        return self.copies.prepared_bank(self.copies.shown(self.precisions))

    @cached_property
    def values(self) -> Array:
        """The copies, in their own form."""
        return self.copies.bank(self.prepared).astype(self.signals.dtype, copy=False)

    @cached_property
    def shown(self) -> Array:
        """Those times the overlap and the weights."""
        return self.weighted(self.values)

    @cached_property
    def squares(self) -> Array:
        """Their squares times the same."""
        return self.shown * self.values

    def cross(self, block: "Block") -> Array:
        """Return the copies' products with rows."""
        return self.copies.correlate(block.prepared(self.copies), self._prepared)

    def energies(self, block: "Block") -> Array:
        """Return the copies' squared norms over the samples that are compared."""
        return self._of_mask(
            "energies", block, lambda mask: self.copies.correlate(mask, self.squares)
        )

    def sums(self, block: "Block") -> Array:
        """Return each channel's sum in each copy over those samples."""
        return self._of_mask(
            "sums", block, lambda mask: self.copies.correlate(mask, self._prepared, by_channel=True)
        )

    def counts(self, block: "Block") -> Array:
        """Return the number of those samples in each channel, if the copies are partial."""
        return self._of_mask("counts", block, partial(self.copies.overlapped, by_channel=True))

    @cached_property
    def _prepared(self) -> Array:
        return self.copies.prepared_bank(self.shown)

    def _of_mask(self, name: str, block: "Block", compute: Callable[[Array], Array]) -> Array:
        if len(block.mask) > 1:
            return compute(block.mask)
        key = (name, block.is_whole or block.mask.tobytes())
        if key not in self._of_shared_masks:
            self._of_shared_masks[key] = compute(block.mask)
        return self._of_shared_masks[key]


class Block:
    """Rows that may have gaps. With ``centered``, each loses its least-squares levels.

    There is a level for each channel, unless a filter has split every channel into parts, one part
    after another. ``loadings``, (n_parts, n_levels), are then what a level of 1 is in each.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_features)
        The rows, with zeros in their gaps.
    mask : ndarray
        1 where a sample is present. A single row, if all rows have the same.
    counts : ndarray
        The number of samples in each channel. It broadcasts to (n_channels, n_rows, 1, 1).
    means : ndarray of shape (n_levels, n_rows, 1, 1)
        The levels.
    """

    def __init__(
        self, rows: Array, n_channels: int, *, centered: bool, loadings: Array | None = None
    ) -> None:
        gaps, self.is_centered, self.n_channels = np.isnan(rows), centered, n_channels
        self.values, self.mask = rows, np.ones((1, rows.shape[1]), rows.dtype)
        self.is_whole, self._loadings = not gaps.any(), loadings
        self._kept: dict[tuple[str, Copies], Array] = {}
        if not self.is_whole:
            self.values = np.where(gaps, 0, rows)
            self.mask = (~(gaps[:1] if (gaps == gaps[0]).all() else gaps)).astype(rows.dtype)
        self.counts = self._totals(self.mask)
        norms = np.maximum(self.pooled(self.counts, power=2), 1e-6)
        self.means = self.pooled(self._totals(self.values)) / norms
        if centered:
            self.values = self._less_means()

    @property
    def levels(self) -> Array:
        """The level at each sample."""
        means = self.unpooled(self.means)[:, :, 0, 0]
        return means.T.repeat(self.mask.shape[1] // self.n_channels, axis=1)

    @property
    def deviations(self) -> Array:
        """The rows less their levels."""
        return self.values if self.is_centered else self._less_means()

    def pooled(self, sums: Array, power: int = 1) -> Array:
        """Turn sums for each channel, on the first axis, into those for each level."""
        if self._loadings is None:
            return sums
        loadings = self._loadings.astype(sums.dtype)[(..., *[None] * (sums.ndim - 1))] ** power
        return (loadings * sums.reshape(*loadings.shape[:2], *sums.shape[1:])).sum(axis=0)

    def unpooled(self, levels: Array, power: int = 1) -> Array:
        """Apply the transpose of :meth:`pooled`."""
        if self._loadings is None:
            return levels
        loadings = self._loadings.astype(levels.dtype)[(..., *[None] * (levels.ndim - 1))] ** power
        return (loadings * levels).reshape(self.n_channels, *levels.shape[1:])

    def prepared(self, copies: Copies) -> Array:
        """Return the rows as these copies take them fastest. A transform is made only once."""
        return self.once("rows", copies, lambda: copies.prepared_rows(self.values))

    def lowered(self, levels: Array) -> "Block":
        """Return centred rows less a level for each channel."""
        other = copy(self)
        other.means = self.means - levels[:, None, None, None]
        return other

    def with_values(self, values: Array) -> "Block":
        """Return a block with other values on the same samples."""
        other = copy(self)
        other.values, other._kept = values, {}
        return other

    def take(self, rows: Array) -> "Block":
        """Return some of the rows."""
        other = self.with_values(self.values[rows])
        other.means = self.means[:, rows]
        if len(self.mask) > 1:
            other.mask, other.counts = self.mask[rows], self.counts[:, rows]
        return other

    def astype(self, dtype: type) -> "Block":
        """Return the block in another precision."""
        other = self.with_values(self.values.astype(dtype, copy=False))
        other.mask, other.counts = self.mask.astype(dtype), self.counts.astype(dtype)
        return other

    def once(self, name: str, copies: Copies, compute: Callable[[], Array]) -> Array:
        """Keep what depends only on the rows and the candidates, from one signal to the next."""
        if isinstance(copies, OwnCopies):  # Each row's own shifts do not recur.
            return compute()
        if (name, copies) not in self._kept:
            self._kept[name, copies] = compute()
        return self._kept[name, copies]

    def _less_means(self) -> Array:
        n_rows, n_features = self.values.shape
        channels = self.values.reshape(n_rows, self.n_channels, n_features // self.n_channels)
        means = self.unpooled(self.means)[:, :, 0].swapaxes(0, 1)
        values = (channels - means).reshape(self.values.shape)
        return values if self.is_whole else np.multiply(values, self.mask, out=values)

    def _totals(self, values: Array) -> Array:
        channels = values.reshape(len(values), self.n_channels, values.shape[1] // self.n_channels)
        return channels.sum(axis=2).T[:, :, None, None]


class Comparison:
    """Rows ``y`` against copies ``x``. Arrays broadcast to (n_rows, n_classes, n_shifts).

    Inner products are taken over the samples that a row has and at which the copy is valid, under
    the bank's weights. If the rows are centred, both lose their levels over those samples.

    Attributes
    ----------
    own, cross, energy : ndarray
        ``<y, y>``, ``<y, x>`` and ``<x, x>``.
    counts : ndarray
        The number of those samples in each channel.
    norms, row_means : ndarray
        For each level, the squared norm of a level of 1, and the row's level. That is 0 if the rows
        are not centred.
    """

    def __init__(self, block: Block, bank: Bank) -> None:
        self.block, self.bank = block, bank
        copies, rows = bank.copies, block.values
        self.cross, self.energy = bank.cross(block), bank.energies(block)
        self.row_means: Array | float = 0.0
        is_uneven = copies.is_partial or bank.precisions is not None
        self.own = bank.row_squares(block) if is_uneven else rows[:, None] @ rows[:, :, None]
        self.counts = np.maximum(bank.counts(block), 0) if copies.is_partial else block.counts
        masses = self.counts if bank.precisions is None else bank.masses(block)
        self.norms = np.maximum(block.pooled(masses, power=2), 1e-6)
        if not block.is_centered:
            return
        self.energy = np.maximum(self.energy - (self.norms * self.copy_means**2).sum(axis=0), 0)
        if is_uneven:
            sums = bank.row_sums(block)
            self.row_means = sums / self.norms
            self.own = np.maximum(self.own - (sums * self.row_means).sum(axis=0), 0)
            self.cross = self.cross - (sums * self.copy_means).sum(axis=0)

    @cached_property
    def copy_means(self) -> Array:
        """Each level of each copy, over the samples that are compared."""
        return self.block.pooled(self.bank.sums(self.block)) / self.norms

    @property
    def unweighted(self) -> "Comparison":
        """The same under the overlap alone."""
        bank = self.bank
        if bank.precisions is None:
            return self
        return Comparison(self.block, Bank(bank.copies, bank.signals, bank.prepared))

    def along(self, jacobian: Array) -> tuple[Array, Array, Array]:
        """Return ``Jᵀy``, ``Jᵀx`` and ``JᵀJ``, where each row and class has one copy.

        ``jacobian`` has shape (n_rows, n_classes, n_axes, n_features), as the copies give it.
        """
        block, weighted = self.block, self.bank.weighted(jacobian)
        if not block.is_whole:
            weighted = weighted * block.mask[:, None, None]
        copies, others = self.bank.copies, (block.values[:, None, None], self.bank.values)
        of_rows, of_copies = (copies.tangent_products(weighted, each) for each in others)
        gram = copies.tangent_gram(weighted, jacobian)
        if block.is_centered:
            sums = block.pooled(copies.tangent_sums(weighted))
            of_rows = of_rows - (sums * self.row_means).sum(axis=0)
            of_copies = of_copies - (sums * self.copy_means).sum(axis=0)
            gram = gram - np.einsum("c...a,c...b->...ab", sums, sums / self.norms)
        return of_rows, of_copies, gram


class Uncovered(NamedTuple):
    """What the samples outside the overlap add to a row's density."""

    #: The sum of squares and the number of those that count as noise.
    squares: Array | float = 0.0
    n_noise: Array | float = 0.0
    #: The log density of the rest, which does not depend on the noise.
    log_density: Array | float = 0.0


#: Explains a block's uncovered samples, given its comparison with some copies and a noise variance.
Background = Callable[[Comparison, Array | float], Uncovered]
