"""Where a signal sits when rows are translated too: on the point that they turn about."""

import numpy as np
from scipy.optimize import least_squares

from mrakit._geometry.rigid.basis import Basis
from mrakit._typing import Array

#: How much more a translation's excess over its bound counts than its size.
_STRICTNESS = 10.0


def recentered_shifts(shifts: Array, bounds: tuple[int, ...]) -> Array:
    """Return the shifts that rows have against the signal, once it is moved to their middle.

    Moving the signal by ``d`` takes ``R(θ) d`` from each translation. This ``d`` makes them small
    and keeps them within the bounds, but for the few that noise has thrown far out.
    """
    if not any(bounds):
        return shifts
    turns = np.exp(1j * np.radians(shifts[:, 2]))

    def moved(d: Array) -> Array:
        return shifts[:, :2] - (complex(*d) * turns)[:, None].view(np.float64)

    def residuals(d: Array) -> Array:
        excess = np.maximum(np.abs(moved(d)) - bounds, 0)
        return np.append(moved(d) / max(bounds), _STRICTNESS * excess)

    return np.c_[moved(least_squares(residuals, np.zeros(2), loss="soft_l1").x), shifts[:, 2]]


def translations(basis: Basis, signal: Array) -> tuple[Array, Array]:
    """Return how a signal changes with each translation, and what measures those in a change.

    Both have shape (2, n_features). The second is the first's dual under the disc's weights.
    """
    images = basis.projected(signal.reshape(-1, basis.size))
    slopes = np.gradient(images.reshape(-1, *basis.shape), axis=(1, 2))
    tangents = basis.projected(np.reshape(slopes, (2, *images.shape)))
    tangents, weighted = tangents.reshape(2, -1), (tangents * basis.weight_image).reshape(2, -1)
    return tangents, np.linalg.pinv(weighted @ tangents.T) @ weighted
