"""Survey rows that may be dead, offset or have gaps, and clean them for the plain model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mrakit._engine import Batch, Frame, Rows
from mrakit._engine.batch import DerivedBatch
from mrakit._engine.rows import Statistics, add
from mrakit._fourier import Fourier, unit_phases
from mrakit._geometry.comparison import Block
from mrakit._likelihood.noise.spikes import despiked
from mrakit._likelihood.observed import extremes, is_live, live_rows
from mrakit._likelihood.options import Options
from mrakit._likelihood.phase import levels_turn
from mrakit._typing import Array


class CleanRows(Rows):
    """A view of rows, for starts and tests that know only the plain model.

    Rows that carry no weight are left out, gaps hold their channel's mean, free levels and spikes
    are removed, and under ``noise_model="per_row"`` no row is larger than a typical one. None of
    that looks at a fitted signal, so it cannot put one into the rows.

    Making the view moves the standard units of the rows to those of a typical live row: dead rows
    and wild baselines would otherwise leave the signal in the last digits.

    Attributes
    ----------
    n_empty, n_constant : int
        The rows left out because they are all NaN, or constant.
    ignores_constant : bool
        Whether constant rows are left out. They are not in counts, without options, or if all are.
    free_level : bool
        Whether the options give each row its own level, or the rows' means were removed.
    has_gaps : bool
        Whether a row that carries weight lacks a sample.
    level : tuple of float
        The mean and standard deviation of the rows' means.
    spread : float
        The variance of the live rows' samples, before cleaning.
    dimension : float
        How many numbers the likelihood sees of a row, on average over all rows.
    """

    def __init__(self, rows: Rows, options: Options, fourier: Fourier, *, is_complex: bool) -> None:
        self._rows, self._caps = rows, "per_row" in options.noises
        self._fourier, self._despikes, n_channels = (
            fourier,
            "spikes" in options.noises,
            fourier.n_channels,
        )
        self.n_features, self.progress = rows.n_features, rows.progress
        n_varied, log_ranges, midpoints = rows.reduce(_range_sums)
        self.ignores_constant = bool(n_varied) and not (
            options.are_off or options.noise_follows_signal
        )
        if n_varied:
            rows.frame = Frame(float(midpoints / n_varied), float(np.exp(log_ranges / n_varied)))
        counts, self.n_empty, moments = rows.reduce(_level_sums, self.ignores_constant, n_channels)
        self.n_samples = sum(count for _, count in counts)
        self.n_constant = rows.n_samples - self.n_samples - self.n_empty
        ends = np.cumsum([count for _, count in counts]).tolist()
        self.slices = [
            slice(end - count, end) for (_, count), end in zip(counts, ends, strict=True)
        ]
        self._starts = {old: new.start for (old, _), new in zip(counts, self.slices, strict=True)}
        mean, square, weighted, weight, scatter, dimension = moments / self.n_samples
        center = weighted / weight if self._caps else mean
        self.level = (float(mean - center), float(max(square - mean**2, 0) ** 0.5))
        self.spread = float(scatter / dimension if dimension else 0) + self.level[1] ** 2
        self.frame = rows.frame = Frame(float(rows.frame.restore(center)), rows.frame.scale)
        # Noise would move the means far more than this, unless it were too weak to matter.
        were_removed = self.level[1] < 1e-4 / self.n_features**0.5 and self.n_features > n_channels
        self.free_level = options.free_level or were_removed
        self._centers = self.free_level or options.fit_phase
        if options.fit_phase and not self.free_level:
            # A pattern is fitted less its mean, which does not turn.
            self.free_level = options.fit_pattern or not self._levels_turn(is_complex)
            if not self.free_level:
                self.frame = rows.frame = Frame(0.0, rows.frame.scale)
        if rows.filters is not None:  # They act on the signal's level too, so zero stays zero.
            self._centers, self.level = (
                True,
                (self.level[0] + self.frame.center / self.frame.scale, self.level[1]),
            )
            self.frame = rows.frame = Frame(0.0, rows.frame.scale)
        n_means = n_channels * (not self.free_level)
        self.dimension = float(dimension + n_means) * self.n_samples / rows.n_samples
        self.has_gaps = bool(
            round(dimension * self.n_samples) < (self.n_features - n_channels) * self.n_samples
        )
        self.mean_row = rows.mean_row = self.reduce(_column_sums) / self.n_samples

    def reduce(self, function: Callable[..., Statistics], *arguments: Any) -> Statistics:
        cleaning = (
            self.ignores_constant,
            self._centers,
            self._caps,
            self._despikes,
            self._fourier,
        )
        return add(self._rows.reduce(_on_clean_rows, cleaning, self._starts, function, *arguments))

    def take(self, indices: Array) -> Array:
        return self._take_in_a_pass(indices)

    def _levels_turn(self, is_complex: bool) -> bool:
        sample = self._rows.sample(max(2**16 // self.n_features, 32)) - self.frame.standardize(
            np.zeros(1)
        )
        block = Block(sample, self._fourier.n_channels, centered=True)
        live = (block.values + block.levels)[block.values.any(axis=1)]
        return len(live) > 0 and levels_turn(self._fourier, live, is_complex=is_complex)


def _range_sums(batch: Batch) -> Array:
    """Return the number of rows that vary, and the sums of their log ranges and midpoints."""
    least, greatest, _ = extremes(batch)
    least, greatest = least[least < greatest], greatest[least < greatest]
    return np.array([len(least), np.log(greatest - least).sum(), np.sum(least / 2 + greatest / 2)])


def _level_sums(
    batch: Batch, ignores_constant: bool, n_channels: int
) -> tuple[list[tuple[int, int]], int, Array]:
    """Count the live and the empty rows, and take moments of the live rows' means and samples."""
    live = is_live(batch, ignores_constant)
    block = Block(live_rows(batch, live), n_channels, centered=True)
    levels, (least, greatest, counts) = block.means[:, :, 0, 0], extremes(batch)
    means, squares = levels.mean(axis=0), np.mean(levels**2, axis=0)
    weights = np.maximum((greatest - least)[live] / batch.frame.scale, 1) ** -2
    n_free = np.broadcast_to(np.maximum(block.counts - 1, 0), block.means.shape).sum()
    scatter = np.vdot(block.values, block.values), n_free
    moments = np.array([means.sum(), squares.sum(), weights @ means, weights.sum(), *scatter])
    return [(batch.start, len(means))], int(np.sum(counts == 0)), moments


