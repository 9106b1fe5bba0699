"""The pass that finds a drift: each row's evidence on its shift, for a random walk to join."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil, prod

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.shifts.student import Entry
from mrakit._likelihood.state import State
from mrakit._typing import Array

#: The most cells in the tables of all rows, and along one entry. Beyond that, cells are pooled.
_MOST_CELLS, _MOST_VALUES = 2**23, 1024
#: The most log-likelihood by which a row's best shift counts as beating a typical one. That pays
#: for a jump and the jump back, while slight faults of the model cannot move a lattice by a cell.
_MOST_EVIDENCE = 60.0
#: Shifts with different overlaps are scored on other samples, and tie within this share of that.
_TIE = 0.05


def tracked(
    rows: Rows, state: State, dtype: type, standard: Callable[[Batch], Batch] | None = None
) -> State:
    """Return the state with the prior that these rows, in their order, give one another. One pass.

    ``standard`` turns a batch into the state's units, if it is not in them.
    """
    if (drift := state.model.drift) is None:
        return state
    untracked = state._replace(model=state.model.with_parts(replace(drift, track=None)))
    factors = _pooling(drift.entries, max(_MOST_CELLS // rows.n_samples, 32))
    tables = rows.map(_tables, Hypothesis(untracked, dtype, is_coarse=True), factors, standard)
    grid = [_pooled(entry, factor) for entry, factor in zip(drift.entries, factors, strict=True)]
    return state._replace(model=state.model.with_parts(drift.following(grid, tables)))


def _pooling(entries: Sequence[Entry], most_cells: int) -> list[int]:
    """Return how many values of each entry make a cell."""
    sizes = np.array([len(each.values) for each in entries])
    factors = -(-sizes // _MOST_VALUES)
    while prod(counts := -(-sizes // factors)) > most_cells:
        factors[counts.argmax()] += 1
    return list(factors.tolist())


def _pooled(entry: Entry, factor: int) -> Entry:
    spacing = factor * entry.spacing
    values = entry.values[::factor] + (spacing - entry.spacing) / 2
    return entry._replace(values=values, indices=entry.indices // factor, spacing=spacing)


def _tables(
    batch: Batch,
    hypothesis: Hypothesis,
    factors: list[int],
    standard: Callable[[Batch], Batch] | None,
) -> Array:
    """Return each row's likelihood in each cell, over its greatest. One with no weight has 1."""
    entries = hypothesis.model.parts["shift_prior"].entries
    sizes = [len(each.values) for each in entries]
    counts = [ceil(size / factor) for size, factor in zip(sizes, factors, strict=True)]
    tables = np.ones((batch.n_samples, *counts), np.float32)
    places = np.ravel_multi_index([each.indices for each in entries], sizes)
    for posterior in hypothesis.posteriors(batch if standard is None else standard(batch)):
        scores = _scores(posterior)
        grids = np.repeat(scores.min(axis=1, keepdims=True), prod(sizes), axis=1)
        grids[:, places] = scores
        grids = _with_peaks(grids.reshape(-1, *sizes), entries)
        flat = grids.reshape(len(grids), -1)
        flat -= flat.max(axis=1, keepdims=True)
        contrast = -np.median(flat, axis=1, keepdims=True)
        if posterior.bank.copies.is_partial:
            np.minimum(flat + _TIE * contrast, 0, out=flat)
        flat /= np.maximum(contrast / _MOST_EVIDENCE, 1)
        for axis, factor in enumerate(factors, start=1):
            grids = np.maximum.reduceat(grids, np.arange(0, grids.shape[axis], factor), axis)
        tables[posterior.indices] = np.exp(np.maximum(grids, -30))
    return tables


def _scores(posterior: Posterior) -> Array:
    """Return the log-likelihood of each shift: (n_rows, n_candidates).

    Where a copy covers only part of a row, the likelihood favours more overlap, and would fold a
    drifting lattice back by whole cells. Then the share of the overlap that is explained counts.
    """
    if not posterior.bank.copies.is_partial:
        return np.asarray(np.logaddexp.reduce(posterior.log_joint, axis=1), np.float64)
    own = posterior.comparison.own.astype(float)
    own = own + 1e-3 * own.max(axis=(1, 2), keepdims=True) + 1e-300
    explained = (posterior.explained / own).max(axis=1)
    left = np.maximum(1 - explained.max(axis=1, keepdims=True), 1e-9)
    return explained / left * posterior.comparison.counts.sum(axis=0).max() / 2


def _with_peaks(grids: Array, entries: Sequence[Entry]) -> Array:
    """Raise each peak to that of a parabola, or it would matter how near a candidate lies to it."""
    raised = grids.copy()
    for axis, entry in enumerate(entries, start=1):
        below, above = grids - np.roll(grids, 1, axis), grids - np.roll(grids, -1, axis)
        is_peak = (below > 0) & (above > 0)
        if np.isinf(entry.period):
            np.moveaxis(is_peak, axis, 0)[[0, -1]] = False
        below, above = below[is_peak], above[is_peak]
        raised[is_peak] += (below - above) ** 2 / (8 * (below + above))
    return raised
