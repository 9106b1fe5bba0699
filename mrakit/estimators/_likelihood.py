"""How the likelihood estimators fit: one climb, under any row model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mrakit._filters import Filters
from mrakit._geometry.phases import torus_through
from mrakit._likelihood.errors.shifts import Scatter
from mrakit._likelihood.errors.survey import Survey
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.gauge import gauged
from mrakit._likelihood.options import Options
from mrakit._likelihood.region import beyond_region
from mrakit._likelihood.state import State
from mrakit._opening import checks, open_problem
from mrakit._solvers.initialize import initialize, resumed
from mrakit._solvers.problem import Problem
from mrakit._solvers.reach import recentered
from mrakit._solvers.row_problem import RowProblem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Array, Observations
from mrakit._validation import BOOLEAN, Constraint
from mrakit.aligners._circular import resolve_aligner
from mrakit.estimators._base import describe, log_unit
from mrakit.estimators._mismatch import warn_of_mismatch
from mrakit.estimators._observed import ObservedAlignment, describe_model


class Estimate(NamedTuple):
    """A state after one iteration."""

    state: State
    converged: bool = False
    #: Another signal that fits, if a climb has passed one.
    rival: Array | None = None
    #: The rows' scatter about the state, once it has been measured.
    survey: Survey | None = None

    @property
    def loss(self) -> float:
        """That of the state."""
        return self.state.loss


def until_converged(states: Iterator[State]) -> Iterator[Estimate]:
    """Yield the states of a climb. The last has converged."""
    state = next(states)
    for following in states:
        yield Estimate(state)
        state = following
    yield Estimate(state, converged=True)


def survey_of(problem: Problem, state: State) -> Survey:
    """Measure the scatter of the rows about a state."""
    hypothesis = problem.likelihood.hypothesis(state)
    return Survey(problem.rows, hypothesis, is_noise_given=problem.given_variance is not None)


class LikelihoodAlignment(ObservedAlignment):
    """The base of the estimators that climb the likelihood. A method supplies ``_climb``."""

    #: An earlier fit of such rows that takes the place of the automatic start, during a fit.
    _earlier: FittedModel | None = None
    _is_rough = False
    #: The fields of the rows' ``Scatter``, which models of earlier versions lack.
    _scatter: dict[str, float] | None = None

    @abstractmethod
    def _climb(
        self, problem: Problem, start: State, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the state after each iteration from a start, for as long as is asked."""

    def _fit_roughly(
        self, X: Observations, passes: int = 5, earlier: FittedModel | None = None
    ) -> Any:
        """Fit with so many passes to a stage and no error bars, from what an earlier fit learnt."""
        self._earlier, self._is_rough = earlier, True
        try:
            checked = self._check_rows(X, allow_complex=self._takes_complex)
            with self._open(checked) as problem:
                self._set_fitted(X, self._fit(replace(problem, most_passes=passes), None))
            return self
        finally:
            del self._earlier, self._is_rough

    def _describe(self, problem: Problem, estimate: Estimate) -> dict[str, Any]:
        """Return the fitted attributes of the winning estimate, which is already placed."""
        state, model = estimate.state, estimate.state.model
        signals = state.geometry.support.visible(state.signals)
        signal = signals[model.class_weights.argmax()]
        variance = state.variance * (model.class_weights @ model.class_ratios)
        cropped = model.moved(state.geometry.support.visible)
        checks.warn_if_bound_is_tight(problem, state._replace(signal=signals, model=cropped))
        # Gains, gaps and classes all distort the rows' own power spectrum.
        torus = None if problem.plain is problem else torus_through(problem.fourier, signal)
        fitted = describe(
            problem, signal, torus, variance if problem.given_variance is None else None
        )
        is_skipped = self._is_rough or isinstance(problem, VolumeProblem)
        survey = estimate.survey or (None if is_skipped else survey_of(problem, state))
        scatter = Scatter() if survey is None else survey.scatter
        return fitted | describe_model(problem, state) | {"_scatter": scatter._asdict()}

    def _fitted_model(self) -> FittedModel:
        fitted = super()._fitted_model()
        fitted.scatter = Scatter(**self._scatter or {})
        return fitted

    def _row_model(self) -> Options | None:
        """Return the options of the row model, or None for the plain model."""
        options = Options.of(self)
        return None if options.are_off and not resolve_aligner(self.aligner)._is_learnt else options

    def _open(
        self, X: Observations, filters: Filters | None = None
    ) -> AbstractContextManager[Problem]:
        options: dict[str, Any] = {"row_model": self._row_model(), "filters": filters}
        options["earlier"] = self._earlier and self._earlier.layout
        return open_problem(X, self.noise_std, self.aligner, **options, **self._options)

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        if isinstance(problem, RowProblem):
            checks.warn_of_ignored_rows(problem)
        last: Any
        last, losses = self._best_run(problem)
        state = last.state
        if isinstance(problem, RowProblem):
            checks.warn_of_unseen_samples(problem, state)
            checks.warn_if_pattern_is_unsplit(problem.likelihood, state)
        state = state._replace(signal=beyond_region(problem.likelihood, state)[0])
        return self._describe(problem, last._replace(state=self._placed(problem, state))) | {
            "n_iter_": len(losses),
            "converged_": last.converged,
            "loss_curve_": self._restore_losses(problem, np.array(losses)),
        }

    def _automatic_start(self, problem: Problem) -> Any:
        return problem.seeds() if self._earlier is None else [resumed(problem, self._earlier)]

    def _iterate(self, problem: Problem, signal: Any, generator: np.random.Generator) -> Any:
        if isinstance(problem, VolumeProblem):
            return self._climb(problem, problem.state_at(signal), generator)
        seeds = signal if isinstance(signal, list) else [problem.state_at(signal)]
        start = initialize(problem, [self._seeded(problem, each) for each in seeds])
        if seeds is signal and problem.plain is not problem and not start.is_cross_validated:
            start = recentered(problem.likelihood, start, fit_noise=problem.fits_noise)
        return self._climb(problem, start, generator)

    def _seeded(self, problem: Problem, seed: State) -> State:
        """Return a seed in the shape that the method climbs."""
        return seed

    def _placed(self, problem: Problem, state: State) -> State:
        """Settle what the likelihood leaves open: the signal's position, size and level."""
        if problem.plain is problem:
            signal = self._oriented(problem, self._recentered(problem, state.signal))
            return state._replace(signal=signal)
        state = gauged(problem.likelihood, state)
        is_placed = isinstance(self.init, str) and self.init == "first"
        return state if is_placed else state.registered(self._reference(problem))

    def _reference(self, problem: Problem) -> Array:
        return problem.start.reference if isinstance(self.init, str) else self._given_start(problem)

    def _restore_losses(self, problem: Problem, losses: Array) -> Array:
        return losses + problem.dimension * log_unit(problem)


class CheckedAlignment(LikelihoodAlignment):
    """The base of the estimators that test their own fit."""

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **LikelihoodAlignment._constraints,
        "check_fit": (BOOLEAN,),
    }

    # A default for models that were pickled, and subclasses written, without it.
    check_fit: bool = True

    def _review(self, X: Observations) -> None:
        # The tests of the residuals know neither filters nor volumes.
        if self.check_fit and not self._is_filtered and self._row_shape == self.signal_.shape:
            warn_of_mismatch(self, X)
