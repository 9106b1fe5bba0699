"""The average with known shifts."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from mrakit._solvers.problem import Problem
from mrakit._typing import Array
from mrakit._validation import check_signal, unmasked
from mrakit.aligners import Aligner
from mrakit.estimators._base import BaseAlignment, describe
from mrakit.estimators._docs import shared_docs


@shared_docs
class OracleAverage(BaseAlignment):
    """Undo the true shifts, given as ``y``, and average: the yardstick for the other methods.

    Only ``fit`` knows the shifts. ``transform`` estimates them from ``signal_``, as every
    estimator does.

    Parameters
    ----------
    <shared_parameters>

    Attributes
    ----------
    <shared_attributes>

    Examples
    --------
    >>> from mrakit import OracleAverage
    >>> OracleAverage().fit([[0, 5, 1], [1, 0, 5]], y=[1, 2]).signal_.round(6) + 0
    array([5., 1., 0.])
    """

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        aligner: Aligner | None = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.aligner = aligner
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        average = problem.average_at(_checked_shifts(y, problem.rows.n_samples))
        is_measured = problem.given_variance is None and problem.fourier.grid.size > 1
        variance = average.noise_variance if is_measured else problem.noise_variance
        return describe(problem, average.signal, average.torus(variance), variance)


def _checked_shifts(y: Any, n_samples: int) -> Array:
    if y is None:
        raise ValueError(
            "OracleAverage requires y to be passed, but the target y is None. Give the true shifts."
        )
    shifts = np.asarray(unmasked(y))
    if shifts.ndim == 0 or len(shifts) != n_samples:
        raise ValueError(
            f"y must hold a shift for each of the {n_samples} rows of X; got shape {shifts.shape}."
        )
    flat = check_signal(shifts.ravel().tolist() if shifts.dtype == object else shifts.ravel(), "y")
    if shifts.size == n_samples:
        shifts = shifts.ravel()
    return shifts if shifts.dtype.kind == "i" else flat.reshape(shifts.shape)
