"""The observation model as users meet it: its parameters, attributes and answers for each row."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mrakit._engine import Frame, map_rows, open_rows
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.model import Model
from mrakit._likelihood.noise import ATTRIBUTES, NOISES
from mrakit._likelihood.options import CONSTRAINTS
from mrakit._likelihood.parts import ClassWeights, Gains, NoiseRatios, Phases
from mrakit._likelihood.pattern import Pattern
from mrakit._likelihood.shifts import SHIFT_PRIORS
from mrakit._likelihood.state import State
from mrakit._likelihood.warps import Bending
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Array, Observations
from mrakit._validation import Constraint
from mrakit.estimators._base import chained
from mrakit.estimators._iterative import IterativeAlignment


class ObservedAlignment(IterativeAlignment):
    """The base of the estimators with an observation model, which their methods then honour."""

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **IterativeAlignment._constraints,
        **CONSTRAINTS,
    }
    _takes_filters = True

    fit_gain: bool
    fit_baseline: bool
    noise_model: Any
    # These have defaults for models that were pickled, and subclasses written, without them.
    fit_phase: bool = False
    fit_pattern: bool = False
    noise_profile_: Array | None = None
    count_scale_: float | None = None
    extra_variance_: float | None = None
    shift_prior: str
    missing: str

    gain_std_: Any
    noise_dof_: float | None
    noise_spectrum_: Array | None
    shift_prior_: Array | None
    pattern_: Array | None
    n_ignored_: int
    #: The rest of a general model, or None for the plain one. See ``describe_model``.
    _observation: dict[str, Any] | None

    def shift_proba(self, X: Observations, filters: Any = None) -> Array:
        """Return the posterior probability of each row's shift.

        Returns
        -------
        ndarray of shape (n_samples, n_candidates)
            A column for each of ``aligner_.candidate_shifts(length)``. By default column
            ``r`` is the shift ``r``.
        """
        return self._each_row(X, filters, "shift_proba")

    def estimate_shift_stds(self, X: Observations, filters: Any = None) -> Array:
        """Return the standard error of each row's shift, shaped like :meth:`estimate_shifts`.

        It is the root-mean-square distance of the shift's posterior from its mode. Where the rows
        scatter more than the model states, their own scatter sets the posterior's width. A row
        that holds no signal gets the width of the prior, a whole shift that is beyond doubt 0, and
        a row without weight NaN.
        Under a warp it is the mean of :meth:`estimate_warp_stds`, and so errs on the wide side.
        """
        X, options = self._checked_with(X, filters)
        fitted = self._model_of(X)
        return map_rows(X, chained, fitted.shift_stds, fitted.geometry.space.typical, **options)

    def estimate_warp_stds(self, X: Observations, filters: Any = None) -> Array:
        """Return the standard error of each displacement, shaped like :meth:`estimate_warps`.

        It takes the signal as known. Where the signal is flat, only the neighbouring features and
        the spread of the other rows' warps tell the displacement, and the error is large.
        """
        X, options = self._checked_with(X, filters)
        fitted = self._model_of(X)
        return map_rows(X, chained, fitted.shift_stds, fitted.geometry.space.warps, **options)

    def estimate_gains(self, X: Observations, filters: Any = None) -> Array:
        """Return each row's gain: 1 without ``fit_gain``, and NaN if the row carries no weight.

        ``X[i] ≈ gains[i] * np.roll(signal_, shifts[i]) + baselines[i]``. The gains are posterior
        means, so noise draws them towards 1.
        """
        return self._each_row(X, filters, "gains")

    def estimate_phases(self, X: Observations, filters: Any = None) -> Array:
        """Return each row's phase in radians: 0 or π for a sign, and 0 without ``fit_phase``.

        ``X[i] ≈ gains[i] * np.exp(1j * phases[i]) * np.roll(signal_, shifts[i]) + baselines[i]``.
        ``transform`` undoes only the shift.
        """
        return self._each_row(X, filters, "phases")

    def rejected_samples(self, X: Observations, filters: Any = None) -> Array:
        """Tell which samples of ``X`` are spikes or clipped: any only under the "spikes" model."""
        return self._each_row(X, filters, "rejected")

    def estimate_baselines(self, X: Observations, filters: Any = None) -> Array:
        """Return what is added to each row, as in :meth:`estimate_gains`: 0 unless it is fitted.

        Each channel has its own.
        """
        return self._each_row(X, filters, "baselines")

    def estimate_noise_stds(self, X: Observations, filters: Any = None) -> Array:
        """Return each row's noise level: its own under ``noise_model="per_row"``.

        Each channel has its own, in the proportions of ``noise_std_``.
        """
        return self._each_row(X, filters, "noise_stds")

    def score(self, X: Observations, y: Any = None, filters: Any = None) -> float:
        """Return the mean log-likelihood of a row, with all that is unknown about it summed out.

        It needs no true signal and is comparable between estimators and observation models.
        Higher is better. Missing samples, and rows that carry no weight, are left out.
        """
        check_is_fitted(self)
        if self._observation is None and filters is None:
            return super().score(X)
        total, n_rows = self._score_sums(X, filters)
        return total / n_rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "ignore"
        return tags

    @property
    def _takes_complex(self) -> bool:
        return bool(self.fit_phase)

    def _score_sums(self, X: Observations, filters: Any = None) -> tuple[float, int]:
        X, options = self._checked_with(X, filters)
        with open_rows(X, **options) as rows:
            total, n_rows = rows.reduce(self._model_of(X).score_sums)
        if n_rows == 0:
            raise ValueError("X has no row to score: each is constant or all NaN.")
        return total, n_rows

    def _each_row(self, X: Observations, filters: Any, method: str) -> Any:
        X, options = self._checked_with(X, filters)
        return map_rows(X, getattr(self._model_of(X), method), **options)

    def _model_of(self, X: Observations) -> FittedModel:
        return self._fitted_model().along(X, **self._options)

    def _shift_finder(self, X: Observations) -> Any:
        is_plain = self._observation is None and not self._is_filtered
        return super()._shift_finder(X) if is_plain else self._model_of(X).shifts

    def _noise_ratios(self) -> Array:
        """Return each class's noise variance over that of ``noise_std_``."""
        return np.ones(1)

    def _fitted_model(self) -> FittedModel:
        if (kept := self._observation) is None:
            return super()._fitted_model()
        layout, level = self._layout, kept.get("level")
        geometry = self.aligner_._geometry(layout.live_shape).for_row_model()
        saved = kept | {name: getattr(self, name, None) for name in (*ATTRIBUTES, "shift_prior_")}

        def model_in(frame: Frame) -> Model:
            ratios, noises = self._noise_ratios(), NOISES.values()
            return Model(
                free_level=level is not None,
                ignores_constant=bool(kept.get("ignores_constant")),
                allows_gaps=self.missing == "ignore",
                is_complex=layout.is_complex,
                is_filtered=self._is_filtered,
            ).with_parts(
                *(kind.loaded(saved, geometry, frame) for kind in noises),
                _unless_none(ClassWeights, getattr(self, "weights_", None)),
                *(kind.loaded(saved, geometry) for kind in SHIFT_PRIORS.values()),
                _unless_none(
                    lambda std: Gains(std**2 / ratios, kept.get("gain_mean")), self.gain_std_
                ),
                _unless_none(lambda each: Pattern(each / frame.scale), kept.get("pattern")),
                _unless_none(Phases, kept.get("phase_concentration")),
                Bending.loaded(kept),
                NoiseRatios(ratios) if np.ptp(ratios) else None,
            )

        return FittedModel(
            geometry,
            layout,
            kept["signals"],
            layout.flatten_level(self.noise_std_),
            model_in,
            level,
            turns_about_zero=self._is_filtered or ("phase_concentration" in kept and level is None),
            has_fractions="has_fractions" in kept,
        )


