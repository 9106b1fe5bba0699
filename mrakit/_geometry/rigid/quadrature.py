"""Peaks and sums over angles and translations. Angles are in steps, and reported in degrees."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis
from mrakit._geometry.copies import candidates_of
from mrakit._geometry.derivatives import definite, derivatives
from mrakit._geometry.quadrature import COARSEST, Adaptive, FitAt, Quadrature, SigmaPoints, parabola
from mrakit._geometry.refine import refine
from mrakit._geometry.rigid.copies import Candidates
from mrakit._geometry.rigid.placements import Placements
from mrakit._typing import Array

#: The width of a finite difference, and the last step, in spacings of the candidates.
_WIDTH = 0.1
#: With ``(spacing / width)²`` above this, candidates miss a peak's height by more than rival peaks
#: matter. That happens to symmetric images, for which any one peak will do.
_HOPELESS = 10 * COARSEST


def in_degrees(axes: Sequence[Axis], shifts: Array) -> Array:
    """Return (down, right, degrees) for each row, given its shift along these axes."""
    full = np.zeros((len(shifts), 3))
    full[:, -len(axes) :] = shifts.reshape(len(shifts), -1)
    return full * [1, 1, 360 / axes[-1].length]


def table_peaks(placements: Placements, axes: Sequence[Axis], table: Array) -> Array:
    """Return the peak of each row's interpolated scores, in steps: (n_rows, 3).

    ``table`` has the scores at every node and angle: (n_rows, n_down, n_right, n_angles). For a
    lopsided image a turn resembles a translation, so the peak may lie several steps along a ridge.
    """
    inside = table[(slice(None), *(slice(1, -1) if b else slice(1) for b in placements.bounds))]
    # Ties go to the least translation.
    scores = inside.reshape(len(table), -1) - 1e-9 * (candidates_of(axes)[:, :2] ** 2).sum(axis=1)
    orders, n_angles = np.arange(placements.basis.n_orders), axes[-1].length
    counts = np.where(2 * orders % n_angles, 2, 1) / n_angles
    spectra = np.fft.rfft(table)[..., : len(orders)] * counts
    rates = (2j * np.pi * orders / n_angles) ** np.arange(3)[:, None]

    def linearize(rows: Array, shifts: Array) -> tuple[Array, Array]:
        splines = zip(
            *(placements.splines(shifts[:, :2], order) for order in range(3)), strict=True
        )
        weights = [np.stack(each, axis=1) for each in splines]
        turns = rates * np.exp(rates[1] * shifts[:, 2, None, None])
        _, gradient, hessian = derivatives(spectra[rows], [*weights, turns])
        return gradient, definite(hessian) + 1e-9 * np.eye(3)

    starts, bounds = parabola(axes, scores, scores.argmax(axis=1))[0], _bounds(axes)
    return refine(linearize, starts, bounds, longest=0.5, tol=1e-3, max_steps=16)[0]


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

    def may_refine(self, fourier: Fourier, signals: Array, variance: float) -> bool:
        return True

    def unresolved(self, log_density: Array, proba: Array) -> Array:
        rows, classes = np.arange(len(proba)), proba.sum(axis=2).argmax(axis=1)
        own = log_density[rows, classes]
        bends = parabola(self._axes, own, own.argmax(axis=1))[1].max(axis=1)
        is_sharp = bends > _HOPELESS
        if (unsure := (bends > COARSEST) & ~is_sharp).any():
            is_sharp[unsure] = super().unresolved(log_density[unsure], proba[unsure])
        return is_sharp

    def refined(self, log_density: Array, fit_at: FitAt) -> Quadrature:
        """Differences of the density give its derivatives, whatever the model and background."""
        axes, best = self._axes, log_density.argmax(axis=2)
        stencil, to_derivatives = _stencil(len(axes))
        offsets = _WIDTH * stencil * (_bounds(axes) > 0)

        def linearize(rows: Array, shifts: Array) -> tuple[Array, Array]:
            heights = fit_at(self.copies.at(shifts[:, :, None] + offsets), rows).log_density
            terms = (heights - heights[..., :1]) @ to_derivatives
            hessian = terms[..., len(axes) :].reshape(*shifts.shape, -1) / _WIDTH**2
            return terms[..., : len(axes)] / _WIDTH, definite(hessian) + 1e-6 * np.eye(len(axes))

        # Only the likeliest class of a row need converge.
        tops = log_density.max(axis=2, keepdims=True)
        tol = np.where(tops == tops.max(axis=1, keepdims=True), _WIDTH, np.inf)
        starts = parabola(axes, log_density, best)[0]
        found = refine(linearize, starts, _bounds(axes), longest=0.75, tol=tol, max_steps=5)
        return _Points(self, *found, best, self.copies.at)

    def blur(self, signals: Array, spread: Array) -> Array | float:
        return 0.0


def _bounds(axes: Sequence[Axis]) -> Array:
    return np.array([axis.bound for axis in axes], float)


@cache
def _stencil(n_axes: int) -> tuple[Array, Array]:
    """Return points about zero, and the matrix from heights there to the gradient and Hessian."""
    units = np.eye(n_axes)
    points = np.array([0 * units[0], *units, *-units, *map(sum, combinations(units, 2))])
    halved_squares = np.einsum("ij,ik->ijk", points, points).reshape(len(points), -1) / 2
    return points, np.linalg.pinv(np.hstack([points, halved_squares])).T
