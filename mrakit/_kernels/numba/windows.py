"""Whole shifts of one channel that does not wrap: the twin of ``mrakit._geometry.matching``."""

import numpy as np

from mrakit._kernels.assignment import TIE
from mrakit._kernels.numba import simd
from mrakit._kernels.numba.alignment import transpose
from mrakit._kernels.numba.fft import TILE_ROWS
from mrakit._kernels.numba.simd import fma, full, load, splat, store
from mrakit._kernels.numba.tiles import DOUBLE_LANES, inlined, kernel, padded
from mrakit._typing import Array

#: What is kept of each shift.
_CROSS, _OWN, _MEAN, _SCORE = (index * TILE_ROWS for index in range(4))


@kernel
def best_shifts(source: tuple, template: Array, copies: Array, lines: Array) -> Array:
    """Return the shift with the best ``overlap_score`` for each of ``(raw - center) * factor``.

    ``template`` is centred and has shape (1, length). ``copies`` has the energy and the mean of
    the copy at each shift from ``-reach`` to ``reach``, and ``lines`` the two orthonormal lines
    through an end and then what inflates their residuals.
    """
    raw, center, factor = source
    (n_rows, length), reach = raw.shape, copies.shape[1] // 2
    tile, kept = (
        padded(length, TILE_ROWS, np.float64),
        padded(2 * reach + 1, 4 * TILE_ROWS, np.float64),
    )
    # Sums from each end inwards: of the values, their squares and those of their residuals.
    ends = padded(2 * reach + 1, 3 * TILE_ROWS, np.float64)
    facts, shifts = padded(5, TILE_ROWS, np.float64), np.empty(n_rows, np.intp)
    least_energy = 1e-300
    for sample in range(length):
        least_energy += TIE * template[0, sample] ** 2
    for start in range(0, n_rows, TILE_ROWS):
        transpose(raw, start, center, factor, tile)
        for lane in range(0, TILE_ROWS, DOUBLE_LANES):
            _center(tile, lane, facts)
            _sum_ends(tile, lane, lines, ends, facts)
        _correlate(tile, template, kept)
        for lane in range(0, TILE_ROWS, DOUBLE_LANES):
            _choose(kept, lane, ends, facts, copies, length, least_energy)
        for lane in range(min(TILE_ROWS, n_rows - start)):
            shifts[start + lane] = int(facts[4, lane])
    return shifts


@kernel
def residual_sums(source: tuple, template: Array, shifts: Array, misses: Array) -> tuple:
    """Return the residuals moved back and added up, and their coverage, squares and means' squares.

    ``misses``, which must be zeros, receives each row's residuals less their mean.
    """
    raw, center, factor = source
    length, distance, of_means = len(template), 0.0, 0.0
    total, coverage, squares = np.zeros(length), np.zeros(length), np.zeros(length)
    for row in range(len(raw)):
        first, count = np.uintp(max(shifts[row], 0)), max(length - abs(shifts[row]), 0)
        back, summed = np.uintp(max(-shifts[row], 0)), 0.0
        for at in range(np.uintp(count)):
            miss = (raw[row, first + at] - center) * factor - template[back + at]
            misses[row, first + at] = miss
            total[back + at] += miss
            coverage[back + at] += 1
            squares[at] += miss * miss
        for at in range(np.uintp(count)):
            summed += misses[row, first + at]
        mean = summed / max(count, 1)
        of_means += summed * mean
        for at in range(np.uintp(count)):
            misses[row, first + at] -= mean
    for at in range(length):
        distance += squares[at]
    return total, coverage, distance, of_means


@inlined
def _center(tile: Array, lane: int, facts: Array) -> None:
    """Take each row's mean out. The first facts are that mean and the energy that is left."""
    total = energy = full(tile, 0)
    first = load(tile, 0, lane)  # Counted from this, a constant row leaves exact zeros.
    for sample in range(len(tile)):
        total = total + (load(tile, sample, lane) - first)
    mean = first + total / full(tile, len(tile))
    for sample in range(len(tile)):
        value = load(tile, sample, lane) - mean
        store(tile, sample, lane, value)
        energy = fma(value, value, energy)
    store(facts, 0, lane, mean)
    store(facts, 1, lane, energy)


@inlined
def _sum_ends(tile: Array, lane: int, lines: Array, ends: Array, facts: Array) -> None:
    """Sum what each shift uncovers. The next facts are the scatter of the last and first end."""
    reach, span, zero = len(ends) // 2, lines.shape[1], full(tile, 0)
    for side in range(2):
        first, step = (0, 1) if side else (len(tile) - 1, -1)
        slope = level = total = squares = residuals = zero
        for depth in range(span):
            value = load(tile, first + step * depth, lane)
            slope, level = (
                fma(value, splat(lines, 0, depth), slope),
                fma(value, splat(lines, 1, depth), level),
            )
        for depth in range(span):
            value = load(tile, first + step * depth, lane)
            miss = value - fma(slope, splat(lines, 0, depth), level * splat(lines, 1, depth))
            total, squares = total + value, fma(value, value, squares)
            residuals = fma(miss * miss, splat(lines, 2, depth), residuals)
            if depth < reach:
                at = reach + step * (depth + 1)
                store(ends, at, lane, total)
                store(ends, at, TILE_ROWS + lane, squares)
                store(ends, at, 2 * TILE_ROWS + lane, residuals)
        store(facts, 2 + side, lane, residuals / full(tile, span + 2 * np.sqrt(2 * span)))