def _on_clean_rows(
    batch: Batch,
    cleaning: tuple[bool, bool, bool, bool, Fourier],
    starts: dict[int, int],
    function: Callable[..., Any],
    *arguments: Any,
) -> list[Any]:
    if not (n_rows := int(np.count_nonzero(is_live(batch, cleaning[0])))):
        return []
    key = ("clean", cleaning[:-1])
    clean = DerivedBatch(batch, key, lambda batch: _cleaned(batch, *cleaning), n_rows)
    clean.start = starts[batch.start]
    return [function(clean, *arguments)]


def _cleaned(
    batch: Batch,
    ignores_constant: bool,
    free_level: bool,
    caps: bool,
    despikes: bool,
    fourier: Fourier,
) -> Array:
    rows = live_rows(batch, is_live(batch, ignores_constant))
    if batch.filters is not None and len(rows):  # Undo their phases, which leaves the noise white.
        spectra = batch.filters[np.flatnonzero(is_live(batch, ignores_constant))].half_spectra()
        rows = fourier.inverse(fourier.forward(rows) * unit_phases(spectra + 0j).conj())
    block = Block(
        despiked(fourier, rows)[0] if despikes and len(rows) else rows,
        fourier.n_channels,
        centered=True,
    )
    rows = block.values if free_level else block.values + block.levels
    if caps:
        rows /= np.maximum(np.ptp(rows, axis=1, keepdims=True), 1)
    return batch.frame.restore(rows)


def _column_sums(batch: Batch) -> Array:
    return add(batch.frame.standardize(batch.raw()[rows]).sum(axis=0) for rows in batch.blocks())
