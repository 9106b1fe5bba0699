"""The radial functions ``ρ[m, k]`` of the Fourier-Bessel basis, tabulated at some radii."""

from collections.abc import Iterator
from math import ceil

import numpy as np
import scipy.fft
from scipy.linalg import solve_triangular

from mrakit._typing import Array

#: The highest frequency, in radians per pixel. At π, two waves along an axis would look alike.
_BAND_LIMIT = 0.95 * np.pi
_BESSEL_STEP = 0.05
#: High orders have few functions. Each band of orders is padded, to be one matrix product.
_N_BANDS = 6


class RadialFunctions:
    """Bessel functions that are flat at the ``rim``, made orthonormal under the radii's ``masses``.

    Those of ``m > 0`` have a squared norm of 2, since ``cos(mφ)`` halves it. Values at the radii
    have shape (n_orders, n_radii, n_columns), and coefficients (n_coefficients, n_columns).

    Attributes
    ----------
    counts : ndarray of shape (n_orders,)
        The number of functions of each order ``m``.
    """

    def __init__(self, radii: Array, masses: Array, rim: float) -> None:
        functions = list(_orthonormal_bessels(radii, masses, rim))
        self.counts = np.array([len(each) for each in functions])
        #: Each band's orders, which of its padded functions exist, and its table.
        self._bands = []
        for orders in np.array_split(np.arange(len(functions)), min(_N_BANDS, len(functions))):
            exists = np.arange(self.counts[orders].max()) < self.counts[orders, None]
            table = np.zeros((*exists.shape, len(radii)))
            table[exists] = np.concatenate([functions[m] for m in orders])
            self._bands.append((slice(orders[0], orders[-1] + 1), exists, table))

    @property
    def values(self) -> Array:
        """Each function at each radius: (n_coefficients, n_radii)."""
        return np.concatenate([table[exists] for _, exists, table in self._bands])

    def products(self, values: Array) -> Array:
        """Return the sums over the radii of values times each function of their order."""
        return np.concatenate([(t @ values[own])[exists] for own, exists, t in self._bands])

    def evaluate(self, coefficients: Array) -> Array:
        """Apply the transpose of :meth:`products`."""
        values, start = [], 0
        for _, exists, table in self._bands:
            padded, stop = np.zeros((*exists.shape, coefficients.shape[1])), start + exists.sum()
            padded[exists], start = coefficients[start:stop], stop
            values.append(table.swapaxes(1, 2) @ padded)
        return np.concatenate(values)

    def mean_squares(self, masses: Array) -> Array:
        """Return the mean squared norm of each order's functions under other masses."""
        sums = [(table**2 @ masses).sum(axis=1) for *_, table in self._bands]
        return np.concatenate(sums) / self.counts


def _orthonormal_bessels(radii: Array, masses: Array, rim: float) -> Iterator[Array]:
    """Yield ``ρ[m]`` at some radii, (n_functions, n_radii), for each ``m`` within the band limit.

    ``J_m(x)`` is Fourier coefficient ``m`` of ``exp(ix sin φ)`` (the Jacobi-Anger expansion), so
    one FFT tabulates every order.
    """
    x = np.arange(0, _BAND_LIMIT * (radii.max() + 1), _BESSEL_STEP)
    n_points = scipy.fft.next_fast_len(2 * ceil(x[-1]) + 32, real=True)
    phases = np.outer(x, np.sin(2 * np.pi * np.arange(n_points) / n_points))
    # The cosine holds the even orders and the sine the odd, as real and imaginary parts.
    spectra = scipy.fft.rfft(np.cos(phases - np.pi / 4), norm="forward") * 2**0.5
    for m, bessel in enumerate((spectra.real - spectra.imag).T):
        rises = np.diff(bessel) > 0
        extremes = x[1:-1][rises[1:] != rises[:-1]]
        extremes = extremes[(extremes > m) & (extremes <= _BAND_LIMIT * rim)]
        if m and not len(extremes):
            return
        frequencies = (extremes if m else np.append(0, extremes)) / rim
        functions = np.interp(np.outer(frequencies, radii), x, bessel)
        gram = (functions * masses) @ functions.T / (2 if m else 1)
        yield solve_triangular(np.linalg.cholesky(gram), functions, lower=True, check_finite=False)
