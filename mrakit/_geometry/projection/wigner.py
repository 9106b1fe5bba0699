"""Wigner's matrices, which rotate the spherical harmonics of one degree among themselves.

``Y[l, μ](R n) = Σ exp(iμ rot) d[μ, m](tilt) exp(im psi) Y[l, m](n)`` for ``R = Rz(rot) Ry(tilt)
Rz(psi)``, with the phases of Condon and Shortley.
"""

from functools import cache

import numpy as np

from mrakit._typing import Array


def small_d(degree: int, tilts: Array, orders: Array | None = None) -> Array:
    """Return ``d[μ, m] = exp(-i tilt J_y)`` for ``μ = -l, ..., l``: (n_tilts, 2l + 1, n_orders).

    ``orders`` are the ``m``, by default all. Diagonalising ``J_y`` is stable at any degree (Feng,
    Wang, Yang and Jin, 2015).
    """
    vectors = _eigenvectors(degree)
    columns = vectors if orders is None else vectors[degree + orders]
    terms = (vectors[:, None] * columns.conj()).reshape(-1, len(vectors))
    waves = np.exp(1j * np.outer(tilts, np.arange(-degree, degree + 1)))
    return (waves.view(float) @ terms.view(float).T).reshape(len(tilts), len(vectors), -1)


def legendre(degree: int, polar: Array) -> Array:
    """Return ``Y[l, μ]`` at azimuth 0 and some polar angles, for ``μ = 0, ..., l``."""
    column = small_d(degree, polar, np.zeros(1, int))[:, degree:, 0]
    return column * np.sqrt((2 * degree + 1) / (4 * np.pi))


@cache
def _eigenvectors(degree: int) -> Array:
    """Return those of ``J_y``, in the order of its eigenvalues ``-l, ..., l``."""
    m = np.arange(-degree, degree)
    raising = np.diag(np.sqrt((degree - m) * (degree + m + 1.0)), -1)
    return np.ascontiguousarray(np.linalg.eigh((raising - raising.T) / 2j)[1])
