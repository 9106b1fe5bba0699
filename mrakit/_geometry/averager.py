"""Hard assignment: align each row at its best shift, and average. All is in standard units."""

import numpy as np

from mrakit._engine import Batch, PerRow
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._engine.rows import add
from mrakit._geometry.averages import Average, AverageByRegion, Residuals, WholeAverage
from mrakit._geometry.copies import Copies
from mrakit._geometry.moments import Moments
from mrakit._geometry.part import G, Part
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.space import ShiftSpace
from mrakit._typing import Array

_MOST_PASSES = 12


class Averager(Part[G]):
    """Least squares at one shift for each row: ``x + Σ Aᵢᵀ(yᵢ - Aᵢx) / diag(Σ AᵢᵀAᵢ)``.

    ``x`` is the template, ``yᵢ`` a row and ``Aᵢ`` the map to its copy. By default that is the
    geometry's copy at the nearest candidate, so the signal need not be shaped like a row.
    """

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        """Return the shift of each row of a batch."""
        return self.geometry.find_shifts(
            batch.raw().astype(np.float64), batch.frame.restore(template)
        )

    def average(self, moments: Moments, template: Array) -> Average:
        """Align each row to a template, and average. One pass."""
        return self._average(moments, template, None)

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        # The second pass measures the rows' spread about their average. Interpolation mixes the
        # samples near an open end, which takes more passes to solve for.
        """Undo given shifts, and average."""
        start = moments.rows.mean_row
        start = (
            start
            if len(start) == self.geometry.fourier.size
            else np.zeros(self.geometry.fourier.size)
        )
        average = self._average(moments, start, PerRow(shifts))
        for _ in range(_MOST_PASSES):
            before, average = average.signal, self._average(moments, average.signal, PerRow(shifts))
            of_noise = average.noise_variance * len(before) / moments.rows.n_samples
            if np.sum((average.signal - before) ** 2) <= of_noise / 30 + 1e-20:
                break
        return average

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Array:
        """Undo given shifts and average in one pass, from a signal that is near the result."""
        return self._average(moments, signal, PerRow(shifts)).signal

    def average_about(self, moments: Moments, signal: Array) -> Average:
        """Return the rows' statistics if a signal is their average. A pass, where shifts matter."""
        return self.average(moments, signal)

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> PhaseTorus:
        """Return the signals with the power spectrum that rows aligned to a signal show."""
        return self.average_about(moments, signal).torus(noise_variance)

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        """Return an estimate moved onto the truth, and the part of the truth that it meets."""
        return self.geometry.align(
            estimate[None], self.geometry.find_shifts(estimate[None], truth)
        )[0], truth

    def centered_start(self, moments: Moments, signal: Array) -> Array:
        """Return a start from which the shifts reach the rows, given any rough signal."""
        return signal

    def start_from_row(self, moments: Moments, row: Array) -> tuple[Array, bool] | None:
        """Return a start from one row, if the rows' Fourier amplitudes cannot give one.

        With it comes whether the noise is too low to misalign rows.
        """
        return None

    def noise_ceiling(self, moments: Moments, signal: Array) -> float:
        """Return the most noise variance that the rows' best shifts leave room for."""
        return np.inf

    def _average(self, moments: Moments, template: Array, shifts: PerRow | None) -> Average:
        """Make a pass of :meth:`_residuals`, at the given shifts or the best."""
        residuals = moments.rows.reduce(self._residuals, template, shifts)
        return AverageByRegion(moments, template, residuals)

    def _residuals(self, batch: Batch, template: Array, shifts: Array | None) -> Residuals:
        shifts = self.best_shifts(batch, template) if shifts is None else shifts
        blocks = cache_blocks(batch.n_samples, batch.n_features, least=FEW_ROWS)
        return add(self._compare(batch, rows, template, shifts[rows]) for rows in blocks)

    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        """Return the sums for some rows of a batch."""
        copies, weights = self._copies_at(shifts)
        values = batch.frame.standardize(batch.raw()[rows])
        misses, mask = values - copies.combine(weights, copies.bank(template[None])), 0 * values + 1
        if copies.overlap is not None:
            mask = copies.combine(weights, copies.overlap)
        sums, counts = (self.geometry.row_fourier.split(a).sum(-1) for a in (misses * mask, mask))
        return Residuals(
            total=copies.gather(copies.spread(misses * mask, weights))[0],
            coverage=copies.coverage(copies.spread(mask, weights))[0],
            distance=np.vdot(misses * mask, misses),
            n_compared=counts.sum(),
            of_means=np.sum(sums**2 / np.maximum(counts, 1)),
        )

    def _copies_at(self, shifts: Array) -> tuple[Copies, Array]:
        """Return copies, and the weights that select each row's: (n_rows, 1, n_shifts)."""
        nearest = ShiftSpace(self.geometry).nearest_candidates(shifts)[:, None, None]
        return self.geometry.copies(), 1.0 * (nearest == np.arange(len(self.geometry.shifts)))


class UnitaryAverager(Averager[G]):
    """Shifts that keep the whole signal, ``AᵢᵀAᵢ = I``: the mean of the aligned rows."""

    def average(self, moments: Moments, template: Array) -> Average:
        total = moments.rows.reduce(self.aligned_sum, template)
        return WholeAverage(moments, total / moments.rows.n_samples)

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        total = moments.rows.reduce(self._unshifted_sum, PerRow(shifts))
        return WholeAverage(moments, total / moments.rows.n_samples)

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Array:
        return self.average_at(moments, shifts).signal

    def average_about(self, moments: Moments, signal: Array) -> Average:
        return WholeAverage(moments, signal)

    def aligned_sum(self, batch: Batch, template: Array) -> Array:
        """Return the sum of a batch's rows, each aligned to a template."""
        return self._unshifted_sum(batch, self.best_shifts(batch, template))

    def _unshifted_sum(self, batch: Batch, shifts: Array) -> Array:
        raw, total = batch.raw(), np.zeros(batch.n_features)
        for rows in batch.blocks():
            aligned = self.geometry.align(raw[rows].astype(np.float64, copy=False), shifts[rows])
            total += batch.frame.standardize(aligned).sum(axis=0)
        return total
