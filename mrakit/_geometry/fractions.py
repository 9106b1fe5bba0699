"""The likelihood under fractional shifts: an integral over each row's shift.

A row's posterior has a width of about ``noise_std / |signal'|`` samples. A sum over evenly spaced
shifts misses the integral by ``2 exp(-2π² (width / spacing)²)``, so the spacing must follow the
noise. Where even the finest is too coarse, Laplace's rule takes over.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from mrakit._engine import Rows
from mrakit._engine.batch import cache_blocks
from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis, advances
from mrakit._geometry.base import PosteriorSums
from mrakit._geometry.moments import noise_in_power
from mrakit._geometry.quadrature import COARSEST
from mrakit._kernels import compiled
from mrakit._typing import Array

#: The most candidates to a sample that are chosen automatically.
FINEST = 32
#: The share of a row's likelihood that a pass in single precision may miss, up or down.
_MOST_MISSED = 1e-3
#: The chance that noise passes for signal at any frequency.
_FALSE_ALARMS = 0.01
#: The standard errors by which the other frequencies together must exceed the noise, to count.
_SIGNIFICANT = 4.0


def steps_needed(fourier: Fourier, rows: Array, noise_variance: float | None) -> float:
    """Return the candidates to a sample that resolve the shifts of rows like these.

    The posterior's precision is ``Σ ω² P(ω) / σ²``, where the signal's power ``P`` is the rows'
    less the noise's. Only an excess that is significant counts, since ``ω²`` amplifies its error.
    """
    rows = rows[~np.isnan(rows).all(axis=1)]
    if len(rows) == 0 or fourier.grid.size == 1:
        return 1.0
    filled = np.nan_to_num(interpolate_gaps(rows.reshape(-1, fourier.grid.size)))
    turning = ~fourier.is_mean
    power = np.abs(fourier.forward(filled.reshape(rows.shape))[:, turning]) ** 2 / fourier.size
    n_rows, mean, is_real = len(rows), power.mean(axis=0), fourier.is_real[turning]
    noise = _noise_variance(power, is_real) if noise_variance is None else noise_variance
    weights = (fourier.multiplicity * (2 * np.pi * fourier.frequencies[:, 0]) ** 2)[turning]
    # The mean power of noise has a gamma distribution, of half the shape if a coefficient is real.
    shapes = np.array([n_rows, n_rows / 2])
    limits = gammainccinv(shapes, _FALSE_ALARMS / len(mean)) / shapes
    is_signal, excess = mean > noise * limits[is_real * 1], weights * (mean - noise)
    steepness, faint = excess[is_signal].sum(), excess[~is_signal].sum()
    if faint > _SIGNIFICANT * noise * np.linalg.norm(weights[~is_signal]) / n_rows**0.5:
        steepness += faint
    return float(np.sqrt(steepness / max(noise, 1e-30) / (COARSEST / 2)))


def _noise_variance(power: Array, is_real: Array) -> float:
    """Estimate it from the power of each row's coefficients, (n_rows, n_coefficients).

    ``noise_in_power`` is biased low where there is no signal. There a power's variance over its
    squared mean is ``n / (n + 1)``, with a standard error of ``2 / √n``. If the weaker half of the
    coefficients agree with that, the median power is the noise's.
    """
    n_rows, mean, variance = len(power), power.mean(axis=0), power.var(axis=0)
    is_weak = mean <= np.median(mean)
    ratios = (variance / (1 + is_real) / (mean**2 + 1e-300))[is_weak]
    if (n_rows - 1) / (n_rows + 1) - ratios.mean() > 3 * 2 / (n_rows * len(ratios)) ** 0.5:
        return noise_in_power(mean, variance, is_real)
    return float(np.median(mean) * n_rows / gammainccinv(n_rows, 0.5))


def _coarsest_axis(axis: Axis, signal: Array, variance: float) -> Axis:
    """Return the axis without the candidates that a signal's posteriors are too wide to need.

    A sum over ``k`` shifts to a sample misses the integral by the posterior's Fourier coefficient
    at ``k`` cycles to a sample. That is found for a row without noise, made sharper by half.
    """
    if axis.max_shift is not None or axis.steps % 2:
        return axis
    power = np.abs(np.fft.rfft(signal)) ** 2
    scores = np.fft.irfft(power * (1.5 * axis.steps / variance), axis.length * axis.steps)
    weights, steps = np.exp(np.maximum(scores - scores[0], -50)), axis.steps
    misses = np.abs(np.fft.fft(weights.reshape(-1, steps).sum(axis=0))) / weights.sum()
    while steps % 2 == 0 and steps > 2 and misses[steps // 2] < _MOST_MISSED:
        steps //= 2
    return replace(axis, steps=steps)


def fused_fraction_sums(axis: Axis, rows: Rows, template: Array, variance: float) -> PosteriorSums:
    """Make the plain model's pass by a compiled kernel, which rolls the template's fractions."""
    if template.dtype == np.float32:
        axis = _coarsest_axis(axis, template.astype(np.float64) * variance, variance)
    kernels = compiled("alignment", needed=True)
    assert kernels is not None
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
