"""Estimate the noise variance: from moments, and then by the likelihood. In standard units."""

from typing import NamedTuple

import numpy as np

from mrakit._fourier import Fourier, unit_phases
from mrakit._geometry.moments import Moments, noise_in_power
from mrakit._likelihood.information import retained_information
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._solvers.maximize import maximize, settle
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


def refine_noise(likelihood: Likelihood, state: State) -> State:
    """Return a signal and noise variance that fit the rows together, under the plain model.

    The likelihood is climbed twice. First every frequency is free, since only the likelihood
    tells a spike's flat spectrum from noise. But frequencies that hold only noise then pass part
    of it off as signal, and a noise level 1% low more than doubles some errors. So the second
    climb holds them at zero.
    """
    n_samples, (of_means, n_means) = likelihood.rows.n_samples, likelihood.row_means(state)
    size, fourier = state.signal.size, state.fourier
    n_free = size - n_means
    state = state._replace(
        signal=with_least_power(fourier, state.signal, state.variance, n_samples)
    )
    for _ in range(_MOST_PASSES):  # EM's own steps cross orders of magnitude at once.
        before, state = state.variance, likelihood.expect(state).stepped()
        state = state._replace(variance=max(state.variance * size - of_means, 0) / n_free)
        if state.variance <= NOISE_FLOOR or abs(state.variance - before) < 0.1 * before:
            break
    if state.variance <= NOISE_FLOOR:
        return state
    states = maximize(likelihood, state, fit_noise=True)
    state = settle(likelihood, states, _MOST_PASSES, extra_passes=50)
    free = _informative(likelihood, state)
    if not free[~fourier.is_mean].all():
        held = _Ridge(fourier, np.where(free, 0, 1e3 * n_samples / state.variance))
        start = state._replace(signal=_keep(state, free))
        states = maximize(likelihood, start, penalty=held, fit_noise=True)
        state = settle(likelihood, states, _MOST_PASSES // 2)
    # The fitted signal took up about one row's worth of the residual.
    variance = state.variance * n_samples / max(n_samples - free.mean(), 1)
    # Rounding within the standard error drops the bits that vary with units and back end.
    grain = min((n_samples * max(n_free, 1)) ** -0.5, 2e-3)
    return state._replace(variance=float(np.exp(np.round(np.log(variance) / grain) * grain)))


class _Ridge(NamedTuple):
    """A normal prior about zero, with this precision at each Fourier coefficient."""

    fourier: Fourier
    curvature: Array

    def __call__(self, signal: Array) -> tuple[float, Array]:
        slope = self.fourier.inverse(self.curvature * self.fourier.forward(signal))
        return float(signal @ slope) / 2, slope


def with_least_power(fourier: Fourier, signal: Array, variance: float, n_samples: int) -> Array:
    """Give every frequency the power that sampling error could hide: from zero none would grow."""
    spectrum = fourier.forward(signal)
    least = (variance * fourier.size / n_samples**0.5) ** 0.5
    is_low = (np.abs(spectrum) < least) & ~fourier.is_mean
    return fourier.inverse(np.where(is_low, least * unit_phases(spectrum), spectrum))


def _informative(likelihood: Likelihood, state: State) -> Array:
    """Tell which frequencies stand out of the noise, or are pinned down by those that do."""
    error, variance = likelihood.rows.n_samples**-0.5, max(state.variance, NOISE_FLOOR)
    strong = likelihood.moments.power > state.variance * (1 + 2.5 * error)
    resolved = retained_information(state.fourier, _keep(state, strong), variance).phase
    return strong | (resolved > min(5 * error, 0.5))


def _keep(state: State, frequencies: Array) -> Array:
    return state.fourier.inverse(state.fourier.forward(state.signal) * frequencies)
