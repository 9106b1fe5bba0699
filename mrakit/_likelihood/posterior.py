"""The posterior of each row's class, shift, gain and noise level. All is in standard units."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from mrakit._engine import Batch
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Background, Bank, Block, Comparison
from mrakit._geometry.copies import Copies
from mrakit._geometry.quadrature import Quadrature
from mrakit._kernels.numpy.alignment import normalize
from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.model import Model
from mrakit._typing import Array


class Hypothesis:
    """Signals, a noise variance and a model, in the form that a pass needs."""

    def __init__(self, geometry: Geometry, model: Model, signals: Array, variance: float) -> None:
        self.geometry, self.fourier, self.model = geometry, geometry.row_fourier, model
        self.signals, self.variance = signals, max(variance, NOISE_FLOOR)
        self.spectrum, self.log_determinant = model.spectrum, 0.0
        if self.spectrum is not None:
            self.spectrum = np.where(model.free_level & self.fourier.is_mean, 1, self.spectrum)
            self.log_determinant = float(self.fourier.multiplicity @ np.log(self.spectrum))
        #: Multiplies rows by the inverse of the noise's correlation matrix.
        self.metric = partial(_filtered, self.fourier, self.spectrum)
        self.quadrature = geometry.quadrature(filtered=self.spectrum is not None)
        self.bank = Bank(self.quadrature.copies, signals, self.metric)
        shape = (len(signals), len(self.quadrature.shifts))
        prior = np.full(shape, 1 / shape[1]) if model.shift_prior is None else model.shift_prior
        self.log_prior = np.log(prior if model.weights is None else prior * model.weights[:, None])

    def posteriors(self, batch: Batch) -> Iterator["Posterior"]:
        """Yield the posterior of each block of a batch's rows, of those that carry weight."""
        raw = batch.raw()
        live = np.flatnonzero(is_live(batch, self.model.ignores_constant))
        step = self.quadrature.copies.block_size(len(self.signals))
        for start in range(0, len(live), step):
            indices = live[start : start + step]
            yield from self._of_rows(batch.frame.standardize(raw[indices]), indices)

    def _of_rows(self, rows: Array, indices: Array) -> Iterator["Posterior"]:
        coarse = Posterior(self, self.quadrature, self.bank, *self._block(rows), indices)
        is_sharp = self.quadrature.unresolved(coarse.log_density, coarse.proba)
        if not is_sharp.any():
            yield coarse
            return
        if not is_sharp.all():
            block = self._block(rows[~is_sharp])
            yield Posterior(self, self.quadrature, self.bank, *block, indices[~is_sharp])
        block = self._block(rows[is_sharp])

        def density_at(copies: Copies) -> Array:
            return Density(self, Bank(copies, self.signals, self.metric), *block).log_density

        fine = self.quadrature.refined(coarse.log_density[is_sharp], density_at)
        bank = Bank(fine.copies, self.signals, self.metric)
        yield Posterior(self, fine, bank, *block, indices[is_sharp])

    def _block(self, rows: Array) -> tuple[Block, Background]:
        block = Block(rows, self.fourier.n_channels, centered=self.model.free_level)
        return block, self.geometry.background(block)


