"""The kernels in Numba, with the interface of ``numpy.alignment``.

A batch is transformed once, into tiles of packed spectra (see ``fft``). A pass then takes
one tile at a time from its scores to its statistics, without leaving the cache.
"""

from typing import Any

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._fourier import Fourier
from mrakit._kernels.assignment import Assignment
from mrakit._kernels.numba import simd
from mrakit._kernels.numba.assignment import update_assignment
from mrakit._kernels.numba.fft import (
    TILE_ROWS,
    Plan,
    correlate,
    forward,
    plan_for,
    suits,
)
from mrakit._kernels.numba.simd import fma, full, lanes, load, load_double, store
from mrakit._kernels.numba.tiles import DOUBLE_LANES, aligned, inlined, kernel, padded
from mrakit._kernels.numpy import alignment as numpy_kernels
from mrakit._typing import Array

#: How many tiles are summed in the working precision before the sum moves to float64.
TILES_IN_A_SUM = 32


def summarize(batch: Batch) -> tuple[Array, float, float]:
    """Return the column sums, the least and the greatest value, in the user's units."""
    return _summarize(batch.raw())


def power_sums(batch: Batch, fourier: Fourier) -> tuple[Array, Array]:
    """Return the sums over rows of each Fourier coefficient's power, and of its square."""
    if fourier.shape != (batch.n_features,) or not suits(batch.n_features):
        return numpy_kernels.power_sums(batch, fourier)
    if "power" not in batch.memo:
        _spectra(batch, np.float32)
    return batch.memo["power"]


def realign(batch: Batch, state: Assignment, log_prior: Array) -> None:
    """Find the best shift of each row in doubt, and move those that changed within the total."""
    if not suits(batch.n_features):
        numpy_kernels.realign(batch, state, log_prior)
        return
    update_assignment(
        _source(batch),
        _spectra(batch, np.float32),
        (state.template, state.shifts, state.expiry, state.total, state.travelled),
        log_prior,
        plan_for(batch.n_features, np.float32),
    )


def posterior_sums(rows: Rows, template: Array, log_prior: Array) -> tuple[float, Array]:
    """Return the sums over rows of the log of the summed weights, and of the expected aligned row.

    A shift's weight is ``exp(score + log_prior)``. The template's type sets the precision.
    """
    if not suits(rows.n_features):
        return numpy_kernels.posterior_sums(rows, template, log_prior)
    log_sum, _, spectra = variant_sums(rows, template[None], log_prior[None])
    return log_sum, np.fft.irfft(spectra[0], rows.n_features)


def variant_sums(rows: Rows, templates: Array, log_prior: Array) -> tuple[float, Array, Array]:
    """Sum over the rolls of several templates, such as one signal at each fraction of a sample.

    Both arrays have shape (n_templates, length). Returns the sum of the logs, and for each template
    its expected number of rows and the half spectrum of those rows, aligned.
    """
    length, dtype = rows.n_features, templates.dtype
    spectra = np.fft.rfft(templates.astype(np.float64)) / length
    parts = np.empty((2 * len(spectra), spectra.shape[1]), dtype)
    parts[::2], parts[1::2] = spectra.real, spectra.imag
    log_sum, totals = rows.reduce(_batch_sums, parts, log_prior.astype(dtype))
    totals = totals.reshape(len(templates), -1)
    return log_sum, totals[:, -1], totals[:, :-1].copy().view(complex)


def _batch_sums(batch: Batch, parts: Array, log_prior: Array) -> tuple[float, Array]:
    # No more is done here: each call of NumPy may hand the GIL to another thread, and wait for it.
    tiles, plan = _spectra(batch, parts.dtype), plan_for(batch.n_features, parts.dtype)
    return _posterior_sums(tiles, batch.n_samples, parts, log_prior, plan)


