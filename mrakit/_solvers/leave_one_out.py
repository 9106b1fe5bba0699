"""Match few rows to the signal that the other rows give. All is in standard units.

With N rows, each is 1/N of the average and meets its own noise there, wherever it already lies.
That adds about ``length / N`` to its log-likelihood at that shift, so it stays. The cure is the
cavity distribution (Opper and Winther, 2001): the signal's posterior without the row.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter

from mrakit._engine.row_range import RowRange
from mrakit._likelihood.likelihood import EMStep, Likelihood, negligible_gain
from mrakit._shrinkage import shrink
from mrakit._typing import Array

#: Rows are left out in this many groups, which costs the others' mean 3% of its accuracy.
_N_FOLDS = 16
_MOST_SWEEPS = 30
#: A row's own noise matters once it adds this much to the log-likelihood of its shift.
LEAST_SELF_MATCH = 2.0
#: The next shift is out of reach if its log-likelihood is lower by 5 standard deviations.
_CLEAR_GAP = 2 * 5**2
#: Noise scores ``sqrt(2 log K)`` standard deviations at the best of K shifts. A signal that places
#: every row scores so many more.
_CLEAR_MARGIN = 4.0


def leave_one_out(step: EMStep) -> EMStep:
    """Return the rows' mean at shifts that the others agree to, where their own noise matters."""
    likelihood, n_rows = step.likelihood, step.likelihood.rows.n_samples
    self_match = likelihood.fourier.size / n_rows
    if n_rows < 3 or self_match < LEAST_SELF_MATCH or likelihood.fourier.grid.size < 8:
        return step
    variance = max(step.noise_variance, 1e-12)
    signals = np.atleast_2d(step.signal)
    priors = _prior_powers(likelihood, signals, variance)
    if min(_gap(likelihood, power, variance) for power in priors) > _CLEAR_GAP + 4 * self_match:
        return step
    cavities = _Cavities(likelihood, step.signal, variance, priors)
    score = cavities.settle()
    if cavities.is_faint and len(signals) == 1:
        # Rows that were aligned to noise may never find the signal. If they move little, their
        # plain mean has it.
        mean = likelihood.geometry.support.extended(likelihood.rows.mean_row[None])
        priors = _prior_powers(likelihood, mean, variance)
        mean = _wiener_filtered(likelihood, mean[0], priors[0], variance / n_rows)
        other = _Cavities(likelihood, mean.reshape(step.signal.shape), variance, priors)
        cavities = other if other.settle() > score else cavities
    # Rows can split evenly between two shifts about a signal that lies between two samples.
    for unit in np.eye(len(likelihood.fourier.shape)) if likelihood.geometry.space.is_whole else ():
        scores = {part: cavities.score(part * unit) for part in (0, -0.25, 0.25, 0.5)}
        if (best := max(scores, key=scores.__getitem__)) != 0:
            cavities.move(best * unit)
            cavities.settle()
    return step._replace(signal=cavities.mean().reshape(step.signal.shape))


