"""Shifts that wrap around, by whole samples: the paper's model, in any number of dimensions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import Batch, Frame, Rows
from mrakit._geometry.axes import Circle, differences, reported
from mrakit._geometry.base import Geometry, PosteriorSums, WhiteKernel, by_batch, in_own_units
from mrakit._geometry.grid import ShiftGrid, grid_of
from mrakit._geometry.lattice import Lattice
from mrakit._kernels import kernels
from mrakit._kernels.assignment import NEAR_TIE, TIE, assign
from mrakit._kernels.numpy.alignment import nearest_best, normalize, unroll
from mrakit._typing import Array


@dataclass(frozen=True)
class Torus(Lattice):
    """A product of circles. Rows are scored at every shift at once, from their spectra."""

    #: The class of the geometry with fractions too, which builds on this one.
    continuous: Any = None

    @property
    def grid(self) -> ShiftGrid:
        """The candidates, as spectra see them."""
        bounds = tuple(axis.max_shift for axis in self.axes)
        return grid_of(self.row_fourier, self.axes[0].steps, bounds)

    @property
    def keeps_spectrum(self) -> bool:
        return True

    @cached_property
    def is_group(self) -> bool:
        return self.search is None and not len(self.moves)

    @property
    def white_kernel(self) -> WhiteKernel | None:
        return by_batch(self._posterior_sums)

    def align(self, X: Array, shifts: Array) -> Array:
        return self._unrolled(X, self._checked(shifts, len(X)))

    def recenter(self, signal: Array, reference: Array, squared_error: float) -> Array:
        return (
            self._aligned_sum(Batch.of(signal[None], Frame()), reference)
            if self.is_group
            else signal
        )

    def lags_onto(self, signals: Array, reference: Array) -> Array:
        return self.fourier.best_roll(signals, reference) * self.is_group

    def delayed(self, values: Array, lag: Array) -> Array:
        grid = values.reshape([len(axis.candidates) for axis in self.axes])
        return np.roll(grid, lag * self.axes[0].steps, tuple(range(grid.ndim))).ravel()

    @property
    def are_delays(self) -> bool:
        return len(self.axes) == self.n_channels == 1

    @property
    def are_whole(self) -> bool:
        return super().are_whole if self.search is None else self.search.are_whole

    def between_rows(self) -> Geometry | None:
        return (self.widened() or self) if self.search is None else self.search.between_rows()

    def _with_axes(self, axes: tuple[Any, ...]) -> Lattice | None:
        return self.continuous and self.continuous(axes, self.n_channels, self.name)

    def _find_shifts(self, X: Array, template: Array) -> Array:
        return reported(self.axes, self._best_shifts(*in_own_units(X, template)))

    def _best_shifts(self, batch: Batch, template: Array) -> Array:
        """Score in float32, and again in float64 those rows whose best shifts nearly tie."""
        grid, template = self.grid, self.fourier.centered(template)
        raw, spectra = batch.raw(), self._spectra(batch, np.float32)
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

    def _posterior_sums(self, batch: Batch, template: Array, variance: float) -> PosteriorSums:
        grid, spectra = self.grid, self._spectra(batch, template.dtype.type)
        log_sum, total = 0.0, np.zeros(spectra.shape[1], complex)
        for rows in batch.blocks(grid.size):
            weights = grid.scores(spectra[rows], template)
            log_sum += normalize(weights).sum()
            total += grid.aligned_spectrum(spectra[rows], weights)
        log_evidence = log_sum - batch.n_samples * np.log(len(grid.places))
        return PosteriorSums(log_evidence, grid.fourier.inverse(total))

    def _unrolled(self, X: Array, shifts: Array) -> Array:
        """Roll rows back along each axis. With those after it, an axis rolls as one flat row."""
        n_rows, length = len(X), self.row_fourier.grid.size
        for side, along in zip(self.shape, shifts.T, strict=True):
            lines = X.reshape(-1, length)
            length //= side
            X = unroll(lines, (along % side * length).repeat(len(lines) // n_rows))
        return X.reshape(n_rows, -1)

    def _spectra(self, batch: Batch, dtype: type) -> Array:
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


class FusedCircle(Torus):
    """One channel on one circle, for which kernels fuse the three steps of a pass."""

    @property
    def white_kernel(self) -> WhiteKernel | None:
        return self._fused_sums

    def _best_shifts(self, batch: Batch, template: Array) -> Array:
        return assign(batch, template, self._log_prior).shifts.astype(np.intp)[:, None]

    def _aligned_sum(self, batch: Batch, template: Array) -> Array:
        return assign(batch, template, self._log_prior).total.copy()

    def _fused_sums(self, rows: Rows, template: Array, variance: float) -> PosteriorSums:
        log_sum, aligned = kernels().posterior_sums(rows, template, self._log_prior)
        return PosteriorSums(log_sum - rows.n_samples * np.log(len(self.places)), aligned)

    @cached_property
    def _log_prior(self) -> Array:
        rolls = differences(self.axes, np.arange(self.shape[0])[:, None])[:, 0]
        return np.where(np.abs(rolls) <= self.bounds[0], 0.0, -np.inf)


def every_roll(length: int) -> Geometry:
    """Return the paper's geometry: every circular shift of one channel by whole samples."""
    return FusedCircle((Circle(length),))
