"""Gauss-Newton on each row's continuous parameters: fractions of a sample, angles and warps."""

from collections.abc import Callable

import numpy as np

from mrakit._typing import Array

#: Takes the indices of some rows and their parameters, (n_rows, ..., n_parameters). Returns the
#: score's gradient, of that shape, and its information, with the last axis twice.
Linearize = Callable[[Array, Array], tuple[Array, Array]]
#: The secant may correct the information by at most this factor.
_MOST_CORRECTION = 8.0


def refine(
    linearize: Linearize,
    start: Array,
    bounds: Array,
    *,
    longest: Array | float,
    tol: Array | float,
    max_steps: int,
    most_lengthening: float = _MOST_CORRECTION,
    least_gain: float = -np.inf,
    project: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Return the parameters at each row's nearest peak, and the information there.

    A step is ``H⁻¹ g``, for gradient ``g = Jᵀr`` and information ``H = JᵀJ``. Noise in a template
    inflates ``H``, so it is scaled to the curvature that the last step met (Barzilai and Borwein,
    1988). Each row stops on its own, so no result depends on the other rows.

    Parameters
    ----------
    linearize : callable
        Gives ``g`` and ``H``, with any prior's terms in them.
    start : ndarray of shape (n_rows, ..., n_parameters)
        The first guess.
    bounds, longest, tol : ndarray of shape (n_parameters,) or float
        The largest magnitude of each parameter, its longest step, and the step that is the last.
        Each row may have its own ``tol``.
    max_steps : int
        The most calls of ``linearize``.
    most_lengthening : float
        The most that the secant may lengthen a step by.
    least_gain : float
        A step is also the last if it promises less than this, by ``gᵀ step / 2``.
    project : callable
        Returns parameters that meet any constraints besides the bounds.
    """
    peaks, rows = start.astype(float), np.arange(len(start))
    information = np.zeros((*start.shape, start.shape[-1]))
    last_gradient, last_step = np.zeros((2, *start.shape))
    tol = np.broadcast_to(tol, start.shape)
    for _ in range(max_steps):
        here = peaks[rows]
        gradient, found = linearize(rows, here)
        ratios = _secant(found, last_step[rows], last_gradient[rows] - gradient)
        found = found * np.clip(ratios, 1 / most_lengthening, _MOST_CORRECTION)[..., None, None]
        step = _solved(found, gradient, (np.abs(here) < bounds) | (gradient * here < 0))
        step /= np.maximum(np.abs(step) / longest, 1).max(axis=-1, keepdims=True)
        peaks[rows] = project(np.clip(here + step, -bounds, bounds))
        information[rows], last_gradient[rows] = found, gradient
        last_step[rows] = peaks[rows] - here
        gains = np.sum(gradient * last_step[rows], axis=-1, keepdims=True) / 2
        goes_on = (np.abs(last_step[rows]) > tol[rows]) & (gains > least_gain)
        rows = rows[goes_on.reshape(len(rows), -1).any(axis=1)]
        if not len(rows):
            break
    return peaks, information


def _secant(information: Array, step: Array, fall: Array) -> Array:
    """Return the curvature along a step over the information's: ``sᵀ(g₀ - g₁) / sᵀHs``."""
    expected = np.einsum("...i,...ij,...j->...", step, information, step)
    met = np.sum(step * fall, axis=-1)
    return np.divide(met, expected, out=np.ones_like(met), where=expected > 0)


def _solved(information: Array, gradient: Array, is_free: Array) -> Array:
    """Return ``H⁻¹ g`` in the parameters that do not press against a bound."""
    diagonal = np.abs(np.einsum("...ii->...i", information))
    ridge = 1e-9 * diagonal + 1e-14 * diagonal.max(axis=-1, keepdims=True) + 1e-200
    if gradient.shape[-1] == 1:
        return gradient * is_free / (diagonal + ridge)
    matrix = information * (is_free[..., None] & is_free[..., None, :])
    matrix += np.eye(gradient.shape[-1]) * (ridge + ~is_free)[..., None]
    return np.linalg.solve(matrix, (gradient * is_free)[..., None])[..., 0]
