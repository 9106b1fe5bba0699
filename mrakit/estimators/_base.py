"""What every estimator shares: checks, standard units, fitted attributes and ``transform``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from math import prod
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mrakit._engine import Batch, map_rows
from mrakit._engine.layout import Layout
from mrakit._filters import Filters, check_filters
from mrakit._geometry import Geometry
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.projection import Projection
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.projections import FittedVolume
from mrakit._opening import checks, open_problem
from mrakit._solvers.problem import Problem
from mrakit._typing import Array, Observations
from mrakit._validation import (
    BOOLEAN,
    N_JOBS,
    NOISE_STD,
    Constraint,
    check_finite,
    check_observations,
    check_parameters,
    integer,
)
from mrakit.aligners import Aligner, _reporting
from mrakit.aligners._circular import resolve_aligner
from mrakit.manifold import PhaseManifold

Self = TypeVar("Self", bound="BaseAlignment")


class BaseAlignment(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, ABC):
    """The base of the estimators. A method supplies ``_fit``, in the problem's standard units."""

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "noise_std": NOISE_STD,
        "n_jobs": N_JOBS,
        "batch_size": ("auto", integer(1)),
        "verbose": (BOOLEAN, integer(0)),
    }

    #: Whether rows may have channels, or be images that are not flattened.
    _takes_channels: ClassVar[bool] = True
    #: Whether each row may have a known filter.
    _takes_filters: ClassVar[bool] = False

    noise_std: Any
    aligner: Aligner | None
    n_jobs: int | None
    batch_size: int | str
    verbose: bool | int

    signal_: Array
    noise_std_: Any
    manifold_: PhaseManifold
    aligner_: Aligner
    #: The rest of the layout, for rows with channels.
    _channels: dict[str, Any] | None = None
    #: Whether the rows that were fitted had filters.
    _is_filtered: bool = False

    def fit(self: Self, X: Observations, y: Any = None, filters: Any = None) -> Self:
        """Estimate the signal.

        Parameters
        ----------
        X : array-like of shape (n_samples, ..., n_features)
            An observation in each row. The last axes are the aligner's, and any between count
            channels that share a row's shift, as in (n_samples, n_channels, n_times). A memory
            map, or an HDF5, Zarr or Dask array, is read in batches.
        y : None
            Ignored, except by :class:`OracleAverage`.
        filters : CTF, array-like of shape (n_samples, ...) or None, default=None
            Each row's known transfer function, on the grid of ``np.fft.fftn``, which the signal
            comes out corrected for. Only the estimators with a likelihood take it, and their other
            methods then need it too.

        Returns
        -------
        self
        """
        check_parameters(self, self._constraints)
        checked = self._check_rows(X, allow_complex=self._takes_complex)
        filters = self._check_filters(filters, checked, resolve_aligner(self.aligner))
        with self._open(checked, filters) as problem:
            fitted = self._fit(problem, y)
        self._set_fitted(X, fitted | ({} if filters is None else {"_is_filtered": True}))
        self._review(checked)
        return self

    def fit_transform(
        self, X: Observations, y: Any = None, filters: Any = None, **options: Any
    ) -> Array:
        """Estimate the signal, and return the rows aligned to it."""
        given = {} if filters is None else {"filters": filters}  # A subclass may not take them.
        return self.fit(X, y, **given, **options).transform(X, **given)

    def transform(self, X: Observations, filters: Any = None) -> Array:
        """Return the rows, each aligned to ``signal_``. A Dask array gives a lazy one."""
        X, options = self._checked_with(X, filters)
        shape = X.shape[1:]
        dtype = (
            X.dtype.type
            if X.dtype in (np.float32, np.complex64)
            else (complex if X.dtype.kind == "c" else float)
        )
        arguments = (self._shift_finder(X), self.aligner_._geometry(shape), dtype, shape)
        return map_rows(X, _align, *arguments, **options)

    def estimate_shifts(self, X: Observations, signed: bool = False, filters: Any = None) -> Array:
        """Return each row's shift, such that ``X[i] ≈ np.roll(signal_, shifts[i], axis=-1)``.

        Shifts that wrap run from 0 up. With ``signed`` they go the shorter way round: -1, and not
        499 of 500. Under a warp, the shift is the mean displacement.
        """
        X, options = self._checked_with(X, filters)
        space = self.aligner_._geometry(self._row_shape).space
        shifts = map_rows(X, chained, self._shift_finder(X), space.typical, **options)
        return _reporting.signed(self.aligner_, self._row_shape, shifts) if signed else shifts

    def estimate_warps(self, X: Observations, filters: Any = None) -> Array:
        """Return how far each sample of the signal is displaced in each row, with its sign.

        ``X[i, t + warps[i, t]] ≈ signal_[t]``. A row's displacements are all equal, unless the
        aligner is a :class:`WarpAligner`.

        Returns
        -------
        ndarray of shape (n_samples, length) or (n_samples, height, width, 2)
            For images, down and to the right. Channels share a warp.
        """
        (X, options), shape = self._checked_with(X, filters), self._row_shape
        signed = partial(_reporting.signed, self.aligner_, shape)
        steps = self._shift_finder(X), signed, self.aligner_._geometry(shape).space.warps
        return map_rows(X, chained, *steps, **options)

    def score(self, X: Observations, y: Any = None, filters: Any = None) -> float:
        """Return the mean log-likelihood of a row, with its shift summed out.

        It needs no true signal and is comparable between estimators. Higher is better.
        """
        (X, options), layout = self._checked_with(X, filters), self._layout
        noise_std = layout.flatten_level(self.noise_std_)
        with open_problem(X, noise_std, self.aligner_, layout=layout, **options) as problem:
            signal = problem.rows.frame.standardize(layout.flatten(self.signal_[None])[0])
            found = problem.likelihood.expect(problem.state_at(signal), exact=True)
        return float(found.log_likelihood - problem.dimension * log_unit(problem))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.three_d_array = self._takes_channels
        return tags

    @abstractmethod
    def _fit(self, problem: Problem, y: Any) -> dict[str, Any]:
        """Return the fitted attributes by name: those of ``describe``, and the method's own."""

    def _review(self, X: Observations) -> None:
        """Look at the finished fit and its rows, if the method does."""

    def _shift_finder(self, X: Observations) -> Callable[[Batch], Array]:
        """Return the pure function from a batch of ``X`` to its shifts."""
        layout = self._layout
        signal = layout.flatten(self.signal_[None])[0]
        return partial(_find_shifts, self._geometry, layout, signal)

    def _fitted_model(self) -> FittedModel:
        """Put the model together again from the fitted attributes."""
        layout, geometry = self._layout, self._geometry
        signals, noise_std = (
            layout.flatten(self.signal_[None]),
            layout.flatten_level(self.noise_std_),
        )
        kind = FittedVolume if isinstance(geometry, Projection) else FittedModel
        return kind(geometry, layout, signals, noise_std)

    def _check_rows(self, X: Observations, *, allow_complex: bool = False) -> Observations:
        return check_observations(
            X, self, any_shape=self._takes_channels, allow_complex=allow_complex
        )

    def _check_filters(self, filters: Any, X: Observations, aligner: Aligner) -> Filters | None:
        if filters is not None and not self._takes_filters:
            raise ValueError(
                f"{type(self).__name__} takes no filters. Use EmpiricalBayesAlignment, "
                "ExpectationMaximization or AlignmentMixture."
            )
        return (
            filters
            if filters is None
            else check_filters(filters, X.shape[0], aligner._split(X.shape[1:])[0])
        )

    def _checked_with(self, X: Observations, filters: Any) -> tuple[Observations, dict[str, Any]]:
        """Check rows and their filters. Return the rows, and the options of a pass over them."""
        X = self._checked(X)
        if filters is None and self._is_filtered:
            raise ValueError(
                f"{type(self).__name__} was fitted to rows with filters, so pass those of these "
                "rows too, as filters=. For rows that have none, pass ones."
            )
        if filters is not None and self._takes_filters and not self._is_filtered:
            raise ValueError(
                f"{type(self).__name__} was fitted without filters. Pass them to fit too."
            )
        return X, self._options | {"filters": self._check_filters(filters, X, self.aligner_)}

    def _checked(self, X: Observations) -> Observations:
        """Check rows against those that were fitted."""
        check_is_fitted(self)
        checked = self._check_rows(X, allow_complex=self._layout.is_complex)
        if self.signal_.ndim == 1 and len(checked.shape) == 2:
            validate_data(self, X, reset=False, skip_check_array=True)
        elif self._row_shape != self.signal_.shape:
            self.aligner_._split(checked.shape[1:])
        elif checked.shape[1:] != self.signal_.shape:
            raise ValueError(
                f"X has rows of shape {checked.shape[1:]}, but {type(self).__name__} was fitted to "
                f"rows of shape {self.signal_.shape}."
            )
        return checked

    def _open(
        self, X: Observations, filters: Filters | None = None
    ) -> AbstractContextManager[Problem]:
        return open_problem(X, self.noise_std, self.aligner, **self._options)

    def _set_fitted(self, X: Observations, fitted: dict[str, Any], *, reset: bool = True) -> None:
        """Set the attributes all at once, so that a failed fit leaves the earlier one whole."""
        validate_data(self, X, reset=reset, skip_check_array=True)
        if not isinstance(self.noise_std, str):  # As it was given, to the last bit.
            given = np.where(np.equal(fitted["noise_std_"], 0), 0.0, self.noise_std)
            fitted["noise_std_"] = given if given.ndim else float(given)
        for name in ("_channels", "_is_filtered"):
            self.__dict__.pop(name, None)
        for name, value in fitted.items():
            setattr(self, name, value)
        self.n_features_in_ = prod(self._row_shape)

    @property
    def _takes_complex(self) -> bool:
        return False

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return self.aligner_._row_shape(self.signal_.shape)

    @property
    def _geometry(self) -> Geometry:
        return self.aligner_._geometry(self.aligner_._row_shape(self._layout.live_shape))

    @property
    def _layout(self) -> Layout:
        return Layout(self.signal_.shape, **self._channels or {})

    @property
    def _options(self) -> dict[str, Any]:
        label = type(self).__name__ if self.verbose else None
        return {"n_jobs": self.n_jobs, "batch_size": self.batch_size, "label": label}


