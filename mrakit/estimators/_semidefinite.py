"""The semidefinite relaxation of the likelihood."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mrakit._extras import require
from mrakit._memory import check_memory
from mrakit._problem import Problem
from mrakit._solvers.pairwise.unique_games import relax
from mrakit._validation import Constraint, integer
from mrakit.aligners import Aligner
from mrakit.estimators._base import BaseAlignment, describe, orient
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._rolls import Rolls, subset

#: For "auto": the most rows, and the most coefficients in the program's constraints.
_AUTOMATIC_ROWS, _AUTOMATIC_COEFFICIENTS = 16, 2**20
_BYTES_PER_COEFFICIENT = 400


@shared_docs
class SemidefiniteAlignment(BaseAlignment):
    """Relax the search for the likeliest shifts to a semidefinite program, and round.

    This is the method of Bandeira, Charikar, Singer and Zhu (arXiv:1308.5256), with the program
    block-diagonalised by the DFT. It needs no start, and where it is tight it proves that no
    other shifts fit its rows better. It needs CVXPY, from the ``sdp`` extra.

    Parameters
    ----------
    max_samples : int or "auto", default="auto"
        The most rows in the program, taken evenly from ``X``. If there are more, all are then
        aligned to the average of those. "auto" is 16, and fewer beyond a length of 93.
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>
    is_tight_ : bool
        Whether the program's optimum was itself a choice of shifts, and so the best one.
    n_samples_solved_ : int
        The number of rows in the program.

    Notes
    -----
    Shifts must be circular, one-dimensional and whole. Memory grows as
    ``(max_samples * n_features)**2``, and is limited by scikit-learn's ``working_memory``.

    Examples
    --------
    >>> from mrakit import SemidefiniteAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("step", length=15)
    >>> X, shifts = make_observations(signal, n_samples=500, noise_std=0.2, random_state=0)
    >>> model = SemidefiniteAlignment().fit(X)
    >>> model.is_tight_, nrmse(signal, model.signal_) < 0.03
    (True, True)
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **BaseAlignment._constraints,
        "max_samples": ("auto", integer(2)),
    }

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        max_samples: int | str = "auto",
        aligner: Aligner | None = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.max_samples = max_samples
        self.aligner = aligner
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        require("cvxpy", type(self).__name__)
        length, fourier = problem.rows.n_features, problem.fourier
        rolls = Rolls.of(problem.aligner, length, self, whole=True)
        lags = rolls.between_rows(length, self).candidate_shifts(length).astype(np.intp)
        few, rows = subset(problem, self._n_rows(problem.rows.n_samples, length))

        spectra = fourier.forward(rows - rows.mean(axis=1, keepdims=True))
        correlations = fourier.inverse(spectra[:, None] * spectra.conj())
        # Lags that the aligner rules out score less than any other.
        scores = np.full_like(correlations, correlations.min() - np.ptp(correlations))
        scores[..., lags] = correlations[..., lags]
        shifts, is_tight = relax(scores)

        signal = rolls.within_reach(problem, few.average_of(shifts))
        if len(rows) < problem.rows.n_samples:
            signal = rolls.average_of_all(problem, signal)
        fitted = {"is_tight_": is_tight, "n_samples_solved_": len(rows)}
        return describe(problem, orient(problem, signal)) | fitted

    def _n_rows(self, n_samples: int, length: int) -> int:
        if isinstance(self.max_samples, str):
            affordable = int(0.5 + (2 * _AUTOMATIC_COEFFICIENTS / length**2 + 0.25) ** 0.5)
            n_rows = min(n_samples, _AUTOMATIC_ROWS, max(affordable, 2))
        else:
            n_rows = min(n_samples, int(self.max_samples))
        # Two rows make one pair, whose best lag needs no program.
        check_memory(
            _BYTES_PER_COEFFICIENT * length**2 * (n_rows * (n_rows - 1) // 2) * (n_rows > 2),
            f"The semidefinite program for {n_rows} rows of length {length}",
            "Lower max_samples, use AngularSynchronization or MomentConstrainedAlignment",
        )
        return n_rows
