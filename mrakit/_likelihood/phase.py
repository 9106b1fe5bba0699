"""Each row's sign or, if it is complex, its phase.

A complex channel is two real ones, its real and its imaginary part. A phase ``u`` has the von Mises
prior ``exp(κ₀ Re u)``. If the rest of the density is ``exp(Re(conj(u) z))``, the posterior is von
Mises about ``w = z + κ₀``, with mass ``I₀(|w|) / I₀(κ₀)`` and mean ``w I₁(|w|) / (|w| I₀(|w|))``
(Mardia and Jupp, Directional Statistics, section 3.5.4). For a sign, cosh and tanh stand in.
"""

from math import log

import numpy as np
from scipy.special import i0e, i1e

from mrakit._fourier import Fourier
from mrakit._typing import Array

_ROUNDS = 3


def log_mass(concentration: Array, *, is_complex: bool) -> Array:
    """Return ``log I₀(κ) - κ``, or ``log cosh κ - κ``."""
    if is_complex:
        return np.log(i0e(concentration))
    return np.log1p(np.exp(-2 * np.minimum(concentration, 25))) - log(2)


def mean_length(concentration: Array, *, is_complex: bool) -> Array:
    """Return the magnitude of the mean phase."""
    return i1e(concentration) / i0e(concentration) if is_complex else np.tanh(concentration)


def times_i(values: Array, n_channels: int) -> Array:
    """Multiply flat rows, whose channels are pairs of parts, by the imaginary unit."""
    pairs = values.reshape(*values.shape[:-1], n_channels // 2, 2, -1)
    return (pairs[..., ::-1, :] * np.array([[-1], [1]], np.int8)).reshape(values.shape)


def turned(values: Array, phases: Array | complex, n_channels: int) -> Array:
    """Multiply flat rows by signs or complex numbers, which broadcast against them."""
    if not np.iscomplexobj(phases):
        return values * phases
    return values * np.real(phases) + times_i(values, n_channels) * np.imag(phases)


def turned_levels(levels: Array, phases: Array | float) -> Array:
    """Do the same for values that have their channels on the first axis."""
    if not np.iscomplexobj(phases):
        return levels * phases
    product = (levels[::2] + 1j * levels[1::2]) * phases
    return np.stack([product.real, product.imag], axis=1).reshape(-1, *product.shape[1:])


def rough_phases(fourier: Fourier, rows: Array, *, is_complex: bool) -> tuple[Array, float]:
    """Return the phase at which some roll of each centred row best meets the rows' mean: (n, 1).

    The variance of a sample about that mean comes with them.
    """
    rows, n_channels = fourier.centered(rows), fourier.n_channels
    template = rows[np.argsort(np.sum(rows**2, axis=1))[len(rows) * 3 // 4]]
    spectra = fourier.forward(rows)
    for _ in range(_ROUNDS):
        scores = fourier.correlation(spectra * fourier.forward(template).conj())
        if is_complex:
            quarter = fourier.forward(times_i(template, n_channels))
            scores = scores + 1j * fourier.correlation(spectra * quarter.conj())
        best = np.abs(scores).argmax(axis=1)
        peaks = np.take_along_axis(scores, best[:, None], axis=1) + 1e-300
        phases, lags = (
            peaks / np.abs(peaks),
            np.stack(np.unravel_index(best, fourier.shape), axis=1),
        )
        in_phase = fourier.forward(turned(rows, phases.conj(), n_channels))
        template = fourier.inverse(
            np.mean(in_phase * np.exp(2j * np.pi * lags @ fourier.frequencies.T), axis=0)
        )
    return phases, float(np.mean(rows**2) - np.mean(template**2))


def levels_turn(fourier: Fourier, rows: Array, *, is_complex: bool) -> bool:
    """Tell whether the rows' means turn about zero with their phases, to within a sample's noise.

    They then tell the phase, often best of all. An offset that does not turn would hold it still.
    """
    phases, variance = rough_phases(fourier, rows, is_complex=is_complex)
    levels = turned(fourier.split(rows).mean(axis=2), phases.conj(), fourier.n_channels)
    return bool(levels.var(axis=0).mean() <= variance + 1e-20)
