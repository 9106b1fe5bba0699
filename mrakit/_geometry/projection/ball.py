"""The orthonormal basis of a ball, in which a rotation mixes only the harmonics of one degree.

    volume(r, θ, φ) = Σ j_l(κ[l, n] r) P[l, μ](θ) (a[l, n, μ, 0] cos μφ + a[l, n, μ, 1] sin μφ)

up to normalisation, where ``j_l(κ r)`` vanishes at the ball's radius (Kileel, Marshall, Mickelin
and Singer, 2025). Volumes are indexed ``[z, y, x]`` about voxel ``side // 2``. Coefficients are
padded with zeros to the shape (n_degrees, n_radial, 2 n_degrees).
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import spherical_jn

from mrakit._geometry.projection.wigner import legendre
from mrakit._typing import Array

#: The most cycles across the box, and the most degrees. The finest grid of views resolves no more.
MOST_CYCLES, MOST_DEGREES = 16, 32


class Ball:
    """The basis for volumes of one side.

    Attributes
    ----------
    frequencies : ndarray of shape (n_degrees, n_radial)
        Each ``κ``, in radians per voxel. It is infinite for the padding.
    """

    def __init__(self, side: int) -> None:
        self.side, self.radius = side, side / 2
        self.n_cycles = min(side // 2, MOST_CYCLES)
        self.frequencies = _bessel_zeros(np.pi * (self.n_cycles - 0.01)) / self.radius

    def __reduce__(self) -> tuple[Any, ...]:
        return ball_of, (self.side,)  # A worker builds its own tables, once.

    @cached_property
    def mask(self) -> Array:
        """Which of the padded coefficients exist."""
        degrees = np.arange(len(self.frequencies))
        orders, is_sine = np.divmod(np.arange(2 * len(degrees)), 2)
        exists = (orders <= degrees[:, None]) & ((orders > 0) | (is_sine == 0))
        return np.isfinite(self.frequencies)[:, :, None] & exists[:, None]

    def expand(self, volume: Array) -> Array:
        """Return the sums over voxels of a volume times each function."""
        azimuthal, polar, radial, radius_of = self._tables
        around = (azimuthal @ volume.ravel()).reshape(len(radius_of), -1, 2)
        coefficients = np.zeros(self.mask.shape)
        for degree, (heights, profiles) in enumerate(zip(polar, radial, strict=True)):
            terms = (around[:, : degree + 1] * heights[:, :, None]).reshape(len(around), -1)
            coefficients[degree, :, : terms.shape[1]] = profiles[radius_of].T @ terms
        return coefficients

    def fit(self, volume: Array) -> Array:
        """Return nearly the least-squares coefficients. Voxels leave the basis a few % askew."""
        coefficients = self.expand(volume)
        for _ in range(2):
            coefficients += self.expand(volume.ravel() - self.volume(coefficients).ravel())
        return coefficients

    def volume(self, coefficients: Array) -> Array:
        """Apply the transpose of :meth:`expand`, which is nearly its inverse."""
        azimuthal, polar, radial, radius_of = self._tables
        around = np.zeros((len(radius_of), len(polar), 2))
        for degree, (heights, profiles) in enumerate(zip(polar, radial, strict=True)):
            terms = (profiles @ coefficients[degree, :, : 2 * degree + 2])[radius_of]
            around[:, : degree + 1] += terms.reshape(len(around), -1, 2) * heights[:, :, None]
        return (azimuthal.T @ around.ravel()).reshape((self.side,) * 3)

    def transforms(self, frequencies: Array) -> Array:
        """Return ``4π ∫ j_l(k r) ρ[l, n](r) r² dr`` at some ``k``: (n_degrees, n_k, n_radial).

        Times ``(-i)^l Y[l, μ]`` that is a function's Fourier transform. The integral is Lommel's.
        """
        degrees, own = np.arange(len(self.frequencies))[:, None, None], self.frequencies[:, None]
        at_rim = spherical_jn(degrees, frequencies[:, None] * self.radius)
        signs = (-1.0) ** np.arange(own.shape[2]) * 4 * np.pi * np.sqrt(2 * self.radius)
        return signs * at_rim / (own - frequencies[:, None] ** 2 / own)

    @cached_property
    def _tables(self) -> tuple[sparse.csr_matrix, list[Array], Array, Array]:
        """The three factors, the last two once for each circle about the z axis, and its radius."""
        z, y, x = np.indices((self.side,) * 3).reshape(3, -1) - self.side // 2
        voxels = np.flatnonzero(z**2 + y**2 + x**2 < self.radius**2)
        keys = (z + 1j * (x**2 + y**2))[voxels]
        circles, circle_of = np.unique(keys, return_inverse=True)
        squares, radius_of = np.unique(circles.real**2 + circles.imag, return_inverse=True)
        n_degrees = len(self.frequencies)
        waves = np.exp(1j * np.outer(np.arctan2(y, x)[voxels], np.arange(n_degrees)))
        waves[:, 1:] *= np.sqrt(2)
        targets = 2 * n_degrees * circle_of[:, None] + np.arange(2 * n_degrees)
        starts = 2 * n_degrees * np.searchsorted(voxels, np.arange(len(z) + 1))
        azimuthal = sparse.csc_matrix(
            (waves.view(float).ravel(), targets.ravel(), starts),
            shape=(2 * n_degrees * len(circles), len(z)),
        )
        angles = np.arctan2(np.sqrt(circles.imag), circles.real)
        polar = [legendre(degree, angles) for degree in range(n_degrees)]
        return azimuthal, polar, self._radial(np.sqrt(squares)), radius_of

    def _radial(self, radii: Array) -> Array:
        """Return each ``ρ[l, n]``, of unit norm: (n_degrees, n_radii, n_radial)."""
        degrees, columns = np.nonzero(np.isfinite(self.frequencies))
        own = self.frequencies[degrees, columns]
        norms = np.abs(spherical_jn(degrees + 1, own * self.radius)) * np.sqrt(self.radius**3 / 2)
        values = np.zeros((len(self.frequencies), len(radii), self.frequencies.shape[1]))
        values[degrees, :, columns] = (spherical_jn(degrees, radii[:, None] * own) / norms).T
        return values


@lru_cache(maxsize=2)
def ball_of(side: int) -> Ball:
    """Return the shared basis."""
    return Ball(side)


def _bessel_zeros(limit: float) -> Array:
    """Return the zeros of each ``j_l`` below a limit, padded with infinity."""
    x, degrees = np.arange(1.0, limit + 1), np.arange(MOST_DEGREES)
    is_positive = spherical_jn(degrees[:, None], x) > 0
    own, places = np.nonzero(is_positive[:, 1:] != is_positive[:, :-1])
    roots = x[places] + 0.5
    for _ in range(5):
        roots -= spherical_jn(own, roots) / spherical_jn(own, roots, derivative=True)
    own, roots = own[roots < limit], roots[roots < limit]
    ranks = np.arange(len(own)) - np.searchsorted(own, own)
    zeros = np.full((own.max() + 1, ranks.max() + 1), np.inf)
    zeros[own, ranks] = roots
    return zeros
