"""What one pass tells of the likelihood near a signal, for all of its channels."""

import numpy as np

from mrakit._likelihood.information import simulate
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._typing import Array


class Linearization:
    """The exact value and gradient, and the information that rows like these would hold.

    Coefficients are those of the signal less the ``trend``, on which no prior bears. They are
    scaled so that white noise of variance 1 has power 1.
    """

    def __init__(self, likelihood: Likelihood, state: State, trend: Array | None = None) -> None:
        fourier, signal, n_samples = state.fourier, state.signal, likelihood.rows.n_samples
        found = likelihood.expect(state)
        self.likelihood, self.state, self.signal = likelihood, found.state, signal
        self.trend = state.geometry.support.trend(signal) if trend is None else trend
        self.variance = found.state.variance
        self.value = n_samples * found.log_likelihood
        self.coefficients = fourier.forward(signal - self.trend) / fourier.size**0.5
        step = fourier.forward(found.residuals * state.noise_unevenness) / fourier.size**0.5
        self.gradient = step * n_samples / self.variance
        known = np.full(len(step), n_samples / self.variance) * found.information
        #: Each coefficient's precision, were the shifts known.
        self.known = np.maximum(known, 1e-6 * known.max())
        #: The share of that which reaches each sample.
        self.coverage = found.coverage * np.ones_like(signal)
        #: Each coefficient's signal-to-noise ratio in one row.
        self.snr = np.abs(self.coefficients) ** 2 * self.known / n_samples * ~fourier.is_mean
        self.information = simulate(fourier, self.snr, state.roll_probabilities)
