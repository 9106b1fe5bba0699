"""The map from a volume's coefficients to its projections' harmonics, and its transpose.

By the Fourier slice theorem, harmonic ``m`` on ring ``q`` of the view ``(rot, tilt)`` is

    Σ (-1)^((l - m) / 2) Y[l, m](π/2, 0) d[l, μ, m](tilt) exp(iμ rot) H[l, q, n] a[l, n, μ]

with ``H`` from :meth:`Ball.transforms`. The sums over ``n``, ``l`` and ``μ`` are one matrix
product each, in single precision. Projections have shape (n_orders, 2, n_rings, n_views), with the
real and imaginary parts on the second axis.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from mrakit._geometry.projection.ball import ball_of
from mrakit._geometry.projection.rings import rings_of
from mrakit._geometry.projection.views import Views
from mrakit._geometry.projection.wigner import legendre, small_d
from mrakit._typing import Array


class Projector:
    """The projections on the first ``n_rings`` rings, in the views of ``Views(n_angles)``.

    Attributes
    ----------
    mask : ndarray
        Which of the ball's coefficients lie within the last ring. The others are ignored.
    radial : ndarray of shape (n_orders, n_rings, n_radial)
        ``H``, with the rings' scales.
    means : ndarray
        Its product with coefficients is any projection's mean, times the side.
    """

    def __init__(self, side: int, n_rings: int, n_angles: int) -> None:
        self.ball, self.rings, self.views = ball_of(side), rings_of(side), Views(n_angles)
        self.n_rings, self.n_angles = n_rings, n_angles
        is_within = self.ball.frequencies < 2 * np.pi * n_rings / side - 1e-9
        self.mask = self.ball.mask & is_within[:, :, None]
        self.n_orders = int(is_within.any(axis=1).sum())
        radial = self.ball.transforms(self.rings.frequencies[:n_rings]) * is_within[:, None]
        self.radial = (radial * self.rings.scales[:n_rings, None])[: self.n_orders]
        self.means = np.zeros(self.mask.shape)
        masses = self.ball.transforms(np.zeros(1))[0, 0] / np.sqrt(4 * np.pi)
        self.means[0, :, 0] = masses * is_within[0] / side
        self._polar = _polar_table(self.n_orders, self.views.tilts)
        waves = np.exp(1j * np.outer(self.views.angles[:, 0], np.arange(self.n_orders)))
        self._azimuthal = np.array([waves, -1j * waves], "F").view("f4").swapaxes(1, 2).copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return projector_of, (self.ball.side, self.n_rings, self.n_angles)

    def project(self, coefficients: Array) -> Array:
        """Return the projections of a volume."""
        size, n_rings = self.n_orders, self.n_rings
        shells = (self.radial @ coefficients[:size, :, : 2 * size]).astype(np.float32)
        by_order = shells.transpose(2, 1, 0).reshape(size, 2 * n_rings, size)
        tilted = (by_order @ self._polar).reshape(2 * size, n_rings, -1, size, 2)
        tilted = np.ascontiguousarray(tilted.transpose(2, 3, 4, 1, 0))
        views = np.empty((size, 2, n_rings, len(self.views.angles)), np.float32)
        for circle, own in zip(self.views.circles, tilted, strict=True):
            np.matmul(own, self._azimuthal[:, :, circle], out=views[..., circle])
        return views

    def back_project(self, projections: Array) -> Array:
        """Apply the transpose of :meth:`project`."""
        size, n_rings, views = self.n_orders, self.n_rings, projections.astype("f4", copy=False)
        sums = [
            views[..., at] @ self._azimuthal[:, :, at].swapaxes(1, 2) for at in self.views.circles
        ]
        tilted = np.reshape(sums, (-1, n_rings, size, 2)).transpose(2, 3, 1, 0)
        by_order = tilted.reshape(size, 2 * n_rings, -1) @ self._polar.swapaxes(1, 2)
        shells = by_order.reshape(2 * size, n_rings, size).transpose(2, 1, 0)
        coefficients = np.zeros(self.mask.shape)
        coefficients[:size, :, : 2 * size] = self.radial.swapaxes(1, 2) @ shells
        return coefficients * self.mask

    def gram(self, weights: Array) -> Array:
        """Return each degree's block of ``PᵀWP`` for even views and a weight on each ring."""
        blocks = np.zeros((*self.mask.shape[:2], self.mask.shape[1]))
        blocks[: self.n_orders] = self.radial.swapaxes(1, 2) * weights @ self.radial / (4 * np.pi)
        return blocks


@lru_cache(maxsize=12)
def projector_of(side: int, n_rings: int, n_angles: int) -> Projector:
    """Return the shared projector."""
    return Projector(side, n_rings, n_angles)


@cache
def equator(degree: int) -> Array:
    """Return ``(-1)^((l - m) / 2) Y[l, m](π/2, 0)`` for each ``m``, times √2 if ``m > 0``."""
    m = np.arange(degree + 1)
    signs = np.real(1j ** (degree - m)) * np.where(m, np.sqrt(2), 1)
    return signs * legendre(degree, np.array([np.pi / 2]))[0]


def _polar_table(size: int, tilts: Array) -> Array:
    """Return ``d[μ, m] ± (-1)^μ d[-μ, m]``, scaled, as (μ, l, (tilt, m, sign))."""
    table = np.zeros((size, size, len(tilts), size, 2), np.float32)
    for degree in range(size):
        mu, m = np.arange(degree + 1), np.arange(degree % 2, degree + 1, 2)
        d = (small_d(degree, tilts, m) * equator(degree)[m]).swapaxes(0, 1)
        d /= np.where(np.arange(-degree, degree + 1), np.sqrt(2), 2)[:, None, None]
        above, below = d[degree:], d[degree::-1] * (-1) ** mu[:, None, None]
        both = np.stack([above + below, above - below], axis=3)
        table[: degree + 1, degree, :, degree % 2 : degree + 1 : 2] = both
    return table.reshape(size, size, -1)
