"""Find which channels are alive, and how noisy each is."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from mrakit._engine import Batch, Frame, open_rows, rows_of
from mrakit._engine.layout import Layout
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Block
from mrakit._geometry.moments import Moments
from mrakit._likelihood.options import Options
from mrakit._solvers.noise import noise_from_moments
from mrakit._solvers.problem import Problem
from mrakit._typing import Array, Observations
from mrakit._validation import check_finite, check_signal
from mrakit.aligners._base import Aligner

#: No channel's noise is taken for less than this share of its spread: before rows are aligned,
#: when the estimate is rough, and after.
_FIRST_FLOOR, _FLOOR = 1e-2, 1e-5


def survey_channels(
    X: Observations,
    aligner: Aligner,
    noise_std: Any,
    row_model: Options,
    options: dict[str, Any],
    earlier: Layout | None = None,
) -> tuple[Layout, float | str]:
    """Return the layout in which all live channels have one noise level, and that level."""
    shape, n_parts = tuple(map(int, X.shape[1:])), 1 + (X.dtype.kind == "c")
    grid, n_channels = aligner._split(shape)
    channel_shape = shape[: -len(grid)] if shape[-len(grid) :] == grid else shape[:-1]
    if np.ndim(noise_std) and np.shape(noise_std) != channel_shape:
        raise ValueError(
            "noise_std must be 'auto', a number, or a level for each channel of X, whose channels "
            f"have shape {channel_shape}; got {noise_std!r}."
        )
    if not channel_shape and n_parts == 1:
        return Layout(shape), noise_std
    ones = np.ones(n_channels * n_parts)
    layout = Layout(shape, channel_shape, 0 * ones, ones, is_complex=n_parts == 2)
    with open_rows(X, **options) as rows:
        sums, counts, n_varied = rows.reduce(_channel_sums, layout, row_model.allows_nan)
        # A channel that no row has is not known to be flat, so it stays for the fit to report.
        is_live = (
            ((n_varied > 0) | (counts == 0) | (not n_varied.any())).reshape(-1, n_parts).any(axis=1)
        )
    scales = ones * is_live.repeat(n_parts)
    # Phases turn about the user's zero, so that stays where it is.
    offsets = np.where(scales * row_model.fit_phase, 0, sums / np.maximum(counts, 1))
    layout = replace(layout, offsets=offsets, scales=scales)
    levels = np.ones(is_live.sum())
    if np.ndim(noise_std):
        levels, noise_std = check_signal(np.ravel(noise_std), "noise_std")[is_live], 1.0
        if not (levels > 0).all():
            raise ValueError("noise_std must be above 0 for each channel that is not constant.")
    if not isinstance(noise_std, str):
        noise_std /= n_parts**0.5
    elif earlier and earlier.scales is not None and np.array_equal(earlier.scales > 0, scales):
        return replace(layout, scales=earlier.scales), noise_std
    elif len(levels) > 1:
        with open_rows(layout.view(X), **options) as rows:
            sample = rows.sample(max(2**19 // rows.n_features, 32))
        # Rows whose phases differ have no mean to measure the noise about.
        levels = _noise_levels(
            sample, aligner._geometry(layout.live_shape), not row_model.fit_phase
        )
        levels = np.hypot.reduce(levels.reshape(-1, n_parts), axis=1)
    scales = np.zeros(n_channels)
    scales[is_live] = levels
    return replace(layout, scales=scales.repeat(n_parts)), noise_std


def _channel_sums(batch: Batch, layout: Layout, allow_nan: bool) -> Array:
    """Return each channel's sum, its number of samples, and the number of rows it varies in."""
    check_finite(batch.raw(), batch.start, allow_nan=allow_nan)
    channels = layout.flatten(batch.raw()).reshape(batch.n_samples, layout.live_shape[0], -1)
    varies = np.fmin.reduce(channels, axis=2) < np.fmax.reduce(channels, axis=2)
    sums, counts = np.nansum(channels, axis=(0, 2), dtype=float), (~np.isnan(channels)).sum((0, 2))
    return np.array([sums, counts, varies.sum(axis=0)])


def _noise_levels(sample: Array, geometry: Geometry, refine: bool) -> Array:
    """Return each channel's noise: from the moments, and then about the aligned rows' mean."""
    fourier, n_channels = geometry.row_fourier, geometry.n_channels
    units = np.nan_to_num(np.abs(fourier.split(sample))).max(axis=(0, 2))
    units[units == 0] = 1
    block = Block(sample / units.repeat(fourier.grid.size), n_channels, centered=True)
    if not (varies := block.values.any(axis=1)).any():
        return units
    rows, gaps = block.values[varies], np.isnan(sample[varies])
    spreads = np.mean(fourier.split(rows) ** 2, axis=(0, 2))
    spreads[spreads < 1e-28] = 1
    moments = Moments(few := rows_of(rows, Frame()), fourier)
    powers = zip(fourier.split(moments.power), fourier.split(moments.power_variance), strict=True)
    variances = [noise_from_moments(Moments(few, fourier.grid, each), len(rows)) for each in powers]
    levels = np.sqrt(np.maximum(variances, _FIRST_FLOOR**2 * spreads))
    if len(rows) > 2 and refine:
        rows = rows / levels.repeat(fourier.grid.size)
        frame = Frame.around(rows)
        problem = Problem.of(rows_of(frame.standardize(rows), frame), geometry)
        shifts = problem.rows.map(geometry.averager.best_shifts, problem.start.seed)
        aligned = geometry.align(np.where(gaps, np.nan, rows) if gaps.any() else rows, shifts)
        variances = _variances_about_mean(fourier.split(aligned), fourier.split(rows)) * levels**2
        levels = np.sqrt(
            np.where(np.isnan(variances), spreads, np.maximum(variances, _FLOOR**2 * spreads))
        )
    return levels * units


def _variances_about_mean(aligned: Array, rows: Array) -> Array:
    """Return each channel's typical variance between rows, less what a gain for each row explains.

    The median over samples passes over ends that a shift uncovers, and over a feature that varies.
    """
    has_gaps = np.isnan(aligned).any()
    mean_of, variance_of, median_of = (
        (np.nanmean, np.nanvar, np.nanmedian) if has_gaps else (np.mean, np.var, np.median)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Too few rows have some sample.
        products = aligned * (mean := mean_of(aligned, axis=0))
        energies = mean_of(np.where(np.isnan(aligned), np.nan, mean**2), axis=(1, 2))
        gains = (mean_of(products, axis=(1, 2)) / (energies + 1e-300))[:, None, None]
        variances = variance_of(aligned - gains * mean, axis=0, ddof=1)
        typical, overall = median_of(variances, axis=1), mean_of(variances, axis=1)
    # Rare counts leave most samples the same in every row.
    return np.where(_is_sparse(rows), overall, typical)


def _is_sparse(rows: Array) -> Array:
    return np.mean(np.abs(np.diff(rows, axis=2)) < 1e-12, axis=(0, 2)) > 0.5
