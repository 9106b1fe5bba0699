"""Shifts that wrap around, by any real amount, with band-limited interpolation."""

from dataclasses import replace
from functools import partial

import numpy as np

from mrakit._engine import Batch, Frame, PerRow, Rows
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._engine.rows import add
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Average, AverageByFrequency, Residuals
from mrakit._geometry.axes import Axis, reported
from mrakit._geometry.base import PosteriorSums, in_own_units
from mrakit._geometry.centering import sample_of
from mrakit._geometry.comparison import Block, Comparison
from mrakit._geometry.copies import Copies
from mrakit._geometry.fractions import (
    FINEST,
    coarsest_axis,
    fraction_sums,
    fused_fraction_sums,
    moved_back,
)
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.grid import grid_of
from mrakit._geometry.lattice import LatticeAverager
from mrakit._geometry.moments import Moments
from mrakit._geometry.peaks import Fit, advances, nyquist_energy
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.quadrature import Interpolated, Quadrature
from mrakit._geometry.separable import bank_of
from mrakit._geometry.torus import Torus, TorusGauge
from mrakit._kernels import compiled
from mrakit._kernels.assignment import TIE
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array

#: The numbers in a sample of rows.
_SAMPLE = 2**13


class ContinuousTorus(Torus):
    """A product of continuous circles. A fraction ``s`` scales Nyquist coefficients by cos(πs)."""

    @property
    def gauge(self) -> Gauge:
        return ContinuousGauge(self)

    @property
    def averager(self) -> Averager:
        return ContinuousAverager(self)

    def align(self, X: Array, shifts: Array) -> Array:
        shifts = self.checked(shifts, len(X))
        wholes = np.round(shifts)
        aligned = self._unrolled(X, (wholes % self.shape).astype(np.intp))
        return moved_back(self.axes, aligned, shifts - wholes)

    def own_shifts(self, batch: Batch, template: Array) -> Array:
        return self._peaks(batch, template, free_scale=False)

    def _find_shifts(self, X: Array, template: Array) -> Array:
        return reported(self.axes, self._peaks(*in_own_units(X, template), free_scale=True))

    def _peaks(self, batch: Batch, template: Array, *, free_scale: bool) -> Array:
        """Return the least-squares shifts. With ``free_scale`` the template's units are free."""
        grid, template, raw = self.grid, self.fourier.centered(template), batch.raw()

        signals = template[None]

        def score(block: Block, copies: Copies) -> Array:
            found = Comparison(block, bank_of(copies, signals))
            if free_scale:
                return found.cross / np.sqrt(found.energy + 1e-300)
            return found.cross - found.energy / 2

        shifts = []
        for rows in cache_blocks(len(raw), 4 * batch.n_features, least=FEW_ROWS):
            block = Block(batch.frame.standardize(raw[rows]), self.n_channels, centered=True)
            scores = grid.scores(self.fourier.forward(block.values), template)
            slack = TIE * np.linalg.norm(block.values, axis=1) * np.linalg.norm(template)
            best = nearest_best(scores, slack, grid.distance)
            shifts.append(self._climbed(scores, best, partial(score, block)))
        return np.concatenate(shifts)


class ContinuousCircle(ContinuousTorus):
    """One continuous circle, whose candidates are as fine as the rows need."""

    @property
    def gauge(self) -> Gauge:
        return _CircleGauge(self)

    def quadrature(self, *, filtered: bool = False) -> Quadrature:
        return Interpolated(self.copies(filtered=filtered), self.shifts, self.axes)

    def _peaks(self, batch: Batch, template: Array, *, free_scale: bool) -> Array:
        fit = Fit(self.fourier, template, self.axes[0].max_shift, free_scale=free_scale)
        spectra = self.spectra(batch, np.float64)
        return np.concatenate([fit.peaks(spectra[rows]).shifts for rows in batch.blocks()])[:, None]

    def _fraction_sums(self, rows: Rows, template: Array, variance: float) -> PosteriorSums:
        signal, axis = template.astype(np.float64) * variance, self.axes[0]
        if template.dtype == np.float32:
            axis = coarsest_axis(axis, self.fourier, signal, variance)
        kernels = compiled("alignment") if self.n_channels == 1 and axis.steps < FINEST else None
        if kernels is not None and kernels.suits(axis.length):
            return fused_fraction_sums(kernels, rows, template, variance, axis)
        return rows.reduce(self._batch_sums, signal, variance, axis, template.dtype.type)

    def _batch_sums(
        self, batch: Batch, signal: Array, variance: float, axis: Axis, dtype: type
    ) -> PosteriorSums:
        spectra = self.spectra(batch, dtype)
        grid = grid_of(self.fourier, axis.steps, (axis.max_shift,))
        return add(
            fraction_sums(spectra[rows], signal, variance, grid, axis.max_shift)
            for rows in batch.blocks()
        )


