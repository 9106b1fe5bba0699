"""How much of a misfit goes away when a few rows may also stretch and bend."""

from typing import NamedTuple

import numpy as np

from mrakit._fourier import fourier_of
from mrakit._geometry.warp.basis import Basis
from mrakit._geometry.warp.dispersion import ScoreVariances, less_levels
from mrakit._geometry.warp.search import Normal, Search, halved
from mrakit._mismatch.residuals import Residuals
from mrakit._typing import Array

#: The functions along an axis: a ramp and two waves for rows, and one wave for images.
_ORDERS = {1: 4, 2: 3}
#: Fewer samples than this along an axis leave no room for a warp beside a shift and a gain.
_SHORTEST = 16
#: The most rows that are warped, and the most numbers in each: longer ones are halved.
_MOST_ROWS, _LONGEST = 32, 2**13
#: The spread of each term, as a share of the row.
_SPREAD = 0.01


class Stretch(NamedTuple):
    """What the warps gain over shifts."""

    #: That gain over what noise like these residuals would give, and its degrees of freedom.
    ratio: float = 0.0
    freedom: int = 1
    #: The share of the misfit that goes away.
    share: float = 0.0
    #: The root-mean-square displacement besides the shift, in samples.
    size: float = 0.0


def find_stretch(found: Residuals) -> Stretch:
    """Warp rows onto their signal, if they have only one and it is only shifted."""
    shape, geometry = found.fourier.shape, found.geometry
    is_shifted = np.size(geometry.shifts[0]) == len(shape) and len(found.model.class_weights) == 1
    if not is_shifted or len(shape) not in _ORDERS or min(shape) < _SHORTEST:
        return Stretch()
    rows, signal, step = _aligned(found)
    shape, n_axes = rows.shape[2:], len(shape)
    searches = [_search(Basis(shape, order)) for order in (1, _ORDERS[n_axes])]
    (_, before, _), (peaks, after, slopes) = (_fitted(each, rows, signal) for each in searches)
    is_shared = (before != 0) & (after != 0)
    before, after = before * is_shared, after * is_shared
    dispersion = ScoreVariances.of(fourier_of(shape), slopes, after).dispersion
    misfit, left = np.sum(before**2) + 1e-200, np.sum(after**2) + 1e-200
    terms = peaks[..., n_axes:]
    return Stretch(
        float((misfit - left) / (left * dispersion) * is_shared.sum() / terms.size),
        terms.size,
        float(1 - left / misfit),
        step * float(np.sum(terms.var(axis=0)) / n_axes) ** 0.5,
    )


def _aligned(found: Residuals) -> tuple[Array, Array, int]:
    """Return some rows and their signal, with shifts and signs undone, and their samples' size."""
    some = slice(None, None, -(-len(found.values) // _MOST_ROWS))
    shown, shifts, copies = found.shown[some], found.shifts[some], found.copies[some]
    rows, copies = (
        found.geometry.align(np.where(shown, each, np.nan), shifts)
        for each in (found.values[some] + copies, copies)
    )
    counts, copies = np.maximum(np.sum(~np.isnan(copies), axis=0), 1), np.nan_to_num(copies)
    signs = np.sign(copies @ copies[0])[:, None]
    pair = [signs * rows, np.sum(signs * copies, axis=0, keepdims=True) / counts]
    pair, step = [each.reshape(len(each), -1, *found.fourier.shape) for each in pair], 1
    while pair[1].size > _LONGEST and min(pair[1].shape[2:]) >= 2 * _SHORTEST:
        pair, step = [*map(halved, pair)], 2 * step
    return pair[0], pair[1], step


def _search(basis: Basis) -> Search:
    variances = np.full(basis.size - len(basis.shape), (_SPREAD * max(basis.shape)) ** 2)
    return Search(basis, 0, max(basis.shape) / 4, Normal(0 * variances[None], variances))


def _fitted(search: Search, rows: Array, signal: Array) -> tuple[Array, Array, Array]:
    """Return the coefficients, the residuals with 0 where nothing is compared, and the slopes."""
    shape = (*rows.shape[:2], -1)
    rows, signal = rows.reshape(len(rows), -1), signal.reshape(1, -1)
    peaks = search.matched(rows, signal, np.zeros((len(rows), 1, search.basis.size)))
    copies = search.copies(peaks, shape[1], float)
    assert copies.overlap is not None
    mask = (copies.overlap.reshape(rows.shape) * ~np.isnan(rows)).reshape(shape)
    pair = (np.nan_to_num(each).reshape(shape) * mask for each in (rows, copies.bank(signal)))
    rows, models = (less_levels(each, mask.astype(float)) for each in pair)
    cross, energies = (np.sum(each * models, axis=(1, 2), keepdims=True) for each in (rows, models))
    gains = cross / (energies + 1e-200)
    slopes = copies.jacobian(signal).reshape(len(rows), search.n_axes, *shape[1:])
    return peaks, rows - gains * models, slopes * (gains * mask)[:, None]
