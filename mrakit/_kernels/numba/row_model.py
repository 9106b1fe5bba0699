"""The pass of the row model, fused: a tile goes from its scores to its sums in the cache.

The formulas are those of ``mrakit._likelihood.density``, and the sums those of its ``sums``.
"""

from typing import Any

import numpy as np

from mrakit._kernels.numba import simd
from mrakit._kernels.numba.alignment import (
    TILES_IN_A_SUM,
    add_products,
    exponentiate,
    move_sums,
    reset_peaks,
    tiles_of,
)
from mrakit._kernels.numba.fft import TILE_ROWS, Plan, correlate, forward, plan_for, suits
from mrakit._kernels.numba.simd import fma, full, lanes, load, splat, store
from mrakit._kernels.numba.tiles import aligned, inlined, kernel, padded, part
from mrakit._kernels.row_model import Candidates, FusedSums, Noise, Tiles
from mrakit._typing import Array

__all__ = ["as_lanes", "as_spectra", "fused_sums", "row_means", "suits"]

#: The columns of what is kept of each candidate. The last are the copy's mean in each channel.
_PROBA, _MISFIT, _EXTRA, _PRECISION, _LOG_EXCESS, _SHARE, _WEIGHT, _HIDDEN, _MEANS = (
    index * TILE_ROWS for index in range(9)
)
#: Where they differ between rows, the terms of a density wait in the columns that it will fill.
_LOG_PRIOR, _ENERGY, _FREEDOM, _OWN = _PROBA, _MISFIT, _EXTRA, _PRECISION
#: The rows of ``by_template``.
_WEIGHTS, _MISFITS, _DIMENSIONS, _WEIGHTED, _EXTRAS, _SQUARES, _RESOLVED, _LOGS = range(8)


def as_spectra(rows: Array, period: int, dtype: Any) -> Array:
    """Return rows of shape (n_rows, n_channels, length), padded with zeros, as tiles of spectra."""
    parts = []
    for channel in rows.swapaxes(0, 1):
        padding = ((0, 0), (0, period - channel.shape[1]))
        wide = np.pad(channel, padding) if padding[1][1] else channel
        wide = np.require(wide, float, ["C", "A"]).view()
        wide.flags.writeable = False
        parts.append(tiles_of((wide, 0.0, 1.0), dtype)[0][:, :period])
    tiles = aligned((len(parts[0]), len(parts) * period, TILE_ROWS), dtype)
    return np.concatenate(parts, axis=1, out=tiles)


