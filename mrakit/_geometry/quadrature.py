"""Rules that sum a row's density over its shift, and read the shift's posterior from their terms.

A sum over evenly spaced shifts misses the integral of a normal density by
``2 exp(-2π² (width / spacing)²)``. Rows that are too sharp for the candidates get Laplace's rule.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis, differences, reported
from mrakit._geometry.copies import Copies, RowCopies
from mrakit._geometry.refine import refine
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array

#: Candidates serve a posterior while ``(spacing / width)²`` is below this: to 0.3%.
COARSEST = 3.0
#: Points about one peak serve a posterior that has this much of its mass near the peak.
_LEAST_MASS = 0.9
_MOST_STEPS = 6


class Fit(Protocol):
    """Rows against some copies of the signals."""

    log_density: Array

    def linearize(self) -> tuple[Array, Array]:
        """Return the density's gradient and information in the parameters of each row's copy."""

    def unwhitened(self) -> tuple[Array, Array]:
        """Return the rows, with NaN in their gaps and their phases undone, and the signals."""


#: Takes copies, and optionally the indices of the rows that they are for.
FitAt = Callable[..., Fit]


class Quadrature:
    """The sum over a geometry's candidates. ``axes``, if given, say which shifts are near."""

    #: The posterior mean of the misfit less its value at each copy, over the row's noise variance.
    excess_misfit: Array | float = 0.0

    def __init__(self, copies: Copies, shifts: Array, axes: Sequence[Axis] = ()) -> None:
        self.copies, self.shifts, self._axes = copies, shifts, axes
        self._places = shifts.reshape(len(shifts), -1)

    @cached_property
    def _distances(self) -> Array:
        return np.sum(differences(self._axes, self._places) ** 2, axis=1)

    @property
    def no_shift(self) -> Array:
        """The candidate that is nearest to zero."""
        return self.shifts[self._distances.argmin()]

    def log_weights(self, log_prior: Array) -> Array:
        """Return the log weight of each copy, given the log prior of each class and candidate."""
        return log_prior

    def on_candidates(self, values: Array) -> Array:
        """Add up values for each row, class and copy at the nearest candidate."""
        return values

    def may_refine(self, fourier: Fourier, signals: Array, variance: float) -> bool:
        """Tell whether typical rows need :meth:`refined`, whose gradient is not quite exact."""
        return False

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        """Tell which rows' posteriors are too sharp for this rule, and need :meth:`refined`."""
        return np.zeros(len(proba), bool)

    def refined(self, log_density: Array, fit_at: FitAt) -> "Quadrature":
        """Return a rule for some rows, given their density here and a way to find it elsewhere."""
        return self

    def spread(self, weights: Array) -> Array | float:
        """Sum the shift's weighted covariance about each copy: (n_classes, n_axes, n_axes)."""
        return 0.0

    def blur(self, signals: Array, spread: Array) -> Array | float:
        """Return what that spread adds to the signals' gradient."""
        return 0.0

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        """Return the likeliest shift of each row in a class. Ties go to the nearest to zero."""
        return self.shifts[nearest_best(_of(scores, classes), slack, self._distances)]

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        """Return the root-mean-square distance of the shift from its mode, along each axis."""
        squares = differences(self._axes, self._places - mode.reshape(len(mode), 1, -1)) ** 2
        return _root_mean(_of(scores, classes), squares).reshape(mode.shape)

    def tempered_std(self, classes: Array, temperatures: Array) -> Array | None:
        """Return that under each row's density to the power ``1 / T``, if it has a closed form."""
        return None


class Interpolated(Quadrature):
    """The sum over candidates that sample continuous shifts, with a parabola between them."""

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        scores = _of(scores, classes)
        best = nearest_best(scores, slack, self._distances)
        return reported(self._axes, parabola(self._axes, scores, best)[0])

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        scores, steps = _of(scores, classes), self._axes[0].steps
        squares = differences(self._axes, self._places - mode.reshape(len(mode), 1, -1)) ** 2
        bends = parabola(self._axes, scores, scores.argmax(axis=1))[1][:, None]
        in_sharp_peak = (bends > COARSEST * steps**2) & (squares < 4 / steps**2)
        np.divide(1, bends, out=squares, where=in_sharp_peak)
        return _root_mean(scores, squares).reshape(mode.shape)


