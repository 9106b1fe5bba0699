"""The Numba kernel that keeps an ``Assignment`` up to date."""

import numpy as np

from mrakit._kernels.assignment import NEAR_TIE, TIE
from mrakit._kernels.numba import simd
from mrakit._kernels.numba.fft import HALF, TILE_ROWS, Plan, correlate, template_spectrum
from mrakit._kernels.numba.simd import fma, full, lanes, load, load_double, store
from mrakit._kernels.numba.tiles import DOUBLE_LANES, inlined, kernel, padded, part
from mrakit._typing import Array

#: With more than this share of the rows in doubt, scoring all is quicker than picking them out.
_WORTH_PICKING = 0.5


@kernel
def update_assignment(
    source: tuple, tiles: Array, state: tuple, log_prior: Array, plan: Plan
) -> None:
    """Score the rows in doubt, give each its best shift and a new expiry, and update the total."""
    template, shifts, expiry, total, travelled = state
    length, rows = len(template), _rows_to_score(expiry, travelled)
    spectrum = template_spectrum(template, plan)
    tile, spare = padded(length, TILE_ROWS, np.float32), padded(length, TILE_ROWS, np.float32)
    picked, found = padded(length + 1, TILE_ROWS, np.float32), padded(3, TILE_ROWS, np.float32)
    moves = padded(DOUBLE_LANES, 2 * length + DOUBLE_LANES, np.float64)
    template_norm = 0.0
    for value in template:
        template_norm += value * value
    template_norm = np.sqrt(template_norm)
    for start in range(0, len(rows), TILE_ROWS):
        some = rows[start : start + TILE_ROWS]
        is_picked = len(rows) < len(expiry)
        spectra = _pick(tiles, some, picked) if is_picked else tiles[start // TILE_ROWS]
        scores = correlate(spectra, spectrum, tile, spare, plan)
        _rank(scores, log_prior, spectra, template_norm, found)
        for lane in range(len(some)):
            row, shift = some[lane], int(found[0, lane])
            expiry[row] = travelled + found[1, lane]
            if not found[1, lane] > 0:
                ties = (found[2, lane], TIE * template_norm * spectra[length, lane])
                shift = _settle(source, row, template, scores, lane, log_prior, ties)
            if shift != shifts[row]:
                if shifts[row] >= 0:
                    _add_unrolled(source, row, shifts[row], -1.0, moves)
                _add_unrolled(source, row, shift, 1.0, moves)
                shifts[row] = shift
    for residue in range(DOUBLE_LANES):
        sample = residue % length
        for column in range(2 * length):
            total[sample] += moves[residue, column]
            sample = sample + 1 if sample + 1 < length else 0


@part
def _rows_to_score(expiry: Array, travelled: float) -> Array:
    rows, count = np.empty(len(expiry), np.uint32), 0
    for row in range(len(expiry)):
        rows[np.uintp(count)] = row
        count += expiry[row] <= travelled
    if count <= _WORTH_PICKING * len(expiry):
        return rows[:count]
    for row in range(len(expiry)):
        rows[row] = row
    return rows


@part
def _pick(tiles: Array, rows: Array, picked: Array) -> Array:
    """Copy some rows' spectra into one tile."""
    for lane in range(len(rows)):
        # Unsigned indices spare the test for negative ones.
        index, column = np.uintp(rows[lane] // TILE_ROWS), np.uintp(rows[lane] % TILE_ROWS)
        for entry in range(len(picked)):
            picked[entry, lane] = tiles[index, entry, column]
    return picked


@inlined
def _rank(
    scores: Array, log_prior: Array, spectra: Array, template_norm: float, found: Array
) -> None:
    """Find each row's best shift, how far the template may move, and the least score in doubt."""
    length = len(scores)
    # Rows that were transformed together share their rounding errors.
    rounding = (load(spectra, length, 0) + load(spectra, length, HALF)) * full(
        scores, NEAR_TIE * template_norm
    )
    for lane in range(0, TILE_ROWS, lanes(scores)):
        best = second = full(scores, -np.inf)
        where = shifts = full(scores, 0.0)
        for shift in range(length):
            values = load(scores, shift, lane) + full(scores, log_prior[shift])
            where = simd.where_greater(values, best, shifts, where)
            second = simd.maximum(second, simd.minimum(best, values))
            best, shifts = simd.maximum(best, values), shifts + full(scores, 1.0)
        twice_norm = fma(load(spectra, length, lane), full(scores, 2.0), full(scores, 1e-30))
        store(found, 0, lane, where)
        store(found, 1, lane, (best - second - rounding) / twice_norm)
        store(found, 2, lane, best - rounding - rounding)


@part
def _settle(
    source: tuple,
    row: int,
    template: Array,
    scores: Array,
    lane: int,
    log_prior: Array,
    ties: tuple,
) -> int:
    """Return the best shift in float64. Of tied shifts, the one nearest to zero wins."""
    raw, center, factor = source
    least_contender, slack = ties
    length, best, winner = len(template), -np.inf, 0
    for rank in range(length):
        shift = (rank + 1) // 2 if rank % 2 or rank == 0 else length - rank // 2
        if scores[shift, lane] + log_prior[shift] >= least_contender:
            score = 0.0
            for sample in range(length):
                score += (raw[row, sample] - center) * factor * template[sample - shift]
            if score > best + slack:
                best, winner = score, shift
    return winner


@inlined
def _add_unrolled(source: tuple, row: int, shift: int, sign: float, moves: Array) -> None:
    """Add a row so that its sample ``shift`` falls on a multiple of the length.

    Each residue of the offset has its own sum, so that every vector is stored aligned.
    """
    raw, center, factor = source
    length = raw.shape[1]
    offset = np.uintp(length - shift)
    residue = offset % np.uintp(DOUBLE_LANES)
    start, whole = np.intp(offset - residue), length - length % DOUBLE_LANES
    centers, factors = full(moves, center), full(moves, sign * factor)
    for column in range(0, whole, DOUBLE_LANES):
        values = load_double(raw, row, column) - centers
        store(
            moves,
            residue,
            start + column,
            fma(values, factors, load(moves, residue, start + column)),
        )
    for column in range(whole, length):
        moves[residue, np.uintp(start + column)] += (raw[row, column] - center) * sign * factor