def as_lanes(values: Array, dtype: Any) -> Array:
    """Return numbers of shape (n_rows, n_numbers) as tiles, padded with zeros."""
    n_tiles = -(-len(values) // TILE_ROWS)
    whole = np.zeros((n_tiles * TILE_ROWS, values.shape[1]), dtype)
    whole[: len(values)] = values
    return np.ascontiguousarray(whole.reshape(n_tiles, TILE_ROWS, values.shape[1]).swapaxes(1, 2))


def fused_sums(tiles: Tiles, candidates: Candidates, noise: Noise) -> FusedSums:
    """Correlate, weigh and gather."""
    log_likelihood, totals, _ = _run(tiles, candidates, noise, of_rows=False)
    n_candidates, n_templates = len(candidates.rolls), len(candidates.classes)
    first, last = 2 * n_candidates, 2 * n_candidates + 8 * n_templates
    counts, quadratic = totals[:first].reshape(2, -1)
    by_template = totals[first:last].reshape(-1, 8).T
    if tiles.masks.size:
        quadratic = np.zeros_like(quadratic)
    elif noise.has_gains:  # All rows leave the same share of the gain unresolved.
        unresolved = counts * candidates.constants[3]
        quadratic += unresolved * candidates.classes[:, 1].repeat(np.diff(candidates.starts))
        by_template[_RESOLVED] = np.add.reduceat(counts - unresolved, candidates.starts[:-1])
    spectra = totals[last:].view(complex).reshape(3, len(candidates.spectra) // 2, -1)
    return FusedSums(log_likelihood, counts, quadratic, by_template, spectra)


def row_means(tiles: Tiles, candidates: Candidates, noise: Noise) -> Array:
    """Return each row's sums over each template's candidates: (n_templates, n_terms, n_lanes).

    The terms are the posterior times 1, the gain's unresolved share over the precision, the gain,
    and the gain times each channel's mean in the copy. Then come those again,
    times the row's weight in the gauge.
    """
    means = _run(tiles, candidates, noise, of_rows=True)[2]
    means = means.reshape(len(means), len(candidates.classes), -1, TILE_ROWS)
    return means.transpose(1, 2, 0, 3).reshape(*means.shape[1:3], -1).astype(np.float64)


def _run(tiles: Tiles, candidates: Candidates, noise: Noise, *, of_rows: bool) -> tuple:
    n_channels = len(candidates.constants) - 4
    plan = plan_for(tiles.rows.shape[1] // n_channels, tiles.rows.dtype)
    return _pass(tiles, candidates, noise, plan, of_rows)


@kernel
def _pass(tiles: Tiles, candidates: Candidates, noise: Noise, plan: Plan, of_rows: bool) -> tuple:
    period, dtype, n_channels = plan[1].shape[1], tiles.rows.dtype, len(candidates.constants) - 4
    n_candidates, n_templates = len(candidates.rolls), len(candidates.classes)
    tile, spare = padded(period, TILE_ROWS, dtype), padded(period, TILE_ROWS, dtype)
    kept = padded(n_candidates, _MEANS + n_channels * TILE_ROWS, dtype)
    norms, n_parts = padded(2, TILE_ROWS, dtype), period // 2 * 2 + 2
    first = 2 * n_candidates + 8 * n_templates
    sums = padded(first + 3 * n_templates * n_channels * n_parts, lanes(tile), dtype)
    totals = padded(1, len(sums), np.float64)[0, : len(sums)]
    n_terms = 6 + 2 * n_channels
    means = padded(len(tiles.rows) * of_rows, n_templates * n_terms * TILE_ROWS, dtype)
    log_likelihood, has_gaps, has_ends = 0.0, tiles.masks.shape[1] > 0, tiles.ends.shape[1] > 0
    for index in range(len(tiles.rows)):
        rows, masks, facts = tiles.rows[index], tiles.masks[index], tiles.facts[index]
        reset_peaks(norms)
        for template in range(n_templates):
            if has_gaps:
                _masked_sums(masks, facts, candidates, template, noise, kept, tile, spare, plan)
                _terms_with_gaps(facts, candidates, template, noise, kept)
            if has_ends:
                _terms_with_ends(tiles.ends[index], candidates, template, noise, kept)
            spectra = candidates.spectra[2 * template * n_channels :]
            cross = correlate(rows, spectra, tile, spare, plan)
            varies = has_gaps or has_ends
            _log_densities(cross, facts, varies, candidates, template, noise, kept, norms)
        log_likelihood += exponentiate(kept, norms, _n_rows(facts))
        for template in range(n_templates):
            if of_rows:
                out = means[index : index + 1]
                _row_means(facts, has_gaps, candidates, template, noise, kept, norms, out)
                continue
            _weigh(facts, candidates, template, noise, kept, norms, sums, tile)
            if has_gaps or has_ends:
                _weigh_differences(has_gaps, candidates, template, noise, kept, norms, sums)
            spread = sums[first + template * n_channels * n_parts :]
            _spread(rows, tile, spare, plan, spread)
            if has_gaps:
                _spread_masks(masks, candidates, template, noise, kept, tile, spare, plan, spread)
        if (index + 1) % TILES_IN_A_SUM == 0 or index + 1 == len(tiles.rows):
            move_sums(sums, totals)
    return log_likelihood, totals, means


@part
def _masked_sums(
    masks: Array,
    facts: Array,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    tile: Array,
    spare: Array,
    plan: Plan,
) -> None:
    """Keep each copy's energy and its means over each row's mask."""
    period, n_channels = len(tile), len(candidates.constants) - 4
    start, stop = candidates.starts[template], candidates.starts[template + 1]
    found = correlate(masks, candidates.squares[2 * template * n_channels :], tile, spare, plan)
    for at in range(start, stop):
        for lane in range(0, TILE_ROWS, lanes(tile)):
            store(kept, at, _ENERGY + lane, load(found, candidates.rolls[at], lane))
    for channel in range(n_channels * noise.free_level):
        own = candidates.spectra[2 * (template * n_channels + channel) :]
        found = correlate(masks[channel * period : (channel + 1) * period], own, tile, spare, plan)
        for lane in range(0, TILE_ROWS, lanes(tile)):
            count = load(facts, 3 + channel, lane)
            inverse = simd.minimum(count, full(tile, 1) / simd.maximum(count, full(tile, 1)))
            for at in range(start, stop):
                total = load(found, candidates.rolls[at], lane)
                energy = load(kept, at, _ENERGY + lane) - total * total * inverse
                store(kept, at, _ENERGY + lane, simd.maximum(energy, full(tile, 0)))
                store(kept, at, _MEANS + channel * TILE_ROWS + lane, total * inverse)


@inlined
def _terms_with_gaps(
    facts: Array, candidates: Candidates, template: int, noise: Noise, kept: Array
) -> None:
    """Find, from each row's energies, what is among the constants if there are no gaps."""
    mean, one = splat(candidates.classes, template, 0), full(kept, 1)
    freedom = full(kept, candidates.classes[template, 1] / noise.variance)
    for at in range(candidates.starts[template], candidates.starts[template + 1]):
        for lane in range(0, TILE_ROWS, lanes(kept)):
            energy = load(kept, at, _ENERGY + lane)
            share = one / fma(freedom, energy, one)
            log_prior = fma(simd.log(share), full(kept, 0.5), splat(candidates.constants, 0, at))
            store(kept, at, _LOG_PRIOR + lane, log_prior)
            store(kept, at, _ENERGY + lane, mean * energy)
            store(kept, at, _FREEDOM + lane, freedom * share)
            store(kept, at, _OWN + lane, load(facts, 1, lane))
            store(kept, at, _SHARE + lane, share)


@inlined
def _terms_with_ends(
    ends: Array, candidates: Candidates, template: int, noise: Noise, kept: Array
) -> None:
    """Count what a copy leaves uncovered as noise, or if it is rough, hide it from the noise."""
    variance, zero = full(kept, noise.variance), full(kept, 0)
    for at in range(candidates.starts[template], candidates.starts[template + 1]):
        for lane in range(0, TILE_ROWS, lanes(kept)):
            squares, hidden = load(ends, 4 * at + 1, lane), zero
            scatter = simd.maximum(load(ends, 4 * at + 3, lane), variance)
            log_prior = splat(candidates.constants, 0, at)
            if simd.largest(scatter - variance) > 0:
                hidden = simd.where_greater(scatter, variance, load(ends, 4 * at + 2, lane), zero)
                rough = simd.where_greater(scatter, variance, squares, zero)
                cost = fma(hidden, simd.log(scatter / variance), rough / scatter)
                log_prior, squares = fma(cost, full(kept, -0.5), log_prior), squares - rough
            store(kept, at, _LOG_PRIOR + lane, log_prior)
            store(kept, at, _ENERGY + lane, splat(candidates.constants, 1, at))
            store(kept, at, _FREEDOM + lane, zero)
            store(kept, at, _OWN + lane, load(ends, 4 * at, lane) + squares)
            store(kept, at, _HIDDEN + lane, hidden)


@inlined
def _log_densities(
    scores: Array,
    facts: Array,
    varies: bool,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
) -> None:
    """Keep each candidate's extra gain, misfit, log density and precision; raise the rows' peaks.

    The misfit is kept times the noise variance.
    """
    start, stop = np.uintp(candidates.starts[template]), np.uintp(candidates.starts[template + 1])
    mean, constants = splat(candidates.classes, template, 0), candidates.constants
    ratio, one, dof = candidates.classes[template, 2], full(kept, 1), noise.dof
    scale = full(kept, (1 / dof if dof else -0.5) / (ratio * noise.variance))
    for lane in range(0, TILE_ROWS, lanes(kept)):
        own, dimension, peak = load(facts, 1, lane), load(facts, 2, lane), load(norms, 0, lane)
        base = dimension * full(kept, -0.5 * np.log(ratio) if ratio != 1 else 0.0)
        total = full(kept, dof) + dimension
        power, most = total * full(kept, -0.5), total * full(kept, 1 / (dof * ratio))
        for at in range(start, stop):
            if varies:
                energy, freedom = load(kept, at, _ENERGY + lane), load(kept, at, _FREEDOM + lane)
                own, log_prior = load(kept, at, _OWN + lane), load(kept, at, _LOG_PRIOR + lane)
            else:
                energy, freedom = splat(constants, 1, at), splat(constants, 2, at)
                log_prior = splat(constants, 0, at)
            cross = load(scores, candidates.rolls[at], lane)
            surplus = cross - energy
            extra = surplus * freedom
            misfit = simd.maximum(own - fma(mean, cross + surplus, surplus * extra), full(kept, 0))
            if dof:
                excess = misfit * scale
                rounded = one + excess
                inverse = one / rounded
                log_excess = fma(excess - (rounded - one), inverse, simd.log(rounded))
                term = fma(power, log_excess, log_prior + base)
                store(kept, at, _PRECISION + lane, most * inverse)
                store(kept, at, _LOG_EXCESS + lane, log_excess)
            else:
                term = fma(misfit, scale, log_prior + base)
            store(kept, at, _EXTRA + lane, extra)
            store(kept, at, _MISFIT + lane, misfit)
            store(kept, at, _PROBA + lane, term)
            peak = simd.maximum(peak, term)
        store(norms, 0, lane, peak)


@inlined
def _weigh(
    facts: Array,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
    sums: Array,
    tile: Array,
) -> None:
    """Add a template's posterior means to the sums, and put the rows' weights in the tile."""
    mean, zero, first = (
        splat(candidates.classes, template, 0),
        full(kept, 0),
        2 * len(kept) + 8 * template,
    )
    start, stop = np.uintp(candidates.starts[template]), np.uintp(candidates.starts[template + 1])
    if stop - start < len(tile):
        _clear(tile)
    for lane in range(0, TILE_ROWS, lanes(kept)):
        inverse, precision = load(norms, 1, lane), full(kept, 1 / candidates.classes[template, 2])
        chance = weights = misfits = extras = squares = logs = zero
        for at in range(start, stop):
            proba, extra = load(kept, at, _PROBA + lane) * inverse, load(kept, at, _EXTRA + lane)
            if noise.dof:
                precision = load(kept, at, _PRECISION + lane)
                logs = fma(proba, load(kept, at, _LOG_EXCESS + lane), logs)
            weight, gain = proba * precision, mean + extra
            chance, weights = chance + proba, weights + weight
            misfits = fma(weight, load(kept, at, _MISFIT + lane), misfits)
            extras, squares = fma(weight, extra, extras), fma(weight * extra, extra, squares)
            store(tile, candidates.rolls[at], lane, weight * gain)
            _add(sums, at, proba)
            _add(sums, len(kept) + np.intp(at), weight * gain * gain)
        _add(sums, first + _WEIGHTS, weights)
        _add(sums, first + _MISFITS, misfits * full(kept, 1 / noise.variance))
        _add(sums, first + _DIMENSIONS, chance * load(facts, 2, lane))
        _add(sums, first + _WEIGHTED, weights * load(facts, 2, lane))
        _add(sums, first + _EXTRAS, extras)
        _add(sums, first + _SQUARES, squares)
        _add(sums, first + _LOGS, logs)


@inlined
def _weigh_differences(
    has_gaps: bool,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
    sums: Array,
) -> None:
    """Add what differs between rows: under gaps the gains' shares, and else the hidden samples."""
    mean, spread = splat(candidates.classes, template, 0), splat(candidates.classes, template, 1)
    first, resolved, hidden = 2 * len(kept) + 8 * template, full(kept, 0), full(kept, 0)
    for lane in range(0, TILE_ROWS, lanes(kept)):
        inverse, precision = load(norms, 1, lane), full(kept, 1 / candidates.classes[template, 2])
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            proba = load(kept, at, _PROBA + lane) * inverse
            if not has_gaps:
                hidden = hidden - proba * load(kept, at, _HIDDEN + lane)
                continue
            if noise.dof:
                precision = load(kept, at, _PRECISION + lane)
            gain, share = mean + load(kept, at, _EXTRA + lane), load(kept, at, _SHARE + lane)
            store(kept, at, _WEIGHT + lane, proba * fma(precision * gain, gain, spread * share))
            resolved = resolved + (proba - proba * share)
    _add(sums, first + _RESOLVED, resolved)
    _add(sums, first + _DIMENSIONS, hidden)
    _add(sums, first + _WEIGHTED, hidden)


@part
def _spread(rows: Array, tile: Array, spare: Array, plan: Plan, sums: Array) -> None:
    """Add each channel of the rows, moved back by each roll with the tile's weight."""
    period = len(tile)
    forward(tile, spare, plan, tile)
    for channel in range(len(rows) // period):
        add_products(rows[channel * period :], tile, sums[channel * (period // 2 * 2 + 2) :], None)


@part
def _spread_masks(
    masks: Array,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    tile: Array,
    spare: Array,
    plan: Plan,
    sums: Array,
) -> None:
    """Spread the masks by the weight on the squared gain, and by that times each level."""
    period, n_channels = len(tile), len(candidates.constants) - 4
    n_parts = period // 2 * 2 + 2
    apart = len(candidates.classes) * n_channels * n_parts
    for channel in range(-1, n_channels * noise.free_level):
        _clear(tile)
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            for lane in range(0, TILE_ROWS, lanes(kept)):
                weight = load(kept, at, _WEIGHT + lane)
                if channel >= 0:
                    weight = weight * load(kept, at, _MEANS + channel * TILE_ROWS + lane)
                store(tile, candidates.rolls[at], lane, weight)
        some = masks[:] if channel < 0 else masks[channel * period : (channel + 1) * period]
        _spread(
            some, tile, spare, plan, sums[apart + (channel >= 0) * (apart + channel * n_parts) :]
        )


@inlined
def _row_means(
    facts: Array,
    has_gaps: bool,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
    out: Array,
) -> None:
    n_channels, one = len(candidates.constants) - 4, full(kept, 1)
    ratio, n_terms = splat(candidates.classes, template, 2), 3 + n_channels
    for lane in range(0, TILE_ROWS, lanes(kept)):
        n_present, first = full(kept, 0), 2 * template * n_terms * TILE_ROWS + lane
        for channel in range(n_channels):
            n_present = n_present + load(facts, 3 + channel, lane)
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            proba = load(kept, at, _PROBA + lane) * load(norms, 1, lane)
            gain, share, precision = one, one, one / ratio
            if noise.dof:
                precision = load(kept, at, _PRECISION + lane)
            if noise.has_gains:
                gain = splat(candidates.classes, template, 0)
                gain = gain + load(kept, at, _EXTRA + lane)
                share = (
                    load(kept, at, _SHARE + lane)
                    if has_gaps
                    else splat(candidates.constants, 3, at)
                )
            weight = simd.minimum(precision * ratio, one) * n_present
            if noise.has_gains and noise.dof:
                known = (one - share) * precision * ratio
                weight = known / (known + share) + full(kept, 1e-12)
            for term in range(n_terms):
                value = proba if term == 0 else proba * (share / precision if term == 1 else gain)
                if term > 2 and has_gaps:
                    value = value * load(kept, at, _MEANS + (term - 3) * TILE_ROWS + lane)
                elif term > 2:
                    value = value * splat(candidates.constants, term + 1, at)
                plain, gauged = first + term * TILE_ROWS, first + (n_terms + term) * TILE_ROWS
                store(out, 0, plain, load(out, 0, plain) + value)
                store(out, 0, gauged, fma(value, weight, load(out, 0, gauged)))


@inlined
def _n_rows(facts: Array) -> int:
    """Return the number of a tile's rows. Any padding comes after them."""
    count = 0
    for lane in range(TILE_ROWS):
        count += facts[0, lane] > 0
    return count


@inlined
def _add(sums: Array, index: Any, values: Any) -> None:
    store(sums, index, 0, load(sums, index, 0) + values)


@inlined
def _clear(tile: Array) -> None:
    for at in range(len(tile)):
        for lane in range(0, TILE_ROWS, lanes(tile)):
            store(tile, at, lane, full(tile, 0))
