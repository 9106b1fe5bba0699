"""Expectation-maximization."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._engine import rows_of
from mrakit._likelihood.options import Options
from mrakit._likelihood.state import State
from mrakit._solvers.maximize import maximize
from mrakit._solvers.problem import Problem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Seed
from mrakit._validation import Constraint
from mrakit.aligners import Aligner
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._likelihood import Estimate, LikelihoodAlignment, until_converged

# The published schedule: this many steps, each on this many random rows, if there are enough.
_WARM_UP_STEPS, _WARM_UP_ROWS, _WARM_UP_FROM = 3000, 1000, 3000


@shared_docs
class ExpectationMaximization(LikelihoodAlignment):
    """Maximise the likelihood with each row's shift summed out.

    The loss is minus the mean log-likelihood of a row.

    Parameters
    ----------
    solver : {"auto", "plain"}, default="auto"
        "auto" takes EM's step for a gradient and runs preconditioned L-BFGS. "plain" is the
        schedule of Bendory, Boumal, Ma, Zhao and Singer: with 3000 rows or more, 3000 steps on
        1000 random rows each, and then steps on all rows.
    max_iter : int, default=10000
        The most iterations on all rows from one start.
    tol : float, default=1e-6
        Stop when a step of EM would move the centred signal by less than this fraction.
    <model_parameters>
    <start_parameters>
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>
    <iteration_attributes>
    <model_attributes>

    Examples
    --------
    >>> from mrakit import ExpectationMaximization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("step", length=41)
    >>> X, shifts = make_observations(signal, n_samples=2000, noise_std=0.5, random_state=0)
    >>> model = ExpectationMaximization().fit(X)
    >>> nrmse(signal, model.signal_) < 0.03
    True
    >>> model.shift_proba(X).shape
    (2000, 41)
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **LikelihoodAlignment._constraints,
        "solver": ("auto", "plain"),
    }

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        solver: str = "auto",
        aligner: Aligner | None = None,
        fit_gain: bool = False,
        fit_baseline: bool = False,
        fit_phase: bool = False,
        fit_pattern: bool = False,
        noise_model: str | tuple[str, ...] = "white",
        shift_prior: str = "uniform",
        missing: str = "raise",
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 10_000,
        tol: float = 1e-6,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.solver = solver
        self.aligner = aligner
        self.fit_gain = fit_gain
        self.fit_baseline = fit_baseline
        self.fit_phase = fit_phase
        self.fit_pattern = fit_pattern
        self.noise_model = noise_model
        self.shift_prior = shift_prior
        self.missing = missing
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _row_model(self) -> Options | None:
        if (options := super()._row_model()) is not None and self.solver == "plain":
            raise ValueError(
                "solver='plain' is the published schedule, which has no observation model. Use "
                "solver='auto' with the fit_ options, noise_model, shift_prior, missing or warps."
            )
        return options

    def _climb(
        self, problem: Problem, start: State, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        if self.solver == "plain" and (problem.rows.filters or isinstance(problem, VolumeProblem)):
            raise ValueError("solver='plain' knows neither filters nor volumes. Use solver='auto'.")
        if isinstance(problem, VolumeProblem):
            return until_converged(problem.climb(start, self.tol, learn_prior=False))
        if self.solver == "plain":
            return self._plain_steps(problem, _warm_up(problem, start, generator))
        options = {"fit_noise": problem.fits_noise, "tol": self.tol, "exact": self.tol < 1e-6}
        return until_converged(maximize(problem.likelihood, start, **options))

    def _plain_steps(self, problem: Problem, state: State) -> Iterator[Estimate]:
        while True:
            found = problem.likelihood.expect(state, exact=True)
            limit = self.tol * np.linalg.norm(state.signal) + 1e-14
            converged = bool(np.linalg.norm(found.residuals) <= limit)
            yield Estimate(state._replace(loss=-found.log_likelihood), converged)
            state = state._replace(signal=state.signal + found.residuals)


def _warm_up(problem: Problem, state: State, generator: np.random.Generator) -> State:
    """Take the published schedule's steps on random rows."""
    if problem.rows.n_samples < _WARM_UP_FROM:
        return state
    # Rows on disk or on a cluster cannot be drawn at random, so draw from those that fit.
    pool = problem.rows.sample(max(2**22 // len(state.signal), _WARM_UP_ROWS))
    for _ in range(_WARM_UP_STEPS):
        drawn = rows_of(pool[generator.integers(0, len(pool), _WARM_UP_ROWS)], problem.rows.frame)
        step = problem.likelihood.on(drawn).expect(state).residuals
        state = state._replace(signal=state.signal + step)
    return state
