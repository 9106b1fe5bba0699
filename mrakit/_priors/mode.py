"""Climb from the likelihood's maximum to the posterior's, under a first and cautious prior."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.information import angular_frequencies, retained_information
from mrakit._likelihood.likelihood import Likelihood
from mrakit._priors.linearization import Linearization
from mrakit._priors.local import LocalLikelihood
from mrakit._shrinkage.factors import power_factors
from mrakit._shrinkage.spectral import spectral_posterior
from mrakit._solvers.maximize import Step, climb
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

#: How much the prior understates the variances that the power spectrum suggests.
_CAUTION = 4.0
#: The most log-likelihood that fitting one number to noise gains. With a single peak it is 1/2.
_OVERFIT = 0.9


def are_shifts_known(likelihood: Likelihood, signal: Array, variance: float) -> bool:
    """Tell whether the rows keep most of what known shifts would tell, at every frequency."""
    periodic = likelihood.whitened(signal - likelihood.geometry.support.trend(signal))
    kept = retained_information(likelihood.fourier, periodic, max(variance, NOISE_FLOOR)).phase
    return bool(kept.min() > 0.5)


def climb_to_mode(
    problem: Problem, likelihood: Likelihood, signal: Array, variance: float
) -> Iterator[tuple[Step, Array]]:
    """Yield the steps from the likelihood's maximum: none if the shifts are as good as known.

    Each comes with the signal that it leaves behind, near which a sparse prior may still do better.

    The mode is only the place to summarise the likelihood. A cautious prior clears away what was
    drawn from the noise, and the noise level is then refitted under the prior that the rest
    suggests. A mode must not cost more likelihood than overfitting can have gained.
    """
    fourier, n_samples = likelihood.fourier, problem.rows.n_samples
    variance, trend = max(variance, NOISE_FLOOR), likelihood.geometry.support.trend(signal)
    if are_shifts_known(likelihood, signal, variance):
        return
    fit_noise = problem.given_variance is None and n_samples >= 30
    precision = _cautious_precision(problem, likelihood, signal, variance)
    # What the prior holds to be far too strong was drawn from the noise.
    spectrum = fourier.forward(signal - trend)
    excess = np.abs(spectrum) ** 2 / fourier.size * precision / (2 * _CAUTION)
    shrunk = fourier.inverse(spectrum / np.maximum(excess, 1))
    peak = _log_likelihood(likelihood, signal, variance)

    def under(precision: Array, start: Step, fit_noise: bool) -> Iterator[Step]:
        prior = Prior(fourier, precision, trend, anchor=shrunk)
        place = start.likelihood, start.signal, start.noise_variance
        return _while_gaining(climb(*place, penalty=prior, fit_noise=fit_noise), n_samples)

    def is_fair(mode: Step) -> bool:
        kept = np.abs(fourier.forward(mode.signal - trend)) / (np.abs(spectrum) + 1e-300)
        n_shrunk = float(fourier.multiplicity @ np.maximum(1 - kept, 0))
        cost = peak - _log_likelihood(mode.likelihood, mode.signal, mode.noise_variance)
        return cost <= _OVERFIT * (n_shrunk + 3)

    # What a cautious prior takes from a flat spectrum would pass for noise, so the level is held.
    # That of a general model cannot be: it was fitted along with the frequencies of pure noise.
    start = Step(shrunk + trend, variance, 0, 0, likelihood)
    for step in under(precision, start, fit_noise and problem.plain is not problem):
        yield step, signal
    if not fit_noise and is_fair(step):
        return
    channels = _channels_at(step.likelihood, step.signal, step.noise_variance)
    by_power = fit_noise and likelihood.has_plain_power
    start = (
        step._replace(noise_variance=fmean(map(_unexplained_power, channels))) if by_power else step
    )
    for step in under(_learnt_precision(channels), start, fit_noise and not by_power):
        yield step, signal
    if not is_fair(step):  # A flat spectrum has passed for noise, and only the peak is left.
        steps = climb(likelihood, signal, variance, fit_noise=fit_noise)
        yield from ((each, step.signal) for each in _while_gaining(steps, n_samples))


def _channels_at(likelihood: Likelihood, signal: Array, variance: float) -> list[LocalLikelihood]:
    return LocalLikelihood.of_each_channel(Linearization(likelihood, signal, variance))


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


def _while_gaining(steps: Iterator[Step], n_samples: int) -> Iterator[Step]:
    """Yield steps until one gains too little to matter statistically."""
    last = np.inf
    for step in steps:
        yield step
        gain, last = n_samples * (last - step.loss), step.loss
        if gain < 0.02:
            return


def _log_likelihood(likelihood: Likelihood, signal: Array, variance: float) -> float:
    """Return that of all rows, in the form that can be compared between noise levels."""
    found = likelihood.expect(signal, variance)
    ignored = likelihood.noise_terms(found, variance)[0]
    return likelihood.rows.n_samples * (found.log_likelihood - ignored)


def _cautious_precision(
    problem: Problem, likelihood: Likelihood, signal: Array, variance: float
) -> Array:
    """Return a prior that errs on the side of no signal.

    At the likelihood's maximum, frequencies that hold only noise have been fitted to one another,
    and each vouches for the rest. The power spectrum knows nothing of that.
    """
    plain = problem.plain
    if not plain.likelihood.has_plain_power or likelihood.model.hides_power:
        return _CAUTION * _learnt_precision(_channels_at(likelihood, signal, variance))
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
