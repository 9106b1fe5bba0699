"""The number of rows that an estimator needs to reach a given error."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrakit._typing import Seed
from mrakit.aligners import Aligner
from mrakit.model_selection._axes import MOST_REPEATS, as_count, as_levels
from mrakit.model_selection._candidates import Candidate, list_candidates
from mrakit.model_selection._experiment import Experiment, Record, Trial, warn_of_failures


def sample_complexity(
    estimators: Mapping[str, Any],
    signal: ArrayLike,
    noise_levels: ArrayLike,
    *,
    target_error: ArrayLike = 0.1,
    max_samples: int = 1_000_000,
    n_repeats: int = 5,
    known_noise: bool | Collection[str] = False,
    aligner: Aligner | None = None,
    cache_dir: str | PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Find how many rows each estimator needs for a target error at each noise level.

    The number of rows doubles from one until the median error meets the target, and the crossing
    is interpolated on logarithmic axes. A failed fit counts as an infinite error.

    Parameters
    ----------
    estimators, signal, noise_levels
        As in :func:`noise_sweep`.
    target_error : float or sequence of float, default=0.1
        The NRMSE to reach. Several targets cost no more than the smallest.
    max_samples : int, default=1_000_000
        Where to give up. Each running fit holds this many rows in memory.
    n_repeats : int, default=5
        Draws at each size, over which the median is taken.
    known_noise, aligner, cache_dir, n_jobs, random_state, verbose
        As in :func:`noise_sweep`, whose draws and cache this shares.

    Returns
    -------
    DataFrame
        Columns ``estimator``, ``noise_std``, ``target_error`` and ``n_samples``, which is NaN
        where ``max_samples`` rows were not enough.

    Examples
    --------
    With the shifts known, twice the noise costs four times the rows.

    >>> from mrakit import OracleAverage
    >>> from mrakit.datasets import make_signal
    >>> from mrakit.model_selection import sample_complexity
    >>> table = sample_complexity(
    ...     {"oracle": OracleAverage()}, make_signal("step"), [1, 2], random_state=0
    ... )
    >>> quiet, loud = table["n_samples"]
    >>> 3 < loud / quiet < 5
    True
    """
    curves = [
        _ErrorCurve(candidate, level)
        for candidate in list_candidates(estimators, None, known_noise)
        for level in as_levels(noise_levels, "noise_levels", allow_zero=True)
    ]
    targets = as_levels(target_error, "target_error", allow_zero=False)
    sizes = _doublings(as_count(max_samples, "max_samples"))
    repeats = range(as_count(n_repeats, "n_repeats", MOST_REPEATS))
    experiment = Experiment(
        signal,
        aligner=aligner,
        cache_dir=cache_dir,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    records: list[Record] = []
    for size in sizes:
        unfinished = [curve for curve in curves if not curve.reaches(min(targets))]
        if unfinished:
            records += _extend(unfinished, size, repeats, experiment)
    warn_of_failures(records, "they count as missing the target")
    rows = [
        (curve.candidate.name, curve.noise_std, target, curve.crossing(target))
        for curve in curves
        for target in targets
    ]
    return pd.DataFrame(rows, columns=["estimator", "noise_std", "target_error", "n_samples"])


@dataclass
class _ErrorCurve:
    """One estimator's median error at one noise level, by number of rows."""

    candidate: Candidate
    noise_std: float
    errors: dict[int, float] = field(default_factory=dict)

    def reaches(self, target: float) -> bool:
        return any(error <= target for error in self.errors.values())

    def crossing(self, target: float) -> float:
        last_size, last_error = 0, np.inf
        for size, error in self.errors.items():
            if error <= target:
                if error == 0 or last_error == np.inf:
                    return float(size)
                fraction = np.log(last_error / target) / np.log(last_error / error)
                return float(np.ceil(last_size * (size / last_size) ** fraction))
            last_size, last_error = size, error
        return np.nan


def _doublings(limit: int) -> list[int]:
    return [2**power for power in range((limit - 1).bit_length())] + [limit]


def _extend(
    curves: list[_ErrorCurve], size: int, repeats: range, experiment: Experiment
) -> list[Record]:
    """Add the point at ``size`` to each curve, and return the fits behind those points."""
    trials = [
        Trial(curve.candidate, curve.noise_std, size, repeat)
        for curve in curves
        for repeat in repeats
    ]
    records = experiment.run(trials, f"{size:,} rows")
    errors = np.array([record["nrmse"] for record in records]).reshape(len(curves), -1)
    medians = np.median(np.where(np.isnan(errors), np.inf, errors), axis=1)
    for curve, median in zip(curves, medians, strict=True):
        curve.errors[size] = median
    return records
