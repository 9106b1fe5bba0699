"""Continuous shifts in any number of dimensions: from the best candidate to the peak beside it."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from mrakit._geometry.axes import Axis
from mrakit._typing import Array

#: Gives the log density of rows at shifts of shape (n_rows, n_classes, n_shifts, n_axes).
Score = Callable[[Array], Array]


def parabola(axes: Sequence[Axis], scores: Array, best: Array) -> tuple[Array, Array]:
    """Return the peak of the parabola along each axis through the best candidate, and its bend.

    ``scores`` has shape (..., n_candidates), ``best`` (...), and both results (..., n_axes). The
    bend is minus the second derivative, in samples.
    """
    counts = [len(axis.candidates) for axis in axes]
    indices = np.unravel_index(best, counts)
    peaks, bends = np.zeros((2, *best.shape, len(axes)))
    for at, (axis, count) in enumerate(zip(axes, counts, strict=True)):
        peaks[..., at] = axis.candidates[indices[at]]
        if count < 3:
            continue
        middle = indices[at] if axis.bound == np.inf else np.clip(indices[at], 1, count - 2)
        around: list[Any] = [each[..., None] for each in indices]
        around[at] = (middle[..., None] + [-1, 0, 1]) % count
        heights = np.take_along_axis(scores, np.ravel_multi_index(around, counts), axis=-1)
        slope, bend = (heights[..., 2] - heights[..., 0]) / 2, heights @ [-1, 2, -1]
        offsets = np.divide(slope, bend, out=(indices[at] - middle) * 1.0, where=bend > 0)
        peaks[..., at] = axis.candidates[middle] + np.clip(offsets, -1, 1) / axis.steps
        bends[..., at] = bend * axis.steps**2
    return peaks, bends


def anchors(starts: Array) -> Array:
    """Round rough shifts to a quarter of a sample, for an overlap that seldom changes in a fit."""
    return np.round(4 * starts)[..., None, :] / 4


def climb(
    axes: Sequence[Axis], score: Score, shifts: Array, widths: Sequence[float]
) -> tuple[Array, Array]:
    """Take a step of Newton's method for each width of a finite difference, in samples.

    Returns the shifts, (n_rows, n_classes, n_axes), and minus the last Hessian of the score. An
    axis whose bound is 0 does not move.
    """
    bounds = np.array([axis.bound for axis in axes])
    stencil, to_derivatives = _stencil(len(axes))
    spacing = 1 / axes[0].steps
    for width in widths:
        heights = score(shifts[..., None, :] + width * stencil * (bounds > 0))
        # A score that is flat but for rounding must not move a shift.
        rounding = 1e-12 * np.abs(heights).max(axis=-1)[..., None] / width**2 + 1e-200
        derivatives = (heights - heights[..., :1]) @ to_derivatives
        slopes = derivatives[..., : len(axes)] / width
        bends = -derivatives[..., len(axes) :].reshape(*shifts.shape, len(axes)) / width**2
        # A shift that presses against its bound stays there, and the others climb without it.
        is_free = ~((np.abs(shifts) >= bounds) & (slopes * shifts >= 0))
        free = bends * np.where(np.eye(len(axes)), 1, is_free[..., None] & is_free[..., None, :])
        values, vectors = np.linalg.eigh(free)
        along = np.einsum("...ij,...i->...j", vectors, slopes * is_free)
        along /= np.maximum(values, np.abs(along) / (spacing / 2) + rounding)
        shifts = np.clip(shifts + np.einsum("...ij,...j->...i", vectors, along), -bounds, bounds)
    return shifts, bends


def sigma_points(axes: Sequence[Axis], peaks: Array, bends: Array) -> tuple[Array, Array]:
    """Return shifts about each peak, and the log of how many candidates each stands for.

    A sum over them of a density integrates it, and its first two moments, exactly if it is normal
    with these precision matrices: the cubature rule of Arasaratnam and Haykin (2009).
    """
    moving = np.flatnonzero([axis.bound > 0 for axis in axes])
    n_axes, spacing = len(moving), 1 / axes[0].steps
    values, vectors = np.linalg.eigh(bends[..., moving[:, None], moving])
    stds = np.maximum(values, spacing**-2) ** -0.5
    offsets = np.zeros((*peaks.shape[:-1], n_axes, len(axes)))
    offsets[..., moving] = (vectors * stds[..., None, :]).swapaxes(-1, -2) * n_axes**0.5
    log_volume = np.log(np.sqrt(2 * np.pi * np.exp(1)) * stds / spacing).sum(axis=-1, keepdims=True)
    points = peaks[..., None, :] + np.concatenate([offsets, -offsets], axis=-2)
    return points, log_volume - np.log(2 * n_axes)


@cache
def _stencil(n_axes: int) -> tuple[Array, Array]:
    """Return points about zero, and the matrix from heights there to the gradient and Hessian."""
    units = np.eye(n_axes)
    pairs = [sign * (a + b) for a, b in combinations(units, 2) for sign in (1, -1)]
    points = np.array([np.zeros(n_axes), *units, *-units, *pairs])
    halved_squares = np.einsum("ij,ik->ijk", points, points).reshape(len(points), -1) / 2
    return points, np.linalg.pinv(np.hstack([points, halved_squares])).T
