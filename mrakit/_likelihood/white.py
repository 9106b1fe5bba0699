"""The likelihood under white noise and equally likely shifts. All is in standard units."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._engine import Rows
from mrakit._fourier import Fourier, fourier_of
from mrakit._kernels import kernels
from mrakit._typing import Array
from mrakit.aligners import Aligner

#: The least noise variance that a likelihood is evaluated with. Less is lost to rounding.
NOISE_FLOOR = 1e-14


class Expectation(NamedTuple):
    """What one pass tells about a signal. The gradient is ``(average - signal) / variance``."""

    #: The mean over rows.
    log_likelihood: float
    #: EM's next signal: the mean of the rows, each aligned by the posterior of its shift.
    average: Array
    #: The mean squared distance of those aligned rows from the signal.
    residual: float
    #: The log-likelihood's gradient in the nuisance parameters, and roughly its curvature.
    slopes: Array = np.zeros(0)
    curvatures: Array = np.zeros(0)
    #: What a row with a known shift tells of each Fourier coefficient, relative to this model.
    information: Array | float = 1.0
    #: The share of that which reaches each sample, and the like for the noise variance.
    coverage: Array | float = 1.0
    noise_share: float = 1.0
    #: How freely gains let the signal's size vary: their variance, over the class's weight.
    stretch: Array | float = 0.0
    #: The log-likelihood's slope in the log of the noise variance, where ``residual`` hides it.
    noise_slope: float = 0.0


@dataclass
class WhiteLikelihood:
    """The likelihood of rows in standard units, under the shifts of an aligner.

    It is the special case of ``GeneralLikelihood`` that fused kernels compute, and sets the
    interface of both. A likelihood never changes: :meth:`with_nuisance` returns another.
    """

    rows: Rows
    aligner: Aligner

    @cached_property
    def fourier(self) -> Fourier:
        """The DFT on the aligner's grid."""
        return fourier_of(self.aligner._shape(self.rows.n_features))

    @cached_property
    def power_moments(self) -> tuple[Array, Array]:
        """The mean and variance over rows of each power, scaled so that noise adds its variance."""
        first, second = self.rows.reduce(kernels().power_sums, self.fourier)
        mean = first / (self.rows.n_samples * self.fourier.size)
        return mean, np.maximum(second / (self.rows.n_samples * self.fourier.size**2) - mean**2, 0)

    @cached_property
    def energy(self) -> float:
        """The mean squared norm of a row."""
        return float(self.fourier.multiplicity @ self.power_moments[0])

    @property
    def row_means(self) -> tuple[float, int]:
        """The energy of a row's mean, which is not counted as noise, and the samples that remain.

        A window's mean depends on its shift, and so is part of the signal.
        """
        length = self.rows.n_features
        if self.aligner._margin(length):
            return 0.0, length
        return self.power_moments[0][0], length - 1

    @property
    def is_free(self) -> bool:
        """Whether every roll of a signal is equally likely."""
        return self.aligner._is_free(self.rows.n_features)

    @property
    def shift_probabilities(self) -> Array | None:
        """The probability of each candidate shift, or None if all are equal."""
        return None

    @property
    def nuisance(self) -> Array:
        """What is fitted besides the signal and noise level, in unbounded coordinates."""
        return np.zeros(0)

    def with_nuisance(self, nuisance: Array) -> "WhiteLikelihood":
        """Return the likelihood with other nuisance parameters."""
        return self

    def whitened(self, signal: Array) -> Array:
        """Return the signal under the filter that makes the noise white."""
        return signal

    def noise_terms(self, found: Expectation, variance: float) -> tuple[float, float]:
        """Return what a fit of the noise adds to the loss, and its slope in the log variance.

        The rows' means take no part, since users often remove them, or they wander.
        """
        of_means, n_free = self.row_means
        excess = n_free - (found.residual - of_means) / variance
        left_out = self.rows.n_features - n_free
        return -(of_means / variance + left_out * np.log(variance)) / 2, excess / 2

    def is_coarse(self, noise_variance: float) -> bool:
        """Tell whether there are enough rows for float32 to pay, and enough noise to hide it."""
        size = self.rows.n_samples * self.rows.n_features
        return size > 50_000 and self.energy < 1e5 * noise_variance

    def expect(self, signal: Array, noise_variance: float, *, exact: bool = False) -> Expectation:
        """Make one pass: the E-step. With ``exact`` it is always in float64."""
        variance, n_samples = max(noise_variance, NOISE_FLOOR), self.rows.n_samples
        dtype = np.float32 if self.is_coarse(variance) and not exact else np.float64
        template = (signal / variance).astype(dtype)
        sums = self.rows.reduce(self.aligner._posterior_sums, template, variance)
        log_evidence, aligned, excess = sums
        # The signal as rounded, so that the likelihood's terms cancel as they should.
        signal, average = template.astype(np.float64) * variance, aligned / n_samples
        squares = self.energy + signal @ signal
        log_normalizer = len(signal) / 2 * np.log(2 * np.pi * variance)
        log_likelihood = log_evidence / n_samples - squares / (2 * variance) - log_normalizer
        residual = max(float(squares - 2 * signal @ average + excess / n_samples), 0.0)
        return Expectation(log_likelihood, average, residual)
