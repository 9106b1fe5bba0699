"""The problem of rows that have gains, levels, gaps, classes or noise of their own."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrakit._geometry.phases import PhaseTorus
from mrakit._likelihood.clean import CleanRows
from mrakit._likelihood.model import Model
from mrakit._likelihood.noise import NOISES
from mrakit._likelihood.noise.base import Survey
from mrakit._likelihood.options import Options
from mrakit._likelihood.parts import Gains, Part, Phases
from mrakit._likelihood.pattern import Pattern
from mrakit._likelihood.shifts import SHIFT_PRIORS
from mrakit._likelihood.state import State
from mrakit._likelihood.warps import Bending
from mrakit._solvers.em import em_steps
from mrakit._solvers.other_starts import other_starts
from mrakit._solvers.problem import Problem
from mrakit._solvers.start import Start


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
    def start(self) -> Start:
        return self.plain.start

    @cached_property
    def torus(self) -> PhaseTorus:
        return self.plain.torus

    @property
    def fits_noise(self) -> bool:
        return self.given_variance is None

    @cached_property
    def noise_variance(self) -> float:
        """The variance of one sample's noise: given, or a first guess."""
        if self.given_variance is not None:
            return self.given_variance
        if np.ndim(self.blank.noise_spectrum):  # Uneven noise has no floor in the rows' power.
            return self.moments.energy / self.rows.n_features
        return self.start.rough_variance

    @property
    def spread(self) -> float:
        """The variance of the samples that carry weight."""
        return self.clean.spread

    @property
    def dimension(self) -> float:
        return self.clean.dimension

    @cached_property
    def blank(self) -> State:
        options, geometry = self.options, self.geometry.for_row_model()
        model = Model(
            free_level=self.clean.free_level,
            ignores_constant=self.clean.ignores_constant,
            allows_gaps=options.allows_nan,
            is_complex=self.layout.is_complex,
            is_filtered=self.rows.filters is not None,
        )
        survey = Survey(self.rows, geometry, self.moments, model, self.clean.has_gaps, self.layout)
        parts: list[Part] = [
            kind.first_guess(survey) for name, kind in NOISES.items() if name in options.noises
        ]
        parts += [Pattern(np.zeros(self.rows.n_features))] * options.fit_pattern
        if options.shift_prior in SHIFT_PRIORS:
            parts.append(SHIFT_PRIORS[options.shift_prior].first_guess(geometry))
        parts += [Gains(np.array([0.1]))] * options.fit_gain + [
            Phases(np.ones(1))
        ] * options.fit_phase
        model = model.with_parts(*parts, Bending.first_guess(geometry, self.clean.n_samples))
        return State(geometry, np.zeros(geometry.fourier.size), 1.0, model)

    def seeds(self) -> list[State]:
        prior = self.blank.model.parts.get("shift_prior")
        signal = prior and prior.seed(self.clean, self.start.rough_variance)
        first = self.state_at(self.start.seed if signal is None else signal)
        if self.clean.has_gaps:
            # Clean rows that each show a part of the signal would cling to their first shifts.
            hot = em_steps(self.likelihood, first._replace(variance=self.spread), fit_noise=False)
            first = first._replace(signal=hot.signal)
        return [
            first,
            *(
                self.state_at(signal)._replace(model=model)
                for signal, model in other_starts(self.plain, self.rows, first.model)
            ),
        ]
