"""What projections show before their views are known: the noise, and the volume's spectrum."""

from functools import cached_property, lru_cache

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.projector import Projector
from mrakit._typing import Array

#: Degree 0 holds a molecule's bulk, whose variance is far above that of its detail.
_ROUND_VARIANCE = 100.0


class Survey:
    """The rows' second moments, from one pass, in standard units.

    Attributes
    ----------
    noise_variance : float
        The variance of the pixels in the corners, which the molecule does not reach.
    squares : float
        The rows' sum of squares about their own means.
    """

    def __init__(self, rows: Rows, projector: Projector) -> None:
        self.projector, self.n_rows = projector, rows.n_samples
        sums = rows.reduce(_sums, projector)
        self._power, self._filters, self._filters_squared, self.squares, corners = sums
        n_corners = np.count_nonzero(~projector.rings.is_on_disc)
        self.noise_variance = max(corners / (n_corners - 1) / self.n_rows, 1e-12)
        if not self._filters.any():
            raise ValueError("filters are zero at every frequency that a volume is fitted at.")

    @cached_property
    def ring_energies(self) -> Array:
        """The energy of an unfiltered projection on each ring, but for its round part.

        It is at least the error of its estimate.
        """
        counts = np.einsum("mqq->q", noise_covariances(self.projector)[1:])
        of_noise = self.noise_variance * self._filters * counts
        excess = np.maximum(self._power - of_noise, of_noise * np.sqrt(2 / counts / self.n_rows))
        return (excess + 1e-12 * excess.max()) / (
            self._filters_squared + 1e-9 * self._filters_squared.max()
        )

    @property
    def seen_energies(self) -> Array:
        """The same after a typical row's filter."""
        return self.ring_energies * self._filters / self.n_rows

    @property
    def n_rings(self) -> int:
        """The rings that are worth fitting: two more than those with measurable signal."""
        counts = np.einsum("mqq->q", noise_covariances(self.projector)[1:])
        errors = self.noise_variance * self._filters * np.sqrt(2 * counts / self.n_rows)
        is_seen = self.ring_energies * self._filters_squared > 2 * errors
        return min(int(np.flatnonzero(is_seen).max(initial=0)) + 3, len(is_seen))

    @cached_property
    def variances(self) -> Array:
        """A prior variance for each (degree, radial) that gives projections those energies."""
        projector = self.projector
        sizes = 2 * np.arange(1, projector.n_orders) + 1
        gains = sizes @ np.sum(projector.radial[1:] ** 2, axis=2) / (4 * np.pi)
        logs = np.log(self.ring_energies / gains + 1e-30)
        variances = np.exp(np.interp(projector.ball.frequencies, projector.rings.frequencies, logs))
        variances[0] *= _ROUND_VARIANCE
        return variances


@lru_cache(maxsize=2)
def noise_covariances(projector: Projector) -> Array:
    """Return each harmonic's, for white noise of variance 1: (n_orders, n_rings, n_rings)."""
    rings = projector.rings
    return covariances(rings.harmonics(rings.impulses, projector.n_orders))


def covariances(harmonics: Array) -> Array:
    """Return the sums over rows of ``Re y[q, m] conj(y[p, m])``: (n_orders, n_rings, n_rings)."""
    by_order = np.ascontiguousarray(harmonics.T).view(np.float32).astype(float)
    return by_order @ by_order.swapaxes(1, 2)


def _sums(batch: Batch, projector: Projector) -> tuple[Array, Array, Array, float, float]:
    rings = projector.rings
    images = Images.in_batch(rings, batch)
    harmonics = rings.harmonics(images.samples, projector.n_orders)[..., 1:]
    corners = batch.frame.standardize(batch.raw()[:, ~rings.is_on_disc])
    return (
        np.sum(np.abs(harmonics) ** 2, axis=(0, 2), dtype=float),
        images.powers.sum(axis=0, dtype=float),
        np.sum(images.powers.astype(float) ** 2, axis=0),
        float(images.squares.sum()),
        float(corners.var(axis=1).sum() * corners.shape[1]),
    )
