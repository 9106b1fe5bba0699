"""Directions of projection, and RELION's Euler angles.

With ``R = Rz(rot) Ry(tilt) Rz(psi)`` acting on ``(x, y, z)``, a projection is
``image[y, x] = Σ_z volume(R (x, y, z))``. RELION's matrix is the transpose of ``R``.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mrakit._geometry.projection.wigner import legendre
from mrakit._typing import Array


class Views:
    """Directions on circles of equal tilt, about as far apart as ``n_angles`` steps on a circle.

    Attributes
    ----------
    tilts : ndarray of shape (n_circles,)
        In radians, as are the others.
    circles : list of slice
        The views on each circle.
    angles : ndarray of shape (n_views, 2)
        Each view's ``rot`` and ``tilt``.
    weights : ndarray of shape (n_views,)
        Each view's share of the sphere.
    """

    def __init__(self, n_angles: int) -> None:
        n_circles = n_angles // 2
        self.tilts = np.pi * (np.arange(n_circles) + 0.5) / n_circles
        counts = np.rint(n_angles * np.sin(self.tilts)).astype(int)
        stops = counts.cumsum()
        self.circles = [slice(*ends) for ends in zip(stops - counts, stops, strict=True)]
        turns = [(np.arange(count) + at % 2 / 2) / count for at, count in enumerate(counts)]
        self.angles = np.c_[2 * np.pi * np.concatenate(turns) - np.pi, self.tilts.repeat(counts)]
        self.weights = (np.sin(self.tilts) / counts).repeat(counts) / np.sin(self.tilts).sum()

    def nearest(self, angles: Array) -> tuple[Array, Array]:
        """Return the view and ``psi`` that are nearest to each ``(rot, tilt, psi)``."""
        wanted, own = matrices(angles), matrices(np.c_[self.angles, np.zeros(len(self.angles))])
        views = KDTree(own[:, :, 2]).query(wanted[:, :, 2])[1]
        rest = own[views].swapaxes(1, 2) @ wanted
        return views, np.arctan2(rest[:, 1, 0] - rest[:, 0, 1], rest[:, 0, 0] + rest[:, 1, 1])


def unevenness(angles: Array) -> float:
    """Return the root-mean-square relative ripple in the density of views ``(rot, tilt)``.

    It counts the harmonics of degree 2, 4 and 6, less what chance gives them. Opposite views show
    the same, so odd degrees do not matter.
    """
    n_views, total = len(angles), 0.0
    for degree in (2, 4, 6):
        orders = np.arange(degree + 1)
        terms = legendre(degree, angles[:, 1]) * np.exp(1j * np.outer(angles[:, 0], orders))
        power = 4 * np.pi * np.abs(terms.mean(axis=0)) ** 2 @ np.where(orders, 2, 1)
        total += power - (2 * degree + 1) / n_views
    return float(np.sqrt(max(total, 0)))


def matrices(angles: Array) -> Array:
    """Return ``R`` for each ``(rot, tilt, psi)`` in radians: (n, 3, 3)."""
    return Rotation.from_euler("ZYZ", angles).as_matrix()
