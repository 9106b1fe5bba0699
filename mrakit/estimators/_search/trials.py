"""Fit settings to a sample of the rows."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.ndimage import shift

from mrakit._likelihood.fitted import FittedModel
from mrakit._mismatch.residuals import Residuals
from mrakit._mismatch.symptoms import Symptom
from mrakit._typing import Array
from mrakit._warning import quiet
from mrakit.aligners._reporting import signed
from mrakit.estimators._em import ExpectationMaximization
from mrakit.estimators._mismatch import examine
from mrakit.estimators._mixture import AlignmentMixture
from mrakit.estimators._search.held_out import HeldOut, batch_of
from mrakit.estimators._search.settings import Settings

#: A trial only has to rank settings, so each of its stages stops after about so many numbers.
_TOL, _WORK = 1e-3, 2**14
#: The numbers in a sample, and the fewest and the most rows.
_SIZE, _LEAST_ROWS, _MOST_ROWS = 2**16, 24, 200


def sample_size(shape: tuple[int, ...]) -> int:
    """Return how many rows a search takes from an array of this shape."""
    return int(np.clip(_SIZE // prod(shape[1:]), _LEAST_ROWS, _MOST_ROWS))


def varying(rows: Array) -> Array:
    """Tell which rows are neither constant nor all NaN."""
    flat = rows.reshape(len(rows), -1)
    return np.any([np.fmin.reduce(a, 1) < np.fmax.reduce(a, 1) for a in (flat.real, flat.imag)], 0)


def is_searchable(rows: Array, settings: Settings) -> bool:
    """Tell whether there are two rows that vary, and enough samples to tell models apart."""
    return bool(varying(rows).sum() >= 2 and max(settings.grid) >= 8)


@dataclass(frozen=True, eq=False)
class Trial:
    """Settings with their fit. What is derived from it is computed when first needed."""

    settings: Settings
    #: In the user's units and shape.
    rows: Array
    model: Any

    @classmethod
    def run(cls, settings: Settings, rows: Array, earlier: FittedModel | None = None) -> "Trial":
        """Fit, from an earlier model if one is given. Impossible settings raise a ValueError."""
        # Every trial takes gaps, so that a part of a row can be hidden from it.
        parameters: dict[str, Any] = settings.parameters | {"missing": "ignore"}
        passes = int(np.clip(_WORK // rows.size, 5, 30))
        parameters.update(tol=_TOL, max_iter=passes - 2)
        model: Any = ExpectationMaximization(**parameters)
        if settings.n_components > 1:
            model = AlignmentMixture(settings.n_components, random_state=0, **parameters)
        with quiet():
            model._fit_roughly(rows, passes, earlier)
        return cls(settings, rows, model)

    def with_settings(self, settings: Settings) -> "Trial":
        """Return it under settings that would give the same fit."""
        other = copy(self)
        object.__setattr__(other, "settings", settings)
        return other

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, as it answers for single rows."""
        return self.model._fitted_model().along(self.rows)

    @cached_property
    def held_out(self) -> HeldOut:
        """Its score and its loss on each row."""
        return HeldOut(self.fitted, self.rows)

    def gains_over(self, other: "Trial") -> Array:
        """Return how much likelier each held-out row is than under another trial."""
        return np.nan_to_num(self.held_out.scores - other.held_out.scores)

    def is_missed_by(self, model: Any) -> bool:
        """Tell whether a fit from nothing gives a quarter of the rows clearly other shifts."""
        fitted = model._fitted_model().along(self.rows)
        shifts = fitted.geometry.space.typical(fitted.shifts(batch_of(self.rows)))
        moves = shifts.reshape(self.shifts.shape) - self.shifts
        periods = np.array(self.settings.grid)
        moves = (moves - moves[0] + periods / 2) % periods - periods / 2
        stds = self.model.estimate_shift_stds(self.rows).reshape(moves.shape)
        is_far = np.abs(moves - np.median(moves, axis=0)) > np.maximum(1, 4 * stds)
        return bool(is_far.any(axis=1).mean() >= 0.25)

    @cached_property
    def shifts(self) -> Array:
        """The rows' shifts about their middle, the shorter way round: (n_rows, n_axes)."""
        shifts, aligner = self.fitted.shifts(batch_of(self.rows)), self.model.aligner_
        shifts = self.fitted.geometry.space.typical(shifts)
        shifts = signed(aligner, self.rows.shape[1:], shifts).reshape(len(shifts), -1)
        if self.settings.max_shift is not None or self.settings.given is not None:
            return shifts
        periods = np.array(self.settings.grid)
        turns = np.exp(2j * np.pi * shifts / periods)
        middle = np.round(np.angle(turns.sum(axis=0)) * periods / (2 * np.pi))
        return (shifts - middle + periods / 2) % periods - periods / 2

    @property
    def phasors(self) -> Array:
        """The mean of ``exp(2πi shift)`` along each axis, which is 1 if all shifts are whole."""
        return np.exp(2j * np.pi * self.shifts).mean(axis=0)

    def on_grid(self) -> FittedModel:
        """Return the model with its signal moved by the fraction that the shifts have in common."""
        state, fractions = self.fitted.state, np.angle(self.phasors) / (2 * np.pi)
        grids = state.signal.reshape(-1, *state.fourier.shape)
        moved = [shift(each, fractions, mode="nearest") for each in grids]
        return self.fitted.at(state._replace(signal=np.reshape(moved, state.signal.shape)))

    def share_moved_from(self, other: "Trial") -> float:
        """Return the share of rows whose shifts differ by over half a sample, but for an offset."""
        moves = self.shifts - other.shifts
        return float(np.mean(np.abs(moves - np.median(moves, axis=0)).max(axis=1) > 0.5))

    @property
    def symptoms(self) -> dict[str, Symptom]:
        """What the residuals show, by name."""
        return self._examined[0]

    @property
    def residuals(self) -> Residuals | None:
        """What the model leaves of the rows."""
        return self._examined[1]

    @cached_property
    def _examined(self) -> tuple[dict[str, Symptom], Residuals | None]:
        findings, found = examine(self.model, self.rows, len(self.rows), is_shrunk=True)
        return {each.name: each for each in findings.symptoms}, found
