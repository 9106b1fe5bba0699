"""Template alignment."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._engine.row_range import RowRange
from mrakit._geometry.averages import Average
from mrakit._solvers.problem import Problem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Array, Seed
from mrakit._validation import Constraint
from mrakit.aligners import Aligner
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._iterative import Iterate, IterativeAlignment

#: The sequential template is renewed whenever the rows in it have grown by one part in this many.
_GROWTH = 8


@shared_docs
class TemplateAlignment(IterativeAlignment):
    """Align each row to a template, and average.

    It is the simplest method, and as good as any while single rows align reliably. In strong noise
    it aligns the noise too, and the result leans towards the template. The loss is
    :func:`~mrakit.metrics.alignment_loss` at the shifts that were last found.

    Parameters
    ----------
    mode : {"iterated", "fixed", "sequential"}, default="iterated"
        "fixed" makes one pass with the start as its template. "iterated" repeats that, with each
        average as the next template. "sequential" makes one pass, in which the template is the
        mean of the start and the rows aligned so far. It is renewed after each of the first 16
        rows, and then whenever their number has grown by an eighth.
    max_iter : int, default=2000
        For "iterated": the most iterations from one start.
    tol : float, default=1e-7
        For "iterated": stop when the loss falls by less than this fraction, or no shift changes.
    <start_parameters>
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>
    <iteration_attributes>

    Examples
    --------
    >>> from mrakit import TemplateAlignment
    >>> X = [[0, 5, 1, 0], [0, 0, 7, 1], [1, 0, 0, 6]]
    >>> TemplateAlignment(mode="fixed", init=[1, 0, 0, 0]).fit(X).signal_.round(6) + 0
    array([6., 1., 0., 0.])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **IterativeAlignment._constraints,
        "mode": ("iterated", "fixed", "sequential"),
    }

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        mode: str = "iterated",
        aligner: Aligner | None = None,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 2000,
        tol: float = 1e-7,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.mode = mode
        self.aligner = aligner
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _iterate(
        self, problem: Problem, signal: Array, generator: np.random.Generator
    ) -> Iterator[Iterate]:
        if self.mode == "sequential" and isinstance(problem, VolumeProblem):
            raise ValueError("mode='sequential' cannot build a volume. Use mode='iterated'.")
        one_pass = _sequential_average if self.mode == "sequential" else Problem.average
        # No template can lower the part of the loss that the rows' own means make.
        loss, of_means = np.inf, problem.moments.energy_of_means / 2
        while True:
            average = one_pass(problem, signal)
            signal, previous_loss, loss = average.signal, loss, average.loss(average.signal)
            least = max(self.tol * (loss - of_means), problem.negligible_loss)
            has_settled = previous_loss - loss <= least
            yield Iterate(signal, loss, converged=has_settled or self.mode != "iterated")

    def _automatic_start(self, problem: Problem) -> Array:
        return problem.left_one_out(problem.start.repeatable)


def _sequential_average(problem: Problem, start: Array) -> Average:
    """Align each row once, to the mean of the start and the rows before it."""
    total, done, n_samples = np.zeros_like(start), 0, problem.rows.n_samples
    while done < n_samples:
        stop = min(done + max(done // _GROWTH, 1), n_samples)
        template = (start + total) / (done + 1)
        part = Problem.of(RowRange(problem.rows, done, stop), problem.geometry)
        total += (stop - done) * part.average(template).signal
        done = stop
    return problem.geometry.averager.average_about(problem.moments, total / n_samples)
