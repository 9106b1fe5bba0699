"""The problem of rows that have gains, levels, gaps, classes or noise of their own."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mrakit._engine import Batch
from mrakit._fourier import Fourier
from mrakit._geometry.phases import PhaseTorus
from mrakit._likelihood.autoregression import lagged_products, yule_walker
from mrakit._likelihood.clean import CleanRows
from mrakit._likelihood.likelihood import EMStep, Likelihood
from mrakit._likelihood.model import Model
from mrakit._likelihood.options import Options
from mrakit._likelihood.spikes import Spikes
from mrakit._solvers.leave_one_out import leave_one_out
from mrakit._solvers.other_starts import other_starts
from mrakit._solvers.pattern import fit_pattern, pattern_without_echo
from mrakit._solvers.problem import Problem
from mrakit._solvers.start import Start
from mrakit._typing import Array

MOST_EM_STEPS = 30
#: A signal that is fitted to noise, with its shifts, gains up to this many nats for each sample.
_OVERFIT = 1.5
_STEPS_AT_A_LEVEL = 10
_FILTER_ROUNDS = 2


@dataclass(frozen=True)
class RowProblem(Problem):
    """A problem under any row model. Its moments and starts are those of the cleaned rows."""

    options: Options = field(default_factory=Options)

    @property
    def clean(self) -> CleanRows:
        """The cleaned rows."""
        assert isinstance(self.moments.rows, CleanRows)
        return self.moments.rows

    @cached_property
    def plain(self) -> Problem:
        return Problem(self.clean, self.geometry, self.moments)

    @cached_property
    def likelihood(self) -> Likelihood:
        geometry = self.geometry.for_row_model()
        return Likelihood(
            self.rows, geometry, self.moments, self._first_model(len(geometry.shifts))
        )

    @cached_property
    def start(self) -> Start:
        return self.plain.start

    @cached_property
    def torus(self) -> PhaseTorus:
        return self.plain.torus

    @cached_property
    def noise_variance(self) -> float:
        """The variance of one sample's noise: given, or a first guess."""
        if self.given_variance is not None:
            return self.given_variance
        if "colored" in self.options.noises:
            return self.moments.energy / self.rows.n_features
        return self.plain.noise_variance

    @property
    def spread(self) -> float:
        """The variance of the samples that carry weight."""
        return self.clean.spread

    @property
    def dimension(self) -> float:
        return self.clean.dimension

    def first_step(self, signal: Array) -> EMStep:
        """Take those steps of EM that gain much. A signal with a row for each class starts them."""
        return self._first_step(signal, self.likelihood)

    def automatic_step(self, signal: Array) -> EMStep:
        """Return the best of the first steps from the cleaned rows' start, and from any others."""
        steps = [self.first_step(signal)]
        for other, pattern in other_starts(self.plain, self.likelihood):
            step = self._first_step(
                other.reshape(signal.shape), self.likelihood.with_model(pattern=pattern)
            )
            if pattern is None or _has_moving_part(step):
                steps.append(step)
        best = min(steps, key=lambda each: each.loss)
        if (pattern := pattern_without_echo(best)) is not None:
            again = best._replace(likelihood=best.likelihood.with_model(pattern=pattern))
            again = again.improved(MOST_EM_STEPS, fit_noise=self.given_variance is None)
            best = min(best, self.refitted(again), key=lambda each: each.loss)
        polished = leave_one_out(best)
        return best if polished is best else self.refitted(polished._replace(loss=np.inf))

    def refitted(self, step: EMStep) -> EMStep:
        """Fit again what a climb holds still: the noise's filter and the pattern."""
        fit_noise = self.given_variance is None
        for _ in range(_FILTER_ROUNDS * (step.likelihood.model.autoregression is not None)):
            step = _with_new_filter(step, fit_noise=fit_noise).improved(
                _STEPS_AT_A_LEVEL, fit_noise=fit_noise
            )
        return fit_pattern(step, fit_noise=fit_noise)

    def _first_step(self, signal: Array, likelihood: Likelihood) -> EMStep:
        if signal.ndim == 2:
            model = likelihood.model.with_classes(np.zeros(len(signal), np.intp))
            if self.given_variance is None:
                model = replace(model, noise_ratios=np.ones(len(signal)))
            likelihood = replace(likelihood, model=model)
        step = EMStep(
            likelihood.geometry.support.extended(signal), self.noise_variance, 0, likelihood
        )
        step = step.improved(MOST_EM_STEPS, fit_noise=self.given_variance is None)
        if self.clean.has_gaps and step.noise_variance < self.spread / 4:
            step = min(step, self._tempered(step), key=lambda each: each.loss)
        return self.refitted(step)

    def _tempered(self, step: EMStep) -> EMStep:
        """Fit as if the noise were strong, and then weaker and weaker.

        Clean rows that each show a part of the signal cling to whatever shifts they got first.
        """
        hot = step
        for share in (1, 0.5, 0.25):
            hot = hot._replace(noise_variance=share * self.spread, likelihood=step.likelihood)
            hot = hot.improved(_STEPS_AT_A_LEVEL, fit_noise=False)
        if self.given_variance is not None:
            hot = hot._replace(noise_variance=self.given_variance)
        return hot.improved(MOST_EM_STEPS, fit_noise=self.given_variance is None)

    def _first_model(self, n_candidates: int) -> Model:
        options = self.options
        model = Model(
            free_level=self.clean.free_level,
            ignores_constant=self.clean.ignores_constant,
            allows_gaps=options.allows_nan,
            shift_prior=np.ones((1, n_candidates)) if options.shift_prior == "learn" else None,
            gain_variance=np.array([0.1]) if options.fit_gain else None,
            # With fewer, the signal could gain without bound by copying one row and its noise.
            least_dof=2 * self.rows.n_features / max(self.clean.n_samples - 1, 1),
            spare_dof=np.array([4.0]) if "per_row" in options.noises else None,
            spikes=self._spikes() if "spikes" in options.noises else None,
            phase_concentration=np.ones(1) if options.fit_phase else None,
            is_complex=self.layout.is_complex,
            pattern=np.zeros(self.rows.n_features) if options.fit_pattern else None,
        )
        if "colored" in options.noises and self.geometry.support.is_periodic:
            model = replace(model, spectrum=self._first_spectrum())
        elif "colored" in options.noises:
            sample = self.fourier.centered(self.clean.sample(max(2**17 // self.rows.n_features, 8)))
            model = replace(
                model, autoregression=_filters(model, lagged_products(self.fourier, sample))
            )
        return model.at(model.coordinates(), self.fourier)

    def _spikes(self) -> Spikes:
        extremes = np.array(self.rows.reduce(_extremes, self.fourier))
        limits = np.array([np.fmin.reduce(extremes[:, 0]), np.fmax.reduce(extremes[:, 1])])
        limits = np.nan_to_num(self.rows.frame.standardize(limits))
        sample = self.rows.sample(max(2**16 // self.rows.n_features, 8))
        return Spikes.of(self.fourier.split(sample), limits)

    def _first_spectrum(self) -> Array:
        """Take all the power for noise: no frequency then counts for more than it deserves."""
        power = self.moments.power
        return power + 1e-6 * power.mean() + 1e-300


def _with_new_filter(step: EMStep, *, fit_noise: bool) -> EMStep:
    """Fit the autoregression to the residuals."""
    likelihood = step.likelihood
    sums = likelihood.sums(step.signal, step.noise_variance, of_rows=True)[1]
    likelihood = likelihood.with_model(
        autoregression=_filters(likelihood.model, sums.lagged_products)
    )
    variance = sums.lagged_products[0, :, 0].sum() / sums.row_coverage.sum()
    return EMStep(step.signal, variance if fit_noise else step.noise_variance, np.inf, likelihood)


def _filters(model: Model, products: Array) -> Array:
    return yule_walker(np.array([model.pooled(each, len(each)) for each in products]))


def _extremes(batch: Batch, fourier: Fourier) -> list[Array]:
    channels = fourier.split(batch.raw())
    return [np.array([each.reduce(channels, axis=(0, 2)) for each in (np.fmin, np.fmax)], float)]


def _has_moving_part(step: EMStep) -> bool:
    """Tell whether a signal explains more of the rows than one that is fitted to noise.

    If no row moves, the pattern can take all. That is likelier, as no shift then has to be told.
    """
    likelihood, moving = step.likelihood, step.likelihood.fourier.centered(step.signal)
    ours = likelihood.expect(step.signal, step.noise_variance)
    without = likelihood.expect(step.signal - moving, step.noise_variance + np.mean(moving**2))
    gain = (ours.log_likelihood - without.log_likelihood) * likelihood.rows.n_samples
    return bool(gain > _OVERFIT * step.signal.size + 10)
