"""Match few rows to the signal that the other rows give.

With N rows, each is 1/N of the average and meets its own noise there, wherever it already lies.
That adds about ``length / N`` to its log-likelihood at that shift, so it stays. The cure is the
cavity distribution (Opper and Winther, 2001): the signal's posterior without the row, whose term
is subtracted from the sum.
"""

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter

from mrakit._engine.row_range import RowRange
from mrakit._engine.rows import add
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.likelihood import Likelihood, negligible_gain
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._shrinkage import shrink
from mrakit._typing import Array

#: Rows are left out in this many groups, which costs the others' mean 7% of its accuracy.
_N_FOLDS = 8
#: The mean has settled once a sweep changes it as little as if one row in twenty had moved.
_STILL = 0.1
#: A row's own noise matters once it adds this much to the log-likelihood of its shift.
LEAST_SELF_MATCH = 2.0
#: The next shift is out of reach if its log-likelihood is lower by 5 standard deviations.
_CLEAR_GAP = 2 * 5**2
#: Noise scores ``sqrt(2 log K)`` standard deviations at the best of K shifts. A signal that places
#: every row scores so many more.
_CLEAR_MARGIN = 4.0


def needs_leaving_out(likelihood: Likelihood, state: State) -> bool:
    """Tell whether a row's own noise in the rows' mean could hold it at a wrong shift."""
    fourier, n_rows = state.fourier, likelihood.rows.n_samples
    self_match = fourier.size / n_rows
    if state.is_cross_validated or state.model.is_filtered or n_rows < 3 or fourier.grid.size < 8:
        return False
    if len(state.geometry.shifts) == 1:
        return False
    if self_match < LEAST_SELF_MATCH or any(each.denoises for each in state.model.parts.values()):
        return False
    variance, trend = max(state.variance, NOISE_FLOOR), state.geometry.support.trend
    power = np.abs(fourier.forward(state.signals - [*map(trend, state.signals)])) ** 2
    scores = fourier.correlation(power / (variance * state.noise_spectrum))
    # The log-likelihood by which a typical row's shift beats the next best roll.
    gap = np.min(scores[:, 0] - scores[:, 1:].max(axis=1)) - self_match * len(scores)
    return bool(gap <= _CLEAR_GAP + 4 * self_match)


def leave_one_out(likelihood: Likelihood, state: State, *, fit_noise: bool = False) -> State:
    """Return the rows' mean at shifts that the others agree to, where their own noise matters."""
    if not needs_leaving_out(likelihood, state):
        return state
    cavities = _Cavities(likelihood, state, fit_noise)
    if cavities.clarity < 1 and len(state.signals) == 1:
        # Rows that were aligned to noise may never find the signal. If they move little, their
        # plain mean has it.
        mean = state.geometry.support.extended(likelihood.moments.rows.mean_row[None])
        other = _Cavities(
            likelihood, state._replace(signal=mean.reshape(state.signal.shape)), fit_noise
        )
        cavities = min(cavities, other, key=lambda each: each.state.loss)
    return cavities.state._replace(is_cross_validated=True)