class Adaptive(Interpolated):
    """Candidates that are too few for clean rows, which are then integrated about their peak."""

    def may_refine(self, fourier: Fourier, signals: Array, variance: float) -> bool:
        """Compare a row's curvature, ``|∂x|² / σ²``, with the candidates' spacing."""
        if len(self._axes) > 1 or self._axes[0].length != fourier.grid.size:
            return True
        power = np.abs(fourier.grid.forward(signals.reshape(len(signals), -1, fourier.grid.size)))
        rates = 2 * np.pi * fourier.grid.frequencies[:, 0]
        bends = (power**2).sum(axis=1) @ (fourier.grid.multiplicity * rates**2) / fourier.grid.size
        return bool(bends.max() > COARSEST * self._axes[0].steps ** 2 * variance)

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        best, steps = log_density.argmax(axis=2), self._axes[0].steps
        bends = _of(parabola(self._axes, log_density, best)[1], proba.sum(axis=2).argmax(1))
        near, is_candidate = _neighbours(self._axes, best)
        mass = np.sum(np.take_along_axis(proba, near, axis=2) * is_candidate, axis=(1, 2))
        return (bends.max(axis=1) > COARSEST * steps**2) & (mass > _LEAST_MASS)

    def refined(self, log_density: Array, fit_at: FitAt) -> Quadrature:
        axes, best, spacing = self._axes, log_density.argmax(axis=2), 1 / self._axes[0].steps
        starts, bends = parabola(axes, log_density, best)
        held, copies_at = anchors(starts), partial(RowCopies, axes, self.copies.n_channels)
        # A step leaves an error of about its square, which must be small beside the posterior's
        # width. Classes that a row does not belong to need no such care.
        tol = np.minimum(np.maximum(bends, 1) ** -0.25 / 2, 0.05)
        tol[log_density.max(axis=2) < log_density.max(axis=(1, 2))[:, None] - bends.sum(2) - 30] = 1
        peaks, information = refine(
            lambda rows, at: fit_at(copies_at(at[:, :, None], held[rows]), rows).linearize(),
            starts,
            np.array([axis.bound for axis in axes]),
            longest=spacing,
            tol=tol,
            max_steps=_MOST_STEPS,
        )
        return Laplace(self, peaks, information, best, partial(copies_at, anchors=held))

    def blur(self, signals: Array, spread: Array) -> Array | float:
        """Return ``Σ C[a, b] ∂a ∂b x / 2``: the blur by a normal shift of covariance ``C``."""
        n_channels = signals.shape[1] // np.prod([axis.size for axis in self._axes])
        copies = RowCopies(self._axes, n_channels, np.zeros((1, 1, 1, len(self._axes))))
        return copies.second_derivative(signals, spread / 2)


class Laplace(Quadrature):
    """A normal density about the peak of each row and class, counted at the nearest candidate.

    With information ``H`` its integral is the peak's height times ``det(2π H⁻¹)^½``. ``peaks`` has
    shape (n_rows, n_classes, n_axes), and ``cells`` are those candidates.
    """

    def __init__(
        self,
        coarse: Quadrature,
        peaks: Array,
        information: Array,
        cells: Array,
        copies_at: Callable[[Array], Copies],
    ) -> None:
        self.shifts, self._axes = coarse.shifts, coarse._axes
        self._peaks, self._cells, spacing = peaks, cells, 1 / self._axes[0].steps
        moving = np.flatnonzero([axis.bound > 0 for axis in self._axes])
        values, vectors = np.linalg.eigh(information[..., moving[:, None], moving])
        stds = np.maximum(values, spacing**-2) ** -0.5
        #: The principal axes of the posterior, each one standard deviation long, in rows.
        self._roots = np.zeros((*peaks.shape[:-1], len(moving), peaks.shape[-1]))
        self._roots[..., moving] = (vectors * stds[..., None, :]).swapaxes(-1, -2)
        self._log_volume = np.log(np.sqrt(2 * np.pi) * stds / spacing).sum(axis=-1, keepdims=True)
        self.excess_misfit = np.sum(values * stds**2, axis=-1, keepdims=True)  # tr(H C)
        self.copies = copies_at(self._points())

    def log_weights(self, log_prior: Array) -> Array:
        each = np.broadcast_to(log_prior, (*self._cells.shape, len(self.shifts)))
        return np.take_along_axis(each, self._cells[..., None], axis=2) + self._log_volume

    def on_candidates(self, values: Array) -> Array:
        result = np.zeros((*self._cells.shape, len(self.shifts)), values.dtype)
        np.put_along_axis(result, self._cells[..., None], values.sum(2, keepdims=True), axis=2)
        return result

    def spread(self, weights: Array) -> Array | float:
        return np.einsum("ik,ikja,ikjb->kab", weights[..., 0], self._roots, self._roots)

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        return reported(self._axes, _of(self._peaks, classes))

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        return np.linalg.norm(_of(self._roots, classes), axis=1).reshape(mode.shape)

    def _points(self) -> Array:
        return self._peaks[:, :, None]


class SigmaPoints(Laplace):
    """The same integral from two points on each principal axis, which also gives its blur.

    That is the cubature rule of Arasaratnam and Haykin (2009). It suits copies that cost little.
    """

    def spread(self, weights: Array) -> Array | float:
        return 0.0

    def _points(self) -> Array:
        n_axes, self.excess_misfit = self._roots.shape[2], 0.0
        self._log_volume = self._log_volume + n_axes / 2 - np.log(2 * n_axes)
        return self._peaks[:, :, None] + n_axes**0.5 * np.append(self._roots, -self._roots, axis=2)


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


def _neighbours(axes: Sequence[Axis], best: Array) -> tuple[Array, Array]:
    """Return the indices within two steps of some candidates, and which of them are candidates."""
    counts = [len(axis.candidates) for axis in axes]
    near, is_candidate = np.zeros((*best.shape, 1), np.intp), np.ones((*best.shape, 1), bool)
    for axis, count, index in zip(axes, counts, np.unravel_index(best, counts), strict=True):
        wraps = axis.bound == np.inf
        along = index[..., None] + np.arange(-2, 3)[: count if wraps else None]
        is_inside = wraps | ((along >= 0) & (along < count))
        near = (near[..., None] * count + along[..., None, :] % count).reshape(*best.shape, -1)
        is_candidate = (is_candidate[..., None] & is_inside[..., None, :]).reshape(near.shape)
    return near, is_candidate


def _of(values: Array, classes: Array) -> Array:
    return values[np.arange(len(values)), classes]


def _root_mean(scores: Array, squares: Array) -> Array:
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.sqrt(np.einsum("ir,ira->ia", weights, squares) / weights.sum(axis=1, keepdims=True))
