"""The pass of the row model, fused: a tile goes from its scores to its sums in the cache.

The formulas are those of ``mrakit._likelihood.density``, and the sums those of its ``sums``.
"""

from typing import Any

import numpy as np

from mrakit._kernels.numba import simd
from mrakit._kernels.numba.alignment import TILES_IN_A_SUM, add_products, tiles_of
from mrakit._kernels.numba.fft import TILE_ROWS, Plan, correlate, forward, plan_for, suits
from mrakit._kernels.numba.simd import fma, full, lanes, load, splat, store
from mrakit._kernels.numba.tiles import aligned, inlined, kernel, padded, part
from mrakit._kernels.row_model import Candidates, FusedSums, Noise, Tiles
from mrakit._typing import Array

__all__ = ["as_lanes", "as_spectra", "fused_sums", "row_means", "suits"]

# What is kept of each candidate between the steps. Then come the copy's mean in each channel.
_PROBA, _MISFIT, _PRECISION, _LOG_EXCESS, _EXTRA, _SHARE, _DIMENSION, _WEIGHT, _MEANS = range(9)


def as_spectra(rows: Array, period: int, dtype: Any) -> Array:
    """Return rows of shape (n_rows, n_channels, length), padded with zeros, as tiles of spectra."""
    wide = np.zeros((rows.shape[1], len(rows), period))
    wide[..., : rows.shape[2]] = rows.swapaxes(0, 1)
    wide.flags.writeable = False
    tiles = aligned((-(-len(rows) // TILE_ROWS), len(wide) * period, TILE_ROWS), dtype)
    for index, channel in enumerate(wide):
        spectra = tiles_of((channel, 0.0, 1.0), dtype)[0]
        tiles[:, index * period : (index + 1) * period] = spectra[:, :period]
    return tiles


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
    return FusedSums(
        log_likelihood,
        totals[:first].reshape(-1, 2).T[[0, 1, 1]] * [[1], [1], [tiles.masks.size == 0]],
        totals[first:last].reshape(-1, 8).T,
        totals[last:].view(complex).reshape(3, len(candidates.spectra) // 2, -1),
    )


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
    n_channels = len(candidates.constants) - 2
    plan = plan_for(tiles.rows.shape[1] // n_channels, tiles.rows.dtype)
    return _pass(tiles, candidates, noise, plan, of_rows)


@kernel
def _pass(tiles: Tiles, candidates: Candidates, noise: Noise, plan: Plan, of_rows: bool) -> tuple:
    period, dtype, n_channels = plan[1].shape[1], tiles.rows.dtype, len(candidates.constants) - 2
    n_candidates, n_templates = len(candidates.rolls), len(candidates.classes)
    tile, spare = padded(period, TILE_ROWS, dtype), padded(period, TILE_ROWS, dtype)
    kept = padded(n_candidates, (_MEANS + n_channels) * TILE_ROWS, dtype)
    norms, n_parts = padded(2, TILE_ROWS, dtype), period // 2 * 2 + 2
    first = 2 * n_candidates + 8 * n_templates
    sums = padded(first + 3 * n_templates * n_channels * n_parts, lanes(tile), dtype)
    totals = padded(1, len(sums), np.float64)[0, : len(sums)]
    n_terms = 6 + 2 * n_channels
    means = padded(len(tiles.rows) * of_rows, n_templates * n_terms * TILE_ROWS, dtype)
    log_likelihood, has_gaps = 0.0, tiles.masks.shape[1] > 0
    for index in range(len(tiles.rows)):
        rows, masks, facts = tiles.rows[index], tiles.masks[index], tiles.facts[index]
        for lane in range(TILE_ROWS):
            norms[0, lane] = -np.inf
        for template in range(n_templates):
            if has_gaps:
                _masked_energies(masks, facts, candidates, template, noise, kept, tile, spare, plan)
            spectra = candidates.spectra[2 * template * n_channels :]
            cross = correlate(rows, spectra, tile, spare, plan)
            ends = tiles.ends[index]
            _log_densities(cross, facts, ends, has_gaps, candidates, template, noise, kept, norms)
        log_likelihood += _exponentiate(kept, facts, norms)
        for template in range(n_templates):
            if of_rows:
                out = means[index : index + 1]
                _row_means(facts, has_gaps, candidates, template, noise, kept, norms, out)
                continue
            _weigh(candidates, template, noise, kept, norms, sums, tile)
            at = first + template * n_channels * n_parts
            _spread(rows, tile, spare, plan, sums[at:])
            if has_gaps:
                _spread_masks(
                    masks, candidates, template, noise, kept, tile, spare, plan, sums[at:]
                )
        if (index + 1) % TILES_IN_A_SUM == 0 or index + 1 == len(tiles.rows):
            for at in range(len(sums)):
                totals[at] += simd.total(load(sums, at, 0))
                store(sums, at, 0, full(sums, 0.0))
    return log_likelihood, totals, means


@part
def _masked_energies(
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
    """Keep each copy's energy, in the place of its share, and its means, over each row's mask."""
    period, n_channels = len(tile), len(candidates.constants) - 2
    start, stop = candidates.starts[template], candidates.starts[template + 1]
    found = correlate(masks, candidates.squares[2 * template * n_channels :], tile, spare, plan)
    for at in range(start, stop):
        for lane in range(0, TILE_ROWS, lanes(tile)):
            store(kept, at, _SHARE * TILE_ROWS + lane, load(found, candidates.rolls[at], lane))
    for channel in range(n_channels * noise.free_level):
        own = candidates.spectra[2 * (template * n_channels + channel) :]
        found = correlate(masks[channel * period : (channel + 1) * period], own, tile, spare, plan)
        for lane in range(0, TILE_ROWS, lanes(tile)):
            count = load(facts, 3 + channel, lane)
            inverse = simd.minimum(count, full(tile, 1) / simd.maximum(count, full(tile, 1)))
            for at in range(start, stop):
                total = load(found, candidates.rolls[at], lane)
                energy = load(kept, at, _SHARE * TILE_ROWS + lane) - total * total * inverse
                store(kept, at, _SHARE * TILE_ROWS + lane, simd.maximum(energy, full(tile, 0)))
                store(kept, at, (_MEANS + channel) * TILE_ROWS + lane, total * inverse)


@inlined
def _log_densities(
    scores: Array,
    facts: Array,
    ends: Array,
    has_gaps: bool,
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
) -> None:
    """Keep each candidate's log density and what goes into it, and raise the rows' peaks."""
    mean, spread = splat(candidates.classes, template, 0), candidates.classes[template, 1]
    ratio, zero, one = candidates.classes[template, 2], full(kept, 0), full(kept, 1)
    freedom, variance = full(kept, spread / noise.variance), full(kept, noise.variance)
    scale, over_dof = full(kept, 1 / noise.variance), full(kept, 1 / (noise.dof * ratio))
    half, log_ratio = full(kept, 0.5), full(kept, np.log(ratio) / 2)
    for lane in range(0, TILE_ROWS, lanes(kept)):
        own, dimension, peak = load(facts, 1, lane), load(facts, 2, lane), load(norms, 0, lane)
        power, base = (full(kept, noise.dof) + dimension) * half, zero - dimension * log_ratio
        most = (power + power) * over_dof
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            cross = load(scores, candidates.rolls[at], lane)
            term, energy = splat(candidates.constants, 0, at), splat(candidates.constants, 1, at)
            if has_gaps:
                energy = load(kept, at, _SHARE * TILE_ROWS + lane)
            compared = dimension
            if len(ends):
                squares, count = load(ends, 4 * at + 1, lane), load(ends, 4 * at + 2, lane)
                scatter = simd.maximum(load(ends, 4 * at + 3, lane), variance)
                own = load(ends, 4 * at, lane) + simd.where_greater(
                    scatter, variance, zero, squares
                )
                rough = fma(count, simd.log(scatter * scale), squares / scatter) * half
                term = term - simd.where_greater(scatter, variance, rough, zero)
                compared = dimension - simd.where_greater(scatter, variance, count, zero)
            surplus = cross - mean * energy
            residual = own - mean * (cross + surplus)
            if noise.has_gains:
                share = one / fma(freedom, energy, one)
                extra = surplus * freedom * share
                residual = residual - surplus * extra
                store(kept, at, _EXTRA * TILE_ROWS + lane, extra)
                store(kept, at, _SHARE * TILE_ROWS + lane, share)
                if has_gaps:  # Otherwise it is among the constants.
                    term = fma(simd.log(share), half, term)
            misfit = simd.maximum(residual, zero) * scale
            if noise.dof:
                excess = misfit * over_dof
                rounded = one + excess
                inverse = one / rounded
                log_excess = fma(excess - (rounded - one), inverse, simd.log(rounded))
                term = term + base - power * log_excess
                store(kept, at, _PRECISION * TILE_ROWS + lane, most * inverse)
                store(kept, at, _LOG_EXCESS * TILE_ROWS + lane, log_excess)
            else:
                term = term + base - misfit * full(kept, 0.5 / ratio)
            store(kept, at, _PROBA * TILE_ROWS + lane, term)
            store(kept, at, _MISFIT * TILE_ROWS + lane, misfit)
            store(kept, at, _DIMENSION * TILE_ROWS + lane, compared)
            peak = simd.maximum(peak, term)
        store(norms, 0, lane, peak)


@inlined
def _exponentiate(kept: Array, facts: Array, norms: Array) -> float:
    """Return the rows' log-likelihood. Times the second norm, the weights are probabilities."""
    for lane in range(0, TILE_ROWS, lanes(kept)):
        peak, total = load(norms, 0, lane), full(kept, 0)
        for at in range(len(kept)):
            weight = simd.exp(load(kept, at, _PROBA * TILE_ROWS + lane) - peak)
            store(kept, at, _PROBA * TILE_ROWS + lane, weight)
            total = total + weight
        store(norms, 0, lane, (peak + simd.log(total)) * load(facts, 0, lane))
        store(norms, 1, lane, load(facts, 0, lane) / total)
    log_likelihood = 0.0
    for lane in range(TILE_ROWS):
        log_likelihood += norms[0, lane]
    return log_likelihood


@inlined
def _weigh(
    candidates: Candidates,
    template: int,
    noise: Noise,
    kept: Array,
    norms: Array,
    sums: Array,
    tile: Array,
) -> None:
    """Add a template's posterior means to the sums, and put the rows' weights in the tile."""
    mean, spread = splat(candidates.classes, template, 0), splat(candidates.classes, template, 1)
    precision, zero = full(kept, 1 / candidates.classes[template, 2]), full(kept, 0)
    start, stop = candidates.starts[template], candidates.starts[template + 1]
    if stop - start < len(tile):
        _clear(tile)
    weights = misfits = dimensions = weighted = extras = squares = resolved = logs = zero
    for lane in range(0, TILE_ROWS, lanes(kept)):
        inverse = load(norms, 1, lane)
        for at in range(start, stop):
            proba = load(kept, at, _PROBA * TILE_ROWS + lane) * inverse
            if noise.dof:
                precision = load(kept, at, _PRECISION * TILE_ROWS + lane)
                logs = fma(proba, load(kept, at, _LOG_EXCESS * TILE_ROWS + lane), logs)
            linear = quadratic = weight = proba * precision
            dimension = load(kept, at, _DIMENSION * TILE_ROWS + lane)
            misfits = fma(weight, load(kept, at, _MISFIT * TILE_ROWS + lane), misfits)
            dimensions, weighted = (
                fma(proba, dimension, dimensions),
                fma(weight, dimension, weighted),
            )
            weights = weights + weight
            if noise.has_gains:
                extra = load(kept, at, _EXTRA * TILE_ROWS + lane)
                unresolved = proba * load(kept, at, _SHARE * TILE_ROWS + lane)
                extras, squares = fma(weight, extra, extras), fma(weight * extra, extra, squares)
                resolved = resolved + (proba - unresolved)
                linear = weight * (mean + extra)
                quadratic = fma(linear, mean + extra, spread * unresolved)
            store(tile, candidates.rolls[at], lane, linear)
            store(kept, at, _WEIGHT * TILE_ROWS + lane, quadratic)
            _add(sums, 2 * at, proba)
            _add(sums, 2 * at + 1, quadratic)
    found = (weights, misfits, dimensions, weighted, extras, squares, resolved, logs)
    for index in range(8):
        _add(sums, 2 * len(kept) + 8 * template + index, found[index])


@part
def _spread(rows: Array, tile: Array, spare: Array, plan: Plan, sums: Array) -> None:
    """Add each channel of the rows, moved back by each roll with the tile's weight."""
    period = len(tile)
    forward(tile, spare, plan, tile)
    for channel in range(len(rows) // period):
        add_products(rows[channel * period :], tile, sums[channel * (period // 2 * 2 + 2) :])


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
    period, n_channels = len(tile), len(candidates.constants) - 2
    n_parts = period // 2 * 2 + 2
    apart = len(candidates.classes) * n_channels * n_parts
    for channel in range(-1, n_channels * noise.free_level):
        _clear(tile)
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            for lane in range(0, TILE_ROWS, lanes(kept)):
                weight = load(kept, at, _WEIGHT * TILE_ROWS + lane)
                if channel >= 0:
                    weight = weight * load(kept, at, (_MEANS + channel) * TILE_ROWS + lane)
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
    n_channels, one = len(candidates.constants) - 2, full(kept, 1)
    ratio, n_terms = splat(candidates.classes, template, 2), 3 + n_channels
    for lane in range(0, TILE_ROWS, lanes(kept)):
        n_present, first = full(kept, 0), 2 * template * n_terms * TILE_ROWS + lane
        for channel in range(n_channels):
            n_present = n_present + load(facts, 3 + channel, lane)
        for at in range(candidates.starts[template], candidates.starts[template + 1]):
            proba = load(kept, at, _PROBA * TILE_ROWS + lane) * load(norms, 1, lane)
            gain, share, precision = one, one, one / ratio
            if noise.dof:
                precision = load(kept, at, _PRECISION * TILE_ROWS + lane)
            if noise.has_gains:
                gain = splat(candidates.classes, template, 0)
                gain = gain + load(kept, at, _EXTRA * TILE_ROWS + lane)
                share = load(kept, at, _SHARE * TILE_ROWS + lane)
            weight = simd.minimum(precision * ratio, one) * n_present
            if noise.has_gains and noise.dof:
                known = (one - share) * precision * ratio
                weight = known / (known + share) + full(kept, 1e-12)
            for term in range(n_terms):
                value = proba if term == 0 else proba * (share / precision if term == 1 else gain)
                if term > 2 and has_gaps:
                    value = value * load(kept, at, (_MEANS + term - 3) * TILE_ROWS + lane)
                elif term > 2:
                    value = value * splat(candidates.constants, term - 1, at)
                plain, gauged = first + term * TILE_ROWS, first + (n_terms + term) * TILE_ROWS
                store(out, 0, plain, load(out, 0, plain) + value)
                store(out, 0, gauged, fma(value, weight, load(out, 0, gauged)))


@inlined
def _add(sums: Array, index: int, values: Any) -> None:
    store(sums, index, 0, load(sums, index, 0) + values)


@inlined
def _clear(tile: Array) -> None:
    for at in range(len(tile)):
        for lane in range(0, TILE_ROWS, lanes(tile)):
            store(tile, at, lane, full(tile, 0))