def describe(
    problem: Problem,
    signal: Array,
    torus: PhaseTorus | None = None,
    noise_variance: float | None = None,
) -> dict[str, Any]:
    """Return the fitted attributes that every estimator has, in the user's units.

    The torus and the noise are the problem's, unless a method knows better.
    """
    frame, layout = problem.rows.frame, problem.layout
    variance = problem.noise_variance if noise_variance is None else noise_variance
    checks.warn_if_noise_exceeds_spread(problem)
    checks.warn_if_baselines_swamp_the_rows(problem)
    checks.warn_if_few_rows_dominate(problem)
    channels = {
        name: getattr(layout, name) for name in ("channel_shape", "offsets", "scales", "is_complex")
    }
    return {
        "signal_": layout.restore(frame.restore(signal)),
        "noise_std_": layout.restore_level(float(variance**0.5 * frame.scale)),
        "manifold_": PhaseManifold._of(torus or problem.torus_at(signal), frame, layout),
        "aligner_": problem.aligner,
    } | ({"_channels": channels} if layout.scales is not None else {})


def orient(problem: Problem, signal: Array, reference: Array | None = None) -> Array:
    """Roll a signal, if the rows leave its position open, onto a reference.

    By default that is the plain mean, so that rows which were aligned already stay in place.
    """
    reference = problem.start.reference if reference is None else reference
    return problem.geometry.gauge.fix(signal, reference, problem.sampling_error)


def log_unit(problem: Problem) -> float:
    """Return what a sample takes from a log density on its way to the user's units, on average."""
    return float(np.log(problem.rows.frame.scale) + problem.layout.log_scales.mean())


def chained(value: Any, *functions: Callable[[Any], Array]) -> Array:
    """Apply some functions in turn."""
    for function in functions:
        value = function(value)
    return value


def _find_shifts(geometry: Geometry, layout: Layout, signal: Array, batch: Batch) -> Array:
    check_finite(batch.raw(), batch.start)
    return geometry.find_shifts(layout.flatten(batch.raw()), signal)


def _align(
    batch: Batch,
    find_shifts: Callable[[Batch], Array],
    geometry: Geometry,
    dtype: type,
    shape: tuple[int, ...],
) -> Array:
    rows: Array = batch.raw().astype(dtype, copy=False)
    shifts = find_shifts(batch)
    aligned = geometry.align(rows.real, shifts)
    if np.iscomplexobj(rows):
        aligned = aligned + 1j * geometry.align(rows.imag, shifts)
    return aligned.reshape(batch.n_samples, *shape)
