"""The posterior of each row's class and shift, and what follows from it. In standard units."""

from functools import cached_property

import numpy as np

from mrakit._geometry.comparison import Bank, Comparison
from mrakit._geometry.quadrature import Quadrature
from mrakit._kernels.numpy.alignment import normalize
from mrakit._likelihood.density import Density, Observed, Setting
from mrakit._likelihood.phase import times_i, turned_levels
from mrakit._typing import Array


class Posterior(Density):
    """Some rows of a batch, with the probability of each class and shift.

    Attributes
    ----------
    indices : ndarray of shape (n_rows,)
        The rows' places in their batch.
    block, bank : Block, Bank
        The rows and the copies, not whitened.
    log_likelihood : ndarray of shape (n_rows,)
        The log density with the class and the shift summed out.
    """

    def __init__(
        self,
        setting: Setting,
        quadrature: Quadrature,
        banks: tuple[Bank, Bank],
        observed: Observed,
        indices: Array,
    ) -> None:
        super().__init__(setting, banks[0], observed)
        self.quadrature, self.indices, self.block, self.bank = (
            quadrature,
            indices,
            observed.raw,
            banks[1],
        )
        self.proba = self.log_joint
        self.log_likelihood = normalize(self.proba.reshape(len(indices), -1))

    @property
    def log_joint(self) -> Array:
        """The log of each term of the sum over classes and shifts."""
        log_weights = self.quadrature.log_weights(self.setting.log_prior)
        return np.add(self.log_density, log_weights, order="C")

    @cached_property
    def unwhitened(self) -> Comparison:
        """The rows against the copies, as they are."""
        return (
            self.comparison
            if self.bank is self.comparison.bank
            else Comparison(self.block, self.bank)
        )

    @property
    def baseline(self) -> Array:
        """What is left of each channel's mean by the copy and its gain. Channels come first."""
        found = self.unwhitened
        return (
            self.block.means
            + found.row_means
            - turned_levels(found.copy_means, self.gain * self.phase)
        )

    @cached_property
    def classes(self) -> Array:
        """Each row's likeliest class."""
        return self.proba.sum(axis=2).argmax(axis=1)

    @cached_property
    def shifts(self) -> Array:
        """Each row's likeliest shift in that class."""
        rounding = 1e-14 * np.max(self.magnitude * self.precision, axis=(1, 2))
        if (dof := self.model.dof) is not None:  # The density is logarithmic in it.
            half = (dof + self.dimension.max(axis=(1, 2))) / 2
            rounding = half * np.log1p(rounding / half)
        rounding += 1e-15 * np.abs(self.log_likelihood)
        return self.quadrature.mode(self.log_joint, self.classes, rounding)

    @cached_property
    def covered(self) -> Array:
        """The chance that each sample of each row is present, and that the signal speaks for it."""
        copies, mask = self.bank.copies, self.block.mask
        if copies.overlap is None:
            return np.broadcast_to(mask, self.block.values.shape)
        overlap = np.broadcast_to(copies.overlap, self.bank.shown.shape)
        return mask * np.clip(copies.combine(self.proba, overlap), 0, 1)

    @cached_property
    def residuals(self) -> Array:
        """The posterior mean of each row less its model, and zero where that does not reach."""
        copies, block, weights = self.bank.copies, self.block, self.proba * (self.gain * self.phase)
        expected = copies.combine(weights.real, self.bank.shown)
        if np.iscomplexobj(weights):
            expected += times_i(copies.combine(weights.imag, self.bank.shown), block.n_channels)
        residuals = self.covered * block.values - block.mask * expected
        if not block.is_centered:
            return residuals
        channels, covered = (
            a.reshape(len(a), block.n_channels, -1) for a in (residuals, self.covered)
        )
        levels = channels.sum(axis=2, keepdims=True) / np.maximum(
            covered.sum(axis=2, keepdims=True), 1e-6
        )
        return (channels - levels * covered).reshape(residuals.shape)

    def mean_of(self, values: Array | float) -> Array:
        """Return each row's posterior mean of a value."""
        return np.sum(self.proba * values, axis=(-2, -1))
