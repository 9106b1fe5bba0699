"""How the likelihood estimators fit: one climb, under the plain or the general model."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import open_rows
from mrakit._kernels.units import standardize
from mrakit._likelihood.general import GeneralLikelihood
from mrakit._likelihood.options import Options
from mrakit._likelihood.white import WhiteLikelihood
from mrakit._problem import Problem
from mrakit._problem.likelihood import GeneralProblem, LikelihoodProblem
from mrakit._solvers.maximize import Step
from mrakit._typing import Array, Observations
from mrakit.aligners import Aligner
from mrakit.aligners._circular import resolve_aligner
from mrakit.estimators._base import describe
from mrakit.estimators._observed import ObservedAlignment, describe_model
from mrakit.manifold import PhaseManifold


class Estimate(NamedTuple):
    """The state after one iteration, in standard units."""

    signal: Array
    loss: float
    converged: bool
    noise_variance: float
    likelihood: WhiteLikelihood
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
        self, problem: LikelihoodProblem, signal: Array, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the state after each iteration from a start, for as long as is asked."""

    def _describe(self, problem: LikelihoodProblem, estimate: Estimate) -> dict[str, Any]:
        """Return the fitted attributes of the winning estimate, which is already oriented."""
        frame, signal = problem.rows.frame, problem.visible(estimate.signal)
        variance = estimate.noise_variance
        if isinstance(estimate.likelihood, GeneralLikelihood):
            model = estimate.likelihood.model
            signal = np.atleast_2d(signal)[model.class_weights.argmax()]
            variance *= model.class_weights @ model.class_ratios
        fitted = describe(problem, signal)
        fitted |= describe_model(problem, estimate.likelihood, estimate.signal)
        if problem.given_variance is None:
            fitted["noise_std_"] = float(variance**0.5 * frame.scale)
        if problem.plain is not problem:
            # Gains, gaps and classes all distort the rows' own power spectrum.
            amplitudes = np.abs(problem.fourier.forward(signal - signal.mean())) * frame.scale
            amplitudes[0], mean = 0, float(frame.restore(signal.mean()))
            fitted["manifold_"] = PhaseManifold(amplitudes, problem.fourier.shape, mean)
        return fitted

    def _is_plain(self) -> bool:
        """Tell whether the plain model's fused kernels can do the fit."""
        return Options.of(self).are_off

    @contextmanager
    def _open(
        self, X: Observations, noise_std: float | str, aligner: Aligner | None
    ) -> Iterator[LikelihoodProblem]:
        if self._is_plain():
            with super()._open(X, noise_std, aligner) as problem:
                yield LikelihoodProblem(problem.rows, problem.aligner, noise_std)
            return
        options, aligner = Options.of(self), resolve_aligner(aligner, X.shape[1])
        with open_rows(X, **self._options) as rows:
            standardize(rows, allow_nan=options.allows_nan)
            yield GeneralProblem(rows, aligner, noise_std, options)

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        assert isinstance(problem, LikelihoodProblem)
        if isinstance(problem, GeneralProblem):
            problem.warn_of_ignored_rows()
        last: Any
        last, losses = self._best_run(problem)
        if isinstance(problem, GeneralProblem):
            problem.warn_of_unseen_samples(last.likelihood, last.signal, last.noise_variance)
        return self._describe(problem, self._placed(problem, last)) | {
            "n_iter_": len(losses),
            "converged_": last.converged,
            "loss_curve_": self._restore_losses(problem, np.array(losses)),
        }

    def _iterate(self, problem: Any, signal: Array, generator: np.random.Generator) -> Any:
        problem, signal = problem.started_at(signal)
        return self._climb(problem, signal, generator)

    def _placed(self, problem: LikelihoodProblem, estimate: Estimate) -> Estimate:
        """Settle what the likelihood leaves open: the signal's position, size and level."""
        likelihood, signal = estimate.likelihood, estimate.signal
        if not isinstance(likelihood, GeneralLikelihood):
            return estimate._replace(signal=self._oriented(problem, signal))
        signal, likelihood = likelihood.gauged(signal, estimate.noise_variance)
        if problem.is_free and not (isinstance(self.init, str) and self.init == "first"):
            signal, likelihood = likelihood.rolled_onto(signal, self._reference(problem))
        return estimate._replace(signal=signal, likelihood=likelihood)

    def _reference(self, problem: Problem) -> Array:
        return problem.start.reference if isinstance(self.init, str) else self._given_start(problem)

    def _restore_losses(self, problem: Problem, losses: Array) -> Array:
        dimension: float = problem.rows.n_features
        if isinstance(problem, GeneralProblem):
            dimension = problem.clean.dimension
        return losses + dimension * np.log(problem.rows.frame.scale)
