"""The likelihood of signals, with each row's shift summed out. All is in standard units."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mrakit._engine import Rows
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.base import WhiteKernel
from mrakit._geometry.kernels import has_exact_kernel, white_kernel
from mrakit._geometry.moments import Moments
from mrakit._likelihood.expectation import NOISE_FLOOR, Expectation, LastPass
from mrakit._likelihood.fused import FusedPass, is_fusable
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.information import Retained, retained_information
from mrakit._likelihood.model import Model
from mrakit._likelihood.sums import Sums, batch_sums
from mrakit._typing import Array

#: How far a row's log-likelihood may be missed where its peak, phase or spikes are searched for.
_SEARCH_ERROR = 0.02


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of rows under a model, times the weak priors on the model's parameters.

    A signal is a vector, or has a row for each class. Means are over all rows, to which those
    that carry no weight add nothing. With no option on, the geometry may have a faster kernel.
    """

    rows: Rows
    geometry: Geometry
    #: Those of the rows or, under a model with options, of the cleaned rows.
    moments: Moments
    model: Model = field(default_factory=Model)
    #: Shared with the likelihoods that are derived from this one.
    last_pass: LastPass = field(default_factory=LastPass, compare=False, repr=False)

    @property
    def fourier(self) -> Fourier:
        """The DFT on the signal's grid."""
        return self.geometry.fourier

    @cached_property
    def row_means(self) -> tuple[float, int]:
        """The energy and number of a row's means, which the plain model does not count as noise."""
        return self.geometry.support.row_means(self.moments) if self.model.is_plain else (0.0, 0)

    @property
    def has_plain_power(self) -> bool:
        """Whether the rows' power spectrum is the signal's plus that of white noise."""
        return self.model.is_plain and self.geometry.space.is_circular

    @property
    def is_uniform(self) -> bool:
        """Whether every roll of a signal is equally likely."""
        return self.model.shift_prior is None and self.geometry.gauge.is_free

    @property
    def roll_probabilities(self) -> Array | None:
        """The chance of each whole roll in the first class, or None if they are equal."""
        prior = self.model.shift_prior
        return self.geometry.space.roll_probabilities(None if prior is None else prior[0])

    @cached_property
    def noise_spectrum(self) -> Array | float:
        """The noise's relative power at each of the signal's Fourier coefficients."""
        if self.model.spectrum is None:
            return self.model.row_spectrum(self.fourier)
        return self.geometry.support.on_signal(self.model.spectrum)

    @cached_property
    def loss_error(self) -> float:
        """How far a change in the mean log-likelihood may be from what its slopes say."""
        if self.model.autoregression is not None:
            return np.inf
        if self._kernel:
            return 0.0 if has_exact_kernel(self.geometry) else _SEARCH_ERROR
        is_exact = self.model.spikes is None and self.model.phase_concentration is None
        return 0.0 if is_exact and self.geometry.quadrature().is_exact else _SEARCH_ERROR

    @property
    def nuisance(self) -> Array:
        """What is fitted besides the signal and noise level, in unbounded coordinates."""
        return self.model.coordinates()

    def with_nuisance(self, nuisance: Array) -> "Likelihood":
        """Return the likelihood with the model at other coordinates."""
        if not len(nuisance):
            return self
        return replace(self, model=self.model.at(nuisance, self.geometry.row_fourier))

    def with_model(self, **changes: Array | None) -> "Likelihood":
        """Return the likelihood with some of the model's parameters replaced."""
        return replace(self, model=replace(self.model, **changes))  # type: ignore[arg-type]

    def whitened(self, signal: Array) -> Array:
        """Return the signal under the filter that makes the noise white."""
        if not self.model.is_colored:
            return signal
        return self.fourier.inverse(self.fourier.forward(signal) / np.sqrt(self.noise_spectrum))

    def retained_information(self, signal: Array, variance: float) -> Retained:
        """Return the shares of a row's information that a step can use.

        Where some shifts are likelier than others, the rows' mean shows every frequency.
        """
        if not self.is_uniform:
            return Retained(*(np.ones_like(self.fourier.multiplicity),) * 2, np.ones(1))
        kept = retained_information(self.fourier, self.whitened(signal), variance)
        # Where a move is a shift, no step needs to make it.
        return kept._replace(move=np.ones(1)) if self.geometry.space.is_continuous else kept

    def noise_terms(self, found: Expectation, variance: float) -> tuple[float, float]:
        """Return what a fit of the noise adds to the loss, and its slope in the log variance.

        The rows' means take no part, since users often remove them, or they wander.
        """
        of_means, n_means = self.row_means
        slope = (of_means / variance - n_means) / 2 - found.noise_slope
        return -(of_means / variance + n_means * np.log(variance)) / 2, slope

    def is_coarse(self, noise_variance: float) -> bool:
        """Tell whether there are enough rows for float32 to pay, and enough noise to hide it."""
        if self.rows.n_samples * self.rows.n_features <= 50_000:
            return False
        if self._kernel is not None:
            return self.moments.energy < 1e5 * noise_variance
        return is_fusable(self.geometry, self.model) and self.moments.energy < 1e4 * noise_variance

    @property
    def coarse_rounding(self) -> float:
        """The error of a coarse pass's mean log-likelihood, over a row's energy in variances."""
        return 2e-8 if self._kernel is not None else 2e-7

    def hypothesis(self, signal: Array, noise_variance: float) -> Hypothesis:
        """Return what a pass needs to know of a signal."""
        return Hypothesis(self.geometry, self.model, np.atleast_2d(signal), noise_variance)

    def sums(
        self, signal: Array, variance: float, *, of_rows: bool = False, exact: bool = False
    ) -> tuple[Hypothesis, Sums]:
        """Make one pass, and return its hypothesis with its sums."""
        hypothesis = self.hypothesis(signal, variance)
        is_coarse = not exact and self.is_coarse(hypothesis.variance)
        if not of_rows and (fused := FusedPass.of(hypothesis, is_coarse=is_coarse)):
            return hypothesis, fused.sums(self.rows)
        return hypothesis, self.rows.reduce(batch_sums, hypothesis, of_rows)

    def shift_counts(self, signal: Array, noise_variance: float) -> Array:
        """Return the expected number of rows in each class at each shift. One pass."""
        return self.sums(signal, noise_variance)[1].counts

    def n_unseen(self, signal: Array, noise_variance: float) -> int:
        """Return the number of the signals' samples that fall in a gap of every row. One pass."""
        sums = self.sums(signal, noise_variance)[1]
        coverage = self.geometry.support.visible(self._coverage(sums))
        counts = sums.counts.sum(axis=1, keepdims=True)
        shares = coverage / (coverage.max(axis=1, keepdims=True) + 1e-300)
        return int(np.sum((shares * counts < 0.01) & (counts > 0.5)))

    def rolled_onto(self, signal: Array, reference: Array) -> tuple[Array, "Likelihood"]:
        """Roll each class onto a reference, if that is free, and its shifts' prior to match."""
        gauge, prior = self.geometry.gauge, self.model.shift_prior
        moved, prior = gauge.register(np.atleast_2d(signal), reference, prior)
        likelihood = self if prior is None else self.with_model(shift_prior=prior)
        return moved.reshape(signal.shape), likelihood

    def expect(self, signal: Array, noise_variance: float, *, exact: bool = False) -> Expectation:
        """Make one pass: the E-step. With ``exact`` it is always in float64."""
        rows, exact = self.rows, exact or not self.is_coarse(max(noise_variance, NOISE_FLOOR))
        inputs = (rows, self.geometry, signal.copy(), noise_variance, exact)
        found = self.last_pass.result(
            (*inputs, *(getattr(self.model, each.name) for each in fields(self.model))),
            lambda: self._expect(signal, noise_variance, exact),
        )
        if exact or not self.is_uniform or signal.ndim > 1:
            return found
        step = found.average - signal
        step = self.geometry.gauge.project_out_translation(
            signal, step, noise_variance / rows.n_samples
        )
        return found._replace(average=signal + step)

    def _expect(self, signal: Array, noise_variance: float, exact: bool) -> Expectation:
        if self._kernel is None:
            return self._expectation(signal, *self.sums(signal, noise_variance, exact=exact))
        variance, n_samples = max(noise_variance, NOISE_FLOOR), self.rows.n_samples
        dtype = np.float32 if self.is_coarse(variance) and not exact else np.float64
        template = (signal / variance).astype(dtype)
        log_evidence, aligned, excess = self._kernel(self.rows, template, variance)
        # The signal as rounded, so that the likelihood's terms cancel as they should.
        signal, average = template.astype(np.float64) * variance, aligned / n_samples
        squares = self.moments.energy + signal @ signal
        log_normalizer = len(signal) / 2 * np.log(2 * np.pi * variance)
        log_likelihood = log_evidence / n_samples - squares / (2 * variance) - log_normalizer
        residual = max(float(squares - 2 * signal @ average + excess / n_samples), 0.0)
        return Expectation(
            log_likelihood, average, residual, (residual / variance - len(signal)) / 2
        )

    def step_on(self, rows: Rows, signal: Array, noise_variance: float) -> Array:
        """Return the next signal of stochastic EM, which sees only these rows."""
        if self._kernel is None:
            sums = rows.reduce(batch_sums, self.hypothesis(signal, noise_variance))
            return signal + sums.residuals[0] / rows.n_samples
        variance = max(noise_variance, NOISE_FLOOR)
        template = (signal / variance).astype(np.float32 if self.is_coarse(variance) else float)
        return self._kernel(rows, template, variance).aligned / rows.n_samples

    def estimate(self, signal: Array, variance: float) -> tuple[Array, Array | float, float]:
        """Return EM's next signal, the rows' weight at each sample, and their log-likelihood."""
        n_samples = self.rows.n_samples
        if self._kernel is not None:
            found = self.expect(signal, variance)
            return found.average, float(n_samples), n_samples * found.log_likelihood
        hypothesis, sums = self.sums(signal, variance)
        if not sums.n_rows:
            return signal, 0.0, 0.0
        return (
            signal + self.signal_step(signal, hypothesis, sums),
            sums.coverage,
            sums.log_likelihood,
        )

    def em_step(self, signal: Array, noise_variance: float) -> "EMStep":
        """Make one pass, and return the step of EM from here, with the loss before it."""
        return self.stepped(signal, *self.sums(signal, noise_variance))

    def signal_step(self, signal: Array, hypothesis: Hypothesis, sums: Sums) -> Array:
        """Return what EM adds to the signal after a pass."""
        found, variance = self._expectation(signal, hypothesis, sums), hypothesis.variance
        gradient = (found.average - signal) / variance
        if self.model.spectrum is None or self.geometry.space.is_circular:
            return found.em_direction(self.fourier, gradient, variance)
        return self._solved_step(hypothesis, sums, gradient)

    def stepped(self, signal: Array, hypothesis: Hypothesis, sums: Sums) -> "EMStep":
        """Return the step of EM that a pass calls for."""
        found, variance = self._expectation(signal, hypothesis, sums), hypothesis.variance
        signal = signal + self.signal_step(signal, hypothesis, sums)
        terms = self._nuisance_terms(hypothesis, sums)
        model, growth = self.model.updated(terms, hypothesis.fourier)
        if model.gain_variance is not None:
            # The signal takes over the mean gain, as in parameter-expanded EM.
            excess = (sums.extra_gains / (sums.weights + 1e-6)).reshape(*signal.shape[:-1], 1)
            signal = signal + excess * self.fourier.centered(signal)
        variance = (
            found.residual / signal.shape[-1] if model.spectrum is None else variance * growth
        )
        following = replace(self, model=model)
        return EMStep(signal, variance, -found.log_likelihood, following)

    def _solved_step(self, hypothesis: Hypothesis, sums: Sums, gradient: Array) -> Array:
        """Return EM's step where shifts do not commute with the noise's filter. No pass."""
        copies, scale = hypothesis.quadrature.copies, self.rows.n_samples * hypothesis.variance
        weights = copies.spread(np.ones((1, self.rows.n_features)), sums.copy_weights[None])

        def curved(vector: Array) -> Array:
            bank = copies.bank(vector.reshape(len(hypothesis.signals), -1))
            return copies.gather(hypothesis.metric(bank * weights)).ravel() + 1e-3 * vector

        curvature = LinearOperator((gradient.size,) * 2, curved, dtype=float)
        return cg(curvature, scale * gradient.ravel(), maxiter=30)[0].reshape(gradient.shape)

    def _expectation(self, signal: Array, hypothesis: Hypothesis, sums: Sums) -> Expectation:
        n_samples = self.rows.n_samples
        terms = self._nuisance_terms(hypothesis, sums)
        if self.model.noise_ratios is not None:  # The classes' own levels have the same floor.
            sunk = hypothesis.variance * self.model.noise_ratios <= 2 * NOISE_FLOOR
            terms["noise_ratios"] = np.where(
                sunk, np.maximum(sums.ratio_terms, 0), sums.ratio_terms
            )
        log_prior, slopes, curvatures = self.model.with_priors(terms, hypothesis.fourier)
        # The gains' prior is fixed in absolute terms, so it takes its share out of the misfit.
        misfit = sums.misfit - 2 * np.sum(terms["gain_variance"][0])
        next_variance = hypothesis.variance * max(misfit, 0) / max(sums.weighted_dimension, 1e-300)
        information, coverage = self._information(sums, signal.ndim)
        residuals = self.geometry.gauge.project(signal, sums.residuals.reshape(signal.shape))
        if self.model.autoregression is not None:
            # The noise level is fitted along with the filter.
            next_variance, misfit = hypothesis.variance, sums.dimension
            residuals = self._filtered_slope(signal, residuals, coverage, hypothesis.variance, sums)
        return Expectation(
            log_likelihood=(sums.log_likelihood + log_prior) / n_samples,
            average=signal + residuals / n_samples,
            residual=next_variance * signal.shape[-1],
            slopes=slopes / n_samples,
            curvatures=curvatures / n_samples,
            information=information,
            coverage=coverage,
            size_variance=self._size_variance(sums).reshape(signal.shape[:-1]),
            noise_slope=(misfit - sums.dimension) / (2 * n_samples),
            noise_share=self._noise_share(sums),
        )

    def _filtered_slope(
        self, signal: Array, residuals: Array, coverage: Array, variance: float, sums: Sums
    ) -> Array:
        """Return what stands for the slope where a filter decides the shifts.

        The signal is then the rows' mean. Weighing the way there by frequency gives it the
        curvature that the coloured likelihood has. Only the gains' prior holds the signal's size,
        and any error would outweigh that, so along the signal the slope is the prior's own.
        """
        fourier, roots, model = self.fourier, np.sqrt(coverage), self.model
        slope, along = (
            roots * fourier.inverse(fourier.forward(each) / self.noise_spectrum)
            for each in (residuals / roots, roots * fourier.centered(signal))
        )
        if model.gain_variance is None:
            return slope
        mean = 1 if model.gain_mean is None else model.gain_mean
        exact = variance * mean * sums.extra_gains / model.gain_variance
        found, unit = (np.sum(a * fourier.centered(signal), axis=-1) for a in (slope, along))
        return slope + along * ((exact.reshape(found.shape) - found) / (unit + 1e-300))[..., None]

    def _nuisance_terms(self, hypothesis: Hypothesis, sums: Sums) -> dict[str, tuple[Array, Array]]:
        """Return the slope and curvature in the logarithm of each of the model's parameters."""
        class_counts, none = sums.counts.sum(axis=1), (np.zeros(1), np.zeros(1))
        return {
            "weights": (class_counts, class_counts),
            "shift_prior": (sums.counts, sums.counts),
            "gain_variance": none if self.model.gain_variance is None else sums.gain_terms,
            "noise_ratios": sums.ratio_terms,
            "spare_dof": sums.dof_terms,
            "phase_concentration": sums.phase_terms,
            "spectrum": none if hypothesis.spectrum is None else _spectrum_terms(hypothesis, sums),
        }

    @cached_property
    def _kernel(self) -> WhiteKernel | None:
        return white_kernel(self.geometry) if self.model.is_plain else None

    def _coverage(self, sums: Sums) -> Array:
        """Return the weight on each sample. Outside a region there is no gradient to scale."""
        if (region := self.geometry.support.region) is None:
            return sums.coverage
        return np.where(region.mask, sums.coverage, sums.coverage.max(axis=1, keepdims=True))

    def _information(self, sums: Sums, n_axes: int) -> tuple[Array, Array]:
        """Return the weight of a row at each frequency, and each sample's share of the most."""
        coverage = self._coverage(sums)
        # A sample or a class that no row reaches has no gradient, and needs a finite step.
        most = coverage.max(axis=1, keepdims=True) + 1e-6
        coverage, information = np.maximum(coverage / most, 1e-4), most / self.rows.n_samples
        information = information / self.noise_spectrum
        return (information, coverage) if n_axes == 2 else (information[0], coverage[0])

    def _size_variance(self, sums: Sums) -> Array:
        if self.model.gain_variance is None:
            return np.zeros(len(sums.counts))
        return self.model.gain_variance * self.rows.n_samples / (sums.weights + 1e-6)

    def _noise_share(self, sums: Sums) -> float:
        dimension = max(sums.dimension / sums.n_rows, 1)
        share = dimension / max(self.fourier.size - 1, 1) * sums.n_rows / self.rows.n_samples
        dof = self.model.dof
        return share if dof is None else share * dof / (dof + dimension + 2)


