"""Bispectrum inversion."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._engine import rows_of
from mrakit._geometry.centering import within_reach
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import torus_through
from mrakit._memory import check_memory
from mrakit._solvers.bispectrum.direct import frequency_marching, spectral
from mrakit._solvers.bispectrum.iterative import phase_sync, trust_region
from mrakit._solvers.bispectrum.problem import MomentProblem
from mrakit._solvers.bispectrum.summary import MOST_KEPT, Summary
from mrakit._solvers.delays import require_delays
from mrakit._solvers.problem import Problem
from mrakit._typing import Array, Observations, Seed
from mrakit._validation import Constraint, check_observations, check_parameters
from mrakit.aligners import Aligner
from mrakit.estimators._base import describe
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._iterative import Iterate, IterativeAlignment

_DIRECT_SOLVERS = {"frequency_marching": frequency_marching, "spectral": spectral}
#: The peak memory of a fit, in bytes for each of the ``n_features**2`` entries.
_BYTES_PER_ENTRY = 128
#: How many numbers ``fit`` keeps of the rows, in case ``partial_fit`` follows with only a few.
_KEPT_BY_FIT = 2**13


@shared_docs
class BispectrumInversion(IterativeAlignment):
    """Recover the signal from moments that no shift changes, without aligning any row.

    The bispectrum gives the phases (Bendory, Boumal, Ma, Zhao and Singer, arXiv:1705.00641).
    The amplitudes and the noise are then fitted to it and the power spectrum together. Where the
    moments leave a fraction of a sample open, as for any smooth signal, the likelihood settles it.
    The loss is the weighted misfit of the phases, from 0 for a perfect fit to about 1 for none.

    Parameters
    ----------
    solver : {"auto", "phase_sync", "trust_region", "frequency_marching", "spectral"}, \
default="auto"
        "frequency_marching" and "spectral" compute the phases directly, and take no start.
        "phase_sync" and "trust_region" improve a start, by default that of frequency marching.
        "auto" is "trust_region", run from the spectral start as well if the first fit is in doubt.
    max_iter : int, default=1000
        The most iterations from one start.
    tol : float, default=1e-4
        Stop when a step would lower the loss by less than this fraction.
    <start_parameters>
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>
    <iteration_attributes>
    n_samples_seen_ : int
        The number of rows behind the estimate.

    Notes
    -----
    Time and memory grow as ``n_features**2``. A fit that would exceed scikit-learn's
    ``working_memory`` is refused. Shifts must be circular and one-dimensional.

    Examples
    --------
    >>> from mrakit import BispectrumInversion
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("smooth", length=41)
    >>> X, shifts = make_observations(signal, n_samples=2000, noise_std=0.5, random_state=0)
    >>> nrmse(signal, BispectrumInversion().fit(X).signal_) < 0.05
    True
    >>> model = BispectrumInversion().partial_fit(X[:500]).partial_fit(X[500:])
    >>> model.n_samples_seen_, nrmse(signal, model.signal_) < 0.05
    (2000, True)
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **IterativeAlignment._constraints,
        "solver": ("auto", "phase_sync", "trust_region", *_DIRECT_SOLVERS),
    }

    _summary: dict[str, Any]
    _takes_channels = False

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        solver: str = "auto",
        aligner: Aligner | None = None,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float = 1e-4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.solver = solver
        self.aligner = aligner
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def fit(self, X: Observations, y: Any = None, filters: Any = None) -> "BispectrumInversion":
        """Estimate the signal from these rows alone, forgetting any seen before.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            An observation in each row. A memory map, or an HDF5, Zarr or Dask array, is read
            in batches.
        y : None
            Ignored.
        filters : None
            The bispectrum takes none.

        Returns
        -------
        self
        """
        self._check_length(check_observations(X, self).shape[1])  # Before any row is read.
        return super().fit(X, y, filters)

    def partial_fit(self, X: Observations, y: Any = None) -> "BispectrumInversion":
        """Add rows to those seen so far, and estimate the signal again.

        The moments are those of all rows together. The first 4 MiB of rows stay in the estimator
        to settle the fraction of a sample, so up to that size the result is that of :meth:`fit`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            More observations.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        check_parameters(self, self._constraints)
        is_first = not hasattr(self, "_summary")
        checked = self._check_rows(X) if is_first else self._checked(X)
        self._check_length(checked.shape[1])
        with self._open(checked) as new:
            require_delays(new, self)
            summary = Summary.of(new.rows, MOST_KEPT)
            if not is_first:
                summary = Summary(**self._summary).merge(summary)
            kept = rows_of(summary.frame.standardize(summary.kept_rows), summary.frame)
            kept.mean_row = summary.mean_row
            fitted = self._invert(new, Moments(kept, new.fourier), summary)
        self._set_fitted(X, fitted, reset=is_first)
        return self

    def _check_length(self, length: int) -> None:
        check_memory(
            _BYTES_PER_ENTRY * int(length) ** 2,
            f"The bispectrum of length {length}",
            "Use MomentConstrainedAlignment, whose memory is linear in the length, bin the rows",
        )

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        require_delays(problem, self)
        summary = Summary.of(problem.rows, _KEPT_BY_FIT)
        moments = Moments(problem.rows, problem.fourier, summary.power_moments)  # It saves a pass.
        return self._invert(problem, moments, summary)

    def _invert(self, opened: Problem, moments: Moments, summary: Summary) -> dict[str, Any]:
        rows, geometry, given = moments.rows, opened.geometry, opened.given_variance
        if given is not None:
            given *= (opened.rows.frame.scale / rows.frame.scale) ** 2
        known = (moments, given, opened.layout, opened.aligner)
        problem = MomentProblem(rows, geometry, *known, summary=summary)
        last, losses = self._best_run(problem)
        signal, variance = problem.signal_with(last.signal)
        torus = torus_through(problem.fourier, signal)
        signal = self._oriented(problem, within_reach(geometry, moments, signal, variance))
        return describe(problem, signal, torus, variance) | {
            "n_iter_": len(losses),
            "converged_": last.converged,
            "loss_curve_": np.array(losses),
            "n_samples_seen_": summary.n_samples,
            "_summary": summary._asdict(),
        }

    def _starts(self, problem: Problem, generator: np.random.Generator) -> Iterator[Array]:
        assert isinstance(problem, MomentProblem)
        if self.solver in _DIRECT_SOLVERS:
            yield _DIRECT_SOLVERS[self.solver](problem.phases)
            return
        yield from super()._starts(problem, generator)
        is_automatic = isinstance(self.init, str) and self.init == self.solver == "auto"
        if is_automatic and not problem.is_explained_by(problem.marched):
            yield spectral(problem.phases)

    def _automatic_start(self, problem: Problem) -> Array:
        assert isinstance(problem, MomentProblem)
        return problem.marched

    def _iterate(
        self, problem: Problem, signal: Array, generator: np.random.Generator
    ) -> Iterator[Iterate]:
        assert isinstance(problem, MomentProblem)
        phases, point = problem.phases, problem.phases.manifold.project(signal)
        if self.solver in _DIRECT_SOLVERS:
            steps = iter([(point, phases.loss(phases.agreement(point)))])
        else:
            solver = phase_sync if self.solver == "phase_sync" else trust_region
            steps = solver(phases, point, self.tol)
        point, loss = next(steps)
        for following in steps:
            yield Iterate(point, loss / phases.chance_loss, converged=False)
            point, loss = following
        yield Iterate(point, loss / phases.chance_loss, converged=True)
