"""The observation model as users meet it: its parameters, attributes and answers for each row."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from mrakit._engine import map_rows, open_rows
from mrakit._likelihood.autoregression import spectrum_of
from mrakit._likelihood.fitted import FittedModel
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.model import Model
from mrakit._likelihood.options import CONSTRAINTS
from mrakit._likelihood.spikes import Spikes
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Array, Observations
from mrakit._validation import Constraint
from mrakit.estimators._iterative import IterativeAlignment


class ObservedAlignment(IterativeAlignment):
    """The base of the estimators with an observation model, which their methods then honour."""

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        **IterativeAlignment._constraints,
        **CONSTRAINTS,
    }

    fit_gain: bool
    fit_baseline: bool
    noise_model: Any
    # These have defaults for models that were pickled, and subclasses written, without them.
    fit_phase: bool = False
    fit_pattern: bool = False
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

    def shift_proba(self, X: Observations) -> Array:
        """Return the posterior probability of each row's shift.

        Returns
        -------
        ndarray of shape (n_samples, n_candidates)
            A column for each of ``aligner_.candidate_shifts(length)``. By default column
            ``r`` is the shift ``r``.
        """
        return map_rows(self._checked(X), self._fitted_model().shift_proba, **self._options)

    def estimate_shift_stds(self, X: Observations) -> Array:
        """Return the standard error of each row's shift, shaped like :meth:`estimate_shifts`.

        It is the root-mean-square distance of the shift's posterior from its mode, with the signal
        taken as known. A whole shift that is beyond doubt has 0, and a row without weight NaN.
        """
        return map_rows(self._checked(X), self._fitted_model().shift_stds, **self._options)

    def estimate_gains(self, X: Observations) -> Array:
        """Return each row's gain: 1 without ``fit_gain``, and NaN if the row carries no weight.

        ``X[i] ≈ gains[i] * np.roll(signal_, shifts[i]) + baselines[i]``. The gains are posterior
        means, so noise draws them towards 1.
        """
        return map_rows(self._checked(X), self._fitted_model().gains, **self._options)

    def estimate_phases(self, X: Observations) -> Array:
        """Return each row's phase in radians: 0 or π for a sign, and 0 without ``fit_phase``.

        ``X[i] ≈ gains[i] * np.exp(1j * phases[i]) * np.roll(signal_, shifts[i]) + baselines[i]``.
        ``transform`` undoes only the shift.
        """
        return map_rows(self._checked(X), self._fitted_model().phases, **self._options)

    def rejected_samples(self, X: Observations) -> Array:
        """Tell which samples of ``X`` are spikes or clipped: any only under the "spikes" model."""
        return map_rows(self._checked(X), self._fitted_model().rejected, **self._options)

    def estimate_baselines(self, X: Observations) -> Array:
        """Return what is added to each row, as in :meth:`estimate_gains`: 0 unless it is fitted.

        Each channel has its own.
        """
        return map_rows(self._checked(X), self._fitted_model().baselines, **self._options)

    def estimate_noise_stds(self, X: Observations) -> Array:
        """Return each row's noise level: its own under ``noise_model="per_row"``.

        Each channel has its own, in the proportions of ``noise_std_``.
        """
        return map_rows(self._checked(X), self._fitted_model().noise_stds, **self._options)

    def score(self, X: Observations, y: Any = None) -> float:
        """Return the mean log-likelihood of a row, with all that is unknown about it summed out.

        It needs no true signal and is comparable between estimators and observation models.
        Higher is better. Missing samples, and rows that carry no weight, are left out.
        """
        checked = self._checked(X)
        if self._observation is None:
            return super().score(X)
        total, n_rows = self._score_sums(checked)
        return total / n_rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = isinstance(self.missing, str) and self.missing == "ignore"
        return tags

    @property
    def _takes_complex(self) -> bool:
        return bool(self.fit_phase)

    def _score_sums(self, X: Observations) -> tuple[float, int]:
        with open_rows(X, **self._options) as rows:
            total, n_rows = rows.reduce(self._fitted_model().score_sums)
        if n_rows == 0:
            raise ValueError("X has no row to score: each is constant or all NaN.")
        return total, n_rows

    def _shift_finder(self) -> Any:
        return super()._shift_finder() if self._observation is None else self._fitted_model().shifts

    def _noise_ratios(self) -> Array:
        """Return each class's noise variance over that of ``noise_std_``."""
        return np.ones(1)

    def _fitted_model(self) -> FittedModel:
        if (kept := self._observation) is None:
            return super()._fitted_model()
        layout, ratios, is_colored = (
            self._layout,
            self._noise_ratios(),
            self.noise_spectrum_ is not None,
        )
        geometry = self.aligner_._geometry(layout.live_shape).for_row_model()
        model = Model(
            free_level=kept.get("level") is not None,
            ignores_constant=bool(kept.get("ignores_constant")),
            allows_gaps=self.missing == "ignore" and not is_colored,
            weights=getattr(self, "weights_", None),
            shift_prior=_unless_none(np.atleast_2d, self.shift_prior_),
            gain_variance=_unless_none(lambda std: std**2 / ratios, self.gain_std_),
            gain_mean=kept.get("gain_mean"),
            noise_ratios=ratios if np.ptp(ratios) else None,
            spare_dof=_unless_none(np.atleast_1d, self.noise_dof_),
            spectrum=self.noise_spectrum_ if kept.get("autoregression") is None else None,
            autoregression=kept.get("autoregression"),
            spikes=_unless_none(lambda each: Spikes(*each), kept.get("spikes")),
            phase_concentration=kept.get("phase_concentration"),
            is_complex=layout.is_complex,
            pattern=kept.get("pattern"),
        )
        noise_std = layout.flatten_level(self.noise_std_)
        return FittedModel(
            geometry,
            layout,
            kept["signals"],
            noise_std,
            model,
            kept.get("level"),
            has_fractions="has_fractions" in kept,
        )


