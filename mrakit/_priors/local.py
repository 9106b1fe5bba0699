"""The likelihood of all rows near one signal, in forms that cost no pass to evaluate."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._fourier import unit_phases
from mrakit._likelihood.information import Information, angular_frequencies
from mrakit._priors.linearization import Linearization
from mrakit._priors.turns import correlated_turns, recurring_turns, turning_variance
from mrakit._shrinkage.factors import Factors
from mrakit._shrinkage.spectral import SpectralPosterior, spectral_posterior
from mrakit._typing import Array


class LocalLikelihood:
    """One channel's share of a linearization, with a model of the curvature.

    The channels share the shifts, and so what is known of them, but each has a prior of its own.
    """

    def __init__(self, whole: Linearization, channel: int) -> None:
        self._whole, self.channel, self.likelihood = whole, channel, whole.likelihood
        self.fourier, self._n_samples = (
            whole.state.fourier.grid,
            whole.likelihood.rows.n_samples,
        )
        self.state = whole.state
        self.variance, self.value = whole.variance, whole.value
        self.signal, self.trend = self.own(whole.signal), self.own(whole.trend)
        self.coefficients, self.gradient = self.own(whole.coefficients), self.own(whole.gradient)
        self.known, self.coverage = self.own(whole.known), self.own(whole.coverage)
        #: The variance that the noise leaves in the signal's mean.
        self.mean_variance = 1 / (self.known[0] * self.fourier.size)
        self._snr, (resolved, phase, position, slopes) = self.own(whole.snr), whole.information
        self.information = Information(
            self.own(resolved), self.own(phase), position, self.own(slopes)
        )

    @classmethod
    def of_each_channel(cls, whole: Linearization) -> list["LocalLikelihood"]:
        """Return the summary of each channel."""
        return [cls(whole, channel) for channel in range(whole.state.fourier.n_channels)]

    def own(self, values: Array) -> Array:
        """Return this channel's part of a signal or spectrum."""
        return self.state.fourier.split(values)[..., self.channel, :]

    def at(self, signal: Array) -> "LocalLikelihood":
        """Return the summary near another signal in this channel."""
        signals = self._whole.signal.copy()
        self.own(signals)[:] = signal
        return LocalLikelihood(self._whole.at(signals), self.channel)

    def transform(self, signal: Array) -> Array:
        """Return a signal's coefficients."""
        return self.fourier.forward(signal - self.trend) / self.fourier.size**0.5

    def restore(self, coefficients: Array) -> Array:
        """Return the signal with these coefficients, and our own mean: no prior bears on that."""
        coefficients = np.append(self.coefficients[0], coefficients[1:])
        return self.fourier.inverse(coefficients * self.fourier.size**0.5) + self.trend

    def dot(self, left: Array, right: Array) -> Array:
        """Return the inner product of the centred signals with these coefficients."""
        return (left.conj() * right).real[..., 1:] @ self.fourier.multiplicity[1:]

    @cached_property
    def strength(self) -> float:
        """The signal's squared norm over the variance of a sample's error, were shifts known."""
        return float(self.dot(self.coefficients, self.known * self.coefficients))

    def gain_to(self, other: "LocalLikelihood") -> float:
        """Return how much likelier another signal is. Slopes tell what rounding would hide."""
        moved = other.coefficients - self.coefficients
        by_slopes = float(self.dot(self.gradient + other.gradient, moved)) / 2
        likelihood, state = self.likelihood, self.state
        resolution = self._n_samples * (
            5 * likelihood.resolution(state) + likelihood.loss_error(state)
        )
        by_values = other.value - self.value
        return by_slopes if abs(by_values - by_slopes) < resolution else by_values

    @cached_property
    def factors(self) -> Factors:
        """A factor for each coefficient, which together have the exact gradient."""
        coefficients, amplitudes = self.coefficients, np.abs(self.coefficients)
        precision, power_precision = self._precisions
        if self.state.has_plain_power:
            power = self.own(self.likelihood.moments.power) - self.variance
        else:  # The power is that to which the gradient points.
            outward = (self.gradient * coefficients.conj()).real
            power = amplitudes**2 + 2 * outward / self._along
        slope = self.gradient + power_precision * (amplitudes**2 - power) * coefficients
        return Factors(coefficients + slope / precision, precision, power, power_precision)

    @cached_property
    def spectral(self) -> SpectralPosterior:
        """The posterior under the spectral prior."""
        return spectral_posterior(self.fourier, self.factors, 1 / self.known.max())

    @cached_property
    def position_variance(self) -> Array:
        """The variance of the signal's place between samples. That of a uniform one is 1/12."""
        return 1 / (self._n_samples * self.information.position + 12)

    @cached_property
    def misplacement(self) -> Array:
        """The variance that an error in the signal's place between samples adds to each."""
        if not self.quadratic.log_slack or self.state.geometry.space.is_continuous:
            return np.zeros(self.fourier.size)
        # The likelihood repeats with each sample, so a faint one tells less than it curves.
        information = self._n_samples * self.information.position
        information = information**2 / (information + 8 * np.pi**2)
        moves = angular_frequencies(self.fourier) / np.sqrt(information + 12)
        return turning_variance(self.fourier, self.spectral.mean, moves.T)

    @cached_property
    def slippage(self) -> Array:
        """The variance that phases add which are known less well together than one by one."""
        precision = self._precisions[0] * self.fourier.multiplicity * np.abs(self.coefficients) ** 2
        slopes = self.information.slopes * self._n_samples**0.5
        turns = correlated_turns(self.fourier, slopes, precision)
        variance = turning_variance(self.fourier, self.spectral.mean, turns)
        if self.state.geometry.space.is_continuous or not len(turns):
            return variance
        turns = recurring_turns(self.fourier, self.spectral.mean, slopes, precision)
        return np.maximum(variance, turning_variance(self.fourier, self.spectral.mean, turns))

    @cached_property
    def quadratic(self) -> "Quadratic":
        """The Gaussian approximation, in which the phases may all turn together."""
        across, along = self._precisions[0], self._along
        # Moves of one standard deviation, along directions that do not interact.
        rates = angular_frequencies(self.fourier) * np.sqrt(self.position_variance)
        moves = -1j * rates.T * self.coefficients
        stiffness, directions = np.linalg.eigh(self.dot(moves[:, None], across * moves))
        slack = np.maximum(stiffness, 1)
        return Quadratic(
            direct=(along + across) / 2,
            conjugate=(along - across) / 2 * unit_phases(self.coefficients) ** 2,
            relief=across * (directions.T @ moves) * (np.sqrt(slack - 1) / slack)[:, None],
            log_slack=float(np.log(slack).sum() / 2),
        )

    @cached_property
    def _precisions(self) -> tuple[Array, Array]:
        """The precision of each coefficient itself, and of its power."""
        share = np.maximum(self.information.phase, 1e-2 / self._n_samples)
        lost = (1 - self.information.phase) * (not np.ndim(self.state.noise_spectrum))
        lost = lost * (lost.max() > 1e-6)  # Gaussian factors have closed forms.
        return self.known * share, self.known**2 * lost / (self._n_samples * (1 + 2 * self._snr))

    @cached_property
    def _along(self) -> Array:
        """The precision of each amplitude."""
        precision, power_precision = self._precisions
        return precision + 2 * power_precision * np.abs(self.coefficients) ** 2


class Quadratic(NamedTuple):
    """A Hessian: ``direct c + conjugate conj(c) - Σ relief <relief, c>`` at coefficients ``c``."""

    direct: Array
    conjugate: Array
    relief: Array
    #: The log of the volume that the relief adds.
    log_slack: float
