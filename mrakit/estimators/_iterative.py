"""What the iterative estimators share: starts, restarts and convergence."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import norm
from sklearn.exceptions import ConvergenceWarning

from mrakit._geometry.phases import PhaseTorus
from mrakit._opening.checks import warn_if_bound_is_tight
from mrakit._random import as_generator
from mrakit._solvers.problem import Problem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Array, Seed
from mrakit._validation import ARRAY, SEED, Constraint, check_template, integer, number
from mrakit._warning import warn
from mrakit.estimators._base import BaseAlignment, describe, orient


class Iterate(NamedTuple):
    """The state after one iteration, in standard units."""

    signal: Array
    loss: float
    converged: bool
    #: The torus that the signal was held to, if any.
    torus: PhaseTorus | None = None


class Run(NamedTuple):
    """The iterations from one start."""

    last: Iterate
    losses: list[float]


class IterativeAlignment(BaseAlignment):
    """The base of the estimators that improve a start. A method supplies ``_iterate``."""

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **BaseAlignment._constraints,
        "init": ("auto", "first", "random", ARRAY),
        "n_init": (integer(1),),
        "max_iter": (integer(1),),
        "tol": (number(),),
        "random_state": SEED,
    }

    init: Any
    n_init: int
    max_iter: int
    tol: Any
    random_state: Seed

    @abstractmethod
    def _iterate(
        self, problem: Problem, signal: Array, generator: np.random.Generator
    ) -> Iterator[Iterate]:
        """Yield the state after each iteration from a start, for as long as is asked."""

    def _automatic_start(self, problem: Problem) -> Array:
        """Return the start for ``init="auto"``."""
        return problem.start.rough

    def _restore_losses(self, problem: Problem, losses: Array) -> Array:
        """Convert losses to the user's units. By default they are squared distances."""
        with np.errstate(over="ignore", under="ignore"):
            return losses * problem.rows.frame.scale * problem.rows.frame.scale

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        last, losses = self._best_run(problem)
        signal = self._recentered(problem, last.signal)
        warn_if_bound_is_tight(problem, problem.state_at(signal))
        torus = last.torus if signal is last.signal else None
        return describe(problem, self._oriented(problem, signal), torus) | {
            "n_iter_": len(losses),
            "converged_": last.converged,
            "loss_curve_": self._restore_losses(problem, np.array(losses)),
        }

    def _best_run(self, problem: Problem) -> Run:
        generator = as_generator(self.random_state)
        starts = self._starts(problem, generator)
        runs = (self._run(self._iterate(problem, start, generator)) for start in starts)
        best = min(runs, key=lambda run: run.last.loss)
        if not best.last.converged:
            warn(
                f"{type(self).__name__} did not converge in {len(best.losses)} iterations. "
                f"Raise max_iter={self.max_iter} or tol={self.tol!r}.",
                ConvergenceWarning,
            )
        return best

    def _run(self, iterates: Iterator[Iterate]) -> Run:
        losses = []
        for last in iterates:
            losses.append(last.loss)
            if last.converged or len(losses) == self.max_iter:
                break
        return Run(last._replace(converged=bool(last.converged)), losses)

    def _starts(self, problem: Problem, generator: np.random.Generator) -> Iterator[Array]:
        """Yield the start that ``init`` names, then random ones."""
        if not isinstance(self.init, str):
            yield self._given_start(problem)
        elif isinstance(problem, VolumeProblem):
            if self.init == "first":
                raise ValueError("init='first' cannot start a volume. Use 'auto', or a volume.")
            if self.init == "auto":
                yield problem.random_start(generator)
        elif self.init == "auto":
            yield self._automatic_start(problem)
        elif self.init == "first":
            yield problem.centered(self._first_row(problem))
        is_random = isinstance(self.init, str) and self.init == "random"
        for _ in range(self.n_init - (not is_random)):
            yield problem.random_start(generator)

    def _first_row(self, problem: Problem) -> Array:
        row = problem.start.first_row
        if np.ptp(row) == 0 and problem.torus.amplitudes.max() > 1e-9:
            raise ValueError(
                "init='first', but the first row is constant, so it cannot tell one shift from "
                "another. Use init='auto', or drop the row."
            )
        return row

    def _given_start(self, problem: Problem) -> Array:
        if isinstance(problem, VolumeProblem):
            return problem.given_start(self.init)
        template = check_template(
            self.init,
            "init",
            problem.layout.shape,
            problem.fourier.shape,
            allow_complex=problem.layout.is_complex,
        )
        template = problem.layout.flatten(template[None])[0]
        if len(template) > 1 and np.ptp(template) == 0 and problem.torus.amplitudes.any():
            raise ValueError("init is constant, so it cannot tell one shift from another.")
        # A template from elsewhere has its own offset and units. Its offset never matters.
        start = problem.fourier.centered(template) / problem.rows.frame.scale
        ratio = norm(start) / (problem.moments.energy**0.5 or 1)
        return start if ratio == 0 or 1e-2 < ratio < 10 else start / ratio

    def _recentered(self, problem: Problem, signal: Array) -> Array:
        # Shifts that are beyond doubt cannot let the signal drift.
        is_pinned = not isinstance(self.init, str) or (
            self.init == "auto" and problem.start.is_settled
        )
        return signal if is_pinned else problem.geometry.gauge.center(problem.moments, signal)

    def _oriented(self, problem: Problem, signal: Array) -> Array:
        if not isinstance(self.init, str):
            return orient(problem, signal, self._given_start(problem))
        return signal if self.init == "first" else orient(problem, signal)
