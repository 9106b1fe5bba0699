"""Explain the samples of an open row outside a copy's overlap, and fairly between shifts.

Leaving them out would favour large shifts, and a fixed cost for each would add their noise to the
comparison. So they are explained by the row itself.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from mrakit._geometry.axes import Line
from mrakit._geometry.comparison import Block, Comparison, Uncovered
from mrakit._typing import Array

#: A region may hold this share of the energy that it holds at a row's best correlation, at no cost.
_LEAST_ENERGY = 0.75
#: The line through an end is fitted to so many samples more than a shift can uncover.
_EXTRA_SPAN = 8


class Ends:
    """A shift uncovers one end of each axis. A line through that end explains it.

    The distance from the line counts as noise, unless the end's own scatter is clearly greater.
    Then the end is normal with that variance.
    """

    def __init__(self, axes: Sequence[Line], block: Block) -> None:
        self._axes, self._n_present = axes, block.counts.sum(axis=0)
        self._tables: tuple[bytes, list[Array]] = b"", []
        shape = (block.n_channels, *(axis.length for axis in axes))
        values, mask = (each.reshape(len(each), *shape) for each in (block.deviations, block.mask))
        self._ends = [
            _about_lines(np.moveaxis(values, index, -1), np.moveaxis(mask, index, -1), axis.reach)
            for index, axis in enumerate(axes, start=2)
        ]

    def __call__(self, comparison: Comparison, variance: Array | float) -> Uncovered:
        shifts, key = comparison.bank.copies.anchors, np.asarray(variance).tobytes()
        if (kept := self._tables)[0] != key:
            kept = self._tables = key, [_by_shift(*each, variance) for each in self._ends]
        total = reduce(
            np.add,
            (
                _looked_up(table, axis.n_uncovered(shifts[..., index]))
                for index, (axis, table) in enumerate(zip(self._axes, kept[1], strict=True))
            ),
        )
        if len(self._ends) == 1:
            return Uncovered(*total[:3])
        # Corners belong to the ends of several axes, and must count once.
        n_uncovered = np.maximum(self._n_present - comparison.counts.sum(axis=0), 0)
        return Uncovered(*total[:3] * (n_uncovered / np.maximum(total[3], 1e-6)))

    def table(self, shifts: Array) -> Array:
        """Return the squares, number and scatter of what whole shifts of one channel uncover."""
        ((squares, counts, scatter),) = self._ends
        ends, depths = (shifts < 0).astype(np.intp), np.abs(shifts)
        sums = [each[:, :, 0].cumsum(axis=2)[ends, :, depths - 1] for each in (squares, counts)]
        terms = np.stack(np.broadcast_arrays(*sums, scatter[ends, :, 0, 0]), axis=2)
        return (terms * (depths > 0)[:, None, None]).swapaxes(0, 1)


def beyond_region(comparison: Comparison, variance: Array | float) -> Uncovered:
    """Explain the samples outside a region as white noise with a variance of its own.

    That is the density of the whole row, less that of the samples inside. A copy then gains
    nothing by moving to where the row is quiet, as in normalised cross-correlation. A row
    that fits far worse than the noise explains would still flee there with a gain of zero, so
    what a place lacks of the energy at the row's best correlation counts as misfit.
    """
    comparison = comparison.unweighted
    block, n_inside = comparison.block, comparison.counts.sum(axis=0)
    whole = np.einsum("ij,ij->i", block.values, block.values)[:, None, None]
    n_present, floor = block.counts.sum(axis=0), 1e-12 * whole + 1e-200

    def log_density(squares: Array, count: Array) -> Array:
        return -count / 2 * (1 + np.log(2 * np.pi * (squares + floor) / np.maximum(count, 1e-6)))

    correlations = comparison.cross / np.sqrt(
        (comparison.own + floor) * (comparison.energy + 1e-100)
    )
    own = np.broadcast_to(comparison.own, correlations.shape)
    matched = np.take_along_axis(own, correlations.argmax(axis=2)[..., None], axis=2)
    outside = log_density(whole, n_present) - log_density(comparison.own, n_inside)
    return Uncovered(np.maximum(_LEAST_ENERGY * matched - own, 0), 0.0, outside)


def line_fits(axis: Line) -> Array:
    """Return the two orthonormal lines through an end, and what inflates their residuals."""
    basis, inflation = _lines(min(axis.length, axis.reach + _EXTRA_SPAN))
    fits = np.zeros((3, len(basis)))
    fits[: basis.shape[1]], fits[2] = basis.T, inflation
    return fits


def _about_lines(values: Array, mask: Array, reach: int) -> tuple[Array, Array, Array]:
    """Return squared distances from the line and their number at each depth, and the scatter.

    The axes are (end, row, channel, depth). A positive shift uncovers the first end.
    """
    span = min(values.shape[-1], reach + _EXTRA_SPAN)
    basis, inflation = _lines(span)
    ends, present = (
        np.stack([each[..., :span], each[..., ::-1][..., :span]]).reshape(
            2, *each.shape[:2], -1, span
        )
        for each in (values, mask)
    )
    squares = ((ends - ends @ basis @ basis.T) ** 2 * present).sum(axis=3) * inflation
    counts = present.sum(axis=3)
    n_samples = np.maximum(counts.sum(axis=3, keepdims=True), 1)
    # Two standard errors less, so that an end which holds only noise seldom counts as rough.
    scatter = squares.sum(axis=3, keepdims=True) / (n_samples + 2 * np.sqrt(2 * n_samples))
    return squares[..., : reach + 1], counts[..., : reach + 1], scatter


def _by_shift(squares: Array, counts: Array, scatter: Array, variance: Array | float) -> Array:
    """Return the terms of :class:`Uncovered` and the count, at whole shifts: (4, n_rows, n)."""
    variance = np.reshape(variance, (-1, 1, 1))
    rough, own = 1.0 * (scatter > variance), np.maximum(scatter, variance)
    # The terms are linear in the squares and the counts, so a product adds up the channels.
    of_squares = np.concatenate([1 - rough, rough / (-2 * own)], axis=3).swapaxes(2, 3) @ squares
    factors = [1 - rough, rough * np.log(2 * np.pi * own) / -2, np.ones_like(rough)]
    of_counts = np.concatenate(factors, axis=3).swapaxes(2, 3) @ counts
    (noise, of_rough), (n_noise, normalizer, count) = (
        np.moveaxis(each.cumsum(axis=3), 2, 0) for each in (of_squares, of_counts)
    )
    first, last = np.stack([noise, n_noise, of_rough + normalizer, count], axis=1)
    return np.concatenate([last[..., ::-1], np.zeros_like(first[..., :1]), first], axis=2)


def _looked_up(table: Array, shifts: Array) -> Array:
    """Interpolate such a table."""
    places = np.clip(shifts + table.shape[2] // 2, 0, table.shape[2] - 1)
    below = np.minimum(places.astype(np.intp), table.shape[2] - 2)

    def at(indices: Array) -> Array:
        if indices.ndim == 1:
            return table.take(indices, axis=2)[:, :, None]
        return table[:, np.arange(len(indices))[:, None, None], indices]

    if places.dtype.kind == "i":
        return at(places)
    return at(below) * (below + 1 - places) + at(below + 1) * (places - below)


@lru_cache(maxsize=8)
def _lines(span: int) -> tuple[Array, Array]:
    """Return an orthonormal basis of lines, and what restores each residual to the noise's size."""
    basis = np.linalg.qr(np.vander(np.arange(span, dtype=float), 2 if span > 3 else 1))[0]
    return basis, 1 / np.maximum(1 - (basis**2).sum(axis=1), 0.1)
