"""The sum over angles and translations. It counts angles in steps, and reports them in degrees."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mrakit._geometry import newton
from mrakit._geometry.axes import Axis
from mrakit._geometry.copies import Copies
from mrakit._geometry.quadrature import COARSEST, Adaptive, Quadrature, SigmaPoints
from mrakit._geometry.rigid.copies import Candidates
from mrakit._typing import Array

#: The widths of the finite differences that find a peak, in spacings of the candidates.
_WIDTHS = (0.25, 0.1)
#: With ``(spacing / width)²`` above this, candidates miss a peak's height by more than rival peaks
#: matter. That happens to symmetric images, for which any one peak will do.
_HOPELESS = 10 * COARSEST


def in_degrees(axes: Sequence[Axis], shifts: Array) -> Array:
    """Return (down, right, degrees) for each row, given its shift along these axes."""
    full = np.zeros((len(shifts), 3))
    full[:, -len(axes) :] = shifts.reshape(len(shifts), -1)
    return full * [1, 1, 360 / axes[-1].length]


def climb(
    copies: Candidates, scores: Array, score_at: Callable[[Copies], Array], most_steps: int
) -> tuple[Array, Array, Array]:
    """Return the peak near the best candidate of each row and class, its bends, and the best.

    For a lopsided image a turn looks much like a translation, so the peak lies along a ridge, and
    may be several steps away.
    """
    best, classes = scores.argmax(axis=2), scores.max(axis=2).argmax(axis=1)
    peaks = newton.parabola(copies.axes, scores, best)[0]
    for count in range(most_steps):
        before, widths = peaks, [_WIDTHS[min(count, 1)]]
        peaks, bends = newton.climb(copies.axes, lambda at: score_at(copies.at(at)), peaks, widths)
        if count and np.abs(peaks - before)[np.arange(len(peaks)), classes].max() < _WIDTHS[1]:
            break
    return peaks, bends, best


class _InDegrees(Quadrature):
    @property
    def no_shift(self) -> Array:
        return np.zeros(3)

    def mode(self, scores: Array, classes: Array, slack: Array) -> Array:
        return in_degrees(self._axes, super().mode(scores, classes, slack))

    def std(self, scores: Array, classes: Array, mode: Array) -> Array:
        steps = (mode * [1, 1, self._axes[-1].length / 360])[:, -len(self._axes) :]
        return in_degrees(self._axes, super().std(scores, classes, steps))


class _Points(_InDegrees, SigmaPoints):
    """Points about each row's peak."""


class RigidQuadrature(_InDegrees, Adaptive):
    """The candidates, or for a row that is too sharp for them, points about its peak."""

    copies: Any

    def __init__(self, copies: Candidates) -> None:
        super().__init__(copies, copies.shifts, copies.axes)

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        rows, classes = np.arange(len(proba)), proba.sum(axis=2).argmax(axis=1)
        own = log_density[rows, classes]
        bends = newton.parabola(self._axes, own, own.argmax(axis=1))[1].max(axis=1)
        is_sharp = bends > _HOPELESS
        if (unsure := (bends > COARSEST) & ~is_sharp).any():
            is_sharp[unsure] = super().unresolved(log_density[unsure], proba[unsure])
        return is_sharp

    def refined(self, log_density: Array, density_at: Callable[[Copies], Array]) -> Quadrature:
        return _Points(
            self, *climb(self.copies, log_density, density_at, most_steps=5), self.copies.at
        )
