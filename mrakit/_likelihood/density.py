"""The density of rows at each copy, with gain, phase and noise level integrated out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._likelihood.autoregression import prediction_errors
from mrakit._likelihood.model import Model
from mrakit._likelihood.phase import log_mass, mean_length, times_i
from mrakit._likelihood.spikes import STRAY
from mrakit._typing import Array


class Setting(NamedTuple):
    """What a density depends on besides the rows and the copies, in standard units."""

    model: Model
    variance: float
    #: That of the noise's correlation matrix.
    log_determinant: float
    #: The log probability of each class and candidate shift.
    log_prior: Array


class Observed:
    """Some rows, less any pattern and spikes.

    Attributes
    ----------
    raw, whitened : Block
        The rows, and their prediction errors under an autoregression, which decide the shifts.
    rejected : ndarray or None
        Which samples were replaced, and why.
    n_strays, log_density : ndarray or float
        The samples that do not count as noise, and the terms that no shift changes.
    """

    def __init__(
        self, geometry: Geometry, model: Model, rows: Array, rejected: Array | None
    ) -> None:
        fourier, self.rejected = geometry.row_fourier, rejected
        self.raw = self.whitened = Block(rows, fourier.n_channels, centered=model.free_level)
        self.n_strays: Array | float = 0.0
        self.log_density: Array | float = 0.0
        if model.spikes is not None and rejected is not None:
            self.n_strays = np.sum(rejected == STRAY, axis=1)[:, None, None]
            self.log_density = self.n_strays * model.spikes.log_density
        if (filters := model.autoregression) is not None:
            errors = prediction_errors(fourier, filters, rows, pad=False)
            self.whitened = Block(errors, fourier.n_channels, centered=model.free_level)
            self.log_density = self.log_density + self._of_filter(filters)
        self.background = geometry.background(self.whitened)

    @cached_property
    def quarter_turned(self) -> Block:
        """The whitened rows times ``-i``, whose real products are the rows' imaginary ones."""
        return self.whitened.with_values(-times_i(self.whitened.values, self.whitened.n_channels))

    def _of_filter(self, filters: Array) -> Array:
        """Return the filter's Jacobian, and the density of the first samples as white noise."""
        jacobian = np.tensordot(np.log(filters[..., 0]).sum(axis=0), self.whitened.counts, 1)
        squares = np.sum(self.raw.deviations**2, axis=1)[:, None, None]
        variances = squares / np.maximum(self.raw.counts.sum(axis=0), 1) + 1e-30
        n_first = (self.raw.counts - self.whitened.counts).sum(axis=0)
        return jacobian - n_first / 2 * (1 + np.log(2 * np.pi * variances))


