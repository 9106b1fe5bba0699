"""Rules that sum a row's density over its shift, and read the shift's posterior from their terms.

A sum over evenly spaced shifts misses the integral of a normal density by
``2 exp(-2π² (width / spacing)²)``. Rows that are too sharp for the candidates get their own points.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from mrakit._geometry import newton
from mrakit._geometry.axes import Axis, differences, reported
from mrakit._geometry.copies import Copies
from mrakit._geometry.separable import row_copies
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array

#: Candidates serve a posterior while ``(spacing / width)²`` is below this: to 0.3%.
COARSEST = 3.0
#: Points about one peak serve a posterior that has this much of its mass near the peak.
_LEAST_MASS = 0.9
#: The widths of the finite differences that find a peak, in spacings of the candidates.
_WIDTHS = (0.25, 0.15)


class Quadrature:
    """The sum over a geometry's candidates. ``axes``, if given, say which shifts are near."""

    #: Whether the sum is a smooth function of the signal, with the gradient that a pass finds.
    is_exact = True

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

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        """Tell which rows' posteriors are too sharp for this rule, and need :meth:`refined`."""
        return np.zeros(len(proba), bool)

    def refined(self, log_density: Array, density_at: Callable[[Copies], Array]) -> "Quadrature":
        """Return a rule for some rows, given their density here and a way to find it elsewhere."""
        return self

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        """Return the likeliest shift of each row in a class. Ties go to the nearest to zero."""
        return self.shifts[nearest_best(_of(scores, classes), slack, self._distances)]

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        """Return the root-mean-square distance of the shift from its mode, along each axis."""
        squares = differences(self._axes, self._places - mode.reshape(len(mode), 1, -1)) ** 2
        return _root_mean(_of(scores, classes), squares).reshape(mode.shape)


class Interpolated(Quadrature):
    """The sum over candidates that sample continuous shifts, with a parabola between them."""

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        scores = _of(scores, classes)
        best = nearest_best(scores, slack, self._distances)
        return reported(self._axes, newton.parabola(self._axes, scores, best)[0])

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        scores, steps = _of(scores, classes), self._axes[0].steps
        squares = differences(self._axes, self._places - mode.reshape(len(mode), 1, -1)) ** 2
        bends = newton.parabola(self._axes, scores, scores.argmax(axis=1))[1][:, None]
        in_sharp_peak = (bends > COARSEST * steps**2) & (squares < 4 / steps**2)
        np.divide(1, bends, out=squares, where=in_sharp_peak)
        return _root_mean(scores, squares).reshape(mode.shape)


class Adaptive(Interpolated):
    """Candidates that are too few for clean rows, which then get points about their own peak."""

    is_exact = False

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        best, steps = log_density.argmax(axis=2), self._axes[0].steps
        bends = _of(newton.parabola(self._axes, log_density, best)[1], proba.sum(axis=2).argmax(1))
        offsets = differences(self._axes, self._places - self._places[best][:, :, None])
        mass = np.sum(proba * (np.abs(offsets).max(axis=3) < 2.5 / steps), axis=(1, 2))
        return (bends.max(axis=1) > COARSEST * steps**2) & (mass > _LEAST_MASS)

    def refined(self, log_density: Array, density_at: Callable[[Copies], Array]) -> Quadrature:
        axes, n_channels, best = self._axes, self.copies.n_channels, log_density.argmax(axis=2)
        starts = newton.parabola(axes, log_density, best)[0]
        copies_at = partial(row_copies, axes, n_channels, anchors=newton.anchors(starts))
        peaks, bends = newton.climb(
            axes,
            lambda shifts: density_at(copies_at(shifts)),
            starts,
            [width / axes[0].steps for width in _WIDTHS],
        )
        return SigmaPoints(self, peaks, bends, best, copies_at)


class SigmaPoints(Quadrature):
    """Points about the peak of each row and class, which stand for the candidate nearest to it."""

    def __init__(
        self,
        coarse: Quadrature,
        peaks: Array,
        bends: Array,
        cells: Array,
        copies_at: Callable[[Array], Copies],
    ) -> None:
        self.shifts, self._axes, self._peaks, self._cells = (
            coarse.shifts,
            coarse._axes,
            peaks,
            cells,
        )
        points, self._log_volume = newton.sigma_points(self._axes, peaks, bends)
        self.copies = copies_at(points)

    def log_weights(self, log_prior: Array) -> Array:
        return log_prior[np.arange(len(log_prior)), self._cells][..., None] + self._log_volume

    def on_candidates(self, values: Array) -> Array:
        result = np.zeros((*self._cells.shape, len(self.shifts)))
        np.put_along_axis(result, self._cells[..., None], values.sum(2, keepdims=True), axis=2)
        return result

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        return reported(self._axes, _of(self._peaks, classes))

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        squares = _of(self.copies.shifts - self._peaks[:, :, None], classes) ** 2
        return np.sqrt(squares.mean(axis=1)).reshape(mode.shape)


def _of(values: Array, classes: Array) -> Array:
    return values[np.arange(len(values)), classes]


def _root_mean(scores: Array, squares: Array) -> Array:
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.sqrt(np.einsum("ir,ira->ia", weights, squares) / weights.sum(axis=1, keepdims=True))
