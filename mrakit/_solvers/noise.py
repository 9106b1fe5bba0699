"""Estimate the noise variance: from moments, and then by the likelihood. In standard units."""

import numpy as np

from mrakit._fourier import unit_phases
from mrakit._geometry.moments import Moments, noise_in_power
from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.information import retained_information
from mrakit._likelihood.likelihood import Likelihood
from mrakit._solvers.maximize import climb, settle
from mrakit._typing import Array

_MOST_PASSES = 12


def noise_from_moments(moments: Moments, n_samples: int) -> float:
    """Return a first estimate from the mean and variance over so many rows of each power.

    ``noise_in_power`` runs a few per cent low where there is only noise, and there the spectrum's
    floor is better.
    """
    turning = ~moments.fourier.is_mean
    if not turning.any():
        return float(moments.power.mean())
    mean = moments.power[turning]
    estimate = noise_in_power(
        mean, moments.power_variance[turning], moments.fourier.is_real[turning]
    )
    lowest = np.sort(mean)
    floors = np.cumsum(lowest) / np.arange(1, len(lowest) + 1)
    floor = float(floors[lowest <= floors * (1 + 2 / n_samples**0.5)][-1])
    return floor if abs(floor - estimate) < 2 * estimate / n_samples**0.25 else max(estimate, 0.0)


def refine_noise(likelihood: Likelihood, signal: Array, variance: float) -> tuple[Array, float]:
    """Return a signal and noise variance that fit the rows together, from rough ones.

    The likelihood is climbed twice. First every frequency is free, since only the likelihood
    tells a spike's flat spectrum from noise. But frequencies that hold only noise then pass part
    of it off as signal, and a noise level 1% low more than doubles some errors. So the second
    climb holds them at zero.
    """
    n_samples, (of_means, n_means) = likelihood.rows.n_samples, likelihood.row_means
    n_free = len(signal) - n_means
    signal = _with_least_power(likelihood, signal, variance)
    for _ in range(_MOST_PASSES):  # EM's own steps cross orders of magnitude at once.
        found = likelihood.expect(signal, variance)
        signal, before = found.average, variance
        variance = max(found.residual - of_means, 0) / n_free
        if variance <= NOISE_FLOOR or abs(variance - before) < 0.1 * before:
            break
    if variance <= NOISE_FLOOR:
        return signal, variance
    steps = climb(likelihood, signal, variance, fit_noise=True)
    signal, variance, *_ = settle(likelihood, steps, _MOST_PASSES, extra_passes=50)
    free = _informative(likelihood, signal, variance)
    if not free[~likelihood.fourier.is_mean].all():
        precision = np.where(free, 0, 1e3 * n_samples / variance)
        start = _keep(likelihood, signal, free)
        steps = climb(likelihood, start, variance, precision=precision, fit_noise=True)
        signal, variance, *_ = settle(likelihood, steps, _MOST_PASSES // 2)
    # The fitted signal took up about one row's worth of the residual.
    variance *= n_samples / max(n_samples - free.mean(), 1)
    # Rounding within the standard error drops the bits that vary with units and back end.
    grain = min((n_samples * max(n_free, 1)) ** -0.5, 2e-3)
    return signal, float(np.exp(np.round(np.log(variance) / grain) * grain))


def _with_least_power(likelihood: Likelihood, signal: Array, variance: float) -> Array:
    """Give every frequency the power that sampling error could hide: from zero none would grow."""
    fourier = likelihood.fourier
    spectrum = fourier.forward(signal)
    least = (variance * fourier.size / likelihood.rows.n_samples**0.5) ** 0.5
    is_low = (np.abs(spectrum) < least) & ~fourier.is_mean
    return fourier.inverse(np.where(is_low, least * unit_phases(spectrum), spectrum))


def _informative(likelihood: Likelihood, signal: Array, variance: float) -> Array:
    """Tell which frequencies stand out of the noise, or are pinned down by those that do."""
    error = likelihood.rows.n_samples**-0.5
    strong = likelihood.moments.power > variance * (1 + 2.5 * error)
    known = _keep(likelihood, signal, strong)
    resolved = retained_information(likelihood.fourier, known, max(variance, NOISE_FLOOR)).phase
    return strong | (resolved > min(5 * error, 0.5))


def _keep(likelihood: Likelihood, signal: Array, frequencies: Array) -> Array:
    return likelihood.fourier.inverse(likelihood.fourier.forward(signal) * frequencies)
