"""Moment-constrained alignment."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._geometry.projection.averages import VolumeAverage
from mrakit._opening.checks import warn_if_views_are_uneven
from mrakit._solvers.delays import refuse_warps
from mrakit._solvers.problem import Problem
from mrakit._typing import Array, Seed
from mrakit._validation import Constraint, number
from mrakit.aligners import Aligner
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._iterative import Iterate, IterativeAlignment

_LONGEST_CYCLE = 32


@shared_docs
class MomentConstrainedAlignment(IterativeAlignment):
    """Align the rows to a template, average them, and restore the known power spectrum.

    This is the method of Shahverdi, Ström and Andén (arXiv:2409.04868): block coordinate descent
    on :func:`~mrakit.metrics.alignment_loss`, over the shifts and the phase manifold.

    Parameters
    ----------
    step_size : float, default=1.0
        How far to move towards the aligned average before projecting. Other values than 1 give
        projected gradient descent.
    regularization : float, default=0.0
        Softens the projection: see :meth:`PhaseManifold.project`.
    max_iter : int, default=2000
        The most iterations from one start.
    tol : float or "noise", default=1e-7
        Stop when the loss changes by less than this fraction, or when no shift changes.
        "noise" stops once a step is shorter than the error that known shifts would leave.
    <start_parameters>
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>
    <iteration_attributes>

    Examples
    --------
    >>> from mrakit import MomentConstrainedAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("step", length=41)
    >>> X, shifts = make_observations(signal, n_samples=2000, noise_std=0.5, random_state=0)
    >>> model = MomentConstrainedAlignment().fit(X)
    >>> nrmse(signal, model.signal_) < 0.06
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **IterativeAlignment._constraints,
        "step_size": (number(above=True),),
        "regularization": (number(),),
        "tol": ("noise", number()),
    }

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        step_size: float = 1.0,
        regularization: float = 0.0,
        aligner: Aligner | None = None,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 2000,
        tol: float | str = 1e-7,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.step_size = step_size
        self.regularization = regularization
        self.aligner = aligner
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        refuse_warps(problem, self)
        return super()._fit(problem, y)

    def _iterate(
        self, problem: Problem, signal: Array, generator: np.random.Generator
    ) -> Iterator[Iterate]:
        # Where shifts hide part of the signal the loss need not fall, and steps can go in a cycle.
        losses = deque([np.inf], maxlen=_LONGEST_CYCLE)
        while True:
            average = problem.average(signal)
            torus = average.torus(problem.noise_variance)
            target = signal + self.step_size * (average.signal - signal)
            previous, signal = signal, torus.project(target, self.regularization)
            loss = average.loss(signal)
            change = min(abs(earlier - loss) for earlier in losses)
            losses.append(loss)
            converged = self._has_converged(problem, signal - previous, change, loss)
            if converged and isinstance(average, VolumeAverage):
                warn_if_views_are_uneven(average)
            yield Iterate(signal, loss, converged, torus)

    def _has_converged(self, problem: Problem, step: Array, change: float, loss: float) -> bool:
        full_step = min(self.step_size, 1)
        squared_length = step @ step / full_step**2
        if squared_length <= 1e-26 * problem.moments.energy:
            return True
        if change < problem.negligible_loss:
            return True
        if self.tol == "noise":
            return squared_length <= problem.sampling_error
        # No template can lower the part of the loss that the rows' own means make.
        of_means = problem.likelihood.row_means(problem.blank)[0] / 2
        return change < self.tol * full_step * (loss - of_means)

    def _automatic_start(self, problem: Problem) -> Array:
        negligible = problem.sampling_error if self.tol == "noise" else 0.0
        return problem.left_one_out(
            problem.start.near_fixed_point(problem.noise_variance, negligible)
        )