class Density:
    """The density of rows at each copy. Arrays broadcast to (n_rows, n_classes, n_shifts).

    With ``y``, ``x`` and their products as in :class:`Comparison`, noise variance ``σ²`` and a
    normal gain of mean ``m`` and variance ``v``, the gain's posterior has

        share = 1 / (1 + v <x, x> / σ²),    mean = m + share v <y - m x, x> / σ²,

    and the density is ``sqrt(share)`` times that of the misfit
    ``(|y - m x|² - (mean - m) <y - m x, x>) / σ²``: normal or, if the row's noise variance is
    inverse chi-squared, Student's (Gelman et al., Bayesian Data Analysis, section 14.2).

    Attributes
    ----------
    gain, unresolved_share : ndarray or float
        The gain's mean, and the share of its prior variance that remains.
    misfit, dimension : ndarray
        The misfit, and how many numbers it is made of.
    precision : ndarray or float
        The mean of the noise variance over the row's own.
    log_density : ndarray
        With a free level, that of the row's differences from its channels' means.
    """

    def __init__(
        self, hypothesis: Hypothesis, bank: Bank, block: Block, background: Background
    ) -> None:
        self.hypothesis, self.bank, self.block = hypothesis, bank, block
        self.comparison = comparison = Comparison(block, bank)
        uncovered = background(comparison, hypothesis.variance)
        n_levels = hypothesis.model.free_level * np.count_nonzero(block.counts, axis=0)
        self.dimension = comparison.counts.sum(axis=0) + uncovered.n_noise - n_levels
        self.gain: Array | float = 1.0
        self.unresolved_share: Array | float = 1.0
        self.precision: Array | float = 1.0
        of_gain = self._fit_gain(comparison.own + uncovered.squares)
        self.log_density = self._fit_noise()
        self.log_density += of_gain + uncovered.log_density + self._log_normalizer()

    @property
    def baseline(self) -> Array:
        """What is left of each channel's mean by the copy and its gain. Channels come first."""
        found = self.comparison
        return self.block.means + found.row_means - self.gain * found.copy_means

    @property
    def magnitude(self) -> Array:
        """The size of the terms whose difference is the misfit, which sets its rounding."""
        own, energy = (each.max(axis=(1, 2), keepdims=True) for each in self._squares)
        return (own + energy) / self.hypothesis.variance

    def _fit_gain(self, own: Array) -> Array | float:
        """Set the misfit and the gain, and return the log density's term for the gain's volume."""
        hypothesis, model = self.hypothesis, self.hypothesis.model
        cross, energy = self.comparison.cross, self.comparison.energy
        self._squares = own, energy
        if model.gain_mean is None:
            surplus, residual = cross - energy, own - cross
            residual -= surplus
        else:
            self.gain = model.gain_mean[:, None]
            surplus = cross - self.gain * energy
            residual = own - self.gain * (cross + surplus)
        if model.gain_variance is not None:
            freedom = model.gain_variance[:, None] / hypothesis.variance
            self.unresolved_share = 1 / (1 + freedom * energy)
            self.extra_gain = surplus * (freedom * self.unresolved_share)
            residual -= surplus * self.extra_gain
            self.gain = self.gain + self.extra_gain
        self.misfit = np.maximum(residual, 0, out=residual)
        self.misfit *= 1 / hypothesis.variance
        return np.log(self.unresolved_share) / 2

    def _fit_noise(self) -> Array:
        """Set the precision, and return the log density's term for the misfit."""
        model, misfit = self.hypothesis.model, self.misfit
        if model.noise_ratios is not None:
            misfit = misfit / model.noise_ratios[:, None]
        if model.dof is None:
            term = -0.5 * misfit
        else:
            self.precision = (model.dof + self.dimension) / (model.dof + misfit)
            self.log_excess = np.log1p(misfit / model.dof)
            term = -(model.dof + self.dimension) / 2 * self.log_excess
        if model.noise_ratios is not None:
            self.precision = self.precision / model.noise_ratios[:, None]
            term -= self.dimension / 2 * np.log(model.noise_ratios[:, None])
        return term

    def _log_normalizer(self) -> Array:
        hypothesis, dof, half = self.hypothesis, self.hypothesis.model.dof, self.dimension / 2
        normal = -half * np.log(2 * np.pi * hypothesis.variance) - hypothesis.log_determinant / 2
        if dof is None:
            return normal
        return normal + gammaln(dof / 2 + half) - gammaln(dof / 2) - half * np.log(dof / 2)


class Posterior(Density):
    """Some rows of a batch, with the probability of each class and shift.

    Attributes
    ----------
    indices : ndarray of shape (n_rows,)
        The rows' places in their batch.
    log_likelihood : ndarray of shape (n_rows,)
        The log density with the class and the shift summed out.
    """

    def __init__(
        self,
        hypothesis: Hypothesis,
        quadrature: Quadrature,
        bank: Bank,
        block: Block,
        background: Background,
        indices: Array,
    ) -> None:
        super().__init__(hypothesis, bank, block, background)
        self.quadrature, self.indices = quadrature, indices
        self.proba = self.log_joint
        self.log_likelihood = normalize(self.proba.reshape(len(indices), -1))

    @property
    def log_joint(self) -> Array:
        """The log of each term of the sum over classes and shifts."""
        log_weights = self.quadrature.log_weights(self.hypothesis.log_prior)
        return np.add(self.log_density, log_weights, order="C")

    @cached_property
    def classes(self) -> Array:
        """Each row's likeliest class."""
        return self.proba.sum(axis=2).argmax(axis=1)

    @cached_property
    def shifts(self) -> Array:
        """Each row's likeliest shift in that class."""
        rounding = 1e-14 * np.max(self.magnitude * self.precision, axis=(1, 2))
        if (dof := self.hypothesis.model.dof) is not None:  # The density is logarithmic in it.
            half = (dof + self.dimension.max(axis=(1, 2))) / 2
            rounding = half * np.log1p(rounding / half)
        rounding += 1e-15 * np.abs(self.log_likelihood)
        return self.quadrature.mode(self.log_joint, self.classes, rounding)

    def mean_of(self, values: Array | float) -> Array:
        """Return each row's posterior mean of a value."""
        return np.sum(self.proba * values, axis=(-2, -1))


def _filtered(fourier: Fourier, spectrum: Array | None, rows: Array) -> Array:
    return rows if spectrum is None else fourier.inverse(fourier.forward(rows) / spectrum)


def extremes(batch: Batch) -> Array:
    """Return each row's least and greatest value, NaN if it has none, and its number of values."""
    if "extremes" not in batch.memo:
        raw = batch.raw()
        least, greatest = np.fmin.reduce(raw, axis=1), np.fmax.reduce(raw, axis=1)
        counts = batch.n_features - np.isnan(raw).sum(axis=1)
        batch.memo["extremes"] = np.array([least, greatest, counts], np.float64)
    return batch.memo["extremes"]


def is_live(batch: Batch, ignores_constant: bool) -> Array:
    """Tell which rows carry weight."""
    least, greatest, counts = extremes(batch)
    return (counts == 1) | (least < greatest) if ignores_constant else counts > 0