class Density:
    """Rows at each copy. Arrays broadcast to (n_rows, n_classes, n_shifts).

    With ``y``, ``x`` and their products as in :class:`Comparison`, noise variance ``σ²`` and a
    normal gain of mean ``m`` and variance ``v``, the gain's posterior has

        share = 1 / (1 + v <x, x> / σ²),    mean = m + share v <y - m x, x> / σ²,

    and the density is ``sqrt(share)`` times that of the misfit
    ``(|y - m x|² - (mean - m) <y - m x, x>) / σ²``: normal or, if the row's noise variance is
    inverse chi-squared, Student's (Gelman et al., Bayesian Data Analysis, section 14.2).

    A phase is independent of gain and noise in the posterior, as in variational Bayes. That is
    exact if neither varies.

    Attributes
    ----------
    gain, unresolved_share : ndarray or float
        The gain's mean, and the share of its prior variance that remains.
    phase : ndarray or float
        The mean of the sign, or of the phase as a complex number.
    misfit, dimension : ndarray
        The misfit, and how many numbers it is made of.
    precision : ndarray or float
        The mean of the noise variance over the row's own.
    log_density : ndarray
        With a free level, that of the row's differences from its channels' means.
    """

    def __init__(self, setting: Setting, bank: Bank, observed: Observed) -> None:
        self.setting, self.model, self.observed = setting, setting.model, observed
        block = observed.whitened
        self.comparison = comparison = Comparison(block, bank)
        uncovered = observed.background(comparison, setting.variance)
        n_levels = self.model.free_level * np.count_nonzero(block.counts, axis=0)
        n_compared = comparison.counts.sum(axis=0) + uncovered.n_noise
        self.dimension = np.maximum(n_compared - n_levels - observed.n_strays, 0)
        self._own = comparison.own + uncovered.squares
        self.gain: Array | float = 1.0
        self.unresolved_share: Array | float = 1.0
        self.precision: Array | float = 1.0
        self.phase: Array | float = 1.0
        if self.model.phase_concentration is None:
            self.log_density = self._fit(comparison.cross)
        else:
            self.log_density = self._fit_phase(float(self.model.phase_concentration[0]))
        self.log_density += uncovered.log_density + observed.log_density
        self.log_density += log_normalizer(setting, self.dimension)

    @property
    def magnitude(self) -> Array:
        """The size of the terms whose difference is the misfit, which sets its rounding."""
        own, energy = (
            a.max(axis=(1, 2), keepdims=True) for a in (self._own, self.comparison.energy)
        )
        return (own + energy) / self.setting.variance

    def _fit_phase(self, prior: float) -> Array:
        cross, is_complex = self.comparison.cross, self.model.is_complex
        if is_complex:
            cross = (
                cross + 1j * Comparison(self.observed.quarter_turned, self.comparison.bank).cross
            )
        if (
            self.model.gain_variance is not None
            or self.model.dof is not None
            or self.model.noise_ratios is not None
        ):
            self._fit(np.abs(cross))
        natural = (
            cross * (np.maximum(self.gain, 0) * self.precision / self.setting.variance) + prior
        )
        concentration = np.abs(natural)
        length = mean_length(concentration, is_complex=is_complex)
        self.phase = phase = natural * (length / (concentration + 1e-300))
        # Minus the divergence of the phase's posterior from its prior.
        entropy = (1 - length) * concentration + prior * (phase.real - 1)
        entropy += log_mass(concentration, is_complex=is_complex)
        entropy -= log_mass(np.array(prior), is_complex=is_complex)
        return self._fit((phase.conj() * cross).real) + entropy

    def _fit(self, cross: Array) -> Array:
        """Set the gain, misfit and precision, and return the log density but for its normaliser."""
        model, energy, variance = self.model, self.comparison.energy, self.setting.variance
        if model.gain_mean is None:
            surplus, residual, self.gain = cross - energy, self._own - cross, 1.0
            residual -= surplus
        else:
            self.gain = model.gain_mean[:, None]
            surplus = cross - self.gain * energy
            residual = self._own - self.gain * (cross + surplus)
        if model.gain_variance is not None:
            freedom = model.gain_variance[:, None] / variance
            self.unresolved_share = 1 / (1 + freedom * energy)
            self.extra_gain = surplus * (freedom * self.unresolved_share)
            residual -= surplus * self.extra_gain
            self.gain = self.gain + self.extra_gain
        self.misfit = np.maximum(residual, 0, out=residual)
        self.misfit *= 1 / variance
        term = self._fit_noise()
        return term if model.gain_variance is None else term + np.log(self.unresolved_share) / 2

    def _fit_noise(self) -> Array:
        model, misfit, self.precision = self.model, self.misfit, 1.0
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


def log_normalizer(setting: Setting, dimension: Array) -> Array:
    """Return the log of the normal or Student density of so many numbers at its centre."""
    dof, half = setting.model.dof, dimension / 2
    normal = -half * np.log(2 * np.pi * setting.variance) - setting.log_determinant / 2
    if dof is None:
        return normal
    return normal + gammaln(dof / 2 + half) - gammaln(dof / 2) - half * np.log(dof / 2)