class _Cavities:
    """Each group's own estimate of the signals, and the weight that it has at each sample."""

    def __init__(
        self, likelihood: Likelihood, signal: Array, variance: float, priors: list[Array]
    ) -> None:
        rows, self._shape, self._priors = likelihood.rows, signal.shape, priors
        ends = np.linspace(0, rows.n_samples, min(_N_FOLDS, rows.n_samples) + 1).astype(int)
        self._likelihood, self._variance, self._start = likelihood, variance, np.atleast_2d(signal)
        self._folds = [
            replace(likelihood, rows=RowRange(rows, a, b)) for a, b in pairwise(ends.tolist())
        ]
        self._totals, self._weights = np.zeros((2, len(self._folds), *self._start.shape))
        self._cached: list[Array] | None = None
        for index in range(len(self._folds)):
            self._update(index, self._start)

    def mean(self, without: int | None = None) -> Array:
        """Return the weighted mean of the groups. What none of them shows keeps its start."""
        kept = np.arange(len(self._folds)) != without
        total, weight = self._totals[kept].sum(axis=0), self._weights[kept].sum(axis=0)
        return (total + 1e-3 * self._start) / (weight + 1e-3)

    @property
    def is_faint(self) -> bool:
        """Whether what has been found of the signal is too little to place a row."""
        likelihood = self._likelihood
        energy = likelihood.fourier.multiplicity @ (self._priors[0] / likelihood.noise_spectrum)
        by_chance = np.sqrt(2 * np.log(len(likelihood.geometry.shifts)))
        return bool(energy < self._variance * (by_chance + _CLEAR_MARGIN) ** 2)

    def settle(self) -> float:
        """Match each group to the others in turn, until that gains little, and return the score.

        At first the prior knows only what rows that were aligned to their own noise show, so it is
        learnt again whenever the sweeps stall. Any sooner, and it would smother a faint signal.
        """
        before, is_new, least_gain = -np.inf, False, max(negligible_gain(self._start), 1)
        for _ in range(_MOST_SWEEPS):
            score = sum(
                self._update(index, self._cavity(index)) for index in range(len(self._folds))
            )
            has_stalled, before = score - before < least_gain, score
            if has_stalled and is_new:
                break
            if is_new := has_stalled:
                self._priors = _prior_powers(self._likelihood, self.mean(), self._variance)
        return score

    def score(self, delay: Array) -> float:
        """Return the log-likelihood of each group under the others' signal, moved by a fraction."""
        return sum(
            fold.estimate(self._delayed(cavity, delay).reshape(self._shape), self._variance)[2]
            for fold, cavity in zip(self._folds, self._settled(), strict=True)
        )

    def move(self, delay: Array) -> None:
        """Match every group to the others' signal, moved by a fraction."""
        for index, cavity in enumerate(self._settled()):
            self._update(index, self._delayed(cavity, delay))

    def _settled(self) -> list[Array]:
        if self._cached is None:
            self._cached = [self._cavity(index) for index in range(len(self._folds))]
        return self._cached

    def _update(self, index: int, signals: Array) -> float:
        self._cached = None
        mean, weights, score = self._folds[index].estimate(
            signals.reshape(self._shape), self._variance
        )
        self._totals[index], self._weights[index] = mean * weights, weights
        return score

    def _cavity(self, index: int) -> Array:
        weights = (self._weights.sum(axis=0) - self._weights[index]).max(axis=1) + 1e-3
        each = zip(self.mean(without=index), self._priors, self._variance / weights, strict=True)
        return np.array([_wiener_filtered(self._likelihood, *arguments) for arguments in each])

    def _delayed(self, signals: Array, delay: Array) -> Array:
        fourier, trends = (
            self._likelihood.fourier,
            [*map(self._likelihood.geometry.support.trend, signals)],
        )
        return fourier.delay(signals - trends, delay) + trends


def _prior_powers(likelihood: Likelihood, signals: Array, variance: float) -> list[Array]:
    of_mean = variance * len(signals) / likelihood.rows.n_samples
    return [_prior_power(likelihood, signal, of_mean) for signal in signals]


def _prior_power(likelihood: Likelihood, signal: Array, variance: float) -> Array:
    """Return the power that a signal is expected to have, once seen with noise of this variance.

    It is averaged over neighbouring frequencies, so that it holds little of any row's own noise.
    """
    fourier = likelihood.fourier
    coefficients = (
        fourier.forward(signal - likelihood.geometry.support.trend(signal)) / fourier.size**0.5
    )
    found = shrink(
        fourier, coefficients * ~fourier.is_mean, 1 / (variance * likelihood.noise_spectrum)
    )
    power = (np.abs(found.mean) ** 2 + found.variance).reshape(-1, *fourier.spectrum_shape)
    sides = [1] + [9 if len(fourier.shape) == 1 else 3] * len(fourier.shape)
    return np.maximum(uniform_filter(power, sides).ravel(), 0)


def _wiener_filtered(likelihood: Likelihood, signal: Array, power: Array, variance: float) -> Array:
    """Return the posterior mean of a signal under a normal prior of this power."""
    fourier, trend = likelihood.fourier, likelihood.geometry.support.trend(signal)
    gains = np.where(fourier.is_mean, 1, power / (power + variance * likelihood.noise_spectrum))
    return fourier.inverse(fourier.forward(signal - trend) * gains) + trend


def _gap(likelihood: Likelihood, power: Array, variance: float) -> float:
    """Return the log-likelihood by which a typical row's shift beats the next best roll."""
    fourier = likelihood.fourier
    scores = fourier.correlation(fourier.size * power / likelihood.noise_spectrum)
    return float(scores[0] - scores[1:].max()) / variance
