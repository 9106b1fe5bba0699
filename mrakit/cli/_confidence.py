"""The probability that a row's true shift is within half a sample of its estimate."""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from mrakit._typing import Array

#: How many candidates either way belong to the peak of a posterior that is sharper than they are.
_PEAK_REACH = 2.5


def confidence(
    shifts: Array, stds: Array, proba: Array, candidates: Array, periods: Sequence[float]
) -> Array:
    """Return the posterior's mass within half a sample of each row's shift, along every axis.

    Parameters
    ----------
    shifts, stds : ndarray of shape (n_rows,) or (n_rows, n_axes)
        The estimates and their standard errors. Whole shifts are integers.
    proba : ndarray of shape (n_rows, n_candidates)
        The posterior on ``candidates``.
    """
    estimates, errors = (each.reshape(len(shifts), -1).T for each in (shifts, stds))
    axes = zip(estimates, errors, candidates.reshape(proba.shape[1], -1).T, periods, strict=True)
    mass = proba
    for estimate, std, options, period in axes:
        distances = np.abs((options - estimate[:, None] + period / 2) % period - period / 2)
        # A candidate stands for the shifts around it, of which only a part may be near enough.
        spacing = np.diff(np.unique(options)).min(initial=1)
        shares = np.clip((0.5 - distances) / spacing + 0.5, 0, 1)
        if shifts.dtype.kind == "f":
            in_peak = distances < _PEAK_REACH * spacing
            width = _peak_width(std, proba, distances, in_peak)[:, None]
            shares = np.where(in_peak & (width < spacing), erf(0.5 / 2**0.5 / width), shares)
        mass = mass * shares
    return mass.sum(axis=1)


def confidence_with_angles(stds: Array, grid: Sequence[int]) -> Array:
    """Return the same from standard errors alone, with an angle taken as a move of the rim."""
    pixels = stds[:, :3] * [1, 1, np.radians(min(grid) / 2)]
    return np.nan_to_num(erf(0.5 / (2**0.5 * pixels + 1e-12)).prod(axis=1))


def _peak_width(std: Array, proba: Array, distances: Array, in_peak: Array) -> Array:
    """Return the standard deviation of the posterior's peak: that of all of it, less the rest's."""
    variance = std**2 - np.sum(proba * distances**2, axis=1, where=~in_peak)
    return np.sqrt(np.maximum(variance / (np.sum(proba, axis=1, where=in_peak) + 1e-12), 1e-12))
