"""Translations of a grid: a product of axes, each of which says how rows move along it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrakit._engine import Batch, PerRow
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._engine.rows import add
from mrakit._geometry import centering, newton
from mrakit._geometry.averages import Average, Residuals
from mrakit._geometry.axes import differences, reported
from mrakit._geometry.base import Geometry
from mrakit._geometry.copies import Copies, Rolled, candidates_of, copies_of, rolls_of
from mrakit._geometry.moments import Moments
from mrakit._geometry.quadrature import Adaptive, Quadrature
from mrakit._geometry.separable import row_copies
from mrakit._typing import Array
from mrakit._validation import check_signal

#: The widths of the finite differences that find a row's best shift, in spacings of the candidates.
_WIDTHS = (0.25, 0.1, 0.03)
_MOST_PASSES = 12
#: Candidates to a sample on one continuous axis. Rows that need finer ones get points of their own.
STEPS = 4


@dataclass(frozen=True)
class Lattice(Geometry):
    """The base of the geometries of the built-in aligners."""

    axes: tuple[Any, ...]
    n_channels: int = 1
    #: The name of the aligner, for errors.
    name: str = "The aligner"
    #: A user's own way to find one shift for each row, in the place of ours.
    search: Geometry | None = None
    #: Whether best shifts stop at a parabola through the candidates: to a tenth of their spacing.
    is_rough: bool = False

    @cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(axis.length for axis in self.axes)

    @cached_property
    def places(self) -> Array:
        """The candidates, with an axis of axes even if there is one."""
        return candidates_of(self.axes)

    @property
    def shifts(self) -> Array:
        return self.places[:, 0] if len(self.axes) == 1 else self.places

    @property
    def absorbs_fractions(self) -> bool:
        return bool(self.axes[0].is_continuous)

    def copies(self, *, filtered: bool = False) -> Copies:
        return copies_of(self.axes, self.n_channels, filtered and not self.keeps_spectrum)

    def quadrature(self, *, filtered: bool = False) -> Quadrature:
        rule = Adaptive if self.absorbs_fractions else Quadrature
        return rule(self.copies(filtered=filtered), self.shifts, self.axes)

    @property
    def rolls(self) -> Rolled | None:
        is_enough = len(self.axes) == 1 and not self.absorbs_fractions
        return rolls_of(self.axes, self.n_channels) if is_enough else None

    def with_fractions(self) -> "Lattice | None":
        if self.absorbs_fractions or self.search is not None or not self.bounds.all():
            return None
        steps = STEPS if len(self.axes) == 1 else 1
        return self._with_axes(
            tuple(replace(a, steps=steps, is_continuous=True) for a in self.axes)
        )

    def nearest_candidates(self, shifts: Array) -> Array:
        counts = [len(axis.candidates) for axis in self.axes]
        wholes = np.round(shifts).astype(np.intp).reshape(len(shifts), -1) - self.places[0]
        return np.ravel_multi_index(tuple(wholes.T), counts, mode="wrap")

    def _with_axes(self, axes: tuple[Any, ...]) -> "Lattice | None":
        """Return the geometry of this kind with continuous axes."""
        return replace(self, axes=axes)

    def find_shifts(self, X: Array, template: Array) -> Array:
        return (self._find_shifts if self.search is None else self.search.find_shifts)(X, template)

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        if self.search is not None:
            return self.search.best_shifts(batch, template)
        return reported(self.axes, self._best_shifts(batch, template))

    @cached_property
    def bounds(self) -> Array:
        """The largest shift along each axis, which may be infinite."""
        return np.array([axis.bound for axis in self.axes], float)

    @cached_property
    def moves(self) -> Array:
        units = np.eye(len(self.axes), dtype=np.intp)[self.bounds < np.inf]
        return np.concatenate([units, -units])

    def widened(self) -> "Lattice | None":
        if self.search is not None or not len(self.moves):
            return None
        return replace(self, axes=tuple(axis.widened() for axis in self.axes))

    def centered(self, moments: Moments, signal: Array) -> Array:
        wide = self.widened()
        if wide is None:
            return signal
        return centering.centered(replace(wide, is_rough=True), self._middle, moments, signal)

    @property
    def is_at_bound(self) -> Array:
        outermost = np.abs(self.places).max(axis=0)
        is_limited = (self.bounds > 0) & (self.bounds < np.inf)
        return np.asarray(((np.abs(self.places) == outermost) & is_limited).any(axis=1))

    def is_near_bound(self, shifts: Array) -> Array:
        reach = np.where(self.bounds > 0, self.bounds - 0.5 / self.axes[0].steps, np.inf)
        return np.asarray((np.abs(shifts.reshape(len(shifts), -1)) > reach).any(axis=1))

    def distances_from(self, weights: Array) -> Array:
        # The mean on a circle that is twice as long serves an open axis too.
        periods = np.array([axis.length * (1 + (axis.bound < np.inf)) for axis in self.axes])
        angles = np.angle(weights @ np.exp(2j * np.pi * self.places / periods))
        middle = np.round(angles * periods / (2 * np.pi))
        return np.abs(differences(self.axes, self.places - middle)).max(axis=1)

    def roll_probabilities(self, probabilities: Array | None) -> Array | None:
        if probabilities is None and self.is_group:
            return None
        grid, whole = self.fourier.grid, np.rint(self.places).astype(np.intp)
        rolls = np.ravel_multi_index(tuple(whole.T), grid.shape, mode="wrap")
        counts = np.bincount(rolls, probabilities, grid.size)
        return counts / counts.sum()

    @abstractmethod
    def _find_shifts(self, X: Array, template: Array) -> Array:
        """Do what :meth:`find_shifts` does, by our own search."""

    @abstractmethod
    def _best_shifts(self, batch: Batch, template: Array) -> Array:
        """Return the shifts by our own search: (n_rows, n_axes)."""

    def _middle(self, shifts: Array) -> Array:
        """Return the shift at which the signal belongs, given those of the rows."""
        return centering.middle(shifts, self.bounds)

    def _climbed(self, scores: Array, best: Array, score: Callable[[Copies], Array]) -> Array:
        """Return each row's best candidate or, where shifts are continuous, the peak beside it."""
        if not self.absorbs_fractions:
            return self.places[best]
        widths = [width / self.axes[0].steps for width in _WIDTHS]
        starts = newton.parabola(self.axes, scores, best)[0][:, None]
        if self.is_rough:
            return starts[:, 0]
        copies_at = partial(row_copies, self.axes, self.n_channels, anchors=newton.anchors(starts))
        peaks, _ = newton.climb(self.axes, lambda at: score(copies_at(at)), starts, widths)
        return peaks[:, 0]

    def _checked(self, shifts: Any, n_rows: int) -> Array:
        """Return a user's shifts as (n_rows, n_axes), or raise a ValueError."""
        if (n_axes := len(self.axes)) == 1:
            shifts = check_signal(shifts, "shifts", n_rows)[:, None]
        elif np.shape(shifts) == (n_rows, n_axes):
            shifts = check_signal(np.ravel(shifts), "shifts").reshape(n_rows, n_axes)
        else:
            meaning = "down and to the right for each image" if n_axes == 2 else "one for each axis"
            raise ValueError(
                f"shifts must have shape {(n_rows, n_axes)}, {meaning}; "
                f"got shape {np.shape(shifts)}."
            )
        if self.absorbs_fractions:
            return shifts
        if (fractional := shifts != np.round(shifts)).any():
            raise ValueError(
                f"{self.name} shifts by whole samples; got {shifts[fractional][0]}. Fractions of a "
                "sample need SubsampleAligner, or subsample=True for windows and images."
            )
        return shifts.astype(np.intp)