class EMStep(NamedTuple):
    """All that is fitted between steps of EM."""

    signal: Array
    noise_variance: float
    loss: float
    likelihood: Likelihood

    def improved(self, most_steps: int, *, fit_noise: bool) -> "EMStep":
        """Take steps of EM, which cross orders of magnitude at once, while they gain much."""
        best = here = self._replace(loss=np.inf)
        least_gain = max(1e-3, negligible_gain(self.signal) / self.likelihood.rows.n_samples)
        for _ in range(most_steps):
            following = here.likelihood.em_step(here.signal, here.noise_variance)
            gain = best.loss - following.loss
            if gain > 0:
                best = here._replace(loss=following.loss)
            if not gain > least_gain:
                break
            here = (
                following if fit_noise else following._replace(noise_variance=self.noise_variance)
            )
        return best


def negligible_gain(signal: Array) -> float:
    """Return a total log-likelihood far below what fitting noise gains: 1/2 a sample."""
    return max(signal.size / 1000, 0.02)


def _spectrum_terms(hypothesis: Hypothesis, sums: Sums) -> tuple[Array, Array]:
    """Return the slope and curvature in the log of the noise's power at each frequency."""
    assert hypothesis.spectrum is not None
    fourier = hypothesis.fourier
    ratios = sums.power / (fourier.size * hypothesis.variance * hypothesis.spectrum)
    slopes = fourier.multiplicity / 2 * (ratios - sums.n_rows)
    if hypothesis.model.free_level:
        slopes[fourier.is_mean] = 0
    return slopes, fourier.multiplicity / 2 * sums.n_rows
