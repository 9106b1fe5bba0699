"""Circular shifts by fractions of a sample."""

from collections.abc import Mapping
from math import ceil, log2
from typing import ClassVar

import numpy as np
from sklearn.base import clone

from mrakit._engine import Batch, Frame, Rows
from mrakit._engine.batch import cache_blocks
from mrakit._engine.rows import add
from mrakit._fourier import fourier_of
from mrakit._kernels.numpy.alignment import unroll
from mrakit._typing import Array
from mrakit._validation import Constraint, check_signal, integer, number
from mrakit.aligners._base import LEAST_SHARE, Aligner, CoveredSums, PosteriorSums
from mrakit.aligners._fractions import FINEST, fraction_sums, interpolate_gaps, steps_needed
from mrakit.aligners._peaks import Fit, advances, nyquist_energy
from mrakit.aligners._periodic import PeriodicAligner


class SubsampleAligner(PeriodicAligner):
    """Circular shifts by any real number of samples, with band-limited interpolation.

    A shift ``s`` turns Fourier coefficient ``k`` by ``exp(-2πiks / n_features)``. The Nyquist
    coefficient of an even length is real, so it is multiplied by ``cos(πs)``: a row shifted by
    half a sample does not show it. Fits allow for that, but ``align`` cannot bring it back.

    Parameters
    ----------
    max_shift : float or None, default=None
        The largest shift in either direction. Shifts then run from ``-max_shift`` to
        ``max_shift``; with None, from 0 up to ``n_features``.
    oversampling : int or "auto", default="auto"
        The candidates to a sample that a likelihood sums over. With "auto" a fit chooses from 2
        to 32, more for cleaner rows, and its ``aligner_`` holds the choice; outside a fit it
        means 8. It does not limit :meth:`find_shifts`.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import SubsampleAligner
    >>> def pulse(center):
    ...     return np.exp(-((np.arange(32) - center) ** 2) / 8)
    >>> X = np.array([pulse(15.25), pulse(18.6)])
    >>> shifts = SubsampleAligner().find_shifts(X, pulse(14))
    >>> shifts.round(4)
    array([1.25, 4.6 ])
    >>> np.allclose(SubsampleAligner().align(X, shifts), pulse(14))
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "max_shift": (None, number()),
        "oversampling": ("auto", integer(1)),
    }

    def __init__(self, max_shift: float | None = None, *, oversampling: int | str = "auto") -> None:
        self.max_shift = max_shift
        self.oversampling = oversampling

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the real shift of each row. No shift depends on an offset or a scale."""
        X, template = self._checked_inputs(X, template)
        length = X.shape[1]
        fit = Fit(Frame.around(template).standardize(template), self.max_shift, free_scale=True)
        frame, fourier = Frame.around(X), fourier_of((length,))
        blocks = (frame.standardize(X[rows]) for rows in cache_blocks(len(X), length))
        shifts = np.concatenate([fit.peaks(fourier.forward(block)).shifts for block in blocks])
        # Without the rounding, a shift of zero could come out as the whole length less 1e-16.
        shifts = np.where(np.abs(shifts - shifts.round()) < 1e-9, shifts.round(), shifts)
        if self.max_shift is None:
            return shifts % length
        return np.where(shifts > length / 2, shifts - length, shifts) + 0.0

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone. A NaN moves by the nearest whole shift."""
        X = self._checked_rows(X)
        length, fourier = X.shape[1], fourier_of((X.shape[1],))
        shifts = check_signal(shifts, "shifts", len(X))
        wholes = np.round(shifts)
        aligned = unroll(X, (wholes % length).astype(np.intp))
        aligned = aligned.astype(np.float32 if X.dtype == np.float32 else np.float64, copy=False)
        fractional = np.flatnonzero(shifts != wholes)
        for block in cache_blocks(len(fractional), length):
            rows = fractional[block]
            values, gaps = aligned[rows].astype(np.float64), np.isnan(aligned[rows])
            values = interpolate_gaps(values)
            levels = values[:, :1]  # A baseline would cost precision.
            spectra = fourier.forward(values - levels)
            spectra *= advances(shifts[rows] - wholes[rows], length)
            aligned[rows] = np.where(gaps, np.nan, fourier.inverse(spectra) + levels)
        return aligned

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over: multiples of ``1 / oversampling``."""
        self._check(n_features)
        return self._grid(n_features).places[:, 0] / self._steps()

    def _steps(self) -> int:
        return 8 if isinstance(self.oversampling, str) else int(self.oversampling)

    def _is_lossy(self, n_features: int) -> bool:
        return not self._overrides("align")

    def _adapted(self, rows: Rows, noise_variance: float | None) -> Aligner:
        if not isinstance(self.oversampling, str):
            return self
        sample = rows.sample(max(2**17 // rows.n_features, 64))
        steps = min(max(steps_needed(sample, noise_variance), 2), FINEST)
        return clone(self).set_params(oversampling=2 ** ceil(log2(steps)))

    def _rolled_onto(self, signal: Array, reference: Array, squared_error: float) -> Array:
        shift = self.find_shifts(signal[None], reference)[0]
        # A Nyquist coefficient that stands out of the noise ties the signal to its fraction.
        if nyquist_energy(signal) > 9 * squared_error / len(signal):
            return np.roll(signal, -round(shift))
        return fourier_of(signal.shape).delay(signal, -shift)

    def _matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        if self._overrides():
            return super()._matched(estimate, truth)
        frame = Frame.around(np.append(estimate, truth))
        fit = Fit(frame.standardize(estimate), self.max_shift, free_scale=False)
        found = fit.peaks(fourier_of(truth.shape).forward(frame.standardize(truth)[None]))
        return self.align(estimate[None], -found.shifts)[0], truth

    def _covered_sums(self, batch: Batch, template: Array, shifts: Array | None) -> CoveredSums:
        if shifts is None and self._overrides("find_shifts"):
            shifts = self._public_shifts(batch, template)
        if shifts is not None:
            shifts = check_signal(shifts, "shifts", batch.n_samples)
        spectra = self._spectra(batch, np.float64)
        if shifts is None:
            fit = Fit(template, self.max_shift, free_scale=False)
            shifts = np.concatenate([fit.peaks(spectra[rows]).shifts for rows in batch.blocks()])
        return add(_compare(spectra[rows], template, shifts[rows]) for rows in batch.blocks())

    def _restrained(self, signal: Array, mean_power: Array) -> Array:
        # With every shift near half a sample, an ever larger Nyquist coefficient would fit each
        # row's own. Evenly spread shifts show half of its power.
        energy, most = nyquist_energy(signal), mean_power[-1] / LEAST_SHARE
        if energy <= most:
            return signal
        return self._weigh(signal, np.r_[np.ones(len(signal) // 2), (most / energy) ** 0.5])

    def _weigh(self, signal: Array, factors: Array) -> Array:
        fourier = fourier_of(signal.shape)
        return fourier.inverse(fourier.forward(signal) * factors)

    def _log_weights(self, batch: Batch, template: Array, variance: float) -> Array:
        hidden = np.sin(np.pi * self.candidate_shifts(batch.n_features)) ** 2
        return self._scores(batch, template) + nyquist_energy(template) * variance / 2 * hidden

    def _posterior_sums(self, batch: Batch, template: Array, variance: float) -> PosteriorSums:
        if self._overrides("align", "candidate_shifts"):
            return super()._posterior_sums(batch, template, variance)
        grid, spectra = self._grid(batch.n_features), self._spectra(batch, template.dtype.type)
        signal = template.astype(np.float64) * variance
        return add(
            fraction_sums(spectra[rows], signal, variance, grid, self.max_shift)
            for rows in batch.blocks()
        )


def _compare(spectra: Array, template: Array, shifts: Array) -> CoveredSums:
    """Return the sums for rows at given shifts. Each Fourier coefficient has its own coverage."""
    length, fourier = len(template), fourier_of(template.shape)
    spectrum, coverage = fourier.forward(template), np.full(spectra.shape[1], float(len(shifts)))
    residuals, unseen = spectra * advances(shifts, length) - spectrum, 0.0
    if length % 2 == 0:
        shown = np.cos(np.pi * shifts)
        differences = spectra[:, -1].real - shown * spectrum[-1].real
        residuals[:, -1], coverage[-1] = shown * differences, shown @ shown
        unseen = differences**2 @ (1 - shown**2)
    power = (residuals.real**2 + residuals.imag**2).sum(axis=0)
    distance = (fourier.multiplicity @ power + unseen) / length
    residual = fourier.inverse(residuals.sum(axis=0))
    n_compared, of_means = len(shifts) * length, power[0] / length
    return CoveredSums(residual, coverage, distance, n_compared, of_means)
