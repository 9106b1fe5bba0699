"""Derivatives of a separable interpolant, ``f(s) = Σ table[j, k, ...] u[j](s₀) v[k](s₁) ...``."""

from collections.abc import Sequence

import numpy as np

from mrakit._typing import Array


def derivatives(table: Array, weights: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return the real part of ``f``, of its gradient and of its Hessian, at a point for each row.

    ``table`` has shape (n_rows or 1, *sizes). ``weights`` has an array for each axis, of shape
    (n_rows, 3, size): the interpolation weights, and their first and second derivatives.
    """
    for each in reversed(weights):
        table = each @ table.reshape(len(table), -1, each.shape[2]).swapaxes(1, 2)
    terms, strides = table.real.reshape(len(table), -1), 3 ** np.arange(len(weights))[::-1]
    return terms[:, 0], terms[:, strides], terms[:, strides[:, None] + strides]


def definite(matrices: Array) -> Array:
    """Return symmetric matrices with each eigenvalue replaced by its magnitude.

    A Newton step with such a Hessian goes uphill, even where the score is not concave.
    """
    if matrices.shape[-1] == 1:
        return np.abs(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
