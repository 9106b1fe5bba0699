"""A likelihood that treats each Fourier coefficient apart."""

from typing import NamedTuple

import numpy as np

from mrakit._typing import Array


class Factors(NamedTuple):
    """A log-likelihood for each Fourier coefficient ``c``, scaled like ``Moments.power``.

    It is ``-precision |c - center|² - power_precision (|c|² - power)² / 2``: what the rows tell
    where their shifts resolve a frequency, and what their power tells where they do not.
    """

    center: Array
    precision: Array
    power: Array
    power_precision: Array

    def __call__(self, coefficients: Array) -> Array:
        missed = np.abs(coefficients) ** 2 - self.power
        distance = np.abs(coefficients - self.center)
        return -self.precision * distance**2 - self.power_precision * missed**2 / 2


def power_factors(mean_power: Array, variance: float, n_samples: int) -> Factors:
    """Return what the power spectrum alone tells, given a noise variance above zero."""
    power, nothing = mean_power - variance, np.zeros_like(mean_power)
    precision = n_samples / (variance * (variance + 2 * np.maximum(power, 0)))
    return Factors(nothing, nothing, power, precision)