def describe_model(problem: Problem, state: State) -> dict[str, Any]:
    """Return the observation model's fitted attributes, as plain values in the user's units."""
    model, frame, classes = state.model, problem.rows.frame, 0 if state.signal.ndim == 1 else ...
    pattern = _unless_none(lambda each: each * frame.scale, model.pattern)
    reported = model.on(problem.geometry) or model
    fitted = {
        "gain_std_": _unless_none(
            lambda each: np.sqrt(each * model.class_ratios)[classes], model.gain_variance
        ),
        **dict.fromkeys(ATTRIBUTES),
        "pattern_": _unless_none(lambda each: problem.layout.restore(each, offset=False), pattern),
        "shift_prior_": _unless_none(lambda each: each[classes], reported.shift_prior),
        "n_ignored_": problem.rows.n_samples - problem.plain.rows.n_samples,
        "_observation": None,
    }
    if not isinstance(problem, RowProblem):
        return fitted
    mean, std = problem.clean.level
    kept = {
        "signals": frame.restore(state.signals),
        "level": frame.scale * np.array([mean, std]) + [frame.center, 0]
        if model.free_level
        else None,
        "gain_mean": getattr(model.parts.get("gains"), "means", None),
        "ignores_constant": model.ignores_constant,
    }
    optional = {
        "phase_concentration": getattr(model.parts.get("phases"), "values", None),
        "pattern": pattern,
        "has_fractions": state.geometry.space.is_continuous > problem.geometry.space.is_continuous
        or None,
    }
    kept |= {name: each for name, each in optional.items() if each is not None}
    kept |= model.parts["shift_prior"].saved() if "shift_prior" in model.parts else {}
    kept |= model.parts["bending"].saved() if "bending" in model.parts else {}
    for noise in model.noises:
        for name, value in noise.saved(problem.fourier, frame).items():
            (fitted if name in ATTRIBUTES else kept)[name] = value
    for noise in model.noises:
        fitted |= noise.described(state, problem.layout, frame)
    return fitted | {"_observation": kept}


def _unless_none(convert: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else convert(value)
