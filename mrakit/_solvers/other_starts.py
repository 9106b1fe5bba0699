"""Starts for row models under which the rows' plain alignment may mislead. In standard units."""

import numpy as np
from scipy.ndimage import median_filter

from mrakit._engine import rows_of
from mrakit._geometry.comparison import Block
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.phase import rough_phases, turned
from mrakit._likelihood.spikes import despiked
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

#: The frequencies over which a line is compared with its surroundings.
_LINE_SPAN = 15


def other_starts(plain: Problem, likelihood: Likelihood) -> list[tuple[Array, Array | None]]:
    """Return signals to try besides the cleaned rows' own start, each with a pattern."""
    model, fourier = likelihood.model, plain.fourier
    count, starts = max(2**18 // plain.rows.n_features, 32), []

    def start_from(rows: Array) -> Array:
        if model.phase_concentration is not None:
            phases = rough_phases(fourier, rows, is_complex=model.is_complex)[0]
            rows = turned(fourier.centered(rows), phases.conj(), fourier.n_channels)
        return Problem.of(rows_of(rows, plain.rows.frame), plain.geometry).start.rough

    if model.phase_concentration is not None:
        starts.append((start_from(plain.rows.sample(count)), model.pattern))
    if model.pattern is not None:  # A strong pattern would hold every row in place.
        rows, pattern = plain.rows.sample(count), plain.rows.mean_row
        if model.spikes is not None:  # Cleaning takes a sharp pattern for spikes, too.
            rows = _filled(likelihood, count)
            pattern = np.median(rows, axis=0)
            rows = despiked(fourier, rows - pattern)[0] + pattern
        starts.append((start_from(rows - fourier.centered(pattern)), fourier.centered(pattern)))
    if model.spikes is not None:  # Cleaning takes a signal that is one sample wide for a spike.
        rows, cleaned = (
            _filled(likelihood, count),
            plain.moments.energy - plain.moments.energy_of_means,
        )
        if np.median(np.sum(fourier.centered(rows) ** 2, axis=1)) > 1.1 * cleaned:
            starts.append((start_from(rows), model.pattern))
    if model.is_colored and (factors := _without_lines(plain)) is not None:
        rows = fourier.inverse(fourier.forward(plain.rows.sample(count)) * factors)
        starts.append((start_from(rows), model.pattern))
    return starts


def _without_lines(plain: Problem) -> Array | None:
    """Return the filter that brings narrow lines down to their surroundings, if they dominate.

    Rows align as readily by a hum of random phase as by their signal.
    """
    fourier, power = plain.fourier, plain.moments.power * ~plain.fourier.is_mean
    if len(fourier.shape) > 1 or fourier.grid.size < 4 * _LINE_SPAN:
        return None
    around = median_filter(fourier.split(power), (1, _LINE_SPAN), mode="mirror").ravel()
    kept = np.minimum(power, 2 * around)
    return np.sqrt((kept + 1e-300) / (power + 1e-300)) if kept.sum() < power.sum() / 2 else None


def _filled(likelihood: Likelihood, count: int) -> Array:
    """Return a sample of the rows that vary, cleaned of gaps and free levels but not of spikes."""
    block = Block(likelihood.rows.sample(count), likelihood.fourier.n_channels, centered=True)
    rows = block.values if likelihood.model.free_level else block.values + block.levels
    varies = block.values.any(axis=1)
    return rows[varies | (not varies.any())]
