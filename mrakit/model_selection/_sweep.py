"""Error and time over noise levels, sample sizes, repeats and parameters."""

from collections.abc import Collection, Mapping
from itertools import product
from os import PathLike
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from mrakit._typing import Seed
from mrakit.aligners import Aligner
from mrakit.model_selection._axes import MOST_REPEATS, as_count, as_levels
from mrakit.model_selection._candidates import Grid, list_candidates
from mrakit.model_selection._experiment import Experiment, Record, Trial, warn_of_failures


def noise_sweep(
    estimators: Mapping[str, Any],
    signal: ArrayLike,
    noise_levels: ArrayLike,
    *,
    n_samples: ArrayLike = 10_000,
    n_repeats: int = 10,
    param_grid: Grid | None = None,
    known_noise: bool | Collection[str] = False,
    aligner: Aligner | None = None,
    cache_dir: str | PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Fit every estimator to the same simulated data, over noise levels and sample sizes.

    Parameters
    ----------
    estimators : dict of name to estimator
        Anything with ``fit(X, y)`` that sets ``signal_``, or a ``Pipeline`` or search that ends
        in one. ``y`` holds the true shifts, for the oracle; others must ignore it. The estimators
        are copied, and a ``random_state`` of None is replaced by a seed of the draw.
    signal : array-like of shape (n_features,) or (height, width)
        The truth, from which :func:`~mrakit.datasets.make_observations` simulates. For an
        image, give each estimator an ``ImageAligner``.
    noise_levels : float or sequence of float
        Standard deviations of the noise.
    n_samples : int or sequence of int, default=10_000
        Rows in each draw.
    n_repeats : int, default=10
        Independent draws for each noise level and sample size.
    param_grid : dict or list of dict, optional
        As in ``GridSearchCV``. Each estimator runs over those parameters that it has.
    known_noise : bool or list of names, default=False
        True sets each estimator's ``noise_std`` to the draw's true level; a list does so for
        the named ones. False leaves it as it is, which for ``"auto"`` means estimated.
    aligner : Aligner, optional
        How :func:`~mrakit.metrics.nrmse` matches an estimate to the truth. By default by whole
        circular shifts, along both axes of an image, or by fractions for an estimator that fits
        them.
    cache_dir : path, optional
        A folder that stores each finished fit, so that a repeated, extended or interrupted
        sweep runs only what is missing. A fit is reused if the draw, the estimator's
        parameters, the body of its class and mrakit's version are the same. Other functions
        and globals that those methods use are not watched: empty the folder if you edit them.
    n_jobs : int, optional
        Fits to run at once, with joblib. Its ``"dask"`` back end runs them on a cluster.
    random_state : int, Generator or RandomState, optional
        Seed of the draws, which do not depend on ``n_jobs`` or on what else is in the sweep.
        With None, a cache folder keeps the seed of its first run.
    verbose : bool, optional
        Whether to show a progress bar. By default it is shown on a terminal.

    Returns
    -------
    DataFrame
        One row for each fit: ``estimator``, ``noise_std`` (the true one), ``n_samples``,
        ``repeat``, ``nrmse``, ``fit_time`` (elapsed seconds), ``cpu_time`` (of the fit's whole
        process), ``n_iter``, ``warning`` and ``error`` (text, empty if there was none), and
        ``param_<name>`` for each parameter of the grid.

    Warns
    -----
    FitFailedWarning
        Once, if any fit raised. Its row has the message in ``error`` and NaN in ``nrmse``.

    Examples
    --------
    >>> from mrakit import MomentConstrainedAlignment, OracleAverage
    >>> from mrakit.datasets import make_signal
    >>> from mrakit.model_selection import noise_sweep
    >>> estimators = {"MCA": MomentConstrainedAlignment(), "oracle": OracleAverage()}
    >>> table = noise_sweep(
    ...     estimators, make_signal("step"), [0.1, 1.0], n_samples=500, n_repeats=3, random_state=0
    ... )
    >>> len(table)
    12
    >>> table.groupby(["estimator", "noise_std"])["nrmse"].median().idxmax()[0]
    'MCA'
    """
    candidates = list_candidates(estimators, param_grid, known_noise)
    levels = as_levels(noise_levels, "noise_levels", allow_zero=True)
    sizes = [as_count(n, "n_samples") for n in as_levels(n_samples, "n_samples", allow_zero=False)]
    repeats = range(as_count(n_repeats, "n_repeats", MOST_REPEATS))
    trials = [
        Trial(candidate, level, size, repeat)
        for level, size, repeat, candidate in product(levels, sizes, repeats, candidates)
    ]
    experiment = Experiment(
        signal,
        aligner=aligner,
        cache_dir=cache_dir,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    records = experiment.run(trials, "Sweep")
    warn_of_failures(records, "see the table's 'error' column")
    return pd.DataFrame(list(map(_row, trials, records)))


def _row(trial: Trial, record: Record) -> Record:
    return {
        "estimator": trial.candidate.name,
        "noise_std": trial.noise_std,
        "n_samples": trial.n_samples,
        "repeat": trial.repeat,
        **record,
        **{f"param_{key}": value for key, value in trial.candidate.params.items()},
    }
