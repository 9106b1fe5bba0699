"""Each row's sign or, if it is complex, its phase.

A complex channel is two real ones, its real and its imaginary part. A phase ``u`` has the von Mises
prior ``exp(κ₀ Re u)``. If the rest of the density is ``exp(Re(conj(u) z))``, the posterior is von
Mises about ``w = z + κ₀``, with mass ``I₀(|w|) / I₀(κ₀)`` and mean ``w I₁(|w|) / (|w| I₀(|w|))``
(Mardia and Jupp, Directional Statistics, section 3.5.4). For a sign, cosh and tanh stand in.
"""

import numpy as np
from scipy.special import i0e, i1e

from mrakit._typing import Array


def log_mass(concentration: Array, *, is_complex: bool) -> Array:
    """Return ``log I₀(κ) - κ``, or ``log cosh κ - κ``."""
    if is_complex:
        return np.log(i0e(concentration))
    return np.log1p(np.exp(-2 * np.minimum(concentration, 25))) - np.log(2)


def mean_length(concentration: Array, *, is_complex: bool) -> Array:
    """Return the magnitude of the mean phase."""
    return i1e(concentration) / i0e(concentration) if is_complex else np.tanh(concentration)


def times_i(values: Array, n_channels: int) -> Array:
    """Multiply flat rows, whose channels are pairs of parts, by the imaginary unit."""
    pairs = values.reshape(*values.shape[:-1], n_channels // 2, 2, -1)
    return (pairs[..., ::-1, :] * [[-1], [1]]).reshape(values.shape)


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
