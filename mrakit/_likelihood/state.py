"""Everything that a fit has learnt."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._likelihood.information import Retained, retained_information
from mrakit._likelihood.model import Model
from mrakit._typing import Array


class State(NamedTuple):
    """Signals, their noise level and their row model. It holds no rows."""

    geometry: Geometry
    #: A vector, or a row for each class.
    signal: Array
    variance: float
    model: Model = Model()
    #: Minus the mean log-likelihood of a row, plus the priors' share, once a pass has found it.
    loss: float = np.inf
    #: Whether the signal is the mean at shifts that were found with each row left out of it.
    is_cross_validated: bool = False

    @property
    def signals(self) -> Array:
        """The signal, with an axis of classes."""
        return self.signal if self.signal.ndim == 2 else self.signal[None]

    @property
    def fourier(self) -> Fourier:
        """The DFT on the signal's grid."""
        return self.geometry.fourier

    @property
    def has_plain_power(self) -> bool:
        """Whether the rows' power spectrum is the signal's plus that of white noise."""
        return self.model.is_plain and self.geometry.space.is_circular

    @property
    def is_uniform(self) -> bool:
        """Whether every roll of a signal is equally likely."""
        return self.geometry.gauge.is_free and "shift_prior" not in self.model.parts

    @property
    def roll_probabilities(self) -> Array | None:
        """The chance of each whole roll in the first class, or None if they are equal."""
        prior = self.model.parts.get("shift_prior")
        return self.geometry.space.roll_probabilities(prior and prior.typical)

    @property
    def noise_spectrum(self) -> Array | float:
        """The noise's relative power at each of the signal's Fourier coefficients."""
        spectrum = prod((each.spectrum(self.geometry) for each in self.model.noises), start=1.0)
        if not np.ndim(profile := self.noise_profile):
            return spectrum
        levels = self._of_channels(profile)
        return spectrum * levels.repeat(len(self.fourier.multiplicity) // len(levels))

    @property
    def noise_profile(self) -> Any:
        """The noise's relative variance at each sample of each class's signal, or 1."""
        return prod((each.profile(self) for each in self.model.noises), start=1.0)

    @property
    def noise_unevenness(self) -> Array | float:
        """That over each channel's mean, which the spectrum holds. It is shaped like the signal."""
        if not np.ndim(profile := self.noise_profile):
            return 1.0
        levels = self._of_channels(profile).repeat(self.fourier.grid.size)
        return (profile / levels).reshape(self.signal.shape)

    def weighted(self, values: Array) -> Array:
        """Divide values on the whitened signals by the noise's profile."""
        if not np.ndim(profile := self.noise_profile):
            return values
        return values / np.tile(profile, values.shape[1] // profile.shape[1])

    def _of_channels(self, profile: Array) -> Array:
        return self.model.class_weights @ self.fourier.split(profile).mean(axis=2)

    def whitened(self, signal: Array) -> Array:
        """Return a signal with each frequency in units of its noise."""
        if not np.ndim(spectrum := self.noise_spectrum):
            return signal
        return self.fourier.inverse(self.fourier.forward(signal) / np.sqrt(spectrum))

    def retained_information(self, signal: Array) -> Retained:
        """Return the shares of a row's information on one class's signal that a step can use.

        Where some shifts are likelier than others, the rows' mean shows every frequency.
        """
        if not self.is_uniform:
            return Retained(*(np.ones_like(self.fourier.multiplicity),) * 2, np.ones(1))
        kept = retained_information(self.fourier, self.whitened(signal), self.variance)
        # Where a move is a shift, no step needs to make it.
        return kept._replace(move=np.ones(1)) if self.geometry.space.is_continuous else kept

    def with_classes(self, classes: Array) -> "State":
        """Return the mixture of the listed classes. One that is listed twice shares its weight."""
        return self._replace(signal=self.signals[classes], model=self.model.with_classes(classes))

    def registered(self, reference: Array) -> "State":
        """Roll each class onto a reference, if that is free, and its shifts' prior to match."""
        gauge, model = self.geometry.gauge, self.model
        if model.drift is not None:  # The signal stays with the rows in the middle of the path.
            return self
        signals, prior = gauge.register(self.signals, reference, model.shift_prior)
        model = model.moved(lambda each: gauge.register(self.signals, reference, None, each)[0])
        model = model if prior is None else model.with_shift_prior(prior)
        return self._replace(signal=signals.reshape(self.signal.shape), model=model)
