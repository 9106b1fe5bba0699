"""Shifts that gather about one value, with heavy tails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mrakit._engine import Rows
from mrakit._geometry import Geometry
from mrakit._likelihood.parts import Terms
from mrakit._likelihood.shifts.base import ShiftPrior
from mrakit._likelihood.shifts.student import Entry, entries_of
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

#: The first width, as a share of the candidates' range. Rows widen a narrow prior readily, but
#: under a wide one they align to noise, which then keeps it wide.
_FIRST_WIDTH = 1 / 20
#: The standard deviation of the log width about that guess, which only keeps it finite.
_LOG_WIDTH_STD = 2.0
_SCORING_STEPS = 4


@dataclass(frozen=True)
class Unimodal(ShiftPrior):
    """``shift_prior="unimodal"``: Student's t in each entry of a shift, cut off at its bounds."""

    entries: Sequence[Entry]
    #: The centre, in units of the first width, and the log width: (n_classes, n_entries, 2).
    values: Array
    is_compiled = True

    @classmethod
    def first_guess(cls, geometry: Geometry) -> "Unimodal":
        entries = entries_of(geometry.shifts)
        return cls(entries, np.array([[[0, np.log(_first_width(each))] for each in entries]]))

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry) -> "Unimodal | None":
        if (peak := saved.get("shift_peak")) is None:
            return None
        return cls.first_guess(geometry)._with_peak(peak)

    def seed(self, rows: Rows, noise_variance: float) -> Array:
        """Return the plain mean: the signal, blurred by the prior and in the middle of the rows."""
        return rows.mean_row

    def saved(self) -> dict[str, Any]:
        return {"shift_peak": self._peak}

    def on(self, geometry: Geometry) -> "Unimodal":
        return self.first_guess(geometry)._with_peak(self._peak)

    @cached_property
    def probabilities(self) -> Array:
        pairs = zip(self.entries, self._densities, strict=True)
        weights = np.exp(sum(density[:, entry.indices] for entry, (density, _) in pairs))
        weights = np.maximum(weights, 1e-100)
        return weights / weights.sum(axis=1, keepdims=True)

    @property
    def coordinates(self) -> Array:
        return self.values.ravel()

    @property
    def n_parameters(self) -> int:
        return 2 * len(self.values) * sum(len(each.values) > 1 for each in self.entries)

    def at(self, coordinates: Array) -> "Unimodal":
        return replace(self, values=coordinates.reshape(self.values.shape).clip(-100, 100))

    def terms(self, state: "State", sums: "Sums") -> Terms:
        return self._terms(sums.counts)

    def updated(self, state: "State", sums: "Sums") -> "Unimodal":
        return self._fitted(sums.counts)

    def fitted_to(self, probabilities: Array) -> "Unimodal":
        # So many rows outweigh the prior on the width.
        return self._fitted(1e3 * probabilities)

    def with_classes(self, classes: Array) -> "Unimodal":
        return replace(self, values=self.values[classes])

    def resumed(self, earlier: ShiftPrior) -> "Unimodal":
        if not isinstance(earlier, Unimodal) or len(earlier.entries) != len(self.entries):
            return self
        return self._with_peak(earlier._peak)

    @cached_property
    def _units(self) -> Array:
        return np.array([[_first_width(each), 1] for each in self.entries])

    @property
    def _peak(self) -> Array:
        """The values, with the centre in the shifts' own units."""
        return self.values * self._units

    def _with_peak(self, peak: Array) -> "Unimodal":
        return replace(self, values=peak / self._units)

    @cached_property
    def _densities(self) -> list[tuple[Array, Array]]:
        return [
            entry.log_density(entry.values - peak[:, :1], peak[:, 1:])
            for entry, peak in zip(self.entries, self._peak.swapaxes(0, 1), strict=True)
        ]

    def _terms(self, counts: Array) -> Terms:
        """Return the centred scores' sum as the slope, and their variance as the curvature."""
        slope, curvature = np.zeros((2, *self.values.shape))
        for at, (entry, (_, scores)) in enumerate(zip(self.entries, self._densities, strict=True)):
            found, shares = entry.marginal(counts), entry.marginal(self.probabilities)
            scores = scores - np.sum(shares * scores, axis=2, keepdims=True)
            slope[:, at] = np.sum(found * scores, axis=2).T
            curvature[:, at] = (np.sum(shares * scores**2, axis=2) * found.sum(axis=1)).T
        excess = (self.values[..., 1] - np.log(self._units[:, 0])) / _LOG_WIDTH_STD
        slope, curvature = slope * self._units, curvature * self._units**2
        slope[..., 1] -= excess / _LOG_WIDTH_STD
        curvature += [_FIRST_WIDTH**2, _LOG_WIDTH_STD**-2]
        return Terms(-float(np.sum(excess**2)) / 2, slope.ravel(), curvature.ravel())

    def _fitted(self, counts: Array) -> "Unimodal":
        """Return the likeliest by Fisher scoring, from the median of the counts."""
        peak = self._peak
        for at, entry in enumerate(self.entries):
            peak[:, at, 0] = [_median(entry, each) for each in entry.marginal(counts)]
        prior = max(
            self, self._with_peak(peak), key=lambda x: np.vdot(counts, np.log(x.probabilities))
        )
        for _ in range(_SCORING_STEPS):
            _, slope, curvature = prior._terms(counts)
            longest = np.ones_like(peak)
            longest[..., 0] = np.minimum(np.exp(prior.values[..., 1]) / self._units[:, 0], 1)
            steps = np.clip(slope / curvature, -longest.ravel(), longest.ravel())
            prior = prior.at(prior.coordinates + steps)
            if steps**2 @ curvature < 0.1:
                break
        return prior


def _first_width(entry: Entry) -> float:
    return max(_FIRST_WIDTH * entry.spacing * len(entry.values), entry.spacing)


def _median(entry: Entry, counts: Array) -> float:
    """Return the median value, or on a circle the direction of the mean."""
    if np.isinf(entry.period):
        return float(entry.values[np.argmax(counts.cumsum() >= counts.sum() / 2)])
    angle = np.angle(counts @ np.exp(2j * np.pi * entry.values / entry.period))
    return float(angle * entry.period / (2 * np.pi))
