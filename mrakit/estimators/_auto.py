"""The estimator that chooses its own aligner and row model."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from mrakit._engine import Batch, open_rows
from mrakit._random import as_generator
from mrakit._typing import Array, Observations, Seed
from mrakit._validation import (
    BOOLEAN,
    N_JOBS,
    SEED,
    Constraint,
    check_finite,
    check_observations,
    check_parameters,
    integer,
    integers,
)
from mrakit._warning import Note, held_back, warn
from mrakit.estimators._mismatch import sample_rows
from mrakit.estimators._search.assessment import assess
from mrakit.estimators._search.report import table_of
from mrakit.estimators._search.search import Search
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Trial, is_searchable, sample_size
from mrakit.estimators._verdict import Verdict

#: The methods of the chosen estimator that are not written out below.
_METHODS = (
    *("estimate_shift_stds", "estimate_gains", "estimate_phases", "estimate_baselines"),
    *("estimate_noise_stds", "rejected_samples", "shift_proba"),
    *("estimate_warps", "estimate_warp_stds"),
)


class AutoAlignment(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Choose the aligner, its range and the row model from the rows, and then fit them all.

    On a sample of the rows it learns what is continuous: the spread of their shifts, gains, levels
    and noise levels. It then compares what is discrete: edges, signs, a fixed pattern, drift,
    classes, warps and the kind of noise. A candidate must make held-out rows clearly likelier and,
    where a misfit is left, predict one part of a row better from another. The plain model and "no
    alignment" always take part. The winner is an :class:`EmpiricalBayesAlignment` or an
    :class:`AlignmentMixture`, whose attributes and methods this estimator then has.

    ``verdict_`` says whether the answer can be trusted. Unless it is "reliable", the fit gives it
    as a :class:`~mrakit.exceptions.WeakSignalWarning` or a
    :class:`~mrakit.exceptions.ModelMismatchWarning`.

    Parameters
    ----------
    n_axes : {1, 2, 3}, default=1
        How many of the last axes of ``X`` shift: 2 for images, 3 for volumes. Any axes between the
        first and those count channels.
    max_shift : int, tuple of ints, None or "auto", default="auto"
        The largest shift in either direction, if it is known. None allows every circular shift.
    fit_phase : bool or "auto", default="auto"
        Whether each row has a sign of its own. Complex ``X`` needs True.
    warp : "auto" or False, default="auto"
        Whether rows may be stretched as well as moved.
    missing : {"ignore", "raise"}, default="ignore"
        Whether NaN marks a sample that was not measured, or is an error.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the choice of the sample, if there are more rows than it takes.
    n_jobs : int or None, default=None
        The number of threads for the last fit. It never changes the result. A back end set with
        ``joblib.parallel_config`` takes the threads' place.
    verbose : bool or int, default=False
        Whether to show the progress of the search and of the last fit on standard error.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner, fitted to all rows. It prints as code that repeats the fit.
    verdict_ : Verdict
        Its ``level``, the ``reasons`` for that, and the ``doubtful_rows``. Print it.
    report_ : pandas.DataFrame
        A line for each trial: the ``fault`` that it was to cure, its ``settings``, the mean
        ``held_out_score`` and its ``gain`` over the settings before, whether it was ``kept``
        and is the ``best``, the ``reason``, and if it was kept the ``disagreement`` of a row's
        parts, in samples.
    message_ : str
        The verdict in words.

    Notes
    -----
    Once fitted, it also has the winner's ``signal_``, ``signal_std_``, ``noise_std_`` and other
    attributes, and its methods ``estimate_shift_stds``, ``estimate_gains``, ``estimate_phases``,
    ``estimate_baselines``, ``estimate_noise_stds``, ``estimate_warps``, ``estimate_warp_stds``,
    ``rejected_samples`` and ``shift_proba``.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import AutoAlignment
    >>> rng = np.random.default_rng(0)
    >>> jitter = rng.uniform(-3, 3, (100, 1))
    >>> X = rng.normal(np.tanh((np.arange(60) - 30 - jitter) / 2), 0.02)
    >>> model = AutoAlignment().fit(X)
    >>> model.aligner_
    WindowAligner(max_shift=..., subsample=True)
    >>> bool(np.std(model.estimate_shifts(X) - jitter[:, 0]) < 0.04)
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "n_axes": (integer(1),),
        "max_shift": ("auto", None, integer(0), integers("one for each axis", {2, 3}, 0)),
        "fit_phase": ("auto", BOOLEAN),
        "warp": ("auto", BOOLEAN),
        "missing": ("ignore", "raise"),
        "random_state": SEED,
        "n_jobs": N_JOBS,
        "verbose": (BOOLEAN, integer(0)),
    }

    # Defaults for models that were saved without them.
    warp: bool | str = "auto"
    _verdict: dict[str, Any] | None = None

    def __init__(
        self,
        n_axes: int = 1,
        max_shift: Any = "auto",
        fit_phase: bool | str = "auto",
        *,
        warp: bool | str = "auto",
        missing: str = "ignore",
        random_state: Seed = 0,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.n_axes = n_axes
        self.max_shift = max_shift
        self.fit_phase = fit_phase
        self.warp = warp
        self.missing = missing
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Observations, y: Any = None) -> "AutoAlignment":
        """Search on a sample of the rows, and fit the winner to all of them.

        Parameters
        ----------
        X : array-like of shape (n_samples, ..., n_features)
            As for any estimator. A memory map, or an HDF5, Zarr or Dask array, is read in batches.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        check_parameters(self, self._constraints)
        checked = check_observations(X, self, any_shape=True, allow_complex=self._has_phases)
        settings, generator = self._first_settings(checked), as_generator(self.random_state)
        rows = sample_rows(checked, sample_size(checked.shape), generator, n_jobs=self.n_jobs)
        search = None
        if is_searchable(rows, settings):
            with tqdm(desc="AutoAlignment", unit=" trials", disable=not self.verbose) as bar:
                search = Search(settings, rows, self._fixed, lambda name: _advance(bar, name))
                settings = search.automatic().best.settings
        trial = Trial.run(settings, rows) if search is None else search.best
        best, notes = self._fitted(settings.estimator(), X)
        if settings.n_components == 1 and trial.is_missed_by(best):
            again = self._fitted(settings.estimator().set_params(init=trial.model.signal_), X)
            best, notes = max((best, notes), again, key=lambda each: each[0].score(X))
        others = [step.trial for step in search.steps] if search else []
        verdict, category = assess(best, checked, trial, others, notes)
        self.best_estimator_, self.report_ = best, table_of(search)
        self._verdict, self.message_ = asdict(verdict), repr(verdict)
        if category is not None:
            warn(self.message_, category)
        return self

    @property
    def verdict_(self) -> Verdict:
        """Whether the answer can be trusted."""
        check_is_fitted(self)
        if self._verdict is None:
            reason = "This model was saved before verdicts were given. Fit it again for one."
            return Verdict("doubtful", (reason, self.message_))
        return Verdict(**self._verdict)

    def transform(self, X: Observations) -> Array:
        """Return the rows, each aligned to ``signal_``. A Dask array gives a lazy one."""
        with config_context(transform_output="default"):  # This estimator's own setting decides.
            return self._best().transform(X)

    def estimate_shifts(self, X: Observations, signed: bool = False) -> Array:
        """Return each row's shift, such that ``X[i] ≈ np.roll(signal_, shifts[i], axis=-1)``.

        With ``signed``, shifts that wrap go the shorter way round: -1, and not 499 of 500.
        """
        return self._best().estimate_shifts(X, signed)

    def score(self, X: Observations, y: Any = None) -> float:
        """Return the mean log-likelihood of a row under the chosen model."""
        return self._best().score(X)

    def __getattr__(self, name: str) -> Any:
        is_fitted_value = name.endswith("_") and not name.startswith("_")
        if name in _METHODS or (is_fitted_value and name != "best_estimator_"):
            return getattr(self._best(), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        fitted = vars(vars(self).get("best_estimator_", self))
        return [
            *super().__dir__(),
            *(name for name in fitted if name.endswith("_") and name not in vars(self)),
        ]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "ignore"
        return tags

    def _fitted(self, model: Any, X: Observations) -> tuple[Any, list[Note]]:
        with held_back() as notes:
            model.set_params(check_fit=False, n_jobs=self.n_jobs, verbose=self.verbose).fit(X)
        return model.set_params(check_fit=True), notes

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    @property
    def _has_phases(self) -> bool:
        return not isinstance(self.fit_phase, str) and bool(self.fit_phase)

    @property
    def _fixed(self) -> set[str]:
        fixed = {
            name for name in ("max_shift", "fit_phase") if not isinstance(getattr(self, name), str)
        }
        fixed |= set() if self.warp else {"warp"}
        return fixed | ({"wrap"} if self.max_shift is None else set())

    def _first_settings(self, X: Observations) -> Settings:
        if self.n_axes > min(len(X.shape) - 1, 3):
            raise ValueError(
                f"n_axes={self.n_axes} needs X of shape (n_samples, ...) with that many axes more, "
                f"and at most 3 can shift; got shape {X.shape}."
            )
        with open_rows(X, n_jobs=self.n_jobs) as rows:
            has_gaps = rows.reduce(_has_gaps, self.missing == "ignore")
        settings = Settings(tuple(map(int, X.shape[-self.n_axes :])), fit_phase=self._has_phases)
        bound = None if isinstance(self.max_shift, str) else self.max_shift
        return replace(settings, max_shift=bound, missing="ignore" if has_gaps else "raise")


def _advance(bar: tqdm, name: str) -> None:
    bar.set_postfix_str(name, refresh=False)
    bar.update()


def _has_gaps(batch: Batch, allow_nan: bool) -> bool:
    if np.isfinite(batch.raw()).all():
        return False
    check_finite(batch.raw(), batch.start, allow_nan=allow_nan)
    return True
