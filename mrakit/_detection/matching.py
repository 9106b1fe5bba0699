"""Test whether a few rows are rolls of one another, against stationary Gaussian noise.

Such noise has uniform phases, whatever its amplitudes. So one row's correlation with another at a
given roll is a sum of terms ``w cos φ``, whose moment generating function is ``Π I₀(θ w)``. That
gives Chernoff's bound on the sum over rows of their best correlation with one row.
"""

import numpy as np
from scipy.special import i0e

from mrakit._fourier import Fourier
from mrakit._geometry.comparison import Block
from mrakit._typing import Array

_TILTS = np.geomspace(0.5, 200, 24)
_GRAIN = 0.005


def match_test(fourier: Fourier, rows: Array, usable: Array) -> float:
    """Return a bound on the chance that noise would match so well."""
    spectra = fourier.forward(Block(rows, fourier.n_channels, centered=True).values)
    spectra = spectra[np.abs(spectra).any(axis=1)] * (usable & ~fourier.is_real)
    if len(spectra) < 2:
        return 1.0
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    floor = np.median(power[usable]) + 1e-300
    # Frequencies that stand out count alike, so that a few strong ones do not decide.
    products = spectra[1:] * spectra[0].conj() / (power + 3 * floor)
    products /= np.linalg.norm(products, axis=1, keepdims=True) + 1e-300
    # Channels may share their noise, so their terms count as one, of any size up to their sum.
    sizes = fourier.split(np.abs(products)).sum(axis=1) * fourier.grid.multiplicity / 2
    if not sizes.any():
        return 1.0
    best = (fourier.correlation(products) * fourier.size / 2).max(axis=1).sum()
    # Rounding the sizes up, by less than a part in 200, keeps it a bound.
    steps = np.ceil(np.log(np.maximum(sizes[sizes > 0], 1e-6)) / _GRAIN).astype(np.intp)
    counts = np.bincount(steps - steps.min())
    tilted = np.outer(_TILTS, np.exp((steps.min() + np.arange(len(counts))) * _GRAIN))
    log_moments = (np.log(i0e(tilted)) + tilted) @ counts
    log_bound = np.min(log_moments - _TILTS * best) + len(products) * np.log(fourier.grid.size)
    return float(np.exp(min(log_bound, 0)))
