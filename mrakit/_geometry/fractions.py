"""The likelihood under fractional shifts: an integral over each row's shift.

A row's posterior has a width of about ``noise_std / |signal'|`` samples. A sum over evenly spaced
shifts misses the integral by ``2 exp(-2π² (width / spacing)²)``, so the spacing must follow the
noise. Where even the finest is too coarse, the posterior is a Gaussian about its peak.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from types import ModuleType

import numpy as np

from mrakit._engine import Rows
from mrakit._engine.batch import cache_blocks
from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis
from mrakit._geometry.base import PosteriorSums
from mrakit._geometry.grid import ShiftGrid
from mrakit._geometry.moments import noise_in_power
from mrakit._geometry.peaks import Fit, advances, nyquist_energy
from mrakit._geometry.quadrature import COARSEST
from mrakit._kernels.numpy.alignment import normalize
from mrakit._typing import Array

#: The most candidates to a sample that are chosen automatically.
FINEST = 32
#: The share of a row's likelihood that a pass in single precision may miss, up or down.
_MOST_MISSED = 1e-3


def steps_needed(fourier: Fourier, rows: Array, noise_variance: float | None) -> float:
    """Return the candidates to a sample that resolve the shifts of rows like these."""
    rows = rows[~np.isnan(rows).all(axis=1)]
    if len(rows) == 0 or fourier.grid.size == 1:
        return 1.0
    filled = np.nan_to_num(interpolate_gaps(rows.reshape(-1, fourier.grid.size)))
    turning = ~fourier.is_mean
    power = np.abs(fourier.forward(filled.reshape(rows.shape))[:, turning]) ** 2 / fourier.size
    mean = power.mean(axis=0)
    if noise_variance is None:
        noise_variance = noise_in_power(mean, power.var(axis=0), fourier.is_real[turning])
    rates = 2 * np.pi * fourier.frequencies[turning, 0]
    steepness = (fourier.multiplicity[turning] * rates**2) @ np.maximum(mean - noise_variance, 0)
    return float(np.sqrt(steepness / max(noise_variance, 1e-30) / (COARSEST / 2)))


def coarsest_axis(axis: Axis, fourier: Fourier, signal: Array, variance: float) -> Axis:
    """Return the axis without the candidates that a signal's posteriors are too wide to need.

    A sum over ``k`` shifts to a sample misses the integral by the posterior's Fourier coefficient
    at ``k`` cycles to a sample. That is found for a row without noise, made sharper by half.
    """
    if axis.max_shift is not None or axis.steps % 2 or axis.steps >= FINEST:
        return axis
    power = fourier.pool(np.abs(fourier.forward(signal)) ** 2)
    scores = np.fft.irfft(power * (1.5 * axis.steps / variance), axis.length * axis.steps)
    weights, steps = np.exp(np.maximum(scores - scores[0], -50)), axis.steps
    misses = np.abs(np.fft.fft(weights.reshape(-1, steps).sum(axis=0))) / weights.sum()
    while steps % 2 == 0 and steps > 2 and misses[steps // 2] < _MOST_MISSED:
        steps //= 2
    return replace(axis, steps=steps)


def fraction_sums(
    spectra: Array, signal: Array, variance: float, grid: ShiftGrid, max_shift: float | None
) -> PosteriorSums:
    """Return what EM needs of some rows, from their spectra, whose type sets the precision."""
    fourier, spectrum = grid.fourier, grid.fourier.forward(signal)
    length, nyquist = fourier.grid.size, nyquist_energy(fourier, signal)
    # The expected number of rows that do not show the Nyquist coefficient.
    log_evidence, total, n_hidden = 0.0, np.zeros(spectra.shape[1], complex), 0.0
    if grid.steps >= FINEST and len(grid.places) > 1:
        peaks = Fit(fourier, signal, max_shift, free_scale=False).peaks(spectra.astype(complex))
        sharp = peaks.curvatures > COARSEST * grid.steps**2 * variance
        shifts, widths = peaks.shifts[sharp], np.sqrt(variance / peaks.curvatures[sharp])
        means = spectra[sharp][:, fourier.is_mean].real.astype(float)
        heights = peaks.heights[sharp] + means @ spectrum[fourier.is_mean].real / fourier.size
        shares = (2 * np.pi) ** 0.5 * widths * grid.steps / len(grid.places)
        log_evidence += np.sum(heights / variance + np.log(shares))
        blur = 1 - 2 * (np.pi * fourier.frequencies[:, 0] * widths[:, None]) ** 2
        total += (spectra[sharp] * fourier.tile(advances(shifts, length)) * blur).sum(axis=0)
        n_hidden += np.sum(1 - np.cos(2 * np.pi * shifts) * (1 - 2 * (np.pi * widths) ** 2)) / 2
        spectra = spectra[~sharp]
    hidden = (np.sin(np.pi * grid.places[:, 0] / grid.steps) ** 2).astype(spectra.real.dtype)
    for rows in cache_blocks(len(spectra), grid.size):
        weights = grid.scores(spectra[rows], signal / variance)
        if nyquist:
            weights += nyquist / (2 * variance) * hidden
        log_evidence += normalize(weights).sum() - len(weights) * np.log(len(grid.places))
        total += grid.aligned_spectrum(spectra[rows], weights)
        if nyquist:
            n_hidden += float((weights @ hidden).sum(dtype=float))
    # What a row does not show is filled in from the signal.
    total += n_hidden * spectrum * fourier.is_nyquist[:, 0]
    return PosteriorSums(log_evidence, fourier.inverse(total), n_hidden * nyquist)


def fused_fraction_sums(
    kernels: ModuleType, rows: Rows, template: Array, variance: float, axis: Axis
) -> PosteriorSums:
    """Return the same for all rows by a compiled kernel, which rolls the template's fractions."""
    turns, log_prior, hidden = _fractions_of(axis)
    spectrum, length = np.fft.rfft(template.astype(np.float64)), axis.length
    nyquist = (length % 2 == 0) * (spectrum[-1].real * variance) ** 2 / length
    variants = np.fft.irfft(spectrum * turns.conj(), length).astype(template.dtype)
    log_weights = log_prior + nyquist / (2 * variance) * hidden[:, None]
    log_sum, counts, spectra = kernels.variant_sums(rows, variants, log_weights)
    total, n_hidden = (spectra * turns).sum(axis=0), float(counts @ hidden)
    total[-1] += (length % 2 == 0) * n_hidden * variance * spectrum[-1]
    log_evidence = log_sum - rows.n_samples * np.log(len(axis.candidates))
    return PosteriorSums(log_evidence, np.fft.irfft(total, length), n_hidden * nyquist)


