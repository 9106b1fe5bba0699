"""A row's score at every angle, ``Re Σ c[m] exp(imθ)``: its peak, and its posterior.

``c`` has shape (n_rows, n_orders), and angles are in radians.
"""

from functools import lru_cache

import numpy as np

from mrakit._geometry.axes import Circle
from mrakit._geometry.quadrature import parabola
from mrakit._geometry.refine import refine
from mrakit._geometry.rigid.basis import harmonics
from mrakit._kernels.numpy.alignment import normalize
from mrakit._typing import Array

#: A peak gets Laplace's integral if ``(spacing / width)²`` is above this. Either rule errs by 1e-4.
_SHARP = 2.0
#: The candidates about the best one that such a peak covers.
_NEAR = np.arange(-4, 5)


def peaks(c: Array, n_angles: int) -> Array:
    """Return the angle of each row's highest score, from the best of so many candidates."""
    scores = _parts(c) @ _waves(c.shape[1], n_angles, c.real.dtype)
    return _refined(c, scores, scores.argmax(axis=1), max_steps=2)[0]


def posterior(c: Array, n_angles: int) -> tuple[Array, Array]:
    """Return the log of the mean over angles of ``exp(score)``, and the mean of ``exp(imθ)``.

    The integral is a sum over candidates. Where the highest peak is too sharp for them, a normal
    density of precision ``b`` stands for it, under which the mean is ``exp(imθ - m² / 2b)``.
    """
    waves, spacing = _waves(c.shape[1], n_angles, c.real.dtype), 2 * np.pi / n_angles
    scores = _parts(c) @ waves
    best, rows = scores.argmax(axis=1), np.arange(len(c))
    around = scores[rows[:, None], (best[:, None] + [-1, 0, 1]) % n_angles]
    sharp = np.flatnonzero(around @ [-1, 2, -1] > _SHARP)
    angles, heights, bends = _refined(c[sharp], scores[sharp], best[sharp], max_steps=1)
    bends = np.maximum(bends, 1 / spacing**2)
    scores[sharp[:, None], (best[sharp, None] + _NEAR) % n_angles] = -np.inf
    scores[sharp, best[sharp]] = heights + np.log(2 * np.pi / bends / spacing**2) / 2
    log_sums = normalize(scores)
    masses = scores[sharp, best[sharp]]
    scores[sharp, best[sharp]] = 0
    scores[scores < 1e-12] = 0  # Products of tiny numbers are subnormal, and slow.
    turns = (scores @ waves.T).view(c.dtype).conj()
    blurs = np.exp(np.outer(-0.5 / bends, np.arange(c.shape[1]) ** 2).astype(masses.dtype))
    turns[sharp] += masses[:, None] * blurs * harmonics(angles, c.shape[1]).astype(c.dtype)
    return log_sums - np.log(n_angles), turns


def _refined(c: Array, scores: Array, best: Array, max_steps: int) -> tuple[Array, Array, Array]:
    """Return the angle, height and curvature of the peak beside each row's best candidate."""
    n_angles, m = scores.shape[1], np.arange(c.shape[1])
    spacing, start = 2 * np.pi / n_angles, parabola([Circle(n_angles)], scores, best)[0]
    rates, last = (1j * m[:, None]) ** np.arange(3), np.zeros((3, len(c)))

    def linearize(rows: Array, angles: Array) -> tuple[Array, Array]:
        terms = ((c[rows] * harmonics(angles[:, 0], len(m))) @ rates).real
        last[:, rows] = angles[:, 0], terms[:, 0], terms[:, 1]
        return terms[:, 1:2], np.abs(terms[:, 2:, None])

    angles, bends = refine(
        linearize,
        spacing * start,
        np.array([np.inf]),
        longest=spacing / 2,
        tol=1e-7,
        max_steps=max_steps if len(c) else 0,
    )
    at, heights, slopes = last
    return angles[:, 0], heights + slopes * (angles[:, 0] - at) / 2, bends[:, 0, 0]


def _parts(c: Array) -> Array:
    return np.ascontiguousarray(c).view(c.real.dtype)


@lru_cache(maxsize=8)
def _waves(n_orders: int, n_angles: int, dtype: np.dtype) -> Array:
    """Return ``cos(mθ)`` and ``-sin(mθ)`` in turn, at each candidate: (2 n_orders, n_angles)."""
    waves = harmonics(-2 * np.pi * np.arange(n_angles) / n_angles, n_orders)
    return np.ascontiguousarray(waves.view(np.float64).T, dtype)
