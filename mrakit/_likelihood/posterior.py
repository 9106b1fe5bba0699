"""The posterior of each row's class and shift, and what follows from it."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._geometry.quadrature import Quadrature
from mrakit._kernels.numpy.alignment import normalize
from mrakit._likelihood.density import Density
from mrakit._likelihood.observed import Observed
from mrakit._likelihood.phase import times_i, turned_levels
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.hypothesis import Hypothesis


class OnBank(NamedTuple):
    """Sums over rows that are yet to be gathered from a bank onto the signals."""

    #: The rows, weighted by the gain, and their masks, weighted by its square.
    rows: Array
    weights: Array
    #: What the free levels take out of the residual.
    levels: Array | float


class Posterior(Density):
    """Some rows of a batch, with the probability ``proba`` of each class and copy.

    Attributes
    ----------
    indices : ndarray of shape (n_rows,)
        The rows' places in their batch.
    raw : Block
        The rows, not whitened.
    log_likelihood : ndarray of shape (n_rows,)
        The log density with the class and the shift summed out.
    """

    def __init__(self, hypothesis: "Hypothesis", quadrature: Quadrature, rows: Observed) -> None:
        super().__init__(hypothesis, hypothesis.bank(quadrature.copies), rows)
        self.quadrature, self.indices, self.raw = quadrature, rows.indices, rows.raw
        if np.ndim(excess := quadrature.excess_misfit):
            # The integral needs the density at the peak, and the noise level the mean about it.
            at_peak = self.log_density
            self.misfit += excess / self.precision
            self._weigh()
            self.log_density = at_peak
        self.log_prior = hypothesis.log_prior_of(self.indices)
        self.proba = self.log_joint
        self.log_likelihood = normalize(self.proba.reshape(len(self.indices), -1))
        self.log_likelihood += self.log_offset.ravel()

    @property
    def log_joint(self) -> Array:
        """The log of each term of the sum over classes and shifts, less the row's offset."""
        log_weights = self.quadrature.log_weights(self.log_prior)
        return np.add(self.log_density, log_weights, order="C", dtype=self.hypothesis.dtype)

    @cached_property
    def weights(self) -> Array:
        """The probability times the precision."""
        return self.proba * self.precision if np.ndim(self.precision) else self.proba

    @cached_property
    def class_weights(self) -> Array:
        """Those, summed over the shifts: (n_rows, n_classes)."""
        return self.weights.sum(axis=2).astype(float)

    @cached_property
    def linear(self) -> Array:
        """The weights times the gain."""
        return self.weights * self.gain if np.ndim(self.gain) else self.weights

    @cached_property
    def quadratic(self) -> Array:
        """The weights times the gain's mean square."""
        if (variance := self.model.gain_variance) is None:
            return self.weights
        unresolved = variance[:, None].astype(self.proba.dtype) * self.unresolved_share
        return self.linear * self.gain + self.proba * unresolved

    @cached_property
    def misfits(self) -> Array:
        """The weighted misfit in each class."""
        return np.einsum("ikr,ikr->ik", self.weights, self.misfit).sum(axis=0, dtype=float)

    @cached_property
    def dimensions(self) -> Array:
        """The dimension times the probability: (n_rows, n_classes)."""
        return self.over_shifts(self.proba, self.dimension)

    @cached_property
    def baseline(self) -> Array:
        """What is left of each channel's level by the copy and its gain. Channels come first."""
        return self.baseline_in(self.comparison)

    def baseline_in(self, found: Comparison) -> Array:
        """Return that by the levels of some comparison of these rows and copies."""
        of_copies = turned_levels(found.copy_means, self.gain * self.phase)
        return found.block.means + found.row_means - of_copies

    @cached_property
    def on_bank(self) -> OnBank:
        """The rows, each turned back by its phase, spread onto the bank."""
        copies, block, phase = self.bank.copies, self.block, self.phase
        linear, quadratic, found = self.linear, self.quadratic, self.comparison
        rows = copies.spread(
            block.prepared(copies), linear * np.real(phase) if np.ndim(phase) else linear
        )
        if np.iscomplexobj(phase):
            rows -= copies.spread(times_i(block.values, block.n_channels), linear * np.imag(phase))
        levels: Array | float = 0.0
        if block.is_centered and not self.model.is_filtered:
            offsets = quadratic * found.copy_means
            if isinstance(found.row_means, np.ndarray):
                offsets -= linear * turned_levels(found.row_means, np.conj(phase))
            levels = copies.spread(block.mask, block.unpooled(offsets))
        return OnBank(rows, copies.spread(block.mask, quadratic), levels)

    @property
    def squared_residuals(self) -> Array:
        """The bank of ``Σ w (y - g x - b)²`` over the rows, for gain ``g`` and level ``b``."""
        copies, block, found, values = (
            self.bank.copies,
            self.block,
            self.comparison,
            self.bank.values,
        )
        rows, weights, levels = self.on_bank
        squares = copies.spread(block.values**2, self.weights)
        squares = squares + values * (values * weights - 2 * (rows + levels))
        if not block.is_centered:
            return squares
        turned = turned_levels(found.copy_means, self.gain * self.phase)
        levels = found.row_means - turned
        of_levels = self.weights * (levels**2 - turned**2) + self.quadratic * found.copy_means**2
        squares -= 2 * copies.spread(block.values, block.unpooled(self.weights * levels))
        return squares + copies.spread(block.mask, block.unpooled(of_levels, power=2))

    @property
    def variances(self) -> Array:
        """The noise variance of each row, or of each of its samples where they differ."""
        variances = (self.hypothesis.variance / self.mean_of(self.precision))[:, None]
        if (precisions := self.bank.precisions) is None or self.raw is not self.block:
            return variances
        copies = self.bank.copies
        return variances * np.maximum(
            1 + copies.combine(self.proba, copies.shown(1 / precisions - 1)), 1e-6
        )

    @cached_property
    def classes(self) -> Array:
        """Each row's likeliest class."""
        return self.proba.sum(axis=2).argmax(axis=1)

    @cached_property
    def shifts(self) -> Array:
        """Each row's likeliest shift in that class."""
        scores = self.log_joint
        # The density's slope in the misfit is the precision. Near a perfect fit it is logarithmic.
        rounding = 1e-14 * np.max(self.magnitude * self.precision, axis=(1, 2)).astype(float)
        half = self.dimension.max(axis=(1, 2)) / 2 + 1
        rounding = half * np.log1p(rounding / half) if np.ndim(self.precision) else rounding
        rounding += 1e-15 * np.abs(scores.max(axis=(1, 2)))
        return self.quadrature.mode(scores.astype(float, copy=False), self.classes, rounding)

    @cached_property
    def raw_bank(self) -> Bank:
        """The copies, neither whitened nor weighted."""
        if self.raw is self.block and self.bank.precisions is None:
            return self.bank
        return self.hypothesis.bank(self.quadrature.copies, whitened=False)

    @cached_property
    def covered(self) -> Array:
        """The chance that each sample of each row is present, and lies within the signal."""
        copies, mask = self.raw_bank.copies, self.raw.mask
        if copies.overlap is None:
            return np.broadcast_to(mask, self.raw.values.shape)
        overlap = np.broadcast_to(copies.overlap.astype(mask.dtype), self.raw_bank.shown.shape)
        return mask * np.clip(copies.combine(self.proba, overlap), 0, 1)

    @cached_property
    def residuals(self) -> Array:
        """The posterior mean of each row less its model, and zero where that does not reach."""
        return self._residuals(self.raw, self.raw_bank, self.proba, self.covered)

    @property
    def weighted_residuals(self) -> Array:
        """The same for the whitened rows, times every weight: minus the gradient in them."""
        bank, totals = self.bank, self.class_weights.sum(axis=1)[:, None]
        if bank.copies.is_partial or bank.precisions is not None:
            totals = bank.copies.combine(self.weights, bank.weighted(np.ones_like(bank.values)))
        return self._residuals(self.block, bank, self.weights, totals * self.block.mask)

    def _residuals(self, block: Block, bank: Bank, weights: Array, covered: Array) -> Array:
        residuals = covered * block.values
        residuals -= block.mask * self.expected(weights, bank)
        if not block.is_centered:
            return residuals
        channels, covered = (a.reshape(len(a), block.n_channels, -1) for a in (residuals, covered))
        sums, counts = (a.sum(axis=2, keepdims=True).swapaxes(0, 1) for a in (channels, covered))
        levels = block.pooled(sums) / np.maximum(block.pooled(counts, power=2), 1e-6)
        channels -= block.unpooled(levels).swapaxes(0, 1) * covered
        return residuals

    def expected(self, weights: Array, bank: Bank) -> Array:
        """Return each row's weighted sum of a bank's copies, with their gains and phases."""
        copies, weights = bank.copies, weights * (self.gain * self.phase)
        expected = copies.combine(weights.real, bank.shown)
        if np.iscomplexobj(weights):
            expected += times_i(copies.combine(weights.imag, bank.shown), copies.n_channels)
        return expected

    def mean_of(self, values: Array | float) -> Array:
        """Return each row's posterior mean of a value."""
        return np.sum(self.proba * values, axis=(-2, -1))

    @staticmethod
    def over_shifts(weights: Array, values: Array) -> Array:
        """Return the weighted sum over shifts, for each row and class."""
        if values.shape[2] == 1:
            return weights.sum(axis=2).astype(float) * values[..., 0]
        return np.sum(weights * values, axis=2, dtype=float)
