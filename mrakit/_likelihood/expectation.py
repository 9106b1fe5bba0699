"""What the sums of a pass say of a state: its loss, its gradient, and the step of EM."""

from collections.abc import Callable
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mrakit._likelihood.filtered import Spectra
from mrakit._likelihood.parts import Terms
from mrakit._likelihood.state import State
from mrakit._likelihood.sums import Sums
from mrakit._typing import Array

#: Steps of conjugate gradients towards the signal under a filter. Each lowers the loss.
_CG_STEPS = 6
#: Interpolation carries about this share of a filtered sample's weight beyond the rows' ends.
_LEAST_COVERAGE = 1e-2


class Expectation:
    """A state with the sums of a pass over ``n_samples`` rows. Means are over all of those rows."""

    def __init__(self, state: State, sums: Sums, n_samples: int) -> None:
        self.state, self.sums, self.n_samples = state, sums, n_samples
        self._model, self._shape = state.model, state.signal.shape

    @cached_property
    def log_likelihood(self) -> float:
        """The mean, with the weak priors on the model's parts."""
        return (self.sums.log_likelihood + self._terms.log_prior) / self.n_samples

    @cached_property
    def residuals(self) -> Array:
        """The log-likelihood's gradient in the signal, times the noise variance."""
        state = self.state
        residuals = self._model.whitened_transposed(state.fourier, self.sums.residuals)
        residuals = state.geometry.gauge.project(state.signal, residuals.reshape(self._shape))
        return residuals / self.n_samples

    @property
    def slopes(self) -> Array:
        """The log-likelihood's gradient in the model's coordinates."""
        return self._terms.slope / self.n_samples

    @property
    def curvatures(self) -> Array:
        """Roughly its curvature there."""
        return self._terms.curvature / self.n_samples

    @property
    def noise_slope(self) -> float:
        """The log-likelihood's slope in the log of the noise variance."""
        return (self._misfit - self.sums.dimension) / (2 * self.n_samples)

    @cached_property
    def noise_information(self) -> float:
        """Roughly its curvature there, or 0 if a part of the model sets the variance."""
        dimension = max(self.sums.dimension / self.sums.n_rows - 1, 1)
        share = prod(each.variance_information(dimension) for each in self._model.noises)
        return share * dimension / 2 * self.sums.n_rows / self.n_samples

    @cached_property
    def next_variance(self) -> float:
        """The noise variance after a step of EM."""
        state, sums = self.state, self.sums
        variance = state.variance * max(self._misfit, 0) / max(sums.weighted_dimension, 1e-300)
        for noise in self._model.noises:
            variance = noise.next_variance(state, sums, variance)
        return variance

    @cached_property
    def weights(self) -> Array:
        """The rows' weight at each sample of each class's signal, were the noise even."""
        signals, coverage = self.state.signals, self.sums.coverage
        if not np.ndim(coverage):
            return np.full(signals.shape, coverage)
        weights = coverage.reshape(len(signals), -1, signals.shape[1]).sum(axis=1)
        if (region := self.state.geometry.support.region) is None:
            return weights
        # Outside a region there is no gradient to scale.
        return np.where(region.mask, weights, weights.max(axis=1, keepdims=True))

    @cached_property
    def information(self) -> Array | float:
        """What a row of known shift tells of each Fourier coefficient, over the plain model's."""
        if not np.ndim(self.sums.coverage):
            return 1.0
        most = self._most_weight.reshape(*self._shape[:-1], 1)
        if np.ndim(transfer := self.sums.transfer):
            # A free level hides the first coefficient, which a window ties to the next. Where else
            # the filters pass nothing there is no gradient, and the floor keeps it so.
            transfer = np.where(
                self.state.fourier.is_mean & (transfer == 0), np.roll(transfer, -1, 1), transfer
            )
            most = (transfer + 1e-6 * transfer.max() + 1e-12).reshape(*self._shape[:-1], -1)
        return most / self.n_samples / self.state.noise_spectrum

    @cached_property
    def coverage(self) -> Array | float:
        """The share of that which reaches each sample. It has a floor, for a finite step."""
        if not np.ndim(self.sums.coverage):
            return 1.0
        precisions = 1 / self.state.noise_unevenness
        shares = (self.weights / self._most_weight).reshape(self._shape)
        return np.maximum(shares * precisions, 1e-4 * np.max(precisions))

    @cached_property
    def solver(self) -> Callable[[Array], Array] | None:
        """The product with ``(Fᵀ C F)⁻¹``, if the noise has a direct way to it."""
        each = (noise.solver(self.state.fourier, self._floored) for noise in self._model.noises)
        return next(filter(None, each), None)

    def em_direction(self, residuals: Array) -> Array:
        """Return roughly Newton's step for some residuals, were shifts, gains and classes known."""
        if not (np.ndim(self.state.noise_spectrum) or np.ndim(self.sums.transfer)):
            return residuals / (self.information * self.coverage)
        if self.solver is not None:
            return self.solver(residuals)
        fourier, roots = self.state.fourier, np.sqrt(self.coverage)
        return fourier.inverse(fourier.forward(residuals / roots) / self.information) / roots

    def size_step(self, gradient: Array) -> Array | float:
        """Return the step in the signal's size, which gains take up all but their prior of."""
        if (variance := self._model.gain_variance) is None:
            return 0.0
        variance = (variance * self.n_samples / (self.sums.weights + 1e-6)).reshape(
            self._shape[:-1]
        )
        shape = self.state.fourier.centered(self.state.signal)
        return shape * (variance * np.sum(shape * gradient, axis=-1))[..., None]

    @cached_property
    def signal_step(self) -> Array:
        """What EM adds to the signal: ``(Fᵀ C F)⁻¹ Fᵀ r``, for filter ``F`` and coverage ``C``."""
        state, coverage = self.state, self._floored
        commutes = np.shape(coverage) in ((), state.signals.shape) and not self._model.is_filtered
        if self.solver or commutes:
            return self.em_direction(self.residuals)

        def curved(vector: Array) -> Array:
            if self._model.is_filtered:
                spectra = Spectra(state.geometry, vector.reshape(state.signals.shape))
                return spectra.curved(self.sums.transfer).ravel() / self.n_samples
            whitened = self._model.whitened(state.fourier, vector.reshape(state.signals.shape))
            return self._model.whitened_transposed(state.fourier, coverage * whitened).ravel()

        def scaled(vector: Array) -> Array:
            return self.em_direction(vector.reshape(self._shape)).ravel()

        matrix, inverse = (
            LinearOperator((state.signal.size,) * 2, each, dtype=float) for each in (curved, scaled)
        )
        step = cg(matrix, self.residuals.ravel(), rtol=1e-2, maxiter=_CG_STEPS, M=inverse)[0]
        return step.reshape(self._shape)

    def stepped(self, signal: Array | None = None, *, fit_noise: bool = True) -> State:
        """Return the state after a step of EM, with the loss before it.

        A ``signal`` takes the place of that which EM would give.
        """
        state, sums = self.state, self.sums
        signal = state.signal + self.signal_step if signal is None else signal
        if self._model.gain_variance is not None:
            # The signal takes over the mean gain, as in parameter-expanded EM.
            excess = (sums.extra_gains / (sums.weights + 1e-6)).reshape(*self._shape[:-1], 1)
            signal = signal + excess * state.fourier.centered(signal)
        parts = [
            each.updated(state, sums)
            for each in self._model.parts.values()
            if np.ndim(sums.row_coverage) or not each.needs_residuals
        ]
        model = self._model.with_parts(*parts) if parts else self._model
        variance = self.next_variance if fit_noise else state.variance
        return State(state.geometry, signal, variance, model, -self.log_likelihood)

    @cached_property
    def _floored(self) -> Array:
        coverage = self.sums.coverage
        return (
            self.state.weighted(coverage + _LEAST_COVERAGE * np.max(coverage) + 1e-6)
            / self.n_samples
        )

    @cached_property
    def _most_weight(self) -> Array:
        return self.weights.max(axis=1, keepdims=True) + 1e-6

    @property
    def _misfit(self) -> float:
        # The gains' prior is fixed in absolute terms, so it takes its share out of the misfit.
        of_gains = self.sums.parts["gains"][0].sum() if "gains" in self.sums.parts else 0.0
        return float(self.sums.misfit - 2 * of_gains)

    @cached_property
    def _terms(self) -> Terms:
        if not self._model.parts:
            return Terms()
        each = (part.terms(self.state, self.sums) for part in self._model.parts.values())
        log_priors, slopes, curvatures = zip(*each, strict=True)
        return Terms(sum(log_priors), np.concatenate(slopes), np.concatenate(curvatures))