class _Cavities:
    """Each group's own estimate of the signals, swept until it settles. ``state`` is their mean."""

    def __init__(self, likelihood: Likelihood, state: State, fit_noise: bool) -> None:
        rows, self.state, self._start = likelihood.rows, state, state.signals
        ends = np.linspace(0, rows.n_samples, min(_N_FOLDS, rows.n_samples) + 1).astype(int)
        self._folds = [likelihood.on(RowRange(rows, *each)) for each in pairwise(ends.tolist())]
        self._totals, self._weights = np.zeros((2, len(self._folds), *self._start.shape))
        self._n_rows, self._fit_noise = rows.n_samples, fit_noise
        self._for_em = True
        self._power = self._prior_power()
        first = self._filtered(self._start, np.full((len(self._start), 1), self._n_rows))
        for index in range(len(self._folds)):
            self._match(index, first)
        self._settle()

    @property
    def clarity(self) -> float:
        """The amplitude of the signal as found so far, over the least that places a row."""
        state = self.state
        energy = state.fourier.multiplicity @ (self._power[0] / state.noise_spectrum)
        by_chance = np.sqrt(2 * np.log(len(state.geometry.shifts)))
        return float(np.sqrt(energy / self._variance) / (by_chance + _CLEAR_MARGIN))

    @property
    def _variance(self) -> float:
        return max(self.state.variance, NOISE_FLOOR)

    def _settle(self) -> None:
        """Match each group to the others in turn, until that gains little.

        At first the prior knows only what rows that were aligned to their own noise show, so it is
        learnt again whenever the sweeps stall. Any sooner, and it would smother a faint signal.
        One that is twice as strong as it takes to place a row has no such need.
        """
        before, is_new = np.inf, False
        least_gain = max(negligible_gain(self._start), 1) / self._n_rows
        for _ in range(self._folds[0].most_passes):
            signal = self._mean(self._totals.sum(axis=0), self._weights.sum(axis=0))
            self._sweep()
            has_stalled, before = before - self.state.loss < least_gain, self.state.loss
            if has_stalled and is_new:
                return
            if (has_stalled or self._change_from(signal) < _STILL) and self.clarity > 2:
                return
            if is_new := has_stalled:
                self._power = self._prior_power()

    def _change_from(self, signals: Array) -> float:
        """Return the squared change of the mean, as a share of its squared sampling error."""
        steps = self.state.whitened(self.state.signals - signals)
        return float(np.mean(self._weights.sum(axis=0) * steps**2) / self._variance)

    def _sweep(self) -> None:
        found = []
        for index in range(len(self._folds)):
            total, weight = (
                each.sum(axis=0) - each[index] for each in (self._totals, self._weights)
            )
            counts = weight.max(axis=1, keepdims=True) + 1e-3
            found.append(self._match(index, self._filtered(self._mean(total, weight), counts)))
        sums = add(each.sums for each in found)._replace(extra_gains=0.0)
        mean = self._mean(self._totals.sum(axis=0), self._weights.sum(axis=0))
        state = Expectation(self.state, sums, self._n_rows).stepped(
            mean.reshape(self.state.signal.shape), fit_noise=self._fit_noise
        )
        self._for_em = state.model.awaits_residuals(self.state.model)
        if self._fit_noise and state.variance != self.state.variance:
            # The residuals also hold the error of the others' signal.
            errors = self._wiener_gains(counts) / counts @ state.fourier.multiplicity
            share = state.model.class_weights @ errors / state.fourier.size
            state = state._replace(variance=state.variance / (1 + min(share, 1)))
        self.state = state

    def _match(self, index: int, signals: Array) -> Expectation:
        state = self.state._replace(signal=signals.reshape(self.state.signal.shape))
        found = self._folds[index].expect(state, for_em=self._for_em)
        if found.sums.n_rows:
            self._weights[index] = found.weights
            self._totals[index] = (signals + found.signal_step) * found.weights
        return found

    def _mean(self, total: Array, weight: Array) -> Array:
        """Return the weighted mean. What no group shows keeps its start."""
        return (total + 1e-3 * self._start) / (weight + 1e-3)

    def _filtered(self, signals: Array, counts: Array) -> Array:
        """Return the posterior mean of signals that are each the mean of so many rows."""
        fourier, trends = self.state.fourier, self._trends(signals)
        return (
            fourier.inverse(fourier.forward(signals - trends) * self._wiener_gains(counts)) + trends
        )

    def _wiener_gains(self, counts: Array) -> Array:
        state = self.state
        noise = self._variance * state.noise_spectrum / counts
        return np.where(state.fourier.is_mean, 1, self._power / (self._power + noise))

    def _prior_power(self) -> Array:
        """Return the power that each signal is expected to have.

        It is averaged over neighbouring frequencies, to hold little of any row's own noise.
        """
        state, fourier, signals = self.state, self.state.fourier, self.state.signals
        noise = self._variance * state.noise_spectrum * len(signals) / self._n_rows
        spectra = fourier.forward(signals - self._trends(signals)) / fourier.size**0.5
        found = (shrink(fourier, each * ~fourier.is_mean, 1 / noise) for each in spectra)
        power = np.array([np.abs(each.mean) ** 2 + each.variance for each in found])
        sides = [1] + [9 if len(fourier.shape) == 1 else 3] * len(fourier.shape)
        power = uniform_filter(power.reshape(-1, *fourier.spectrum_shape), sides)
        return np.maximum(power, 0).reshape(len(signals), -1)

    def _trends(self, signals: Array) -> Array:
        return np.array([*map(self.state.geometry.support.trend, signals)])
