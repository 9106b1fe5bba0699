"""The geometry of rigid motions that may follow a mirror."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._engine.rows import Statistics
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Average
from mrakit._geometry.base import Geometry, in_own_units
from mrakit._geometry.centering import sample_of
from mrakit._geometry.comparison import Background, Block
from mrakit._geometry.copies import Copies
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.moments import Moments
from mrakit._geometry.quadrature import Quadrature
from mrakit._geometry.rigid.center import recentered_shifts
from mrakit._geometry.rigid.geometry import Rigid, RigidGauge
from mrakit._geometry.rigid.hands import BothHands, BothHandsQuadrature, flipped
from mrakit._geometry.space import ShiftSpace
from mrakit._geometry.support import Support
from mrakit._typing import Array

#: Mirroring a row from left to right reverses its translation along that axis, and its angle.
_MIRRORED = np.array([1, -1, -1])
#: The rounds of aligning and averaging that make a start.
_ROUNDS = 5


@dataclass(frozen=True)
class Mirrored(Geometry):
    """Shifts are (down, right, degrees, mirrored). With 1 there, the signal is flipped first."""

    rigid: Rigid

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.rigid.shape

    @property
    def n_channels(self) -> int:  # type: ignore[override]
        return self.rigid.n_channels

    @cached_property
    def shifts(self) -> Array:
        own = self.rigid.shifts
        return np.c_[np.vstack([own, own]), np.repeat([0, 1], len(own))]

    @property
    def gauge(self) -> Gauge:
        return _MirroredGauge(self.rigid)

    @property
    def averager(self) -> Averager:
        return _MirroredAverager(self)

    @property
    def support(self) -> Support:
        return self.rigid.support

    @property
    def space(self) -> ShiftSpace:
        return _MirroredSpace(self)

    def copies(self) -> Copies:
        return BothHands(self.rigid.copies(), self.shape[1])

    def quadrature(self) -> Quadrature:
        return BothHandsQuadrature(self.rigid.quadrature(), self.shifts, self.shape[1])

    def background(self, block: Block) -> Background:
        return self.rigid.background(block)

    def widened(self) -> "Mirrored | None":
        return None if (wide := self.rigid.widened()) is None else Mirrored(wide)

    def find_shifts(self, X: Array, template: Array) -> Array:
        return self.averager.best_shifts(*in_own_units(X, template))

    def align(self, X: Array, shifts: Array) -> Array:
        shifts, hands = self.unmirrored(shifts, len(X))
        return self.rigid.align(np.where(hands[:, None], flipped(X, self.shape[1]), X), shifts)

    def unmirrored(self, shifts: Any, n_rows: int) -> tuple[Array, Array]:
        """Return the shifts that rows have once the mirrored are flipped, and which those are."""
        if np.shape(shifts) != (n_rows, 4) or not np.isin(np.asarray(shifts)[:, 3], (0, 1)).all():
            raise ValueError(
                f"shifts must have shape {(n_rows, 4)}: down, right, degrees, and 1 if the image "
                f"is mirrored or else 0; got shape {np.shape(shifts)}."
            )
        own, hands = (
            self.rigid.checked(np.asarray(shifts)[:, :3], n_rows),
            np.asarray(shifts)[:, 3] == 1,
        )
        return np.where(hands[:, None], own * _MIRRORED, own), hands


class _MirroredSpace(ShiftSpace[Mirrored]):
    @property
    def axes(self) -> Any:
        return self.geometry.rigid.space.axes

    @property
    def turning_grid(self) -> tuple[int, int, bool] | None:
        grid = self.geometry.rigid.space.turning_grid
        return grid and (*grid[:2], True)


class _MirroredGauge(RigidGauge):
    def register(
        self, signals: Array, reference: Array, prior: Array | None, others: Array | None = None
    ) -> tuple[Array, Array | None]:
        """Turn the signals only under even shifts: a turn moves the two hands' angles apart."""
        if prior is None:
            return super().register(signals, reference, None, others)
        return signals if others is None else others, prior


class _MirroredAverager(Averager[Mirrored]):
    """Flips the rows that are mirrored, and leaves the rest to the rigid geometry."""

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        rigid, width, rows = self.geometry.rigid, self.geometry.shape[1], batch.values()
        found, fits = [], []
        for own in template, flipped(template, width):
            found.append(shifts := rigid.averager.best_shifts(batch, own))
            channels = rigid.fourier.split(own)
            levels = np.average(channels, axis=1, weights=rigid.basis.weight_image)[:, None]
            fits.append(
                rigid.align(rows, shifts) @ ((channels - levels) * rigid.basis.weight_image).ravel()
            )
        hands = fits[1] > fits[0] + 1e-9 * np.abs(fits[0])
        return np.c_[np.where(hands[:, None], *found[::-1]), hands]

    def average(self, moments: Moments, template: Array) -> Average:
        average: Any = self.average_at(moments, moments.rows.map(self.best_shifts, template))
        bounds = self.geometry.rigid.bounds
        return average.held_to(template, bounds) if any(bounds) else average

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        shifts, hands = self.geometry.unmirrored(shifts, moments.rows.n_samples)
        rows = _Flipped(moments.rows, hands, self.geometry.shape[1])
        return self.geometry.rigid.averager.average_at(Moments(rows, moments.fourier), shifts)

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Array:
        return self.average_at(moments, shifts).signal

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        hands = estimate, flipped(estimate, self.geometry.shape[1])
        pairs = (self.geometry.rigid.averager.matched(each, truth) for each in hands)
        return min(pairs, key=lambda pair: float(np.sum((pair[0] - pair[1]) ** 2)))

    def start_from_row(self, moments: Moments, row: Array) -> tuple[Array, bool]:
        return self.centered_start(moments, row), False

    def centered_start(self, moments: Moments, signal: Array) -> Array:
        few, rigid = sample_of(moments, 2**18), self.geometry.rigid
        wide = self.geometry.widened() or self.geometry
        for _ in range(_ROUNDS):
            found = few.rows.map(wide.averager.best_shifts, signal)
            shifts, hands = self.geometry.unmirrored(found, len(found))
            shifts = recentered_shifts(shifts, rigid.bounds)
            found = np.c_[np.where(hands[:, None], shifts * _MIRRORED, shifts), hands]
            signal = self.average_at(few, found).signal
        return signal


class _Flipped(Rows):
    """Rows of which some are mirrored from left to right."""

    def __init__(self, rows: Rows, hands: Array, width: int) -> None:
        self.n_samples, self.n_features, self.slices = rows.n_samples, rows.n_features, rows.slices
        self.frame, self.mean_row, self.progress = rows.frame, rows.mean_row, rows.progress
        self._rows, self._hands, self._width, self._source = rows, hands, width, None

    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        return self._rows.reduce(_on_flipped, self._hands, self._width, function, *arguments)


def _on_flipped(
    batch: Batch, hands: Array, width: int, function: Callable[..., Any], *arguments: Any
) -> Any:
    raw, own = batch.raw(), hands[batch.start : batch.start + batch.n_samples, None]
    other = Batch.of(np.where(own, flipped(raw, width), raw), batch.frame)
    other.start = batch.start
    return function(other, *arguments)
