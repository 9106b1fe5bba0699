"""The problem of rows that have gains, levels, gaps, classes or noise of their own."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mrakit._geometry.phases import PhaseTorus
from mrakit._likelihood.clean import CleanRows
from mrakit._likelihood.likelihood import EMStep, Likelihood
from mrakit._likelihood.model import Model
from mrakit._likelihood.options import Options
from mrakit._solvers.problem import Problem
from mrakit._solvers.start import Start
from mrakit._typing import Array

MOST_EM_STEPS = 30
_STEPS_AT_A_LEVEL = 10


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
        geometry = self.geometry.for_row_model(colored=self.options.noise_model == "colored")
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
        if self.options.noise_model == "colored":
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
        likelihood = self.likelihood
        if signal.ndim == 2:
            model = likelihood.model.with_classes(np.zeros(len(signal), np.intp))
            if self.given_variance is None:
                model = replace(model, noise_ratios=np.ones(len(signal)))
            likelihood = replace(likelihood, model=model)
        step = EMStep(likelihood.geometry.extended(signal), self.noise_variance, 0, likelihood)
        step = step.improved(MOST_EM_STEPS, fit_noise=self.given_variance is None)
        if self.clean.has_gaps and step.noise_variance < self.spread / 4:
            return min(step, self._tempered(step), key=lambda each: each.loss)
        return step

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
            spare_dof=np.array([4.0]) if options.noise_model == "per_row" else None,
            spectrum=self._first_spectrum() if options.noise_model == "colored" else None,
        )
        return model.at(model.coordinates(), self.fourier)

    def _first_spectrum(self) -> Array:
        """Take all the power for noise: no frequency then counts for more than it deserves."""
        power = self.moments.power
        return power + 1e-6 * power.mean() + 1e-300