class PartialLattice(Lattice):
    """Shifts that hide a part of the signal, so that each part averages the rows that show it."""

    def average(self, moments: Moments, template: Array) -> Average:
        return self._average(moments, template, None)

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        # The second pass measures the rows' spread about their average. Interpolation mixes the
        # samples near an open end, which takes more passes to solve for.
        average = self._average(moments, moments.rows.mean_row, PerRow(shifts))
        for _ in range(_MOST_PASSES):
            before, average = average.signal, self._average(moments, average.signal, PerRow(shifts))
            of_noise = average.noise_variance * len(before) / moments.rows.n_samples
            if np.sum((average.signal - before) ** 2) <= of_noise / 30 + 1e-20:
                break
        return average

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Average:
        return self._average(moments, signal, PerRow(shifts))

    def average_about(self, moments: Moments, signal: Array) -> Average:
        return self.average(moments, signal)

    def _residuals(self, batch: Batch, template: Array, shifts: Array | None) -> Residuals:
        shifts = self.best_shifts(batch, template) if shifts is None else shifts
        shifts = self._checked(shifts, batch.n_samples)
        blocks = cache_blocks(batch.n_samples, batch.n_features, least=FEW_ROWS)
        return add(self._compare(batch, rows, template, shifts[rows]) for rows in blocks)

    @abstractmethod
    def _average(self, moments: Moments, template: Array, shifts: PerRow | None) -> Average:
        """Make a pass of :meth:`_residuals`, at the given shifts or the best."""

    @abstractmethod
    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        """Return the sums for some rows of a batch."""
