"""Translations of a grid: a product of axes, each circular or open."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mrakit._engine import Batch
from mrakit._geometry import centering
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Residuals
from mrakit._geometry.axes import reported
from mrakit._geometry.base import Geometry
from mrakit._geometry.copies import Copies, candidates_of, copies_of
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.moments import Moments
from mrakit._geometry.quadrature import Adaptive, Quadrature
from mrakit._geometry.space import ShiftSpace
from mrakit._typing import Array
from mrakit._validation import check_signal

#: Candidates to a sample on one continuous axis. Sharper rows get Laplace's rule.
STEPS = 4


@dataclass(frozen=True)
class Lattice(Geometry):
    """The base of the geometries of the built-in aligners."""

    axes: tuple[Any, ...]
    n_channels: int = 1
    #: The name of the aligner, for errors.
    name: str = "The aligner"
    #: A user's own way to find one shift for each row, in the place of the built-in search.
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

    @cached_property
    def bounds(self) -> Array:
        """The largest shift along each axis, which may be infinite."""
        return np.array([axis.bound for axis in self.axes], float)

    @property
    def shifts(self) -> Array:
        return self.places[:, 0] if len(self.axes) == 1 else self.places

    @property
    def space(self) -> ShiftSpace:
        return LatticeSpace(self)

    def copies(self) -> Copies:
        return copies_of(self.axes, self.n_channels)

    def quadrature(self) -> Quadrature:
        rule = Adaptive if self.space.is_continuous else Quadrature
        return rule(self.copies(), self.shifts, self.axes)

    def find_shifts(self, X: Array, template: Array) -> Array:
        return (self._find_shifts if self.search is None else self.search.find_shifts)(X, template)

    def widened(self) -> "Lattice | None":
        if self.search is not None or np.isinf(self.bounds).all():
            return None
        return replace(self, axes=tuple(axis.widened() for axis in self.axes))

    def with_fractions(self) -> "Lattice | None":
        if self.space.is_continuous or self.search is not None or not self.bounds.all():
            return None
        steps = STEPS if len(self.axes) == 1 else 1
        return self._with_axes(
            tuple(replace(a, steps=steps, is_continuous=True) for a in self.axes)
        )

    @abstractmethod
    def own_shifts(self, batch: Batch, template: Array) -> Array:
        """Return the best shifts of a batch by the built-in search: (n_rows, n_axes)."""

    def roughly(self) -> "Lattice":
        """Return the geometry whose best shifts serve only a start."""
        return replace(self, is_rough=True)

    def middle(self, shifts: Array) -> Array:
        """Return the shift at which the signal belongs, given those of the rows."""
        return centering.middle(shifts, self.bounds)

    def checked(self, shifts: Any, n_rows: int) -> Array:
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
        if self.space.is_continuous:
            return shifts
        if (fractional := shifts != np.round(shifts)).any():
            raise ValueError(
                f"{self.name} shifts by whole samples; got {shifts[fractional][0]}. Fractions of a "
                "sample need SubsampleAligner, or subsample=True for windows and images."
            )
        return shifts.astype(np.intp)

    def _with_axes(self, axes: tuple[Any, ...]) -> "Lattice | None":
        """Return the geometry of this kind with continuous axes."""
        return replace(self, axes=axes)

    @abstractmethod
    def _find_shifts(self, X: Array, template: Array) -> Array:
        """Do what :meth:`find_shifts` does, by the built-in search."""


L = TypeVar("L", bound=Lattice, covariant=True)


class LatticeSpace(ShiftSpace[Lattice]):
    """Shifts that are translations and nothing else."""

    @property
    def axes(self) -> tuple[Any, ...]:
        return self.geometry.axes

    def nearest_candidates(self, shifts: Array) -> Array:
        counts = [len(axis.candidates) for axis in self.geometry.axes]
        wholes = np.rint(shifts.reshape(len(shifts), -1) - self.geometry.places[0]).astype(np.intp)
        return np.ravel_multi_index(tuple(wholes.T), counts, mode="wrap")

    def roll_probabilities(self, probabilities: Array | None) -> Array | None:
        if probabilities is None and self.geometry.gauge.is_free:
            return None
        grid, whole = self.geometry.fourier.grid, np.rint(self.geometry.places).astype(np.intp)
        rolls = np.ravel_multi_index(tuple(whole.T), grid.shape, mode="wrap")
        counts = np.bincount(rolls, probabilities, grid.size)
        return counts / counts.sum()


class LatticeGauge(Gauge[L]):
    """A signal may have to move along a bounded axis for the shifts to reach all rows."""

    @property
    def unit_lags(self) -> Array:
        units = np.eye(len(self.geometry.axes), dtype=np.intp)[self.geometry.bounds < np.inf]
        return np.concatenate([units, -units])


class LatticeAverager(Averager[L]):
    """Finds shifts by the lattice's search or the user's, and starts from the rows' middle."""

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        if self.geometry.search is not None:
            return self.geometry.search.averager.best_shifts(batch, template)
        return reported(self.geometry.axes, self.geometry.own_shifts(batch, template))

    def centered_start(self, moments: Moments, signal: Array) -> Array:
        wide = self.geometry.widened()
        if wide is None:
            return signal
        return centering.centered(wide.roughly(), self.geometry.middle, moments, signal)

    def _residuals(self, batch: Batch, template: Array, shifts: Array | None) -> Residuals:
        shifts = self.best_shifts(batch, template) if shifts is None else shifts
        return super()._residuals(batch, template, self.geometry.checked(shifts, batch.n_samples))