class ContinuousGauge(TorusGauge):
    """Only the Nyquist coefficients determine the signal's position between samples."""

    def fix(self, signal: Array, reference: Array, squared_error: float) -> Array:
        if not self.is_free:
            return signal
        shift = np.ravel(self.geometry.find_shifts(signal[None], reference))
        # A Nyquist coefficient that stands out of the noise ties the signal to its fraction.
        n_nyquist = np.count_nonzero(self.geometry.fourier.is_nyquist.any(axis=1))
        chance = (n_nyquist + 8 * n_nyquist**0.5) * squared_error / len(signal)
        if nyquist_energy(self.geometry.fourier, signal) > chance:
            return self.move(signal, -np.round(shift).astype(np.intp))
        return self.geometry.fourier.delay(signal, -shift)


class _CircleGauge(ContinuousGauge):
    def project_out_translation(self, signal: Array, step: Array, variance: float) -> Array:
        """Project if the signal's Nyquist coefficient ``a`` and the slope are both noise.

        The step's product with dx/dt is ``π a b``, where ``b`` is the mean of the rows' Nyquist
        coefficients times ``sin(πs)``. Following it would cost twenty passes, for a position
        that :meth:`fix` then discards.
        """
        if not self.is_free or self.geometry.n_channels > 1 or self.geometry.shape[0] % 2:
            return step
        spectrum = self.geometry.fourier.forward(signal)
        tangent = self.geometry.fourier.inverse(
            spectrum * 2j * np.pi * self.geometry.fourier.frequencies[:, 0]
        )
        slope, nyquist = step @ tangent, spectrum[-1].real ** 2 / len(signal)
        is_idle = nyquist < 18 * variance and slope**2 < np.pi**2 * nyquist * 3 * variance
        return step - tangent * (slope / (tangent @ tangent + 1e-300)) if is_idle else step


class ContinuousAverager(LatticeAverager[ContinuousTorus]):
    """Least squares for each Fourier coefficient, in which the shifts are diagonal."""

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        if self.geometry.search is not None:
            return super().matched(estimate, truth)
        frame = Frame.around(np.append(estimate, truth))
        shifts = self.best_shifts(Batch.of(truth[None], frame), frame.standardize(estimate))
        return self.geometry.align(estimate[None], -shifts)[0], truth

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> PhaseTorus:
        """Shifts only determine the attenuation of each Nyquist coefficient.

        Where that power is itself uncertain by a tenth or more, a sample of shifts is enough.
        """
        n_rows, power = (
            moments.rows.n_samples,
            moments.power[self.geometry.fourier.is_nyquist.any(axis=1)],
        )
        is_faint = np.all(power < noise_variance * (1 + 10 * (2 / n_rows) ** 0.5))
        if not is_faint or n_rows * self.geometry.fourier.size <= 16 * _SAMPLE:
            return super().torus_about(moments, signal, noise_variance)
        few = sample_of(moments, _SAMPLE)
        found = few.rows.reduce(self._residuals, signal, None)
        found = found._replace(
            total=0 * signal, coverage=found.coverage * n_rows / few.rows.n_samples
        )
        torus = AverageByFrequency(moments, signal, found, is_estimated=True).torus(noise_variance)
        return replace(torus, mean=moments.torus(noise_variance).mean)

    def _average(self, moments: Moments, template: Array, shifts: PerRow | None) -> Average:
        residuals = moments.rows.reduce(self._residuals, template, shifts)
        return AverageByFrequency(moments, template, residuals, is_estimated=shifts is None)

    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        fourier, undoing = self.geometry.fourier, self.geometry.fourier.tile(self._undoing(shifts))
        misses = self.geometry.spectra(batch, np.float64)[rows] - undoing.conj() * fourier.forward(
            template
        )
        power = (misses.real**2 + misses.imag**2).sum(axis=0) / fourier.size
        return Residuals(
            total=fourier.inverse((misses * undoing).sum(axis=0)),
            coverage=(undoing.real**2 + undoing.imag**2).sum(axis=0),
            distance=fourier.multiplicity @ power,
            n_compared=len(shifts) * fourier.size,
            of_means=power[fourier.is_mean].sum(),
        )

    def _undoing(self, shifts: Array) -> Array:
        """Return the factors on a channel's half spectrum that are the transpose of each shift."""
        factors = np.ones((len(shifts), 1), complex)
        for index, length in enumerate(self.geometry.shape):
            along = advances(shifts[:, index], length)
            if length % 2 == 0:
                along[:, -1] = along[:, -1].real
            if index < len(self.geometry.shape) - 1:
                along = np.hstack([along, along[:, (length - 1) // 2 : 0 : -1].conj()])
            factors = (factors[:, :, None] * along[:, None]).reshape(len(shifts), -1)
        return factors
