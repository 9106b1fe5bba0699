"""What one pass tells of the likelihood near a signal, for all of its channels."""

import numpy as np

from mrakit._likelihood.information import simulate
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.noise.base import Link
from mrakit._likelihood.state import State
from mrakit._typing import Array

_NONE = Link()


class Linearization:
    """The exact value and gradient, and the information that rows like these would hold.

    Coefficients are those of the signal less the ``trend``, on which no prior bears. They are
    scaled so that white noise of variance 1 has power 1. With a ``link``, all is of its values.
    """

    def __init__(
        self, likelihood: Likelihood, state: State, trend: Array | None = None, link: Link = _NONE
    ) -> None:
        fourier, n_samples, self.link = state.fourier, likelihood.rows.n_samples, link
        found, signal = likelihood.expect(state), link.forward(state.signal)
        self.likelihood, self.state, self.signal = likelihood, found.state, signal
        self.trend = state.geometry.support.trend(signal) if trend is None else trend
        self.variance = found.state.variance
        self.value = n_samples * found.log_likelihood
        self.coefficients = fourier.forward(signal - self.trend) / fourier.size**0.5
        step = fourier.forward(found.residuals * state.noise_unevenness)
        if link is not _NONE:
            step = link.step(state.signal, fourier.inverse(step / found.information))
            step = fourier.forward(step) * found.information
        self.gradient = step / fourier.size**0.5 * n_samples / self.variance
        known = np.full(len(step), n_samples / self.variance) * found.information
        #: Each coefficient's precision, were the shifts known.
        self.known = np.maximum(known, 1e-6 * known.max())
        #: The share of that which reaches each sample.
        self.coverage = found.coverage * np.ones_like(signal)
        #: Each coefficient's signal-to-noise ratio in one row.
        self.snr = np.abs(self.coefficients) ** 2 * self.known / n_samples * ~fourier.is_mean
        self.information = simulate(fourier, self.snr, state.roll_probabilities)

    @classmethod
    def stabilized(cls, likelihood: Likelihood, state: State) -> "Linearization":
        """Return it for the values whose noise is even, as the priors' evidence takes it to be."""
        links = (noise.link(state) for noise in state.model.noises)
        return cls(likelihood, state, link=next(filter(None, links), _NONE))

    def at(self, values: Array) -> "Linearization":
        """Return it near other values, with the same trend."""
        state = self.state._replace(signal=self.link.inverse(values))
        return Linearization(self.likelihood, state, self.trend, self.link)

    def restored(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the signal's posterior, given that of the values at this signal's noise."""
        state = self.state._replace(signal=self.link.mean(mean))
        return state.signal, variance * (state.noise_unevenness / self.state.noise_unevenness)