def tiles_of(source: tuple[Array, float, float], dtype: Any) -> tuple[Array, Array]:
    """Return the tiles of ``(rows - center) * factor``, and the lanes' sums of their power."""
    n_rows, length = source[0].shape
    tiles = aligned((-(-n_rows // TILE_ROWS), length + 1, TILE_ROWS), dtype)
    return tiles, _transform_rows(*source, plan_for(length, np.float64), tiles)


def _source(batch: Batch) -> tuple[Array, float, float]:
    return batch.raw(), batch.frame.center, 1 / batch.frame.scale


def _spectra(batch: Batch, dtype: Any) -> Array:
    """Return the tiles of packed spectra, with each row's norm after its spectrum."""

    def transform(batch: Batch) -> Array:
        tiles, sums = tiles_of(_source(batch), dtype)
        batch.memo["power"] = tuple(sums.reshape(2, -1, sums.shape[1]).sum(axis=2))
        return tiles

    return batch.cached(("tiles", np.dtype(dtype), TILE_ROWS), transform)


@kernel
def _summarize(raw: Array) -> tuple[Array, float, float]:
    n_rows, length = raw.shape
    sums = padded(1, length, np.float64)
    least = greatest = np.float64(raw[0, 0])
    low, high = full(sums, least), full(sums, least)
    whole = length - length % DOUBLE_LANES
    for row in range(n_rows):
        for column in range(0, whole, DOUBLE_LANES):
            values = load_double(raw, row, column)
            store(sums, 0, column, load(sums, 0, column) + values)
            low, high = simd.minimum(low, values), simd.maximum(high, values)
        for column in range(whole, length):
            sums[0, column] += raw[row, column]
            least, greatest = min(least, raw[row, column]), max(greatest, raw[row, column])
    return sums[0, :length], min(least, simd.smallest(low)), max(greatest, simd.largest(high))


@kernel
def _transform_rows(raw: Array, center: float, factor: float, plan: Plan, tiles: Array) -> Array:
    """Fill the tiles in float64. Return each lane's sums of the powers, then of their squares."""
    length = raw.shape[1]
    n_powers = length // 2 + 1
    tile, spare = padded(length, TILE_ROWS, np.float64), padded(length, TILE_ROWS, np.float64)
    sums = padded(2 * n_powers, DOUBLE_LANES, np.float64)
    for index in range(len(tiles)):
        transpose(raw, index * TILE_ROWS, center, factor, tile)
        forward(tile, spare, plan, tile)
        out = tiles[index]
        for lane in range(0, TILE_ROWS, DOUBLE_LANES):
            squares = full(tile, 0.0)
            for low in range(n_powers):
                high = length - low if low else 0
                real, imaginary = load(tile, low, lane), load(tile, high, lane)
                store(out, low, lane, real)
                store(out, high, lane, imaginary)
                power = real * real if low == high else fma(real, real, imaginary * imaginary)
                squares = fma(power, full(tile, 1 + (low != high)), squares)
                store(sums, low, 0, load(sums, low, 0) + power)
                store(sums, n_powers + low, 0, fma(power, power, load(sums, n_powers + low, 0)))
            store(out, length, lane, simd.sqrt(squares * full(tile, 1 / length)))
    return sums


@inlined
def transpose(raw: Array, start: int, center: float, factor: float, tile: Array) -> None:
    """Fill the tile's columns with rows in standard units, and with zeros past the last row."""
    count = min(TILE_ROWS, len(raw) - start)
    whole = count - count % DOUBLE_LANES
    centers, factors = full(tile, center), full(tile, factor)
    for lane in range(0, whole, DOUBLE_LANES):
        for sample in range(len(tile)):
            values = simd.load_column(raw, start + lane, sample)
            store(tile, sample, lane, (values - centers) * factors)
    for lane in range(whole, TILE_ROWS):
        for sample in range(len(tile)):
            tile[sample, lane] = (
                (raw[start + lane, sample] - center) * factor if lane < count else 0
            )


@kernel
def _posterior_sums(
    tiles: Array, n_rows: int, templates: Array, log_prior: Array, plan: Plan
) -> tuple[float, Array]:
    """Return the log-sum, and for each template the parts of a half spectrum and then a count."""
    (n_templates, length), dtype = log_prior.shape, tiles.dtype
    tile, spare = padded(length, TILE_ROWS, dtype), padded(length, TILE_ROWS, dtype)
    weights, norms = padded(n_templates * length, TILE_ROWS, dtype), padded(2, TILE_ROWS, dtype)
    n_parts = length // 2 * 2 + 3
    sums = padded(n_templates * n_parts, lanes(tile), dtype)
    total, log_sum = padded(1, len(sums), np.float64)[0, : len(sums)], 0.0
    for index in range(len(tiles)):
        spectra = tiles[index]
        reset_peaks(norms)
        for each in range(n_templates):
            scores = correlate(spectra, templates[2 * each : 2 * each + 2], tile, spare, plan)
            _add_prior(scores, log_prior, each, weights, norms)
        log_sum += exponentiate(weights, norms, min(TILE_ROWS, n_rows - index * TILE_ROWS))
        for each in range(n_templates):
            forward(weights[each * length : (each + 1) * length], spare, plan, tile)
            own = sums[each * n_parts : (each + 1) * n_parts]
            add_products(spectra, tile, own, norms)
            _add_counts(tile, norms, own)
        if (index + 1) % TILES_IN_A_SUM == 0 or index + 1 == len(tiles):
            move_sums(sums, total)
    return log_sum, total


@inlined
def reset_peaks(norms: Array) -> None:
    """Put the first norms, which are the rows' greatest log weights, below any."""
    for lane in range(TILE_ROWS):
        norms[0, lane] = -np.inf


@inlined
def move_sums(sums: Array, totals: Array) -> None:
    """Add each vector's lanes to a total in float64, and clear it."""
    for at in range(len(sums)):
        totals[at] += simd.total(load(sums, at, 0))
        store(sums, at, 0, full(sums, 0.0))


@inlined
def _add_prior(scores: Array, log_prior: Array, each: int, weights: Array, norms: Array) -> None:
    """Keep one template's log weights, and raise the rows' peaks, which are the first norms."""
    for lane in range(0, TILE_ROWS, 2 * lanes(scores)):
        other = lane + lanes(scores)
        peak, other_peak = load(norms, 0, lane), load(norms, 0, other)
        for shift in range(len(scores)):
            prior, at = simd.splat(log_prior, each, shift), each * len(scores) + shift
            one, two = load(scores, shift, lane) + prior, load(scores, shift, other) + prior
            peak, other_peak = simd.maximum(peak, one), simd.maximum(other_peak, two)
            store(weights, at, lane, one)
            store(weights, at, other, two)
        store(norms, 0, lane, peak)
        store(norms, 0, other, other_peak)


@inlined
def exponentiate(weights: Array, norms: Array, n_rows: int) -> float:
    """Return the rows' log-sum. Times the second norms, the weights are then probabilities."""
    for lane in range(0, TILE_ROWS, lanes(weights)):
        peak, sums = load(norms, 0, lane), full(weights, 0.0)
        for shift in range(len(weights)):
            weight = simd.exp(load(weights, shift, lane) - peak)
            store(weights, shift, lane, weight)
            sums = sums + weight
        store(norms, 0, lane, peak + simd.log(sums))
        store(norms, 1, lane, full(weights, 1.0) / sums)
    log_sum = 0.0
    for lane in range(TILE_ROWS):
        if lane < n_rows:
            log_sum += norms[0, lane]
        else:
            norms[1, lane] = 0
    return log_sum


@inlined
def _add_counts(weights: Array, norms: Array, sums: Array) -> None:
    """Add the expected number of rows to the last sum, given their weights' spectra."""
    for lane in range(0, TILE_ROWS, lanes(weights)):
        count = fma(load(weights, 0, lane), load(norms, 1, lane), load(sums, len(sums) - 1, 0))
        store(sums, len(sums) - 1, 0, count)


@inlined
def add_products(spectra: Array, weights: Array, sums: Array, norms: Array | None) -> None:
    """Add the rows' spectra times the conjugates of their weights', and any second norms."""
    length = len(weights)
    for low in range(length // 2 + 1):
        high = length - low if low else 0
        real, imaginary = load(sums, 2 * low, 0), load(sums, 2 * low + 1, 0)
        for lane in range(0, TILE_ROWS, lanes(sums)):
            a, b = load(spectra, low, lane), load(spectra, high, lane)
            c, d = load(weights, low, lane), load(weights, high, lane)
            if norms is not None:
                c, d = c * load(norms, 1, lane), d * load(norms, 1, lane)
            real = fma(a, c, real)
            if low != high:
                real, imaginary = fma(b, d, real), fma(b, c, imaginary) - a * d
        store(sums, 2 * low, 0, real)
        store(sums, 2 * low + 1, 0, imaginary)
