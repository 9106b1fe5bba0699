"""The density of rows at each copy, with gain, phase and noise level integrated out."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mrakit._geometry.comparison import Bank, Comparison
from mrakit._likelihood.filtered import FilteredComparison
from mrakit._likelihood.model import Model
from mrakit._likelihood.observed import Observed
from mrakit._likelihood.phase import log_mass, mean_length, turned
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.hypothesis import Hypothesis


class Density:
    """Whitened rows at each copy. Arrays broadcast to (n_rows, n_classes, n_shifts).

    With ``y``, ``x`` and their products as in :class:`Comparison`, noise variance ``σ²`` and a
    normal gain of mean ``m`` and variance ``v``, the gain's posterior has

        share = 1 / (1 + v <x, x> / σ²),    mean = m + share v <y - m x, x> / σ²,

    and the density is ``sqrt(share)`` times the noise's density of the misfit
    ``(|y - m x|² - (mean - m) <y - m x, x>) / σ²``.

    A phase is independent of gain and noise in the posterior, as in variational Bayes. That is
    exact if neither varies.

    Attributes
    ----------
    gain, extra_gain, unresolved_share : ndarray or float
        The gain's mean, that less ``m``, and the share of its prior variance that remains.
    phase : ndarray or float
        The mean of the sign, or of the phase as a complex number.
    misfit, dimension : ndarray
        The misfit, and how many numbers it is made of.
    precision : ndarray or float
        The mean of the noise variance over the row's own.
    log_density, log_offset : ndarray
        Their sum is the log density: with a free level, that of the row's differences from its
        levels. The second is the same for all of a row's copies.
    """

    def __init__(self, hypothesis: "Hypothesis", bank: Bank, observed: Observed) -> None:
        self.hypothesis, self.model, self.observed = hypothesis, hypothesis.model, observed
        self.bank, self.block, self._variance = bank, observed.whitened, hypothesis.variance
        self.comparison = comparison = (
            Comparison(self.block, bank)
            if observed.transfer is None
            else FilteredComparison(self.block, bank, observed.transfer, hypothesis.spectra)
        )
        own = (noise.uncovered(self) for noise in self.model.noises)
        uncovered = next(filter(None, own), None) or observed.background(comparison, self._variance)
        dtype = hypothesis.dtype
        n_levels = self.model.free_level * np.count_nonzero(observed.raw.counts, axis=0)
        dimension = comparison.counts.sum(axis=0) + uncovered.n_noise - n_levels
        if observed.rejected is not None:
            dimension = dimension - np.sum(observed.rejected > 1, axis=1)[:, None, None]
        self.dimension = np.maximum(dimension, 0, dtype=dtype)
        self._own = np.add(comparison.own, uncovered.squares, dtype=dtype)
        self.gain: Array | float = 1.0
        self.extra_gain: Array | float = 0.0
        self.unresolved_share: Array | float = 1.0
        self.precision: Array | float = 1.0
        self.phase: Array | float = 1.0
        if "phases" in self.model.parts:
            self._fit_phase(float(self.model.parts["phases"].values[0]))
        else:
            self._fit(comparison.cross)
        rest = log_normalizer(self.model, self._variance, self.dimension) + uncovered.log_density
        self.log_offset = observed.log_density + rest[:, :1, :1]
        if rest.shape[1:] != (1, 1):
            self.log_density += rest - rest[:, :1, :1]

    @property
    def magnitude(self) -> Array:
        """The size of the terms whose difference is the misfit, which sets its rounding."""
        own, energy = (
            a.max(axis=(1, 2), keepdims=True) for a in (self._own, self.comparison.energy)
        )
        return (own + energy) / self._variance

    @property
    def explained(self) -> Array:
        """How much less each row's sum of squares is once the copy is taken out."""
        return self._own - self.misfit.astype(float) * self._variance

    def linearize(self) -> tuple[Array, Array]:
        """Return ``w g Jᵀ(y - g x)`` and ``w g² JᵀJ``, where each row and class has one copy.

        ``J`` is the copy's Jacobian, ``g`` the gain and ``w`` the noise's precision. The part of
        ``J`` that a free gain or level can take up tells nothing, and is left out.
        """
        jacobian, found = self.bank.copies.jacobian(self.bank.prepared), self.comparison
        of_rows, of_copies, gram = found.along(jacobian.astype(self.hypothesis.dtype, copy=False))
        of_rows = of_rows * np.real(self.phase)
        if self.model.is_complex and "phases" in self.model.parts:
            of_rows = of_rows + self._quarter_turned.along(jacobian)[0] * np.imag(self.phase)
        taken_up = of_copies * ((1 - self.unresolved_share) / (found.energy + 1e-30))
        gram = gram - taken_up[..., None] * of_copies[..., None, :]
        weight = np.multiply(self.gain, self.precision, dtype=float) / self._variance
        information = np.asarray(weight * self.gain)[..., None] * gram
        return weight * (of_rows - self.gain * of_copies), information

    def unwhitened(self) -> tuple[Array, Array]:
        """Return the rows, with NaN in their gaps and their phases undone, and the signals."""
        raw = self.observed.raw
        rows = raw.values
        if np.ndim(self.phase):
            best = self.log_density.reshape(len(rows), -1).argmax(axis=1)[:, None]
            phases = np.take_along_axis(np.reshape(self.phase, (len(rows), -1)), best, axis=1)
            rows = turned(rows, phases.conj() / (np.abs(phases) + 1e-30), raw.n_channels)
        return rows if raw.is_whole else np.where(raw.mask, rows, np.nan), self.hypothesis.signals

    @cached_property
    def _quarter_turned(self) -> Comparison:
        return Comparison(self.observed.quarter_turned, self.bank)

    def _fit_phase(self, prior: float) -> None:
        cross, is_complex = self.comparison.cross, self.model.is_complex
        if is_complex:
            cross = cross + 1j * self._quarter_turned.cross
        if len(self.model.parts) > 1:  # Another part may make the gain or the precision vary.
            self._fit(np.abs(cross))
        natural = cross * (np.maximum(self.gain, 0) * self.precision / self._variance) + prior
        concentration = np.abs(natural)
        length = mean_length(concentration, is_complex=is_complex)
        self.phase = phase = natural * (length / (concentration + 1e-30))
        # Minus the divergence of the phase's posterior from its prior.
        entropy = (1 - length) * concentration + prior * (phase.real - 1)
        entropy += log_mass(concentration, is_complex=is_complex)
        entropy -= log_mass(np.array(prior), is_complex=is_complex)
        self._fit((phase.conj() * cross).real)
        self.log_density += entropy

    def _fit(self, cross: Array) -> None:
        """Set the gain, misfit and precision, and the log density but for its normaliser."""
        model, energy, dtype = self.model, self.comparison.energy, self.hypothesis.dtype
        gains, self.gain = model.parts.get("gains"), 1.0
        if gains is not None and gains.means is not None:
            self.gain = gains.means[:, None].astype(dtype)
        surplus = cross - self.gain * energy
        residual = cross + surplus
        residual *= -self.gain
        residual += self._own
        if gains is not None:
            freedom = (gains.values[:, None] / self._variance).astype(dtype)
            self.unresolved_share = 1 / (1 + freedom * energy)
            self.extra_gain = surplus * (freedom * self.unresolved_share)
            residual -= surplus * self.extra_gain
            self.gain = self.gain + self.extra_gain
        self.misfit = np.maximum(residual, 0, out=residual)
        self.misfit *= 1 / self._variance
        self._weigh()
        if gains is not None:
            self.log_density += np.log(self.unresolved_share) / 2

    def _weigh(self) -> None:
        """Set the noise's log density and precision from the misfit."""
        model = self.model
        ratios: Array = model.class_ratios[:, None].astype(self.hypothesis.dtype)
        misfit = self.misfit / ratios if "noise_ratios" in model.parts else self.misfit
        self.log_density, self.precision = -0.5 * misfit, 1.0
        for noise in model.noises:
            noise.reweigh(self, misfit)
        if "noise_ratios" in model.parts:
            self.precision = self.precision / ratios
            self.log_density -= self.dimension / 2 * np.log(ratios)


def log_normalizer(model: Model, variance: float, dimension: Array) -> Array:
    """Return the log density of so many numbers of noise at its centre."""
    normal = dimension.astype(float) * (-np.log(2 * np.pi * variance) / 2)
    return normal + sum(noise.log_normalizer(dimension) for noise in model.noises)
