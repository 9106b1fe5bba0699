"""Compare windows with a template where they overlap, and fairly between shifts.

At shift ``s`` a row has ``|s|`` samples that the template says nothing about. Leaving them out
would favour large shifts, and a fixed cost for each would add their noise to the comparison. So
they are explained by the row itself: by a line through its end, with the noise's variance, or
with the end's own scatter about the line where that is clearly greater.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from mrakit._kernels.assignment import TIE
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array
from mrakit.aligners._base import PosteriorSums, normalize
from mrakit.aligners._grid import grid_of


class Overlaps:
    """Rows at every shift from ``-max_shift`` to ``max_shift``: the columns of results."""

    def __init__(self, rows: Array, max_shift: int) -> None:
        self._rows, self._reach, self._length = rows, max_shift, rows.shape[1]
        self.shifts = np.arange(-max_shift, max_shift + 1)
        # With this many zeros appended, a circular shift wraps nothing but zeros.
        self._padded = next_fast_len(self._length + max_shift + 1, real=True)
        self._grid = grid_of((self._padded,), 1, max_shift)
        self._spectra = self._grid.fourier.forward(self._pad(rows))
        self._misfit, self._scatter = self._ends_about_lines()

    def scores(self, template: Array) -> Array:
        """Return the inner products of the rows and the template, over their overlap."""
        return self._grid.scores(self._spectra, self._pad(template))

    def weighted_sum(self, weights: Array) -> Array:
        """Return the weighted sum of each row at each shift: :meth:`scores` transposed."""
        spectrum = self._grid.aligned_spectrum(self._spectra, weights)
        return self._grid.fourier.inverse(spectrum)[: self._length]

    def log_weights(self, signal: Array, variance: float) -> Array:
        """Return what ``Aligner._log_weights`` does."""
        outside = self._outside(self._rows, 2) + self._outside(signal[::-1], 2)
        return (self.scores(signal) + outside / 2) / variance - self._cost_outside(variance) / 2

    def posterior_sums(self, signal: Array, variance: float) -> PosteriorSums:
        """Return what EM needs. What a row does not show is filled in from the signal."""
        weights = self.log_weights(signal, variance)
        log_evidence, counts = normalize(weights), weights.sum(axis=0)
        filled = signal * (len(weights) - coverage_of(self.shifts, self._length, counts))
        # An end with a scatter of its own says nothing about the noise, for or against.
        ends = np.where(self._scatter > variance, np.abs(self.shifts) * variance, self._misfit)
        excess = filled @ signal + np.vdot(weights, ends - self._outside(self._rows, 2))
        return PosteriorSums(log_evidence, self.weighted_sum(weights) + filled, excess)

    def best_shifts(self, template: Array, levels: Array) -> Array:
        """Return the likeliest shifts of centred rows, whose means were ``levels``.

        The noise is judged from each row's best fit. A row may also have a gain and a baseline of
        its own, at the price of two parameters.
        """
        levels, template = levels - template.mean(), template - template.mean()
        counts = self._length - np.abs(self.shifts)
        row_sums, sums = -self._outside(self._rows, 1), -self._outside(template[::-1], 1)
        energy = np.einsum("ij,ij->i", self._rows, self._rows)
        row_squares = energy[:, None] - self._outside(self._rows, 2) - row_sums**2 / counts
        squares = template @ template - self._outside(template[::-1], 2) - sums**2 / counts
        products = self.scores(template) - row_sums * (sums / counts)
        offsets = levels[:, None] + (row_sums - sums) / counts
        plain = row_squares + squares - 2 * products + counts * offsets**2
        squares = np.maximum(squares, TIE * (template @ template) + 1e-300)
        gains = np.maximum(products, 0) / squares
        free = np.maximum(row_squares - gains * products, 0)
        # The noise is judged where the template explains most of the overlap, since one that is
        # flat fits anything. A short overlap can fit by luck, so its upper limit is what counts.
        n_free, rounding = np.maximum(counts - 2, 1), 10 * TIE * energy[:, None] + 1e-300
        limits = np.where(counts >= min(self._length, 6), 1 + 4 * np.sqrt(2 / n_free), np.nan)
        unexplained = (free + rounding) / (np.maximum(row_squares, 0) + rounding)
        surest = np.nanargmin(unexplained * limits, axis=1)[:, None]
        variance = np.take_along_axis(free, surest, 1) / n_free[surest] + rounding
        # Nor may a shift do away with the template by a gain near zero.
        least = np.minimum(np.take_along_axis(gains, surest, 1), 1) / 2
        gains = np.maximum(gains, least)
        free = row_squares - gains * (2 * products - gains * squares)
        costs = np.minimum(plain, free + 2 * np.log(self._length) * variance)
        costs += variance * self._cost_outside(variance)
        return self.shifts[nearest_best(-costs, TIE * energy, self._grid.distance)]

    def _pad(self, values: Array) -> Array:
        padded = np.zeros((*values.shape[:-1], self._padded))
        padded[..., : self._length] = values
        return padded

    def _outside(self, values: Array, power: int) -> Array:
        """Sum a power of the samples that each shift leaves uncovered. Reverse a template first."""
        first, last = values[..., : self._reach], values[..., ::-1][..., : self._reach]
        return _by_shift(first**power, last**power)

    def _cost_outside(self, variance: Array | float) -> Array:
        """Return -2 times the log-density of uncovered samples, less white noise's normaliser."""
        own = np.maximum(self._scatter, variance)
        return self._misfit / own + np.abs(self.shifts) * np.log(own / variance)

    def _ends_about_lines(self) -> tuple[Array, Array]:
        """Return the uncovered samples' squared distance from the line, and the end's scatter."""
        span = min(self._length, self._reach + 8)
        basis, inflation = _lines(span)
        ends = np.stack([self._rows[:, :span], self._rows[:, ::-1][:, :span]])
        squares = (ends - ends @ basis @ basis.T) ** 2 * inflation
        # Two standard errors less, so that an end which holds only noise seldom counts as rough.
        first, last = squares.mean(axis=2, keepdims=True) / (1 + 2 * np.sqrt(2 / span))
        return _by_shift(*squares[..., : self._reach]), np.where(self.shifts > 0, first, last)


def coverage_of(shifts: Array, length: int, counts: Array | None = None) -> Array:
    """Return how many rows with these shifts show each sample of the signal."""
    starts, stops = np.clip(-shifts, 0, length), np.clip(length - shifts, 0, length)
    steps = np.bincount(starts, counts, length + 1) - np.bincount(stops, counts, length + 1)
    return np.cumsum(steps[:-1], dtype=float)


def _by_shift(first: Array, last: Array) -> Array:
    """Sum inwards from each end: a positive shift uncovers the first samples of a row."""
    parts = [
        last.cumsum(axis=-1)[..., ::-1],
        np.zeros((*first.shape[:-1], 1)),
        first.cumsum(axis=-1),
    ]
    return np.concatenate(parts, axis=-1)


@lru_cache(maxsize=8)
def _lines(span: int) -> tuple[Array, Array]:
    """Return an orthonormal basis of lines, and what restores each residual to the noise's size."""
    basis = np.linalg.qr(np.vander(np.arange(span, dtype=float), 2 if span > 3 else 1))[0]
    return basis, 1 / np.maximum(1 - (basis**2).sum(axis=1), 0.1)
