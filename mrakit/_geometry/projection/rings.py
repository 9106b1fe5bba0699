"""Images as angular harmonics on rings of their Fourier transform.

A rotation turns the harmonics' phases, a round filter scales each ring, and a translation is a
phase on the ring. The radii are the zeros of ``J_0`` over half the side, where a weighted sum is
the exact integral for images within the inscribed disc (Ogata, 2005). So sums of products of
harmonics are those of pixels, up to the last ring:

    y[m, q] = i^m sqrt(w[q] (2 if m else 1) / 2π) mean over φ of ŷ(k[q], φ) exp(-imφ)
"""

from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np
import scipy.fft
from scipy.special import j0, j1, jn_zeros

from mrakit._geometry.projection.ball import MOST_CYCLES
from mrakit._typing import Array


class Rings:
    """The rings of square images of one side, about pixel ``side // 2``.

    Attributes
    ----------
    frequencies, scales : ndarray of shape (n_rings,)
        Each ``k``, in radians per pixel, and ``sqrt(w / 2π)``.
    """

    def __init__(self, side: int) -> None:
        zeros = jn_zeros(0, min(side // 2, MOST_CYCLES))
        self.side, self.frequencies = side, zeros / (side / 2)
        self.scales = 1 / (np.sqrt(np.pi) * side / 2 * np.abs(j1(zeros)))
        # A real image needs half of each ring. Translations add a few harmonics.
        n_angles = ceil(zeros[-1]) + 4
        self._angles = np.pi * np.arange(n_angles) / n_angles
        directions = np.array([np.sin(self._angles), np.cos(self._angles)])
        self._waves = self.frequencies[:, None] * directions[:, None]
        self._offsets = np.indices((side, side)).reshape(2, -1).T - side // 2
        self.is_on_disc = np.hypot(*self._offsets.T) < side / 2

    def __reduce__(self) -> tuple[Any, ...]:
        return rings_of, (self.side,)

    def sample(self, images: Array) -> Array:
        """Return the scaled transforms of flat images' discs: (n_images, n_rings, n_angles)."""
        matrix = self.impulses.reshape(len(self.impulses), -1).view(np.float32)
        samples = images[:, self.is_on_disc].astype(np.float32) @ matrix
        return samples.view(np.complex64).reshape(len(images), len(self.scales), -1)

    def phases(self, translations: Array) -> Array:
        """Return what undoes translations (..., 2), down and right, when it multiplies samples."""
        return np.exp(1j * np.tensordot(translations, self._waves, 1)).astype(np.complex64)

    def harmonics(self, samples: Array, n_orders: int) -> Array:
        """Return the harmonics of samples (..., n_rings, n_angles): (..., n_rings, n_orders)."""
        parts = np.ascontiguousarray(samples).view(np.float32).reshape(-1, 2 * len(self._angles))
        found = (parts @ _analysis(self, n_orders)).view(np.complex64)
        return found.reshape(*samples.shape[:-1], n_orders)

    def powers(self, filters: Array) -> Array:
        """Return the mean of ``|filter|²`` on each ring, for filters on the grid of ``fft2``."""
        squares = np.abs(filters.reshape(len(filters), -1)) ** 2
        return np.maximum(squares @ self._ring_means, 0)

    @cached_property
    def impulses(self) -> Array:
        """The samples of each pixel of the disc."""
        return self.phases(-self._offsets[self.is_on_disc]) * self.scales[:, None].astype("f4")

    @cached_property
    def _ring_means(self) -> Array:
        """Trigonometric interpolation, averaged round a ring, is ``J_0`` in real space."""
        kernels = j0(np.outer(self.frequencies, np.hypot(*self._offsets.T)))
        centered = scipy.fft.ifftshift(kernels.reshape(-1, self.side, self.side), axes=(1, 2))
        return scipy.fft.ifft2(centered).real.reshape(len(kernels), -1).T.astype(np.float32)


@lru_cache(maxsize=2)
def rings_of(side: int) -> Rings:
    """Return the shared rings."""
    return Rings(side)


@lru_cache(maxsize=16)
def _analysis(rings: Rings, n_orders: int) -> Array:
    """Even orders come from the samples' real parts, and odd ones from the imaginary."""
    m, angles = np.arange(n_orders), rings._angles
    waves = np.exp(-1j * np.outer(angles, m)) * 1j ** (m + m % 2) * np.where(m, np.sqrt(2), 1)
    by_part = waves[:, None] * (m % 2 == np.arange(2)[:, None]) / len(angles)
    return by_part.reshape(-1, n_orders).astype(np.complex64).view(np.float32)
