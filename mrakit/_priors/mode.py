"""Climb from the likelihood's maximum to the posterior's, under a first and cautious prior."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.information import angular_frequencies, retained_information
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._priors.linearization import Linearization
from mrakit._priors.local import LocalLikelihood
from mrakit._shrinkage.factors import power_factors
from mrakit._shrinkage.spectral import spectral_posterior
from mrakit._solvers.maximize import maximize
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

#: How much the prior understates the variances that the power spectrum suggests.
_CAUTION = 4.0
#: The most log-likelihood that fitting one number to noise gains. With a single peak it is 1/2.
_OVERFIT = 0.9


def are_shifts_known(state: State) -> bool:
    """Tell whether the rows keep most of what known shifts would tell, at every frequency."""
    periodic = state.whitened(state.signal - state.geometry.support.trend(state.signal))
    kept = retained_information(state.fourier, periodic, max(state.variance, NOISE_FLOOR)).phase
    return bool(kept.min() > 0.5)


def climb_to_mode(problem: Problem, peak: State) -> Iterator[tuple[State, Array]]:
    """Yield the steps from the likelihood's maximum: none if the shifts are as good as known.

    Each comes with the signal that it leaves behind, near which a sparse prior may still do better.

    The mode is only the place to summarise the likelihood. A cautious prior clears away what was
    drawn from the noise, and the noise level is then refitted under the prior that the rest
    suggests. A mode must not cost more likelihood than overfitting can have gained.
    """
    if are_shifts_known(peak):
        return
    likelihood, fourier, signal = problem.likelihood, peak.fourier, peak.signal
    n_samples, trend = problem.rows.n_samples, peak.geometry.support.trend(signal)
    peak = peak._replace(variance=max(peak.variance, NOISE_FLOOR))
    fit_noise = problem.given_variance is None and n_samples >= 30
    precision = _cautious_precision(problem, peak)
    # What the prior holds to be far too strong was drawn from the noise.
    spectrum = fourier.forward(signal - trend)
    excess = np.abs(spectrum) ** 2 / fourier.size * precision / (2 * _CAUTION)
    shrunk = fourier.inverse(spectrum / np.maximum(excess, 1))
    height = _log_likelihood(likelihood, peak)

    def under(precision: Array, start: State, fit_noise: bool) -> Iterator[State]:
        prior = Prior(fourier, precision, trend, anchor=shrunk)
        states = maximize(likelihood, start, penalty=prior, fit_noise=fit_noise)
        return _while_gaining(states, n_samples)

    def is_fair(mode: State) -> bool:
        kept = np.abs(fourier.forward(mode.signal - trend)) / (np.abs(spectrum) + 1e-300)
        n_shrunk = float(fourier.multiplicity @ np.maximum(1 - kept, 0))
        return height - _log_likelihood(likelihood, mode) <= _OVERFIT * (n_shrunk + 3)

    # What a cautious prior takes from a flat spectrum would pass for noise, so the level is held.
    # That of a general model cannot be: it was fitted along with the frequencies of pure noise.
    start = peak._replace(signal=shrunk + trend)
    for state in under(precision, start, fit_noise and problem.fits_noise):
        yield state, signal
    if not fit_noise and is_fair(state):
        return
    channels, by_power = _channels_at(likelihood, state), fit_noise and peak.has_plain_power
    start = state._replace(variance=fmean(map(_unexplained_power, channels))) if by_power else state
    for state in under(_learnt_precision(channels), start, fit_noise and not by_power):
        yield state, signal
    if not is_fair(state):  # A flat spectrum has passed for noise, and only the peak is left.
        states = maximize(likelihood, peak, fit_noise=fit_noise)
        yield from ((each, state.signal) for each in _while_gaining(states, n_samples))


def _channels_at(likelihood: Likelihood, state: State) -> list[LocalLikelihood]:
    return LocalLikelihood.of_each_channel(Linearization(likelihood, state))


def _learnt_precision(channels: list[LocalLikelihood]) -> Array:
    return np.concatenate([local.spectral.precision for local in channels])


def _unexplained_power(local: LocalLikelihood) -> float:
    """Return the noise variance that a step of EM on the evidence gives.

    It is the rows' power less that which the posterior expects of the signal. The mode has less,
    since it leaves out all that is uncertain.
    """
    found, counts = local.spectral, local.fourier.multiplicity[1:]
    left = local.own(local.likelihood.moments.power) - np.abs(found.mean) ** 2 - found.variance
    return float(counts @ left[1:] / counts.sum())


def _while_gaining(steps: Iterator[State], n_samples: int) -> Iterator[State]:
    """Yield steps until one gains too little to matter statistically."""
    last = np.inf
    for step in steps:
        yield step
        gain, last = n_samples * (last - step.loss), step.loss
        if gain < 0.02:
            return


def _log_likelihood(likelihood: Likelihood, state: State) -> float:
    """Return that of all rows, in the form that can be compared between noise levels."""
    found = likelihood.expect(state)
    ignored = likelihood.noise_terms(found)[0]
    return likelihood.rows.n_samples * (found.log_likelihood - ignored)


def _cautious_precision(problem: Problem, state: State) -> Array:
    """Return a prior that errs on the side of no signal.

    At the likelihood's maximum, frequencies that hold only noise have been fitted to one another,
    and each vouches for the rest. The power spectrum knows nothing of that.
    """
    plain = problem.plain
    if not plain.blank.has_plain_power or state.model.hides_power:
        return _CAUTION * _learnt_precision(_channels_at(problem.likelihood, state))
    variance, n_samples = max(plain.noise_variance, NOISE_FLOOR), plain.rows.n_samples
    each = (power_factors(p, variance, n_samples) for p in plain.fourier.split(plain.moments.power))
    posteriors = (spectral_posterior(plain.fourier.grid, f, variance / n_samples) for f in each)
    return _CAUTION * np.concatenate([posterior.precision for posterior in posteriors])


class Prior:
    """A Gaussian prior about a trend, which also holds a signal to an anchor's place.

    In strong noise the rows hardly tell the place between samples, and the likelihood's maximum is
    as good a guess as any. It is held with the variance of a place that is uniform over one sample.
    """

    def __init__(self, fourier: Fourier, precision: Array, trend: Array, anchor: Array) -> None:
        self.curvature, self._fourier, self._trend = precision, fourier, trend
        tangents = fourier.inverse(-1j * angular_frequencies(fourier).T * fourier.forward(anchor))
        self._gauges = tangents / (np.sum(tangents**2, axis=1, keepdims=True) + 1e-30)

    def __call__(self, signal: Array) -> tuple[float, Array]:
        signal = signal - self._trend
        slope = self._fourier.inverse(self.curvature * self._fourier.forward(signal))
        slope += 12 * (self._gauges @ signal) @ self._gauges
        return float(signal @ slope) / 2, slope
