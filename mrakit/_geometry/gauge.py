"""The position of the signal, which the likelihood leaves open or hardly determines."""

import numpy as np

from mrakit._geometry.moments import Moments
from mrakit._geometry.part import G, Part
from mrakit._typing import Array


class Gauge(Part[G]):
    """Moving the signal by ``d`` and each shift by ``-d`` leaves the rows as they are.

    A gauge chooses one of those positions. This default leaves the signal where the copies put it.
    """

    @property
    def is_free(self) -> bool:
        """Whether the shifts are the group of all rolls, so that the likelihood is invariant."""
        return False

    @property
    def unit_lags(self) -> Array:
        """The least moves that may gain, and that no step of EM makes: (n_lags, n_axes)."""
        return np.zeros((0, len(self.geometry.shape)), np.intp)

    def move(self, signal: Array, lag: Array) -> Array:
        """Return a signal moved by a lag of whole steps along each axis."""
        grids = signal.reshape(-1, *self.geometry.fourier.shape)
        return np.roll(grids, lag, tuple(range(1, grids.ndim))).ravel()

    def fix(self, signal: Array, reference: Array, squared_error: float) -> Array:
        """Move a signal onto a reference where that is free, losing at most its squared error."""
        return signal

    def register(
        self, signals: Array, reference: Array, prior: Array | None, others: Array | None = None
    ) -> tuple[Array, Array | None]:
        """Move each class onto a reference by whole steps, where that is free.

        ``signals`` is (n_classes, size). The ``prior``, (n_classes, n_shifts), moves with them.
        Any ``others``, of their shape, are moved and returned in their place.
        """
        return signals if others is None else others, prior

    def center(self, moments: Moments, signal: Array) -> Array:
        """Return a fitted signal moved to the middle of the rows, if a fit can make it drift."""
        return signal

    def project(self, signals: Array, gradients: Array) -> Array:
        """Remove from gradients their component along any move that a fit must not make."""
        return gradients

    def project_out_translation(self, signal: Array, step: Array, variance: float) -> Array:
        """Remove a step's component along dx/dt, where the sub-sample position is unidentifiable.

        ``variance`` is that of a sample of the signal, were the shifts known.
        """
        return step
