"""Shifts that wrap around, by any real amount, with band-limited interpolation."""

from dataclasses import replace

import numpy as np

from mrakit._engine import Batch, Frame, PerRow
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Average, AverageByFrequency, Residuals
from mrakit._geometry.axes import advances, reported
from mrakit._geometry.base import in_own_units
from mrakit._geometry.centering import sample_of
from mrakit._geometry.fractions import (
    FINEST,
    moved_back,
)
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.lattice import LatticeAverager
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.quadrature import Adaptive, Interpolated, Quadrature
from mrakit._geometry.spectral import SpectralFit
from mrakit._geometry.torus import Torus, TorusGauge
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
        fit = SpectralFit(self.axes, self.fourier, template, free_scale=free_scale)
        spectra = self.spectra(batch, np.float64)
        found = [fit.shifts(spectra[rows], is_rough=self.is_rough) for rows in batch.blocks()]
        return np.concatenate(found)


class ContinuousCircle(ContinuousTorus):
    """One continuous circle, whose candidates are as fine as the rows need."""

    @property
    def gauge(self) -> Gauge:
        return _CircleGauge(self)

    def quadrature(self) -> Quadrature:
        rule = Interpolated if self.axes[0].steps < FINEST else Adaptive
        return rule(self.copies(), self.shifts, self.axes)


class ContinuousGauge(TorusGauge):
    """Only the Nyquist coefficients determine the signal's position between samples."""

    @property
    def unit_lags(self) -> Array:
        """Half a sample from its place, a signal shows no Nyquist coefficient, and stays."""
        if not self.is_free:
            return super().unit_lags
        return np.eye(len(self.geometry.shape))[np.mod(self.geometry.shape, 2) == 0] / 2

    def move(self, signal: Array, lag: Array) -> Array:
        if np.any(np.mod(lag, 1)):
            return self.geometry.fourier.delay(signal, lag)
        return super().move(signal, np.asarray(lag, np.intp))

    def fix(self, signal: Array, reference: Array, squared_error: float) -> Array:
        if not self.is_free:
            return signal
        shift = np.ravel(self.geometry.find_shifts(signal[None], reference))
        # A Nyquist coefficient that stands out of the noise ties the signal to its fraction.
        fourier = self.geometry.fourier
        n_nyquist = np.count_nonzero(is_nyquist := fourier.is_nyquist.any(axis=1))
        chance = (n_nyquist + 8 * n_nyquist**0.5) * squared_error / len(signal)
        power = np.abs(fourier.forward(signal)) ** 2 * is_nyquist
        if fourier.multiplicity @ power / fourier.size > chance:
            return self.move(signal, -np.round(shift).astype(np.intp))
        return fourier.delay(signal, -shift)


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
