"""How well the bispectrum pins down a signal's phases."""

import numpy as np

from mrakit._solvers.bispectrum.invariants import Invariants
from mrakit._typing import Array


def phase_errors(invariants: Invariants, amplitudes: Array, noise_power: float) -> Array:
    """Return the squared errors to expect of a signal: by a fraction of a sample, and in shape.

    They come from the curvature of the least squares for the phases, and are in addition to the
    error of an average with known shifts.
    """
    length = invariants.length
    present = np.flatnonzero(amplitudes[: (length + 1) // 2])
    if len(present) == 0:
        return np.zeros(2)
    strengths = invariants.weights * invariants.triples(amplitudes[invariants.folded]) ** 2
    hessian = invariants.phase_hessian(strengths)[present][:, present]
    rounding = 1e-12 * hessian.diagonal().max() + 1e-24 * amplitudes.max() ** 4
    unit = noise_power**2 / invariants.n_samples + rounding
    # A phase that nothing fixes has a mean squared error of 2.
    covariance = np.linalg.inv(hessian / unit + np.eye(len(present)) / 2)
    radii = amplitudes[present] * (2 / length) ** 0.5
    # A delay turns each phase in proportion to its frequency.
    delay = radii * present / np.linalg.norm(radii * present)
    of_fraction = (radii * delay) @ covariance @ (radii * delay)
    variances, top = covariance.diagonal(), radii.argmax()
    # That split holds for small errors. Large ones are best seen from the strongest frequency.
    rates = present / present[top]
    relative = variances - 2 * rates * covariance[top] + rates**2 * variances[top]
    of_shape = min(radii**2 @ variances - of_fraction, radii**2 @ np.minimum(relative, 2))
    return np.array([of_fraction, of_shape])
