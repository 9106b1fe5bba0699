"""Kam's (1980) second moments of a volume, from projections in evenly spread views.

With ``a[l]`` the (n_radial, 2l + 1) coefficients of one degree, the invariants are ``C[l] = a[l]
a[l]ᵀ``. They fix ``a[l]`` up to an orthogonal matrix, as a power spectrum fixes a Fourier
coefficient up to a phase. Harmonic ``m`` of the images has the covariance

    S[m] = Σ_l Y[l, m](π/2, 0)² H[l] C[l] H[l]ᵀ / (2l + 1) + noise
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from mrakit._geometry.projection.projector import Projector, equator
from mrakit._typing import Array

#: The prior on the factors is this much wider than the coefficients' own. At its own width the
#: mode would shrink the moments, since it ignores how many factors give the same large ones.
_WIDER = 6.0
_STEPS = 300


@dataclass(frozen=True)
class KamManifold:
    """The volumes whose coefficients are ``point[l] O[l]``, for any orthogonal ``O[l]``."""

    projector: Projector
    point: Array

    def project(self, signal: Array, regularization: float = 0.0) -> Array:
        """Return the volume whose projections, in even views, are nearest to a flat volume's."""
        ball, gram = self.projector.ball, self.projector.gram(np.ones(self.projector.n_rings))
        return ball.volume(nearest(self.point, gram @ ball.expand(signal), regularization)).ravel()


def point_with_moments(
    projector: Projector, covariances: Array, noise: Array, n_rows: int, variances: Array
) -> Array:
    """Return coefficients of degree 1 and above whose ``C[l]`` fit the images' covariances.

    ``covariances`` and the ``noise`` in them have shape (n_orders, n_rings, n_rings). The misfit is
    that of least squares, whitened by the covariances. It is minimised over ``a[l]`` itself, with
    these prior ``variances``, so that each ``C[l]`` is positive and of rank ``2l + 1`` at most.
    """
    mask, size = projector.mask.copy(), projector.n_orders
    mask[0] = False
    heights = np.zeros((len(mask), size))
    for degree in range(size):
        heights[degree, : degree + 1] = equator(degree) ** 2 / (2 * degree + 1)
    radial, scales = projector.radial, np.sqrt(_WIDER * variances)[:, :, None] * mask
    # Low rings hardly have high harmonics, so their covariance is nearly singular.
    ridges = 1e-3 * np.einsum("mqq->m", covariances) / projector.n_rings
    inverses = np.linalg.inv(covariances + np.multiply.outer(ridges, np.eye(projector.n_rings)))
    counts = n_rows * np.where(np.arange(size), 1, 0.5)[:, None, None]

    def loss(values: Array) -> tuple[float, Array]:
        point = np.zeros(mask.shape)
        point[mask] = values
        shells = radial @ (point * scales)[:size]
        misfit = np.tensordot(heights[:size].T, shells @ shells.swapaxes(1, 2), 1)
        misfit -= covariances - noise
        slopes = counts * inverses @ misfit @ inverses
        point[:size] = radial.swapaxes(1, 2) @ np.tensordot(heights[:size], slopes, 1) @ shells
        return (np.vdot(slopes, misfit) + values @ values) / 2, 2 * (point * scales)[mask] + values

    start = np.random.default_rng(0).standard_normal(mask.sum()) / 4
    point = np.zeros(mask.shape)
    point[mask] = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
    return point * scales


def nearest(point: Array, coefficients: Array, regularization: float = 0.0) -> Array:
    """Return the ``point[l] O[l]``, for orthogonal ``O[l]``, most aligned with some coefficients.

    That is a Procrustes problem for each degree above 0. ``regularization`` times the
    root-mean-square singular value is added to each before dividing by it.
    """
    found = point.copy()
    for degree, own in _blocks(point):
        products = own.T @ coefficients[degree][:, _columns(degree)]
        left, values, right = scipy.linalg.svd(products, lapack_driver="gesvd")
        if regularization and values.any():
            left = left * values / (values + regularization * np.sqrt(np.mean(values**2)))
        found[degree][:, _columns(degree)] = own @ left @ right
    return found


def tangent(point: Array, vector: Array) -> Array:
    """Return the part of a vector that has the form ``point[l] Ω[l]``, for skew ``Ω[l]``."""
    found = np.zeros_like(point)
    for degree, own in _blocks(point):
        values, vectors = np.linalg.eigh(own.T @ own)
        products = vectors.T @ own.T @ vector[degree][:, _columns(degree)] @ vectors
        sums = values[:, None] + values
        skew = (products - products.T) / np.where(sums > 1e-9 * values[-1], sums, np.inf)
        found[degree][:, _columns(degree)] = own @ vectors @ skew @ vectors.T
    return found


def dimension(point: Array) -> int:
    """Return the manifold's: that of a Stiefel manifold for each degree, by its rank."""
    least = 1e-4 * np.linalg.norm(point)
    ranks = [(degree, np.linalg.matrix_rank(own, least)) for degree, own in _blocks(point)]
    return int(sum(rank * (2 * degree + 1) - rank * (rank + 1) // 2 for degree, rank in ranks))


def _blocks(point: Array) -> Iterator[tuple[int, Array]]:
    return ((degree, point[degree][:, _columns(degree)]) for degree in range(1, len(point)))


def _columns(degree: int) -> Array:
    """Return the places of a degree's ``2l + 1`` harmonics. There is no sine of order 0."""
    return np.delete(np.arange(2 * degree + 2), 1)
