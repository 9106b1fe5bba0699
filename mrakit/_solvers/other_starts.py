"""Starts for row models under which the rows' plain alignment may mislead. In standard units."""

import numpy as np

from mrakit._engine import Rows, rows_of
from mrakit._geometry.comparison import Block
from mrakit._likelihood.model import Model
from mrakit._likelihood.noise.spikes import despiked
from mrakit._likelihood.pattern import Pattern
from mrakit._likelihood.phase import rough_phases, turned
from mrakit._solvers.pattern import circle_centers
from mrakit._solvers.problem import Problem
from mrakit._typing import Array


def other_starts(plain: Problem, raw: Rows, model: Model) -> list[tuple[Array, Model]]:
    """Return signals to try besides the cleaned rows' own start, each with its model."""
    fourier = plain.fourier
    count, starts = max(2**18 // plain.rows.n_features, 32), []

    def start_from(rows: Array) -> Array:
        if "phases" in model.parts:
            phases = rough_phases(fourier, rows, is_complex=model.is_complex)[0]
            rows = turned(fourier.centered(rows), phases.conj(), fourier.n_channels)
        return Problem.of(rows_of(rows, plain.rows.frame), plain.geometry).start.seed

    if model.pattern is not None:  # A strong pattern would hold every row in place.
        rows, still = _filled(raw.sample(count), fourier.n_channels, model)
        if "spikes" in model.parts:  # Cleaning takes a sharp pattern for spikes, too.
            rows = despiked(fourier, rows - still)[0] + still
        pattern = fourier.centered(circle_centers(fourier, rows))
        starts.append((start_from(rows - pattern), model.with_parts(Pattern(pattern))))
    if "spikes" in model.parts:  # Cleaning takes a signal that is one sample wide for a spike.
        rows, cleaned = (
            _filled(raw.sample(count), fourier.n_channels, model)[0],
            plain.moments.energy - plain.moments.energy_of_means,
        )
        if np.median(np.sum(fourier.centered(rows) ** 2, axis=1)) > 1.1 * cleaned:
            starts.append((start_from(rows), model))
    return starts


def _filled(sample: Array, n_channels: int, model: Model) -> tuple[Array, Array]:
    """Return the rows that vary, with their median in gaps and no free levels, and that median."""
    block = Block(sample, n_channels, centered=True)
    rows = block.values if model.free_level else block.values + block.levels
    varies = block.values.any(axis=1)
    rows, gaps = (each[varies | (not varies.any())] for each in (rows, np.isnan(sample)))
    median = np.ma.median(np.ma.masked_array(rows, gaps), axis=0).filled(0)
    return np.where(gaps, median, rows), median
