"""Place a signal on the grid of samples that the rows' shifts come from."""

from functools import cache
from math import gcd

import numpy as np
from scipy.optimize import brentq

from mrakit._geometry import every_roll
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._typing import Array

_MOST_GRID_POINTS = 64


def best_fraction(
    likelihood: Likelihood, signal: Array, noise_variance: float, squared_error: float = np.inf
) -> Array:
    """Return the one-dimensional signal, rolled by the likeliest fraction of a sample.

    Shift-invariant moments can leave that fraction open. ``squared_error`` is what the signal's
    present fraction is expected to cost, and serves as a prior. It takes about seven passes.
    """
    # The signal may lie beyond the reach of bounded shifts, so every roll is allowed.
    geometry, rows, length = every_roll(len(signal)), likelihood.rows, len(signal)
    fourier = geometry.fourier
    spectrum, rates = fourier.forward(signal), -2j * np.pi * fourier.frequencies[:, 0]
    # The Nyquist coefficient cannot turn, so its sign is chosen once the rest is in place.
    nyquist = fourier.inverse(spectrum * (fourier.is_real & (rates != 0)))
    spectrum[1:] *= ~fourier.is_real[1:]
    squared_speed = 2 * np.sum(np.abs(rates * spectrum) ** 2) / length
    if squared_speed <= 1e-28:
        return signal
    variance, strongest = max(noise_variance, NOISE_FLOOR), int(np.abs(spectrum[1:]).argmax()) + 1
    concentration = squared_speed / (4 * np.pi**2 * squared_error)
    if concentration < 1:
        # In strong noise the rows do not tell either. Rounding must not decide, so their mean does.
        lag = np.angle(fourier.forward(rows.mean_row)[strongest] / spectrum[strongest])
        spectrum, concentration = spectrum * np.exp(rates * lag / rates[strongest].imag), 1

    @cache
    def evaluate(fraction: float) -> tuple[float, float]:
        """Return the log-posterior and its slope."""
        turned, angle = spectrum * np.exp(rates * fraction), 2 * np.pi * fraction
        found = likelihood.expect(State(geometry, fourier.inverse(turned), variance))
        slope = float(found.residuals @ fourier.inverse(rates * turned)) / variance
        return (
            rows.n_samples * found.log_likelihood + concentration * np.cos(angle),
            rows.n_samples * slope - 2 * np.pi * concentration * np.sin(angle),
        )

    # A tone of k cycles meets the grid k times within a sample, and each can be a peak.
    n_points = min(4 * strongest // gcd(strongest, length), _MOST_GRID_POINTS)
    best = max(range(-n_points // 2, n_points // 2), key=lambda each: evaluate(each / n_points)[0])
    fraction, slope = best / n_points, evaluate(best / n_points)[1]
    neighbour = (best + np.sign(slope)) / n_points
    if slope * evaluate(neighbour)[1] < 0:
        error = (variance / (squared_speed * rows.n_samples)) ** 0.5  # Were the shifts known.
        fraction = brentq(lambda each: evaluate(each)[1], fraction, neighbour, xtol=error / 10)
    placed = fourier.inverse(spectrum * np.exp(rates * fraction))
    if not nyquist @ nyquist > 1e-28:
        return placed
    kept, flipped = (
        likelihood.expect(State(geometry, placed + each, variance)) for each in (nyquist, -nyquist)
    )
    gain = rows.n_samples * (flipped.log_likelihood - kept.log_likelihood)
    return placed - nyquist if gain > 1 else placed + nyquist
