"""Estimate the noise variance: from moments, and then by the likelihood. In standard units."""

import numpy as np

from mrakit._fourier import unit_phases
from mrakit._likelihood.curvature import retained_information
from mrakit._likelihood.white import NOISE_FLOOR, WhiteLikelihood
from mrakit._solvers.maximize import climb, settle
from mrakit._typing import Array

_MOST_PASSES = 12


def noise_from_moments(
    mean_power: Array, power_variance: Array, is_real: Array, n_samples: int
) -> float:
    """Return a first estimate from the mean and variance over rows of each frequency's power.

    A power with mean m and variance v holds noise ``m - sqrt(m² - v)``, whatever the signal. That
    runs a few per cent low where there is only noise, and there the spectrum's floor is better.
    """
    if len(mean_power) == 1:
        return float(mean_power[0])
    # A real coefficient's power varies twice as much as a complex one's.
    mean, variance = mean_power[1:], (power_variance / np.where(is_real, 2, 1))[1:]
    estimate = float(np.median(mean - np.sqrt(np.maximum(mean**2 - variance, 0))))
    lowest = np.sort(mean)
    floors = np.cumsum(lowest) / np.arange(1, len(lowest) + 1)
    floor = float(floors[lowest <= floors * (1 + 2 / n_samples**0.5)][-1])
    return floor if abs(floor - estimate) < 2 * estimate / n_samples**0.25 else max(estimate, 0.0)


def refine_noise(
    likelihood: WhiteLikelihood, signal: Array, variance: float
) -> tuple[Array, float]:
    """Return a signal and noise variance that fit the rows together, from rough ones.

    The likelihood is climbed twice. First every frequency is free, since only the likelihood
    tells a spike's flat spectrum from noise. But frequencies that hold only noise then pass part
    of it off as signal, and a noise level 1% low more than doubles some errors. So the second
    climb holds them at zero.
    """
    n_samples, (of_means, n_free) = likelihood.rows.n_samples, likelihood.row_means
    signal = _lifted(likelihood, signal, variance)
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
    if not free[1:].all():
        precision = np.where(free, 0, 1e3 * n_samples / variance)
        start = _keep(likelihood, signal, free)
        steps = climb(likelihood, start, variance, precision=precision, fit_noise=True)
        signal, variance, *_ = settle(likelihood, steps, _MOST_PASSES // 2)
    # The fitted signal took up about one row's worth of the residual.
    variance *= n_samples / max(n_samples - free.mean(), 1)
    # Rounding within the standard error drops the bits that vary with units and back end.
    grain = min((n_samples * max(n_free, 1)) ** -0.5, 2e-3)
    return signal, float(np.exp(np.round(np.log(variance) / grain) * grain))


def _lifted(likelihood: WhiteLikelihood, signal: Array, variance: float) -> Array:
    """Give every frequency the power that sampling error could hide: from zero none would grow."""
    fourier = likelihood.fourier
    spectrum = fourier.forward(signal)
    least = (variance * fourier.size / likelihood.rows.n_samples**0.5) ** 0.5
    is_low = (np.abs(spectrum) < least) & fourier.frequencies.any(axis=1)
    return fourier.inverse(np.where(is_low, least * unit_phases(spectrum), spectrum))


def _informative(likelihood: WhiteLikelihood, signal: Array, variance: float) -> Array:
    """Tell which frequencies stand out of the noise, or are pinned down by those that do."""
    error = likelihood.rows.n_samples**-0.5
    strong = likelihood.power_moments[0] > variance * (1 + 2.5 * error)
    known = _keep(likelihood, signal, strong)
    resolved = retained_information(likelihood.fourier, known, max(variance, NOISE_FLOOR))[1]
    return strong | (resolved > min(5 * error, 0.5))


def _keep(likelihood: WhiteLikelihood, signal: Array, frequencies: Array) -> Array:
    return likelihood.fourier.inverse(likelihood.fourier.forward(signal) * frequencies)
