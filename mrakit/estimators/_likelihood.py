"""How the likelihood estimators fit: one climb, under any row model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mrakit._geometry.phases import torus_through
from mrakit._likelihood.gauge import gauged
from mrakit._likelihood.likelihood import EMStep, Likelihood
from mrakit._likelihood.options import Options
from mrakit._likelihood.region import beyond_region
from mrakit._opening import checks, open_problem
from mrakit._solvers.maximize import Step
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Array, Observations
from mrakit._validation import BOOLEAN, Constraint
from mrakit.estimators._base import describe, log_unit
from mrakit.estimators._mismatch import warn_of_mismatch
from mrakit.estimators._observed import ObservedAlignment, describe_model


class Estimate(NamedTuple):
    """The state after one iteration, in standard units."""

    signal: Array
    loss: float
    converged: bool
    noise_variance: float
    likelihood: Likelihood
    #: Whatever else a method wants to see again in ``_describe``.
    state: Any = None

    @classmethod
    def of(cls, step: Step, converged: bool, state: Any = None) -> "Estimate":
        """Return the estimate at a step of a climb."""
        return cls(step.signal, step.loss, converged, step.noise_variance, step.likelihood, state)


class LikelihoodAlignment(ObservedAlignment):
    """The base of the estimators that climb the likelihood. A method supplies ``_climb``."""

    @abstractmethod
    def _climb(
        self, problem: Problem, start: EMStep, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the state after each iteration from a start, for as long as is asked."""

    def _describe(self, problem: Problem, estimate: Estimate) -> dict[str, Any]:
        """Return the fitted attributes of the winning estimate, which is already placed."""
        likelihood, model = estimate.likelihood, estimate.likelihood.model
        signals = np.atleast_2d(likelihood.geometry.support.visible(estimate.signal))
        signal = signals[model.class_weights.argmax()]
        variance = estimate.noise_variance * (model.class_weights @ model.class_ratios)
        checks.warn_if_bound_is_tight(problem, signals, estimate.noise_variance, model)
        # Gains, gaps and classes all distort the rows' own power spectrum.
        torus = None if problem.plain is problem else torus_through(problem.fourier, signal)
        fitted = describe(
            problem, signal, torus, variance if problem.given_variance is None else None
        )
        return fitted | describe_model(problem, likelihood, estimate.signal)

    def _row_model(self) -> Options | None:
        """Return the options of the row model, or None for the plain model."""
        options = Options.of(self)
        return None if options.are_off else options

    def _open(self, X: Observations) -> AbstractContextManager[Problem]:
        row_model = self._row_model()
        return open_problem(X, self.noise_std, self.aligner, row_model=row_model, **self._options)

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        if isinstance(problem, RowProblem):
            checks.warn_of_ignored_rows(problem)
        last: Any
        last, losses = self._best_run(problem)
        if isinstance(problem, RowProblem):
            checks.warn_of_unseen_samples(
                problem, last.likelihood, last.signal, last.noise_variance
            )
            checks.warn_if_pattern_is_unsplit(last.likelihood, last.signal, last.noise_variance)
        filled, _ = beyond_region(last.likelihood, last.signal, last.noise_variance)
        return self._describe(problem, self._placed(problem, last._replace(signal=filled))) | {
            "n_iter_": len(losses),
            "converged_": last.converged,
            "loss_curve_": self._restore_losses(problem, np.array(losses)),
        }

    def _automatic_start(self, problem: Problem) -> Any:
        return problem.automatic_step(self._as_signals(problem, problem.start.rough))

    def _iterate(self, problem: Problem, signal: Any, generator: np.random.Generator) -> Any:
        if not isinstance(signal, EMStep):
            signal = problem.first_step(self._as_signals(problem, signal))
        return self._climb(problem, signal, generator)

    def _as_signals(self, problem: Problem, signal: Array) -> Array:
        """Return a start in the shape that the method climbs."""
        return signal

    def _placed(self, problem: Problem, estimate: Estimate) -> Estimate:
        """Settle what the likelihood leaves open: the signal's position, size and level."""
        likelihood, signal = estimate.likelihood, estimate.signal
        if problem.plain is problem:
            signal = self._oriented(problem, self._recentered(problem, signal))
            return estimate._replace(signal=signal)
        signal, likelihood = gauged(likelihood, signal, estimate.noise_variance)
        if not (isinstance(self.init, str) and self.init == "first"):
            signal, likelihood = likelihood.rolled_onto(signal, self._reference(problem))
        return estimate._replace(signal=signal, likelihood=likelihood)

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
        if self.check_fit:
            warn_of_mismatch(self, X)
