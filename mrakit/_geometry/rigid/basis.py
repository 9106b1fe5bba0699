"""The Fourier-Bessel basis on an image's inscribed disc, in which a rotation turns phases.

With ``φ`` counted anticlockwise as an image is displayed, from the middle of the array,

    image(r, φ) = Re Σ a[m, k] ρ[m, k](r) exp(imφ),    m = 0, 1, ...

and a rotation by ``θ`` multiplies ``a[m, k]`` by ``exp(-imθ)``. ``ρ[m, k]`` are the Bessel
functions ``J_m`` that are flat at the rim, so that an image need not vanish there, made orthonormal
for each ``m``. Sums over pixels have weights that fall smoothly to zero at the rim: a ragged edge
would tie one ``m`` to another.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import solve_triangular

from mrakit._memory import check_memory
from mrakit._typing import Array

#: The highest frequency, in radians per pixel. At π, two waves along an axis would look alike.
BAND_LIMIT = 0.95 * np.pi
#: The pixels over which the weights fall. They reach zero half a pixel beyond the inscribed disc.
_TAPER = 2.0
#: The symmetries of a square give this many pixels the same radius.
_ORBIT = 8
_BESSEL_STEP = 0.05


class Basis:
    """The basis for images of one shape. Images are flat, and coefficients in order of ``m``.

    Attributes
    ----------
    pixels, weights : ndarray of shape (n_pixels,)
        The flat indices of the pixels that count, and their weights.
    radii : ndarray of shape (height * width,)
        Each pixel's distance from the centre.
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
            ceil(4 * self.radius**4), f"The basis for images of shape {shape}", "Bin or crop them"
        )
        down, right = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
        self.radii = np.sqrt(down**2 + right**2)
        weights = np.sin(np.pi / 2 * np.clip((self.radius + 0.5 - self.radii) / _TAPER, 0, 1)) ** 2
        self.pixels = np.flatnonzero(weights > 1e-3)
        self.weights, self._azimuths = weights[self.pixels], np.arctan2(-down, right)[self.pixels]
        self._orbit_of, self._place_of = _orbits(self.radii[self.pixels])
        radii = np.zeros(self._orbit_of.max() + 1)
        radii[self._orbit_of] = self.radii[self.pixels]
        masses = np.bincount(self._orbit_of, self.weights)
        self._radial = list(_radial_functions(radii, masses, self.radius + (1 - _TAPER) / 2))
        counts = np.array([len(each) for each in self._radial])
        self.n_orders, self.starts = len(counts), counts.cumsum() - counts
        self.orders = np.arange(self.n_orders).repeat(counts)
        self.n_angles = scipy.fft.next_fast_len(2 * self.n_orders, real=True)
        self._slices = [slice(*each) for each in zip(self.starts, counts.cumsum(), strict=True)]
        self._tables: dict[type, tuple[Array, list[Array]]] = {}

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
        return np.array([np.mean(radial**2 @ masses) for radial in self._radial])

    def expand(self, images: Array, dtype: type = np.float64) -> Array:
        """Return the coefficients of images, (..., size), with sums in the given precision."""
        values = images.reshape(-1, self.size)[:, self.pixels]
        # The level is set apart, so that a constant has the first coefficient and no other.
        levels = values @ self.weights / self.weights.sum()
        coefficients = self._products((values - levels[:, None]).astype(dtype, copy=False))
        coefficients[:, 0] = levels * self.weights.sum() ** 0.5
        return coefficients.reshape(*images.shape[:-1], len(self.orders))

    def expand_transposed(self, coefficients: Array) -> Array:
        """Apply the transpose of :meth:`expand`."""
        values, total = self._evaluated(coefficients), self.weights.sum()
        levels = coefficients[..., :1].real / total**0.5 - values @ self.weights[:, None] / total
        images = np.zeros((*values.shape[:-1], self.size))
        images[..., self.pixels] = (values + levels) * self.weights
        return images

    def images(self, coefficients: Array) -> Array:
        """Return the images with these coefficients. Beyond the disc they hold the rim's mean."""
        images = np.empty((*coefficients.shape[:-1], self.size))
        images[..., self.pixels] = self._evaluated(coefficients)
        return self.filled(images)

    def filled(self, images: Array) -> Array:
        """Return images with the mean of their rim in place of the pixels that do not count."""
        filled = images[..., self.rim].mean(axis=-1, keepdims=True).repeat(self.size, axis=-1)
        filled[..., self.pixels] = images[..., self.pixels]
        return filled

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
        parts = [profiles[..., m, :] @ radial.T for m, radial in enumerate(self._radial)]
        return np.concatenate(parts, axis=-1)

    @cached_property
    def _waves(self) -> Array:
        """``exp(imφ)`` at each pixel: (n_orders, n_pixels)."""
        return harmonics(self._azimuths, self.n_orders).T.copy()

    def _profiles(self, coefficients: Array) -> Array:
        """Return ``Σ a[m, k] ρ[m, k]`` at each orbit's radius: (..., n_orders, n_orbits)."""
        parts = np.stack([coefficients.real, coefficients.imag], axis=-2)
        pairs = zip(self._slices, self._radial, strict=True)
        sums = np.stack([parts[..., own] @ radial for own, radial in pairs], axis=-2)
        return sums[..., 0, :, :] + 1j * sums[..., 1, :, :]

    def _evaluated(self, coefficients: Array) -> Array:
        profiles = np.ascontiguousarray(self._profiles(coefficients).swapaxes(-1, -2))
        sums = profiles.view(np.float64)[..., None, :] @ self._tables_in(np.float64)[0]
        return sums[..., self._orbit_of, 0, self._place_of]

    def _products(self, values: Array) -> Array:
        """Return weighted sums against the basis: round each orbit, and then along the radius."""
        angular, radial = self._tables_in(values.dtype.type)
        parts = np.empty((len(values), len(self.orders), 2), values.dtype)
        step = max(2**19 // angular[..., 0].size, 16)
        for rows in (slice(start, start + step) for start in range(0, len(values), step)):
            weighted = values[rows] * self.weights.astype(values.dtype)
            orbits = np.zeros((len(angular), _ORBIT, len(weighted)), values.dtype)
            orbits[self._orbit_of, self._place_of] = weighted.T
            around = (angular @ orbits).reshape(len(angular), self.n_orders, -1)
            sums = np.concatenate([each @ around[:, m] for m, each in enumerate(radial)])
            parts[rows] = sums.reshape(len(sums), 2, -1).transpose(2, 0, 1)
        return parts.view(np.result_type(values.dtype, np.complex64))[..., 0]

    def _tables_in(self, dtype: type) -> tuple[Array, list[Array]]:
        """Return the parts of ``exp(-imφ)``, (n_orbits, 2 n_orders, 8), and each ``ρ[m]``."""
        if dtype not in self._tables:
            angular: Array = np.zeros((self._orbit_of.max() + 1, 2 * self.n_orders, _ORBIT), dtype)
            waves = harmonics(-self._azimuths, self.n_orders)
            angular[self._orbit_of, :, self._place_of] = waves.view(np.float64)
            self._tables[dtype] = angular, [each.astype(dtype, copy=False) for each in self._radial]
        return self._tables[dtype]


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
    """Put pixels of equal radius in groups of at most 8. Return each one's group and place in it."""
    order = np.argsort(radii, kind="stable")
    places = (np.arange(len(radii)) - np.searchsorted(radii[order], radii[order])) % _ORBIT
    back = np.argsort(order)
    return (np.cumsum(places == 0) - 1)[back], places[back]


def _radial_functions(radii: Array, masses: Array, rim: float) -> Iterator[Array]:
    """Yield ``ρ[m]`` at some radii, (n_functions, n_radii), for each ``m`` within the band limit.

    ``J_m(x)`` is Fourier coefficient ``m`` of ``exp(ix sin φ)`` (the Jacobi-Anger expansion), so
    one FFT tabulates every order.
    """
    x = np.arange(0, BAND_LIMIT * (radii.max() + 1), _BESSEL_STEP)
    n_points = scipy.fft.next_fast_len(2 * ceil(x[-1]) + 32, real=True)
    phases = np.outer(x, np.sin(2 * np.pi * np.arange(n_points) / n_points))
    # The cosine holds the even orders and the sine the odd, as real and imaginary parts.
    spectra = scipy.fft.rfft(np.cos(phases - np.pi / 4), norm="forward") * 2**0.5
    for m, bessel in enumerate((spectra.real - spectra.imag).T):
        rises = np.diff(bessel) > 0
        extremes = x[1:-1][rises[1:] != rises[:-1]]
        extremes = extremes[(extremes > m) & (extremes <= BAND_LIMIT * rim)]
        if m and not len(extremes):
            return
        frequencies = (extremes if m else np.append(0, extremes)) / rim
        functions = np.interp(np.outer(frequencies, radii), x, bessel)
        gram = (functions * masses) @ functions.T / (2 if m else 1)
        yield solve_triangular(np.linalg.cholesky(gram), functions, lower=True, check_finite=False)
