"""Expand many rows in the basis at once, by four matrix products in single precision.

Each ``ρ cos(mφ)`` and ``ρ sin(mφ)`` is even or odd under either mirror of an image. So an image is
folded onto one quadrant in those four ways, and each fold meets a quarter of the functions.
"""

from functools import lru_cache

import numpy as np

from mrakit._geometry.rigid.basis import Basis
from mrakit._typing import Array

#: The signs of a quadrant and its mirror images (left, below, both) in each fold: for the cosines
#: of even and of odd ``m``, and then for the sines.
_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]], np.float32)


def expand_rows(basis: Basis, images: Array) -> Array:
    """Return what ``basis.expand`` does, for images in standard units."""
    mirrors, columns, matrices = _folded(basis)
    flat, total = images.reshape(-1, basis.size), basis.weights.sum()
    levels = flat @ basis.weight_image / total
    values = (flat - levels[:, None]).astype(np.float32)
    folds = _SIGNS @ values.take(mirrors, axis=1)
    parts = np.concatenate([folds[:, at] @ each for at, each in enumerate(matrices)], axis=1)
    coefficients = parts.take(columns, axis=1).view(np.complex64)
    coefficients[:, 0] = levels * total**0.5
    return coefficients.reshape(*images.shape[:-1], -1)


@lru_cache(maxsize=2)
def _folded(basis: Basis) -> tuple[Array, Array, list[Array]]:
    """Return the pixels of the four quadrants, the order of the products, and their matrices."""
    (height, width), (rows, columns) = basis.shape, np.divmod(basis.pixels, basis.shape[1])
    quadrant = np.flatnonzero((2 * rows < height) & (2 * columns >= width - 1))
    rows, columns = rows[quadrant], columns[quadrant]
    mirrors = np.array(
        [r * width + c for r in (rows, height - 1 - rows) for c in (columns, width - 1 - columns)]
    )
    # A pixel on an axis is its own mirror image.
    weights = basis.weights[quadrant] / (mirrors == mirrors[0]).sum(axis=0)
    radial, waves = basis.factors(quadrant)
    matrices, places = [], []
    for part, angular in enumerate((waves.real * weights, -waves.imag * weights)):
        for own in (np.flatnonzero(basis.orders % 2 == parity) for parity in (0, 1)):
            matrices.append((radial[own] * angular.astype(np.float32)[basis.orders[own]]).T)
            places.append(2 * own + part)
    return mirrors, np.argsort(np.concatenate(places)), matrices
