"""The standard error of each row's shift, under the row's own scatter.

If a row's score has ``T`` times the variance that its curvature implies, its likelihood to the
power ``1 / T`` has the sandwich's width (Royall and Tsou, 2003). That also lifts rival peaks.
"""

from typing import NamedTuple

import numpy as np

from mrakit._likelihood.errors.misfit import Misfit, dots, has_slopes
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.shifts import Histogram
from mrakit._likelihood.state import State
from mrakit._typing import Array

#: The standard errors within which a row is taken to be like the others.
_CHANCE = 2.5
#: So high a temperature leaves only the prior.
_HOTTEST = 1e12
#: The share of a shift's information that a row's own noise in the signal may pass for.
_MOST_SELF_MATCH = 0.1


class Scatter(NamedTuple):
    """What the bars of each row's shift need of all the rows. Ratios are to the model's values."""

    #: The variance of a typical row's score in its shift.
    shifts: float = 1.0
    #: The typical row's :attr:`Misfit.pulls` and :attr:`Misfit.levels`.
    pulls: float = 1.0
    level: float = 1.0
    #: The variance that rounding adds to a whole shift, in samples.
    rounding: float = 0.0
    #: The number of rows whose noise is in the signal.
    n_rows: float = np.inf
    #: The least ratio. It is 1 if the user has given the noise.
    least: float = 1.0


def shift_variances(posterior: Posterior, scatter: Scatter) -> Array:
    """Return the tempered posterior's mean squared distance from the likeliest shift."""
    if has_slopes(posterior.hypothesis.fourier) and not posterior.model.is_filtered:
        temperatures = _temperatures(posterior, scatter)
    else:
        temperatures = np.ones(len(posterior.indices))
    if (stds := posterior.quadrature.tempered_std(posterior.classes, temperatures)) is not None:
        return stds**2

    def under(rule: Posterior, temperatures: Array) -> Array:
        log_weights = rule.quadrature.log_weights(rule.log_prior)
        scores = rule.log_density / temperatures[:, None, None] + log_weights
        return rule.quadrature.std(scores, posterior.classes, rule.shifts) ** 2

    hypothesis, variances = posterior.hypothesis, under(posterior, temperatures)
    if posterior.quadrature is hypothesis.quadrature:
        return np.maximum(variances, _within_sample(posterior, temperatures, scatter))
    # A rule about one peak knows only its width. The candidates show what lies further off.
    factors = temperatures.reshape(-1, *[1] * (variances.ndim - 1))
    if temperatures.max() <= 1:
        return factors * variances
    coarse = Posterior(hypothesis, hypothesis.quadrature, posterior.observed)
    cold, hot = (under(coarse, each) for each in (np.ones_like(temperatures), temperatures))
    has_spread = (hot > 2 * factors * cold) | (factors * variances > hot)
    return np.where((factors > 1) & has_spread, hot, factors * variances)


def _within_sample(posterior: Posterior, temperatures: Array, scatter: Scatter) -> Array | float:
    """Return the variance of a fraction by the row alone, if a histogram of the shifts was learnt.

    Each row is in that histogram, whose spikes between whole shifts would confirm the row's own.
    """
    is_learnt = isinstance(posterior.model.parts.get("shift_prior"), Histogram)
    is_continuous = posterior.hypothesis.geometry.space.is_continuous
    if not (is_learnt and is_continuous) or scatter == Scatter():
        return 0.0
    scores = posterior.log_density / temperatures[:, None, None]
    alone = posterior.quadrature.std(scores, posterior.classes, posterior.shifts) ** 2
    own_share = min(posterior.log_density.shape[2] / scatter.n_rows, 1)  # Of a bin of it.
    return np.asarray(own_share * np.minimum(alone, 1 / 12))


def without_own_noise(state: State, n_rows: float) -> State | None:
    """Return the state without the frequencies that its rows' noise fills, or None if all is well.

    A row meets its own noise there, in a narrow peak at the shift that it had in the fit.
    """
    fourier, signals = state.fourier, state.signals
    if np.isinf(n_rows) or state.model.is_filtered or not has_slopes(fourier):
        return None
    trends = np.array([*map(state.geometry.support.trend, signals)])
    spectra, counts = fourier.forward(signals - trends), n_rows * state.model.class_weights[:, None]
    noise = fourier.size * max(state.variance, 1e-300) * state.noise_spectrum / counts
    snr = np.abs(spectra) ** 2 / noise
    near = sum(np.roll(snr, lag, axis=1) for lag in range(-4, 5)) / 9
    kept = np.where(fourier.is_mean, 1, 1 - 1 / np.maximum(near, 1))
    weights = fourier.multiplicity * np.sum(fourier.frequencies**2, axis=1)
    own = np.sum((1 - kept) * np.sqrt(np.minimum(snr, 1)) @ weights)
    if own <= _MOST_SELF_MATCH * np.sum(kept * snr @ weights):
        return None
    return state._replace(signal=fourier.inverse(spectra * kept) + trends)


def _temperatures(posterior: Posterior, scatter: Scatter) -> Array:
    """Return ``T``: that of all rows, times what the row's own noise and size add beyond chance."""
    misfit = Misfit(posterior, posterior.proba.reshape(len(posterior.proba), -1).argmax(axis=1))
    levels = _beyond_chance(misfit.levels / (scatter.level + 1e-30), misfit.shown.sum(axis=1) / 2)
    pulls = misfit.pulls.mean(axis=1) / (scatter.pulls + 1e-30)
    own = np.maximum(levels, np.where(pulls < 1, pulls, _beyond_chance(pulls, misfit.freedom)))
    noise = np.maximum(scatter.shifts * own, max(scatter.least, 1e-12))
    # In standard deviations: the copy, the row along it, and the best that noise would reach.
    size = np.sqrt(dots(misfit.copies, misfit.copies)) + 1e-30
    unit = np.sqrt(np.maximum(noise, scatter.pulls * own) + 1e-30)
    size, excess = size / unit, dots(misfit.values, misfit.copies) / size / unit
    by_chance = np.sqrt(2 * np.log(len(posterior.hypothesis.quadrature.shifts)))
    allowed = _CHANCE + (excess > 0) * np.maximum(by_chance - size, 0)
    gains = 1 + excess / size * np.maximum(1 - allowed**2 / (excess**2 + 1e-300), 0)
    found = posterior.comparison
    # The misfit's copies lack their levels, even where the model's do not.
    of_levels = 0 if found.block.is_centered else np.sum(found.norms * found.copy_means**2, axis=0)
    energies = np.maximum(found.energy - of_levels, 0).max(axis=(1, 2))
    energies = energies * posterior.mean_of(posterior.precision)
    usual = posterior.hypothesis.variance * np.maximum(scatter.shifts * levels, 1)
    typical = np.sqrt(energies / usual)
    # Four standard deviations of the noise, and two of the gains, may make a row fainter.
    of_gains = posterior.model.gain_variance
    fainter = np.sqrt(16 + (0 if of_gains is None else 4 * of_gains.min()) * typical**2)
    is_empty = size + excess < np.minimum(by_chance + 1.5, typical - fainter)
    temperatures = np.maximum(noise / np.maximum(gains, 1e-3), scatter.least)
    return np.where(is_empty, _HOTTEST, temperatures)


def _beyond_chance(ratios: Array, freedom: Array) -> Array:
    """Shrink ratios of variances to 1 if they are near it, as James and Stein's estimator does."""
    logs = np.log(ratios + 1e-30)
    return np.exp(logs * np.maximum(1 - _CHANCE**2 * 2 / (freedom * logs**2 + 1e-30), 0))
