"""The kernels in NumPy: blocked matrix products for short signals, FFTs for long ones.

Templates and results are in standard units. The score of a row at shift ``r`` is its inner product
with ``np.roll(template, r)``.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mrakit._engine import Rows
from mrakit._engine.batch import Batch, cache_blocks
from mrakit._fourier import Fourier, fourier_of
from mrakit._kernels.assignment import NEAR_TIE, TIE, Assignment
from mrakit._typing import Array

#: The longest signal for which a product with the circulant beats the FFT.
LONGEST_PRODUCT = 128


def summarize(batch: Batch) -> tuple[Array, float, float]:
    """Return the column sums, the least and the greatest value, in the user's units."""
    raw = batch.raw()
    with np.errstate(invalid="ignore", over="ignore"):
        return np.einsum("ij->j", raw, dtype=np.float64), float(raw.min()), float(raw.max())


def power_sums(batch: Batch, fourier: Fourier) -> tuple[Array, Array]:
    """Return the sums over rows of each Fourier coefficient's power, and of its square."""
    raw, sums = batch.raw(), np.zeros((2, len(fourier.multiplicity)))
    for block in batch.blocks():
        spectra = fourier.forward(batch.frame.standardize(raw[block]))
        power = spectra.real**2 + spectra.imag**2
        sums[0] += np.einsum("ij->j", power)
        sums[1] += np.einsum("ij,ij->j", power, power)
    return sums[0], sums[1]


def realign(batch: Batch, state: Assignment, log_prior: Array) -> None:
    """Find the best shift of each row in doubt, and move those that changed within the total."""
    stale = np.flatnonzero(state.expiry <= state.travelled)
    raw, score = batch.raw(), _scorer(batch, state.template)
    norms, template_norm = _row_norms(batch), np.linalg.norm(state.template)
    for block in cache_blocks(len(stale), batch.n_features):
        rows = stale[block]
        scores = score(rows)
        if not (log_prior == 0).all():
            scores += log_prior.astype(np.float32)
        shifts, lead = _best_and_lead(scores)
        rounding = NEAR_TIE * template_norm * norms[rows]
        if (close := lead <= rounding).any():
            close_rows = batch.frame.standardize(raw[rows[close]])
            shifts[close] = _settle(close_rows, state.template, log_prior)
        state.expiry[rows] = state.travelled + (lead - rounding) / (2 * norms[rows] + 1e-300)
        if (changed := shifts != state.shifts[rows]).any():
            rows, shifts = rows[changed], shifts[changed]
            moved, before = batch.frame.standardize(raw[rows]), state.shifts[rows]
            state.total += unroll(moved, shifts).sum(axis=0)
            if before[0] >= 0:
                state.total -= unroll(moved, before).sum(axis=0)
            state.shifts[rows] = shifts


def posterior_sums(rows: Rows, template: Array, log_prior: Array) -> tuple[float, Array]:
    """Return the sums over rows of the log of the summed weights, and of the expected aligned row.

    A shift's weight is ``exp(score + log_prior)``. The template's type sets the precision.
    """
    return rows.reduce(_batch_sums, template, log_prior)


