"""Shifts that follow a random walk from row to row.

The rows then depend on one another, but a pass treats each alone. So a pass of its own first finds
what the other rows say of each row's shift, and that is the row's prior until they are asked again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import Rows
from mrakit._geometry import Geometry
from mrakit._likelihood.shifts.base import ShiftPrior
from mrakit._likelihood.shifts.chain import Chain, Walk
from mrakit._likelihood.shifts.student import Entry, entries_of
from mrakit._typing import Array

#: The first guess of a step's width, as a share of the candidates' range.
_FIRST_WIDTH = 1 / 40
#: A shift stays within so many standard deviations of its peak on the path.
_REACH, _RULED_OUT = 5.0, 1e6


class Track(NamedTuple):
    """For each row and entry of its shift: (n_rows, n_entries)."""

    #: The mean and variance, given the other rows.
    means: Array
    variances: Array
    #: The mean given all rows, and the distance from it beyond which the path rules a shift out.
    path: Array
    reach: Array


@dataclass(frozen=True)
class Drift(ShiftPrior):
    """``shift_prior="drift"``. A row with no place in the track may have any shift."""

    entries: Sequence[Entry]
    walk: Walk
    track: Track | None = None

    @classmethod
    def first_guess(cls, geometry: Geometry) -> "Drift":
        entries = entries_of(geometry.shifts)
        if prod(len(each.values) for each in entries) > 4 * len(geometry.shifts):
            raise ValueError(
                "shift_prior='drift' needs candidate shifts that form a grid, and this aligner's "
                "do not. Use shift_prior='unimodal'."
            )
        widths = [each.spacing * max(_FIRST_WIDTH * len(each.values), 1) for each in entries]
        return cls(entries, Walk(np.column_stack([np.zeros(len(widths)), np.log(widths)])))

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry) -> "Drift | None":
        if "drift_steps" not in saved:
            return None
        return cls(entries_of(geometry.shifts), Walk(saved["drift_steps"], saved["drift_jumps"]))

    def saved(self) -> dict[str, Any]:
        return {"drift_steps": self.walk.steps, "drift_jumps": float(self.walk.jumps)}

    def on(self, geometry: Geometry) -> "Drift":
        return replace(self, entries=entries_of(geometry.shifts))

    def seed(self, rows: Rows, noise_variance: float) -> Array:
        """Return the mean of just enough rows from the middle to stand out of their noise."""
        most = min(max(2 * round(rows.n_samples**0.5), 3), rows.n_samples, 64)
        few = rows.take(np.arange(most) + (rows.n_samples - most) // 2)
        spreads = few.var(axis=1)
        usual = np.median(spreads)
        count = noise_variance / max(usual - noise_variance, noise_variance / most, 1e-300)
        is_odd = np.abs(spreads - usual) > usual / 2
        order = np.argsort(np.abs(np.arange(most) - most / 2) + most * is_odd, kind="stable")
        return np.asarray(few[order[: max(round(count), 1)]].mean(axis=0))

    @cached_property
    def probabilities(self) -> Array:
        return np.full((1, len(self.entries[0].indices)), 1 / len(self.entries[0].indices))

    @cached_property
    def typical(self) -> Array:
        if self.track is None:
            return self.probabilities[0]
        variances = np.median(self.track.variances, axis=0, keepdims=True)
        zeros = np.zeros_like(variances)
        return np.exp(self._log_priors(Track(zeros, variances, zeros, zeros + np.inf))[0])

    @property
    def n_parameters(self) -> int:
        return 2 * sum(len(each.values) > 1 for each in self.entries) + 1

    def fitted_to(self, probabilities: Array) -> "Drift":
        return self

    def log_priors(self, rows: Array) -> Array | None:
        if self.track is None:
            return None
        return self._log_priors(Track(*(each[rows] for each in self.track)))

    def of_rows(self, rows: Array) -> "Drift":
        """Return the prior of some of the rows, which are then counted from 0."""
        return replace(self, track=self.track and Track(*(each[rows] for each in self.track)))

    def following(self, grid: Sequence[Entry], tables: Array) -> "Drift":
        """Return the prior of rows with these likelihoods on a grid of shifts: (n_rows, *grid)."""
        chain = Chain(grid, self.walk, tables).fitted()
        path, variances = chain.near_path(with_own=True)
        reach = _REACH * np.sqrt(variances) + [each.spacing for each in grid]
        track = Track(*chain.near_path(with_own=False), path, reach)
        return replace(self, walk=chain.walk, track=track)

    def _log_priors(self, track: Track) -> Array:
        total: Array = np.zeros(())
        for entry, *columns in zip(
            self.entries, *(each.T[..., None] for each in track), strict=True
        ):
            mean, variance, path, reach = columns
            logs = -(entry.offsets(entry.values - mean)[0] ** 2) / (2 * variance)
            logs -= logs.max(axis=1, keepdims=True)
            logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
            logs -= _RULED_OUT * (np.abs(entry.wrapped(entry.values - path)) > reach)
            total = total + logs[:, entry.indices]
        return total
