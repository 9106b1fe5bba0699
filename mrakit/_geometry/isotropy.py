"""The part of a power spectrum that depends on the frequency's magnitude alone."""

from functools import lru_cache

import numpy as np

from mrakit._fourier import Fourier
from mrakit._typing import Array


def round_part(fourier: Fourier, powers: Array) -> Array:
    """Return the least-squares broken line in the radius, for half spectra on the last axis."""
    hats, duals = _broken_lines(fourier.grid)
    return np.maximum(fourier.split(powers) @ duals @ hats, 0).reshape(powers.shape)


@lru_cache(maxsize=4)
def _broken_lines(fourier: Fourier) -> tuple[Array, Array]:
    """Return hat functions with knots half a coefficient apart, and what gives their weights."""
    radii = 2 * max(fourier.shape) * np.linalg.norm(fourier.frequencies, axis=1)
    hats = np.maximum(1 - np.abs(radii - np.arange(radii.max() + 1)[:, None]), 0)
    roots = np.sqrt(fourier.multiplicity)
    return hats, roots[:, None] * np.linalg.pinv(hats * roots, rcond=1e-6)
