"""Climb from the likelihood's maximum to the posterior's, under a first and cautious prior."""

from collections.abc import Iterator

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.curvature import retained_information
from mrakit._likelihood.white import NOISE_FLOOR, WhiteLikelihood
from mrakit._priors.factors import power_factors
from mrakit._priors.information import angular_frequencies
from mrakit._priors.local import LocalLikelihood
from mrakit._priors.observation import has_plain_power, learns_color, trend_of
from mrakit._priors.spectral import spectral_posterior
from mrakit._problem.likelihood import LikelihoodProblem
from mrakit._solvers.maximize import Step, climb
from mrakit._typing import Array

#: How much the prior understates the variances that the power spectrum suggests.
_CAUTION = 4.0
#: The most log-likelihood that fitting one number to noise gains. With a single peak it is 1/2.
_OVERFIT = 0.9


def climb_to_mode(
    problem: LikelihoodProblem, likelihood: WhiteLikelihood, signal: Array, variance: float
) -> Iterator[Step]:
    """Yield the steps from the likelihood's maximum: none if the shifts are as good as known.

    The mode is only the place to summarise the likelihood. A cautious prior clears away what was
    drawn from the noise, and the noise level is then refitted under the prior that the rest
    suggests. A mode must not cost more likelihood than overfitting can have gained.
    """
    fourier, n_samples = likelihood.fourier, problem.rows.n_samples
    variance, trend = max(variance, NOISE_FLOOR), trend_of(likelihood, signal)
    if retained_information(fourier, likelihood.whitened(signal - trend), variance)[1].min() > 0.5:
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
        yield step
    if not fit_noise and is_fair(step):
        return
    local = LocalLikelihood(step.likelihood, step.signal, step.noise_variance)
    by_power = fit_noise and has_plain_power(likelihood)
    start = step._replace(noise_variance=_unexplained_power(local)) if by_power else step
    for step in under(local.spectral.precision, start, fit_noise and not by_power):
        yield step
    if not is_fair(step):  # A flat spectrum has passed for noise, and only the peak is left.
        steps = climb(likelihood, signal, variance, fit_noise=fit_noise)
        yield from _while_gaining(steps, n_samples)


def _unexplained_power(local: LocalLikelihood) -> float:
    """Return the noise variance that a step of EM on the evidence gives.

    It is the rows' power less that which the posterior expects of the signal. The mode has less,
    since it leaves out all that is in doubt.
    """
    found, counts = local.spectral, local.fourier.multiplicity[1:]
    left = local.likelihood.power_moments[0] - np.abs(found.mean) ** 2 - found.variance
    return float(counts @ left[1:] / counts.sum())


def _while_gaining(steps: Iterator[Step], n_samples: int) -> Iterator[Step]:
    """Yield steps until one gains too little to matter statistically."""
    last = np.inf
    for step in steps:
        yield step
        gain, last = n_samples * (last - step.loss), step.loss
        if gain < 0.02:
            return


def _log_likelihood(likelihood: WhiteLikelihood, signal: Array, variance: float) -> float:
    """Return that of all rows, in the form that can be compared between noise levels."""
    found = likelihood.expect(signal, variance)
    ignored = likelihood.noise_terms(found, variance)[0]
    return likelihood.rows.n_samples * (found.log_likelihood - ignored)


def _cautious_precision(
    problem: LikelihoodProblem, likelihood: WhiteLikelihood, signal: Array, variance: float
) -> Array:
    """Return a prior that errs on the side of no signal.

    At the likelihood's maximum, frequencies that hold only noise have been fitted to one another,
    and each vouches for the rest. The power spectrum knows nothing of that.
    """
    if not has_plain_power(problem.plain.likelihood) or learns_color(likelihood):
        return _CAUTION * LocalLikelihood(likelihood, signal, variance).spectral.precision
    plain = problem.plain
    variance, n_samples = max(plain.noise_variance, NOISE_FLOOR), plain.rows.n_samples
    factors = power_factors(plain.likelihood.power_moments[0], variance, n_samples)
    return _CAUTION * spectral_posterior(plain.fourier, factors, variance / n_samples).precision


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
        pull = self._fourier.inverse(self.curvature * self._fourier.forward(signal))
        pull += 12 * (self._gauges @ signal) @ self._gauges
        return float(signal @ pull) / 2, pull
