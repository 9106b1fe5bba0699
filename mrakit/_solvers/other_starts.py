"""Starts for row models under which the rows' plain alignment may mislead. In standard units."""

import numpy as np

from mrakit._engine import rows_of
from mrakit._fourier import Fourier
from mrakit._geometry.comparison import Block
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.phase import times_i, turned
from mrakit._solvers.problem import Problem
from mrakit._typing import Array

_ROUNDS = 3


def other_starts(plain: Problem, likelihood: Likelihood) -> list[tuple[Array, Array | None]]:
    """Return signals to try besides the cleaned rows' own start, each with a pattern."""
    model, fourier = likelihood.model, plain.fourier
    count, starts = max(2**18 // plain.rows.n_features, 32), []

    def start_from(rows: Array) -> Array:
        if model.phase_concentration is not None:
            rows = _in_phase(fourier, rows, is_complex=model.is_complex)
        return Problem.of(rows_of(rows, plain.rows.frame), plain.geometry).start.rough

    if model.phase_concentration is not None:
        starts.append((start_from(plain.rows.sample(count)), model.pattern))
    if model.pattern is not None:  # A strong pattern would hold every row in place.
        pattern = fourier.centered(plain.rows.mean_row)
        starts.append((start_from(plain.rows.sample(count) - pattern), pattern))
    if model.spikes is not None:  # Cleaning takes a signal that is one sample wide for a spike.
        block = Block(likelihood.rows.sample(count), fourier.n_channels, centered=True)
        rows = block.values if model.free_level else block.values + block.levels
        cleaned = plain.moments.energy - plain.moments.energy_of_means
        if np.median(np.sum(block.values**2, axis=1)) > 1.1 * cleaned:
            starts.append((start_from(rows[block.values.any(axis=1)]), model.pattern))
    return starts


def _in_phase(fourier: Fourier, rows: Array, *, is_complex: bool) -> Array:
    """Turn each row to the phase at which some roll of it best meets the rows' mean."""
    rows, n_channels = fourier.centered(rows), fourier.n_channels
    template = rows[np.argsort(np.sum(rows**2, axis=1))[len(rows) * 3 // 4]]
    spectra = fourier.forward(rows)
    for _ in range(_ROUNDS):
        scores = fourier.correlation(spectra * fourier.forward(template).conj())
        if is_complex:
            quarter = fourier.forward(times_i(template, n_channels))
            scores = scores + 1j * fourier.correlation(spectra * quarter.conj())
        best = np.abs(scores).argmax(axis=1)
        peaks = np.take_along_axis(scores, best[:, None], axis=1)
        in_phase = turned(rows, (peaks / (np.abs(peaks) + 1e-300)).conj(), n_channels)
        lags = np.stack(np.unravel_index(best, fourier.shape), axis=1)
        advances = np.exp(2j * np.pi * lags @ fourier.frequencies.T)
        template = fourier.inverse(np.mean(fourier.forward(in_phase) * advances, axis=0))
    return in_phase