def _batch_sums(batch: Batch, template: Array, log_prior: Array) -> tuple[float, Array]:
    length, dtype = batch.n_features, template.dtype.type
    rows, log_sum, is_bounded = _prepared(batch, dtype), 0.0, log_prior.any()
    if length <= LONGEST_PRODUCT:
        # Shift-major scores let the reductions over shifts run along contiguous memory.
        matrix, outer = template[_rolls(length)], np.zeros((length, length))
        for block in batch.blocks():
            weights = matrix @ rows[block].T
            if is_bounded:
                weights += log_prior[:, None].astype(dtype)
            log_sum += normalize(weights, axis=0).sum()
            outer += weights @ rows[block]
        return log_sum, np.bincount(_rolls(length).ravel(), outer.ravel())
    spectrum, total = scipy.fft.rfft(template).conj(), np.zeros(length // 2 + 1, complex)
    for block in batch.blocks():
        weights = scipy.fft.irfft(rows[block] * spectrum, length)
        if is_bounded:
            weights += log_prior.astype(dtype)
        log_sum += normalize(weights).sum()
        total += np.einsum("ij,ij->j", rows[block], scipy.fft.rfft(weights).conj())
    return log_sum, scipy.fft.irfft(total, length)


def unroll(rows: Array, shifts: Array) -> Array:
    """Return each row rolled back by its whole shift."""
    length = rows.shape[1]
    windows = sliding_window_view(np.concatenate([rows, rows], axis=1), length, axis=1)
    return windows[np.arange(len(rows)), shifts % length]


def nearest_best(scores: Array, slack: Array, distance: Array) -> Array:
    """Return each row's best column. Of those within its slack, the least distant wins."""
    tied = scores >= (scores.max(axis=1) - slack)[:, None]
    return np.where(tied, distance, np.inf).argmin(axis=1)


def _scorer(batch: Batch, template: Array) -> Callable[[Array], Array]:
    """Return a function from row indices to those rows' float32 scores at every shift."""
    length, rows = batch.n_features, _prepared(batch, np.float32)
    if length <= LONGEST_PRODUCT:
        matrix = template.astype(np.float32)[_rolls(length).T]
        return lambda indices: rows.take(indices, axis=0) @ matrix
    spectrum = scipy.fft.rfft(template).conj().astype(rows.dtype)

    def score(indices: Array) -> Array:
        products = rows.take(indices, axis=0)
        products *= spectrum
        return scipy.fft.irfft(products, length)

    return score


def _row_norms(batch: Batch) -> Array:
    """Return the norm of each row in standard units."""
    if "norms" not in batch.memo:
        rows = _prepared(batch, np.float32)
        if np.iscomplexobj(rows):
            weights = fourier_of((batch.n_features,)).multiplicity.repeat(2) / batch.n_features
            parts = rows.view(np.float32)
            squares = np.einsum("ij,ij,j->i", parts, parts, weights.astype(np.float32))
        else:
            squares = np.einsum("ij,ij->i", rows, rows)
        batch.memo["norms"] = np.sqrt(squares, dtype=np.float64)
    return batch.memo["norms"]


def _prepared(batch: Batch, dtype: Any) -> Array:
    """Return the rows in standard units, or their spectra if they are long."""

    def prepare(batch: Batch) -> Array:
        raw, frame = batch.raw(), batch.frame
        rows = np.empty(raw.shape, dtype)
        for block in batch.blocks():
            rows[block] = frame.standardize(raw[block])
        return rows if batch.n_features <= LONGEST_PRODUCT else scipy.fft.rfft(rows)

    return batch.cached(("prepared", dtype), prepare)


@lru_cache(maxsize=8)
def _rolls(length: int) -> Array:
    """Return the indices that turn a signal into the matrix of its rolls, one in each row."""
    return (np.arange(length) - np.arange(length)[:, None]) % length


def _best_and_lead(scores: Array) -> tuple[Array, Array]:
    """Return each row's best shift and its lead over the second best. Overwrites the scores."""
    flat, offsets = scores.reshape(-1), np.arange(0, scores.size, scores.shape[1])
    shifts = scores.argmax(axis=1)
    best = flat[offsets + shifts]
    flat[offsets + shifts] = -np.inf
    return shifts, best - flat[offsets + scores.argmax(axis=1)]


def _settle(rows: Array, template: Array, log_prior: Array) -> Array:
    """Return the best shifts in float64. Of tied shifts, the one nearest to zero wins."""
    length = len(template)
    spectra = scipy.fft.rfft(rows) * scipy.fft.rfft(template).conj()
    scores = scipy.fft.irfft(spectra, length) + log_prior
    slack = TIE * np.linalg.norm(template) * np.linalg.norm(rows, axis=1)
    distance = np.minimum(np.arange(length), length - np.arange(length))
    return nearest_best(scores, slack, distance)


def normalize(log_weights: Array, axis: int = 1) -> Array:
    """Turn log weights into probabilities in place, and return the log of each sum of weights."""
    peaks = log_weights.max(axis=axis, keepdims=True)
    log_weights -= peaks
    # Subnormal weights would make the products that follow a hundred times slower.
    floor = -50 if log_weights.dtype == np.float32 else -200
    weights = np.exp(np.maximum(log_weights, floor, out=log_weights), out=log_weights)
    sums = weights.sum(axis=axis, keepdims=True)
    weights *= 1 / sums
    return np.add(peaks, np.log(sums), dtype=np.float64).ravel()
