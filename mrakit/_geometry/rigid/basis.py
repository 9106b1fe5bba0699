"""The Fourier-Bessel basis on an image's inscribed disc, in which a rotation turns phases.

With ``φ`` counted anticlockwise as an image is displayed, from the middle of the array,

    image(r, φ) = Re Σ a[m, k] ρ[m, k](r) exp(imφ),    m = 0, 1, ...

and a rotation by ``θ`` multiplies ``a[m, k]`` by ``exp(-imθ)``. ``ρ[m, k]`` are the Bessel
functions ``J_m`` that are flat at the rim, so that an image need not vanish there, made orthonormal
for each ``m``. Sums over pixels have weights that fall smoothly to zero at the rim: a ragged edge
would tie one ``m`` to another.
"""

from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np
import scipy.fft

from mrakit._geometry.rigid.radial import RadialFunctions
from mrakit._memory import check_memory
from mrakit._typing import Array

#: The pixels over which the weights fall. They reach zero half a pixel beyond the inscribed disc.
_TAPER = 2.0
#: The symmetries of a square give this many pixels the same radius.
_ORBIT = 8


class Basis:
    """The basis for images of one shape. Images are flat, and coefficients in order of ``m``.

    Attributes
    ----------
    pixels, weights : ndarray of shape (n_pixels,)
        The flat indices of the pixels that count, and their weights.
    radii, weight_image : ndarray of shape (height * width,)
        Each pixel's distance from the centre, and its weight.
    orders : ndarray of shape (n_coefficients,)
        The angular frequency ``m`` of each coefficient.
    starts : ndarray of shape (n_orders,)
        The first coefficient of each ``m``.
    n_angles : int
        The number of evenly spaced rotations that determine all others.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.size, self.radius = shape, shape[0] * shape[1], min(shape) / 2
        check_memory(
            ceil(20 * self.radius**4), f"The basis for images of shape {shape}", "Bin or crop them"
        )
        down, right = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
        self.radii = np.sqrt(down**2 + right**2)
        weights = np.sin(np.pi / 2 * np.clip((self.radius + 0.5 - self.radii) / _TAPER, 0, 1)) ** 2
        self.pixels = np.flatnonzero(weights > 1e-3)
        self.weight_image = np.where(weights > 1e-3, weights, 0)
        self.weights, self._azimuths = weights[self.pixels], np.arctan2(-down, right)[self.pixels]
        self._orbit_of, self._place_of = _orbits(self.radii[self.pixels])
        radii = np.zeros(self._orbit_of.max() + 1)
        radii[self._orbit_of] = self.radii[self.pixels]
        masses = np.bincount(self._orbit_of, self.weights)
        self._radial = RadialFunctions(radii, masses, self.radius + (1 - _TAPER) / 2)
        counts = self._radial.counts
        self.n_orders, self.starts = len(counts), counts.cumsum() - counts
        self.orders = np.arange(self.n_orders).repeat(counts)
        self.n_angles = scipy.fft.next_fast_len(2 * self.n_orders, real=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return basis_of, (self.shape,)  # A worker builds its own tables, once.

    @cached_property
    def rim(self) -> Array:
        """The flat indices of the pixels whose weights are below 1."""
        return self.pixels[self.weights < 1]

    @cached_property
    def noise_powers(self) -> Array:
        """For each ``m``, the mean power that white noise of variance 1 gives a coefficient."""
        masses = np.bincount(self._orbit_of, self.weights**2)
        return self._radial.mean_squares(masses)

    def expand(self, images: Array) -> Array:
        """Return the coefficients of a few images, (..., size)."""
        values, total = images.reshape(-1, self.size)[:, self.pixels], self.weights.sum()
        # The level is set apart, so that a constant has the first coefficient and no other.
        levels = values @ self.weights / total
        orbits = np.zeros((len(self._angular), _ORBIT, len(values)))
        orbits[self._orbit_of, self._place_of] = ((values - levels[:, None]) * self.weights).T
        around = (self._angular @ orbits).reshape(len(orbits), self.n_orders, -1)
        real, imaginary = np.split(self._radial.products(around.swapaxes(0, 1)).T, 2)
        coefficients = real + 1j * imaginary
        coefficients[:, 0] = levels * total**0.5
        return coefficients.reshape(*images.shape[:-1], len(self.orders))

    def factors(self, indices: Array) -> tuple[Array, Array]:
        """Return each ``ρ[m, k]``, in single precision, and ``exp(imφ)`` at some of the pixels."""
        radial = self._radial.values.astype(np.float32).take(self._orbit_of[indices], axis=1)
        return radial, harmonics(self._azimuths[indices], self.n_orders).T

    def expand_transposed(self, coefficients: Array) -> Array:
        """Apply the transpose of :meth:`expand`."""
        values, total = self._evaluated(coefficients), self.weights.sum()
        levels = coefficients[..., :1].real / total**0.5 - values @ self.weights[:, None] / total
        images = np.zeros((*values.shape[:-1], self.size))
        images[..., self.pixels] = (values + levels) * self.weights
        return images

    def images(self, coefficients: Array) -> Array:
        """Return the images with these coefficients. Beyond the disc they hold the rim's mean."""
        values = self._evaluated(coefficients)
        images = values[..., self.weights < 1].mean(axis=-1, keepdims=True).repeat(self.size, -1)
        images[..., self.pixels] = values
        return images

    def projected(self, images: Array) -> Array:
        """Return the part of images that the basis holds."""
        return self.images(self.expand(images))

    def turned(self, coefficients: Array, angles: Array | float) -> Array:
        """Rotate by angles in radians, which broadcast against the leading axes."""
        return coefficients * harmonics(-np.asarray(angles), self.n_orders)[..., self.orders]

    def rotations(self, coefficients: Array) -> Array:
        """Return the images at each of the ``n_angles`` rotations: (..., n_angles, n_pixels)."""
        terms = (self._profiles(coefficients)[..., self._orbit_of] * self._waves).conj()
        terms[..., 1:, :] /= 2
        return scipy.fft.irfft(terms, self.n_angles, axis=-2, norm="forward")

    def rotations_transposed(self, values: Array) -> Array:
        """Apply the transpose of :meth:`rotations`."""
        terms = scipy.fft.rfft(values, axis=-2)[..., : self.n_orders, :] * self._waves
        order = np.argsort(self._orbit_of, kind="stable")
        firsts = np.flatnonzero(self._place_of[order] == 0)
        profiles = np.add.reduceat(terms[..., order], firsts, axis=-1).conj()
        flat = profiles.reshape(-1, *profiles.shape[-2:]).transpose(1, 2, 0).copy()
        sums = self._radial.products(flat.view(np.float64)).view(complex)
        return sums.T.reshape(*values.shape[:-2], -1)

    @cached_property
    def _waves(self) -> Array:
        """``exp(imφ)`` at each pixel: (n_orders, n_pixels)."""
        return harmonics(self._azimuths, self.n_orders).T.copy()

    def _profiles(self, coefficients: Array) -> Array:
        """Return ``Σ a[m, k] ρ[m, k]`` at each orbit's radius: (..., n_orders, n_orbits)."""
        flat = coefficients.reshape(-1, len(self.orders)).T.astype(complex, order="C")
        parts = self._radial.evaluate(flat.view(np.float64))
        return (
            parts.view(complex)
            .transpose(2, 0, 1)
            .reshape(*coefficients.shape[:-1], *parts.shape[:2])
        )

    def _evaluated(self, coefficients: Array) -> Array:
        profiles = np.ascontiguousarray(self._profiles(coefficients).swapaxes(-1, -2))
        sums = profiles.view(np.float64)[..., None, :] @ self._angular
        return sums[..., self._orbit_of, 0, self._place_of]

    @cached_property
    def _angular(self) -> Array:
        """The parts of ``exp(-imφ)``: (n_orbits, 2 n_orders, 8)."""
        angular = np.zeros((self._orbit_of.max() + 1, 2 * self.n_orders, _ORBIT))
        waves = harmonics(-self._azimuths, self.n_orders)
        angular[self._orbit_of, :, self._place_of] = waves.view(np.float64)
        return angular


@lru_cache(maxsize=4)
def basis_of(shape: tuple[int, ...]) -> Basis:
    """Return the shared basis."""
    return Basis(shape)


def harmonics(angles: Array, n_orders: int) -> Array:
    """Return ``exp(imθ)`` for ``m`` from 0, on a new last axis."""
    powers = np.repeat(np.exp(1j * angles)[..., None], n_orders, axis=-1)
    powers[..., 0] = 1
    return np.cumprod(powers, axis=-1, out=powers)


def _orbits(radii: Array) -> tuple[Array, Array]:
    """Put pixels of equal radius in groups of at most 8. Return each one's group and place."""
    order = np.argsort(radii, kind="stable")
    places = (np.arange(len(radii)) - np.searchsorted(radii[order], radii[order])) % _ORBIT
    back = np.argsort(order)
    return (np.cumsum(places == 0) - 1)[back], places[back]
