"""Judge a fit on each of its rows, with that row taken out of the signal.

A group's term is subtracted from the rows' weighted mean, so no fit is repeated and every row is
held out once, however few there are.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter

from mrakit._engine import Batch, Frame
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.state import State
from mrakit._likelihood.sums import batch_sums
from mrakit._typing import Array

_N_FOLDS = 4
#: A row is cut into so many stretches along its last axis, and every other one is hidden in turn.
_N_STRETCHES = 4


class HeldOut:
    """A fitted model, and its rows in the user's units and shape."""

    def __init__(self, fitted: FittedModel, rows: Array) -> None:
        rows = rows.astype(np.result_type(rows, np.float32), copy=False)
        self._fitted, self._rows, self._flat = fitted, rows, rows.reshape(len(rows), -1)
        self._folds = [np.arange(at, len(rows), _N_FOLDS) for at in range(min(_N_FOLDS, len(rows)))]

    @cached_property
    def scores(self) -> Array:
        """The log-likelihood of each row under the others' signal. NaN if it carries no weight.

        The noise level is that which suits these residuals, as they also hold the signal's error.
        The model's other parameters have seen the rows, so each costs 1 in all (Akaike, 1974).
        """
        scores, misfits, dimensions = np.full((3, len(self._rows)), np.nan)
        for fold, fitted in zip(self._folds, self._models, strict=True):
            for each in fitted.posteriors(self._flat[fold], 0):
                rows = fold[each.indices]
                scores[rows] = fitted.log_densities(each)
                misfits[rows] = each.mean_of(each.misfit * each.precision)
                dimensions[rows] = each.mean_of(each.dimension)
        ratio = max(np.nansum(misfits) / max(np.nansum(dimensions), 1), 1e-6)
        scores += (misfits * (1 - 1 / ratio) - dimensions * np.log(ratio)) / 2
        n_parameters = self._fitted.n_parameters - self._fitted.signals.size
        return scores - n_parameters / len(scores)

    @cached_property
    def losses(self) -> Array:
        """How badly each row's hidden stretches are predicted from the rest of it.

        The loss is the same for every model: ``Σ n/2 log(sum of squares)`` over stretches of ``n``
        samples, each less its own level. So a stretch where rows vary much does not outweigh one
        where they agree.
        """
        rows, losses = self._rows, np.zeros(len(self._rows))
        axes = (0, *range(rows.ndim - len(self._fitted.geometry.shape), rows.ndim))
        units = np.sqrt(_mean(np.abs(rows - _mean(rows, axes[1:])) ** 2, axes)) + 1e-300
        stretches = self._stretches
        for parity, (predicted, _, _) in enumerate(self._halves):
            errors = (rows - predicted) / units
            for at in range(parity, _N_STRETCHES, 2):
                hidden = errors[..., stretches == at]
                squares = (np.abs(hidden - _mean(hidden, axes[1:])) ** 2).reshape(len(rows), -1)
                losses += (
                    np.isfinite(squares).sum(1) * np.log(np.nansum(squares, axis=1) + 1e-12) / 2
                )
        return losses

    @cached_property
    def disagreements(self) -> tuple[Array, Array]:
        """How far the shifts from a row's halves differ, and the model's standard error of that."""
        (_, first, first_stds), (_, second, second_stds) = self._halves
        periods = np.array(self._fitted.geometry.shape)
        distances = np.abs((first - second + periods / 2) % periods - periods / 2)
        return distances, np.hypot(first_stds, second_stds)

    @cached_property
    def _stretches(self) -> Array:
        return np.arange(self._rows.shape[-1]) * _N_STRETCHES // self._rows.shape[-1]

    @cached_property
    def _halves(self) -> list[tuple[Array, Array, Array]]:
        hidden = (self._stretches % 2 == parity for parity in (0, 1))
        return [self._predicted(np.where(each, np.nan, self._rows)) for each in hidden]

    def _predicted(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return each row's posterior mean, less noise and levels, and its shift with its error."""
        predicted, n_axes = np.zeros_like(rows), len(self._fitted.geometry.shape)
        shifts, stds = np.full((2, len(rows), n_axes), np.nan)
        for fold, fitted in zip(self._folds, self._models, strict=True):
            pattern = 0.0 if fitted.model.pattern is None else fitted.model.pattern
            for each in fitted.posteriors(rows[fold].reshape(len(fold), -1), 0):
                flat = (each.expected(each.proba, each.raw_bank) + pattern) * fitted.frame.scale
                at = fold[each.indices]
                predicted[at] = fitted.layout.restore(flat, offset=False)
                own = each.quadrature.std(each.log_joint, each.classes, each.shifts)
                for whole, part in ((shifts, each.shifts), (stds, own)):
                    whole[at] = fitted.geometry.space.typical(part).reshape(len(at), -1)[:, :n_axes]
        return predicted, shifts, stds

    @cached_property
    def _models(self) -> list[FittedModel]:
        """For each group, the model with the posterior mean of the signal given the other rows."""
        fitted, state = self._fitted, self._fitted.state
        totals, weights = map(np.array, zip(*self._means(), strict=True))
        total, weight, models = totals.sum(axis=0), weights.sum(axis=0), []
        for own, own_total, own_weight in zip(self._states, totals, weights, strict=True):
            # Where no other row reaches, the fitted signal is all there is.
            others = np.maximum(weight - own_weight, 0) + 1e-2
            mean = (total - own_total + 1e-2 * state.signals) / others
            signals = _wiener_filtered(fitted, mean, others.max(axis=1, keepdims=True))
            models.append(fitted.at(own._replace(signal=signals)))
        return models

    @cached_property
    def _states(self) -> list[State]:
        """The state for each group. Rows that drift keep what their neighbours say of them."""
        state = self._fitted.state
        if (drift := state.model.drift) is None:
            return [state] * len(self._folds)
        return [
            state._replace(model=state.model.with_parts(drift.of_rows(each)))
            for each in self._folds
        ]

    def _means(self) -> Iterator[tuple[Array, Array]]:
        """Yield each group's own estimate of the signals times its weight, and that weight."""
        fitted = self._fitted
        for fold, state in zip(self._folds, self._states, strict=True):
            batch = Batch.of(fitted.layout.flatten(self._flat[fold]), fitted.frame, 0)
            found = Expectation(state, batch_sums(batch, fitted.at(state).hypothesis), len(fold))
            if found.sums.n_rows:
                yield (state.signals + found.signal_step) * found.weights, found.weights
            else:
                yield 0 * state.signals, 0 * state.signals


def batch_of(rows: Array) -> Batch:
    """Return rows in the user's units as a fitted model takes them."""
    return Batch.of(rows, Frame(), 0)


def _wiener_filtered(fitted: FittedModel, signals: Array, counts: Array) -> Array:
    """Keep of each frequency the share of its neighbourhood's power that is not noise."""
    state, fourier = fitted.state, fitted.state.fourier
    trends = np.array([*map(state.geometry.support.trend, signals)])
    spectra = fourier.forward(signals - trends)
    ratios = np.abs(spectra) ** 2 * counts / (fourier.size * fitted.variance * state.noise_spectrum)
    grids = np.where(fourier.is_mean, 1, ratios).reshape(-1, *fourier.spectrum_shape)
    smooth = uniform_filter(grids, [1] + [9 if grids.ndim == 2 else 5] * (grids.ndim - 1))
    shares = 1 - 1 / np.maximum(smooth.reshape(ratios.shape), 1)
    return fourier.inverse(spectra * np.where(fourier.is_mean, 1, shares)) + trends


def _mean(values: Array, axes: tuple[int, ...]) -> Array:
    """Return the mean of what is not NaN, or 0 if all is."""
    counts = np.sum(~np.isnan(values), axis=axes, keepdims=True)
    return np.nansum(values, axis=axes, keepdims=True) / np.maximum(counts, 1)