@inlined
def _correlate(tile: Array, template: Array, kept: Array) -> None:
    length, reach = len(tile), len(kept) // 2
    for at in range(len(kept)):
        shift = at - reach
        for lane in range(0, TILE_ROWS, 4 * DOUBLE_LANES):
            a = b = c = d = full(tile, 0)
            for sample in range(max(shift, 0), min(length + shift, length)):
                value = splat(template, 0, sample - shift)
                a = fma(load(tile, sample, lane), value, a)
                b = fma(load(tile, sample, lane + DOUBLE_LANES), value, b)
                c = fma(load(tile, sample, lane + 2 * DOUBLE_LANES), value, c)
                d = fma(load(tile, sample, lane + 3 * DOUBLE_LANES), value, d)
            store(kept, at, _CROSS + lane, a)
            store(kept, at, _CROSS + lane + DOUBLE_LANES, b)
            store(kept, at, _CROSS + lane + 2 * DOUBLE_LANES, c)
            store(kept, at, _CROSS + lane + 3 * DOUBLE_LANES, d)


@inlined
def _judge_noise(
    kept: Array, lane: int, ends: Array, facts: Array, copies: Array, length: int, least: float
) -> tuple:
    """Centre each overlap, and return the noise variance and the gain of the surest fit."""
    energy, zero = load(facts, 1, lane), full(kept, 0)
    rounding = fma(energy, full(kept, 10 * TIE), full(kept, 1e-300))
    lowest, variance, gain = full(kept, np.inf), zero, zero
    for at in range(len(kept)):
        count = length - abs(at - len(kept) // 2)
        total = zero - load(ends, at, lane)
        mean = total * full(kept, 1 / count)
        own = simd.maximum(energy - load(ends, at, TILE_ROWS + lane) - total * mean, zero)
        cross = load(kept, at, _CROSS + lane) - total * splat(copies, 1, at)
        store(kept, at, _CROSS + lane, cross)
        store(kept, at, _OWN + lane, own)
        store(kept, at, _MEAN + lane, mean)
        if count >= min(length, 6):
            gains = simd.maximum(cross, zero) * full(kept, 1 / max(copies[0, at], least))
            free, n_free = simd.maximum(own - gains * cross, zero), max(count - 2, 1)
            limit = (free + rounding) / (own + rounding) * full(kept, 1 + 4 * np.sqrt(2 / n_free))
            variance = simd.where_greater(lowest, limit, free * full(kept, 1 / n_free), variance)
            gain, lowest = (
                simd.where_greater(lowest, limit, gains, gain),
                simd.minimum(limit, lowest),
            )
    return variance + rounding, gain


@inlined
def _choose(
    kept: Array, lane: int, ends: Array, facts: Array, copies: Array, length: int, least: float
) -> None:
    """Make the best shift the last fact. Of tied shifts, the one nearest to zero wins."""
    variance, gain = _judge_noise(kept, lane, ends, facts, copies, length, least)
    least_gain, reach = simd.minimum(gain, full(kept, 1)) * full(kept, 0.5), len(kept) // 2
    price, best = variance * full(kept, 2 * np.log(length)), full(kept, -np.inf)
    for side in range(2):
        scatter = simd.maximum(load(facts, 2 + side, lane), variance)
        share, of_count = variance / scatter, variance * simd.log(scatter / variance)
        for at in range(side * reach, reach + side * (reach + 1)):
            cross, energy = load(kept, at, _CROSS + lane), splat(copies, 0, at)
            offset = load(facts, 0, lane) + load(kept, at, _MEAN + lane) - splat(copies, 1, at)
            plain = fma(
                offset * offset, full(kept, length - abs(at - reach)), energy - cross - cross
            )
            squares = max(copies[0, at], least)
            gains = simd.maximum(cross * full(kept, 1 / squares), least_gain)
            scaled = fma(gains, gains * full(kept, squares) - cross - cross, price)
            inside = load(kept, at, _OWN + lane) + simd.minimum(plain, scaled)
            outside = load(ends, at, 2 * TILE_ROWS + lane) * share
            score = full(kept, 0) - inside - fma(full(kept, abs(at - reach)), of_count, outside)
            store(kept, at, _SCORE + lane, score)
            best = simd.maximum(best, score)
    tied, chosen = best - load(facts, 1, lane) * full(kept, TIE), full(kept, 0)
    for rank in range(2 * reach, -1, -1):
        shift = -((rank + 1) // 2) if rank % 2 else rank // 2
        score = load(kept, reach + shift, _SCORE + lane)
        chosen = simd.where_greater(tied, score, chosen, full(kept, shift))
    store(facts, 4, lane, chosen)
