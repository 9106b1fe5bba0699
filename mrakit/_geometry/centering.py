"""Where a signal sits when shifts are bounded: in the middle of the rows, to reach them all."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import circulant

from mrakit._engine import rows_of
from mrakit._geometry.base import Geometry, reachable_rolls
from mrakit._geometry.moments import Moments
from mrakit._typing import Array

FEWEST_IN_A_SAMPLE = 64
_ROUNDS = 4
#: They end once one changes the signal by no more than its error, or this share of its variance.
_SETTLED = 1e-3
#: Rolls whose log-likelihoods differ by less than this are equally good places for a signal.
_TIED = 2.0


def sample_of(moments: Moments, size: int = 2**17, fewest: int = FEWEST_IN_A_SAMPLE) -> Moments:
    """Return rows spread through the data set: about so many numbers, or more if rows are long."""
    rows = moments.rows
    count = min(max(size // rows.n_features, fewest), rows.n_samples)
    if count == rows.n_samples and count * rows.n_features > 2**22:  # Too large to copy.
        return moments
    if (key := f"{count} rows") not in moments.derived:
        moments.derived[key] = Moments(rows_of(rows.sample(count), rows.frame), moments.fourier)
    return moments.derived[key]


def centered(
    wide: Geometry, middle_of: Callable[[Array], Array], moments: Moments, signal: Array
) -> Array:
    """Align and average rows with a wider bound, moving the average to their middle each time.

    Fewer huge rows serve to find the signal than to find their middle, which comes last.
    """

    def averaged(few: Moments, template: Array) -> Array:
        shifts = few.rows.map(wide.averager.best_shifts, template)
        return wide.averager.rough_average(few, shifts - middle_of(shifts), template)

    few, fourier = sample_of(moments), moments.fourier
    fewer = few if few.rows.n_features <= 2**16 else sample_of(moments, 0, FEWEST_IN_A_SAMPLE // 4)
    spread = np.mean(fourier.centered(fewer.rows.sample(fewer.rows.n_samples)) ** 2)
    for _ in range(_ROUNDS):
        before, signal = signal, averaged(fewer, signal)
        error = (spread - np.mean(fourier.centered(signal) ** 2)) / fewer.rows.n_samples
        if np.mean((signal - before) ** 2) <= max(error, _SETTLED * signal.var()):
            break
    return signal if fewer is few else averaged(few, signal)


def middle(shifts: Array, bounds: Array) -> Array:
    """Return the shift to subtract from all of these, for the most to lie within the bounds."""
    offsets = list(map(_middle, shifts.reshape(len(shifts), -1).T, bounds))
    return np.reshape(offsets, shifts.shape[1:])


def within_reach(geometry: Geometry, moments: Moments, signal: Array, variance: float) -> Array:
    """Roll a signal of one channel to where limited delays explain the rows best."""
    if geometry.gauge.is_free:
        return signal
    fourier = moments.fourier
    rows = np.vstack([moments.rows.mean_row, moments.rows.sample(2**19 // len(signal))])
    closeness, *_ = scores = fourier.correlation(
        fourier.forward(rows) * fourier.forward(signal).conj()
    )
    scores = scores[1:] / max(variance, 1e-6 * (signal @ signal), 1e-300)
    # The floor keeps one stray row from deciding.
    weights = np.exp(scores - scores.max(axis=1, keepdims=True)) + 1e-9
    log_likelihoods = np.log(weights @ circulant(reachable_rolls(geometry)) + 1e-300).sum(axis=0)
    tied = log_likelihoods >= log_likelihoods.max() - _TIED
    return np.roll(signal, np.where(tied, closeness, -np.inf).argmax())


def _middle(shifts: Array, max_shift: float) -> float:
    """Return the offset nearest to the shifts' mean, of those that keep most within the bound."""
    if max_shift == np.inf:
        return 0
    ordered, mean = np.sort(shifts), shifts.mean()
    # The count changes only where a shift meets the bound.
    meetings = np.sort(np.r_[ordered - max_shift, ordered + max_shift])
    if shifts.dtype.kind == "f":  # A row left just at the bound would drag the fit along slowly.
        offsets = np.r_[mean, (meetings[1:] + meetings[:-1]) / 2]
    else:
        offsets = np.r_[round(mean), meetings].astype(np.intp)
    reach = max_shift + 1e-9
    within = np.searchsorted(ordered, offsets + reach) - np.searchsorted(ordered, offsets - reach)
    beyond = len(shifts) - within
    # Shifts that noise has thrown far out are a count, and so vary by its square root.
    offsets = offsets[beyond <= beyond.min() + 2 * beyond.min() ** 0.5]
    return offsets[np.abs(offsets - mean).argmin()]
