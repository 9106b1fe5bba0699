"""Compare images with templates at every in-plane angle, in a basis where rotations turn phases.

The score of image ``y`` against template ``t`` turned by ``ψ`` is

    Re Σ_m exp(-imψ) Σ_q y[q, m] conj(t[q, m])

which is one matrix product for each ``m``, and a small Fourier transform. All is in single
precision. Images are complex, (n_images, n_translations, n_radial, n_orders). Templates are real,
(n_orders, 2, n_radial, n_templates), with the real and imaginary parts on the second axis.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from mrakit._typing import Array

#: Scores this far below an image's best are raised to it, since subnormal numbers are slow.
_FLOOR = -30.0
#: The scores that are held at once.
_BLOCK = 2**20


class Scores:
    """The scores of some images, plus ``offsets`` (n_images, n_translations, n_templates).

    Attributes
    ----------
    values : ndarray of shape (n_angles, n_images, n_translations, n_templates)
    """

    def __init__(self, images: Array, templates: Array, offsets: Array, n_angles: int) -> None:
        n_orders, n_pairs = len(templates), images.shape[0] * images.shape[1]
        by_order = images.reshape(n_pairs, -1, n_orders).transpose(2, 0, 1)
        parts = np.empty((n_orders, 2, n_pairs, 2, by_order.shape[2]), np.float32)
        parts[:, 0, :, 0], parts[:, 0, :, 1] = by_order.real, by_order.imag
        parts[:, 1, :, 0], parts[:, 1, :, 1] = parts[:, 0, :, 1], -parts[:, 0, :, 0]
        self._parts = parts.reshape(n_orders, 2 * n_pairs, -1)
        self._waves = _waves(n_orders, n_angles)
        products = self._parts @ templates.reshape(n_orders, -1, templates.shape[-1])
        products = products.reshape(2 * n_orders, *images.shape[:2], -1)
        products[0] += offsets
        flat = self._waves @ products.reshape(2 * n_orders, -1)
        self.values = flat.reshape(n_angles, *products.shape[1:])

    def best(self) -> tuple[Array, Array, Array]:
        """Return each image's best translation, template and angle, the last by a parabola."""
        n_angles, n_images, _, n_templates = self.values.shape
        places = self.values.max(axis=0).reshape(n_images, -1).argmax(axis=1)
        translations, templates = np.divmod(places, n_templates)
        circles = self.values[:, np.arange(n_images), translations, templates].astype(float)
        steps = circles.argmax(axis=0)
        before, at, after = circles[(steps + np.c_[-1:2]) % n_angles, np.arange(n_images)]
        fractions = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)
        return translations, templates, 2 * np.pi * (steps + fractions) / n_angles

    def posterior(self) -> tuple[Array, Array, Array]:
        """Weigh by ``exp(score)``, which uses up the values.

        Returns
        -------
        log_evidence : ndarray of shape (n_images,)
            The log of the sum over translations and templates of the mean over angles.
        proba : ndarray of shape (n_images, n_translations, n_templates)
        sums : ndarray, shaped like the templates
            The images, turned back and weighted. It is the gradient of the summed log evidence.
        """
        weights, n_orders = self.values, len(self._parts)
        peaks = weights.max(axis=0).max(axis=(1, 2), keepdims=True)
        weights -= peaks
        np.exp(np.maximum(weights, _FLOOR, out=weights), out=weights)
        turns = (self._waves.T @ weights.reshape(len(weights), -1)).reshape(-1, *weights.shape[1:])
        totals = turns[0].sum(axis=(1, 2), keepdims=True)
        parts = self._parts.reshape(n_orders, 2, len(totals), -1) / totals[:, 0]
        parts = parts.reshape(self._parts.shape).swapaxes(1, 2)
        sums = parts @ turns.reshape(n_orders, -1, turns.shape[-1])
        log_evidence = peaks.astype(float) + np.log(totals / len(weights))
        return log_evidence.ravel(), turns[0] / totals, sums.reshape(n_orders, 2, -1, sums.shape[2])


def blocks(n_images: int, n_scores: int) -> Iterator[slice]:
    """Cut images, each with so many scores, into blocks that are compared at once."""
    step = int(np.clip(_BLOCK // n_scores, 4, 256))
    return (slice(start, start + step) for start in range(0, n_images, step))


@lru_cache(maxsize=16)
def _waves(n_orders: int, n_angles: int) -> Array:
    """Return ``cos mψ`` and ``sin mψ`` in turn: (n_angles, 2 n_orders)."""
    phases = 2 * np.pi / n_angles * np.outer(np.arange(n_angles), np.arange(n_orders))
    return np.exp(1j * phases).astype(np.complex64).view(np.float32)