@lru_cache(maxsize=8)
def _fractions_of(axis: Axis) -> tuple[Array, Array, Array]:
    """Return what undoes each fraction, the log prior of its rolls, and the share that it hides."""
    fractions = np.arange(axis.steps) / axis.steps
    wholes, parts = np.divmod(np.round(axis.candidates * axis.steps).astype(np.intp), axis.steps)
    log_prior = np.full((axis.steps, axis.length), -np.inf)
    log_prior[parts, wholes] = 0
    return advances(fractions, axis.length), log_prior, np.sin(np.pi * fractions) ** 2


def moved_back(axes: Sequence[Axis], X: Array, fractions: Array) -> Array:
    """Return rows with shifts of up to half a sample undone. A NaN stays where it is."""
    moved = X.astype(np.float32 if X.dtype == np.float32 else np.float64)
    fractional, shape = np.flatnonzero(fractions.any(axis=1)), [axis.length for axis in axes]
    for block in cache_blocks(len(fractional), X.shape[1]):
        rows = fractional[block]
        grids = X[rows].reshape(len(rows), -1, *shape).astype(np.float64)
        for axis, along in zip(axes, fractions[rows].T, strict=True):
            lines = np.moveaxis(grids, 2, -1)  # Doing so for each axis restores their order.
            lines = interpolate_gaps(lines.reshape(-1, axis.length)).reshape(lines.shape)
            levels = lines[..., :1]  # A baseline would cost precision.
            grids = axis.shifted(lines - levels, -along[(..., *[None] * len(axes))]) + levels
        moved[rows] = np.where(np.isnan(X[rows]), np.nan, grids.reshape(len(rows), -1))
    return moved


def interpolate_gaps(rows: Array) -> Array:
    """Return periodic rows with each NaN on the line between its neighbours, if it has any."""
    gaps, length = np.isnan(rows), rows.shape[1]
    if not gaps.any():
        return rows
    places, thrice = np.arange(-length, 2 * length), np.tile(gaps, 3)
    before = np.maximum.accumulate(np.where(thrice, -length, places), axis=1)[:, length:-length]
    after = np.minimum.accumulate(np.where(thrice, 2 * length, places)[:, ::-1], axis=1)
    after = after[:, ::-1][:, length:-length]
    left, right = (np.take_along_axis(rows, side % length, axis=1) for side in (before, after))
    return left + (right - left) * (np.arange(length) - before) / np.maximum(after - before, 1)
