"""Angular synchronization."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._extras import require
from mrakit._geometry.centering import within_reach
from mrakit._memory import check_memory
from mrakit._random import as_generator
from mrakit._solvers.delays import (
    average_of_all,
    between_rows,
    n_repeats,
    possible_repeats,
    require_delays,
    strongest_frequency,
)
from mrakit._solvers.pairwise import angles
from mrakit._solvers.pairwise.graph import PairGraph
from mrakit._solvers.problem import Problem
from mrakit._typing import Array, Seed
from mrakit._validation import SEED, Constraint, integer
from mrakit.aligners import Aligner
from mrakit.estimators._base import BaseAlignment, describe, orient
from mrakit.estimators._docs import shared_docs

_SOLVERS = {"spectral": angles.spectral, "power": angles.power, "sdp": angles.sdp}
#: The semidefinite solver's memory for each entry of its matrix.
_BYTES_PER_ENTRY = 4000
_MOST_PASSES = 30


@shared_docs
class AngularSynchronization(BaseAlignment):
    """Find the best shift between pairs of rows, then the shifts that agree with most pairs.

    This is the method of Singer (arXiv:0905.3174). It needs no template, but each pair must be
    matched on its own, so it gives way to noise sooner than the methods that iterate.

    Parameters
    ----------
    solver : {"spectral", "power", "sdp"}, default="spectral"
        The leading eigenvector of the matrix of pairs; that, improved by the projected power
        method; or the semidefinite relaxation, which needs CVXPY from the ``sdp`` extra.
    n_neighbors : int or "auto", default="auto"
        How many rows each is compared with, at most 1024. "auto" takes every pair of up to 2048
        rows (fewer if they are long), and otherwise 64 for each row, so that memory stays linear.
        Beyond 262,144 rows it takes fewer, down to 8.
    max_samples : int, default=100
        For "sdp" only: the most rows to synchronize, taken evenly from ``X``. If there are more,
        all are then aligned to the average of those.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the choice of pairs, unless all are taken.
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>

    Notes
    -----
    Shifts must be circular and one-dimensional. The pairs stay in memory, wherever the rows are,
    and a fit is refused if they would exceed scikit-learn's ``working_memory``.

    Examples
    --------
    >>> from mrakit import AngularSynchronization
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("step", length=41)
    >>> X, shifts = make_observations(signal, n_samples=300, noise_std=0.2, random_state=0)
    >>> nrmse(signal, AngularSynchronization().fit(X).signal_) < 0.03
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **BaseAlignment._constraints,
        "solver": tuple(_SOLVERS),
        "n_neighbors": ("auto", integer(4)),
        "max_samples": (integer(2),),
        "random_state": SEED,
    }
    _takes_channels = False

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        solver: str = "spectral",
        n_neighbors: int | str = "auto",
        max_samples: int = 100,
        aligner: Aligner | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.solver = solver
        self.n_neighbors = n_neighbors
        self.max_samples = max_samples
        self.aligner = aligner
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        length = problem.rows.n_features
        require_delays(problem, self)
        geometry, used = between_rows(problem, self), self._rows_to_synchronize(problem)
        generator = as_generator(self.random_state)
        graph = PairGraph.measure(used.rows, geometry, self.n_neighbors, generator)
        # Pairs tell shifts only up to the signal's period, so try each that it may have. That of
        # its strongest frequency counts even if it is no whole number of samples.
        averages = {}
        for repeats in sorted({*possible_repeats(problem), strongest_frequency(problem)}):
            phases = _SOLVERS[self.solver](graph.matrix(length / repeats))
            shifts = _shifts(phases, length / repeats, whole=problem.geometry.space.is_whole)
            averages[repeats] = used.average_at(shifts).signal
        # The better the rows are aligned, the less of their energy the average loses.
        repeats = max(averages, key=lambda each: averages[each] @ averages[each])
        signal = within_reach(
            problem.geometry, problem.moments, averages[repeats], problem.noise_variance
        )
        if repeats > 1 or n_repeats(problem) > 1:
            signal = _with_repeats_chosen(problem, signal)
        elif used is not problem:
            signal = average_of_all(problem, signal)
        return describe(problem, orient(problem, signal))

    def _rows_to_synchronize(self, problem: Problem) -> Problem:
        if self.solver != "sdp":
            return problem
        require("cvxpy", "solver='sdp'")
        n_rows = min(int(self.max_samples), problem.rows.n_samples)
        check_memory(
            _BYTES_PER_ENTRY * n_rows**2,
            f"The semidefinite program for {n_rows} rows",
            "Lower max_samples, use solver='power'",
        )
        return problem.subset(n_rows)[0]


def _with_repeats_chosen(problem: Problem, signal: Array) -> Array:
    """Align the rows to their average until it settles: pairs leave open which repeat is which."""
    for _ in range(_MOST_PASSES):
        before, signal = signal, average_of_all(problem, signal)
        if np.sum((signal - before) ** 2) <= problem.sampling_error / 100:
            break
    return signal


def _shifts(phases: Array, period: float, *, whole: bool) -> Array:
    """Turn phases, which are known only up to a common turn, into shifts."""
    shifts = np.angle(phases * phases[0].conj()) * period / (2 * np.pi)
    if not whole:
        return shifts
    fraction = np.angle(np.exp(2j * np.pi * shifts).sum()) / (2 * np.pi)
    return np.round(shifts - fraction).astype(np.intp)
