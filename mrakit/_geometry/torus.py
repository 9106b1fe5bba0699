"""Shifts that wrap around, by whole samples: the paper's model, in any number of dimensions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._geometry.averager import Averager, UnitaryAverager
from mrakit._geometry.axes import Circle, differences, reported
from mrakit._geometry.base import Geometry, in_own_units
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.grid import ShiftGrid, grid_of
from mrakit._geometry.lattice import L, Lattice, LatticeAverager, LatticeGauge, LatticeSpace
from mrakit._geometry.space import ShiftSpace
from mrakit._kernels.assignment import NEAR_TIE, TIE, assign
from mrakit._kernels.numpy.alignment import nearest_best, unroll
from mrakit._typing import Array


@dataclass(frozen=True)
class Torus(Lattice):
    """A product of circles. Rows are scored at every shift at once, from their spectra."""

    #: The class of the geometry with fractions too, which builds on this one.
    continuous: Any = None

    @property
    def grid(self) -> ShiftGrid:
        """The candidates, laid out for scoring spectra."""
        bounds = tuple(axis.max_shift for axis in self.axes)
        return grid_of(self.row_fourier, self.axes[0].steps, bounds)

    @property
    def gauge(self) -> Gauge:
        return TorusGauge(self)

    @property
    def averager(self) -> Averager:
        return TorusAverager(self)

    @property
    def space(self) -> ShiftSpace:
        return TorusSpace(self)

    def align(self, X: Array, shifts: Array) -> Array:
        return self._unrolled(X, self.checked(shifts, len(X)))

    def own_shifts(self, batch: Batch, template: Array) -> Array:
        """Score in float32, and again in float64 those rows whose best shifts nearly tie."""
        grid, template = self.grid, self.fourier.centered(template)
        raw, spectra = batch.raw(), self.spectra(batch, np.float32)
        best = np.empty(batch.n_samples, np.intp)
        for rows in batch.blocks():
            scores, parts = grid.scores(spectra[rows], template), spectra[rows].view(np.float32)
            # At least the product of the norms, since the half spectrum has half the power or more.
            size = np.sqrt(2 * np.einsum("ij,ij->i", parts, parts) * np.mean(template**2))
            chosen, each = scores.argmax(axis=1), np.arange(len(scores))
            peaks = scores[each, chosen]
            scores[each, chosen] = -np.inf
            if (close := peaks - scores.max(axis=1) <= NEAR_TIE * size).any():
                exact = grid.fourier.forward(batch.frame.standardize(raw[rows][close]))
                scores = grid.scores(exact, template)
                chosen[close] = nearest_best(scores, TIE * size[close], grid.distance)
            best[rows] = chosen
        return grid.places[best]

    def spectra(self, batch: Batch, dtype: type) -> Array:
        """Return the spectra of the rows in standard units, in float32's or float64's precision."""
        fourier = self.row_fourier

        def transform(batch: Batch) -> Array:
            raw, complex_type = batch.raw(), np.result_type(dtype, np.complex64)
            spectra = np.empty((len(raw), len(fourier.is_real)), complex_type)
            for rows in batch.blocks():
                values = batch.frame.standardize(raw[rows])
                spectra[rows] = fourier.forward(values.astype(dtype, copy=False))
            return spectra

        return batch.cached(("spectra", fourier.shape, dtype), transform)

    def _with_axes(self, axes: tuple[Any, ...]) -> Lattice | None:
        return self.continuous and self.continuous(axes, self.n_channels, self.name)

    def _find_shifts(self, X: Array, template: Array) -> Array:
        return reported(self.axes, self.own_shifts(*in_own_units(X, template)))

    def _unrolled(self, X: Array, shifts: Array) -> Array:
        """Roll rows back along each axis. With those after it, an axis rolls as one flat row."""
        n_rows, length = len(X), self.row_fourier.grid.size
        for side, along in zip(self.shape, shifts.T, strict=True):
            lines = X.reshape(-1, length)
            length //= side
            X = unroll(lines, (along % side * length).repeat(len(lines) // n_rows))
        return X.reshape(n_rows, -1)


class TorusSpace(LatticeSpace):
    """Circular shifts, whose differences are circular shifts too."""

    @property
    def is_circular(self) -> bool:
        return True

    @property
    def is_whole(self) -> bool:
        search = self.geometry.search
        return super().is_whole if search is None else search.space.is_whole

    def between_rows(self) -> Any:
        if (search := self.geometry.search) is not None:
            return search.space.between_rows()
        return self.geometry.widened() or self.geometry


class TorusGauge(LatticeGauge[Torus]):
    """Without a bound, every roll of the signal has the same likelihood."""

    @property
    def is_free(self) -> bool:
        return self.geometry.search is None and bool(np.isinf(self.geometry.bounds).all())

    def fix(self, signal: Array, reference: Array, squared_error: float) -> Array:
        if not self.is_free:
            return signal
        shifts = self.geometry.own_shifts(Batch.of(signal[None], Frame()), reference)
        return self.move(signal, -shifts[0])

    def register(
        self, signals: Array, reference: Array, prior: Array | None, others: Array | None = None
    ) -> tuple[Array, Array | None]:
        if not self.is_free:
            return super().register(signals, reference, prior, others)
        axes, lags = self.geometry.axes, self.geometry.fourier.best_roll(signals, reference)
        if prior is not None:
            grids = prior.reshape(-1, *(len(axis.candidates) for axis in axes))
            pairs = zip(grids, lags * axes[0].steps, strict=True)
            prior = np.array([np.roll(a, lag, tuple(range(a.ndim))).ravel() for a, lag in pairs])
        return np.array([*map(self.move, signals if others is None else others, -lags)]), prior


class TorusAverager(LatticeAverager[L], UnitaryAverager[L]):
    """Rolls by whole samples keep the whole signal."""


class FusedCircle(Torus):
    """One channel on one circle, for which kernels fuse the three steps of a pass."""

    @property
    def averager(self) -> Averager:
        return _FusedAverager(self)

    @cached_property
    def log_prior(self) -> Array:
        """0 at each roll within the bound, and -inf beyond."""
        rolls = differences(self.axes, np.arange(self.shape[0])[:, None])[:, 0]
        return np.where(np.abs(rolls) <= self.bounds[0], 0.0, -np.inf)

    def own_shifts(self, batch: Batch, template: Array) -> Array:
        return assign(batch, template, self.log_prior).shifts.astype(np.intp)[:, None]


class _FusedAverager(TorusAverager[FusedCircle]):
    def aligned_sum(self, batch: Batch, template: Array) -> Array:
        return assign(batch, template, self.geometry.log_prior).total.copy()


def every_roll(length: int) -> Geometry:
    """Return the paper's geometry: every circular shift of one channel by whole samples."""
    return FusedCircle((Circle(length),))