def describe_model(problem: Problem, likelihood: Likelihood, signal: Array) -> dict[str, Any]:
    """Return the observation model's fitted attributes, as plain values in the user's units."""
    model, rest, n_ignored = Model(), None, 0
    if isinstance(problem, RowProblem):
        model, frame, (mean, std) = likelihood.model, problem.rows.frame, problem.clean.level
        n_ignored = problem.rows.n_samples - problem.clean.n_samples
        level = np.array([frame.center + frame.scale * mean, frame.scale * std])
        rest = {
            "signals": frame.restore(np.atleast_2d(signal)),
            "level": level if model.free_level else None,
            "gain_mean": model.gain_mean,
            "ignores_constant": model.ignores_constant,
        }
        parts = {
            "autoregression": model.autoregression,
            "spikes": model.spikes
            and (model.spikes.spread * frame.scale, frame.restore(model.spikes.limits)),
            "phase_concentration": model.phase_concentration,
            "pattern": _unless_none(lambda each: each * frame.scale, model.pattern),
            "has_fractions": likelihood.geometry.space.is_continuous
            > problem.geometry.space.is_continuous
            or None,
        }
        rest |= {name: part for name, part in parts.items() if part is not None}
    fourier, pattern = problem.fourier, (rest or {}).get("pattern")
    spectrum = model.spectrum
    if model.autoregression is not None:
        spectrum = spectrum_of(fourier, model.autoregression)
        spectrum /= np.average(spectrum, weights=fourier.multiplicity)
    classes = 0 if signal.ndim == 1 else slice(None)
    return {
        "gain_std_": _unless_none(
            lambda each: np.sqrt(each * model.class_ratios)[classes], model.gain_variance
        ),
        "noise_dof_": model.dof,
        "noise_spectrum_": spectrum,
        "pattern_": _unless_none(partial(problem.layout.restore, offset=False), pattern),
        "shift_prior_": _unless_none(lambda each: each[classes], model.shift_prior),
        "n_ignored_": n_ignored,
        "_observation": rest,
    }


def _unless_none(convert: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else convert(value)
