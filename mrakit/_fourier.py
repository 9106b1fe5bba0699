"""The real DFT of flattened signals, images or volumes, with or without channels."""

from functools import cached_property, lru_cache
from math import prod

import numpy as np
import scipy.fft

from mrakit._typing import Array


class Fourier:
    """The real DFT of each channel on a grid, between flat signals and flat half spectra.

    The last axis of an argument is the signal or spectrum, one channel after another; any others
    count rows. The transform is NumPy's times ``sqrt(n_channels)``, so that Parseval's identity is
    ``|signal|² = multiplicity @ |spectrum|² / size`` for any number of channels.

    Attributes
    ----------
    size : int
        The number of samples in all channels.
    """

    def __init__(self, shape: tuple[int, ...], n_channels: int = 1) -> None:
        self.shape, self.n_channels = shape, n_channels
        self.size = n_channels * prod(shape)
        self.spectrum_shape = (*shape[:-1], shape[-1] // 2 + 1)
        self._axes = tuple(range(-len(shape), 0))

    @property
    def grid(self) -> "Fourier":
        """The transform of one channel."""
        return self if self.n_channels == 1 else fourier_of(self.shape)

    def forward(self, signals: Array) -> Array:
        """Return the half spectra of signals."""
        if self.n_channels > 1:
            return _joined(self.grid.forward(self.split(signals))) * self.n_channels**0.5
        if len(self.shape) == 1:
            # NumPy has the smaller overhead, SciPy the faster loop over rows.
            return np.fft.rfft(signals) if signals.ndim == 1 else scipy.fft.rfft(signals)
        rows = signals.shape[:-1]
        spectra = scipy.fft.rfftn(signals.reshape(rows + self.shape), axes=self._axes)
        return spectra.reshape((*rows, prod(self.spectrum_shape)))

    def inverse(self, spectra: Array) -> Array:
        """Return the signals with these half spectra."""
        if self.n_channels > 1:
            return _joined(self.grid.inverse(self.split(spectra))) / self.n_channels**0.5
        if len(self.shape) == 1:
            return (np.fft.irfft if spectra.ndim == 1 else scipy.fft.irfft)(spectra, self.size)
        rows = spectra.shape[:-1]
        grids = spectra.reshape(rows + self.spectrum_shape)
        return scipy.fft.irfftn(grids, self.shape, axes=self._axes).reshape((*rows, self.size))

    def split(self, values: Array) -> Array:
        """Give signals or spectra an axis of channels, before their last."""
        return values.reshape(
            *values.shape[:-1], self.n_channels, values.shape[-1] // self.n_channels
        )

    def tile(self, values: Array) -> Array:
        """Repeat one channel's values for each channel."""
        return values if self.n_channels == 1 else np.tile(values, self.n_channels)

    def pool(self, products: Array) -> Array:
        """Turn a product of two spectra into the spectrum of their correlation on the grid."""
        return products if self.n_channels == 1 else self.split(products).mean(axis=-2)

    def correlation(self, products: Array) -> Array:
        """Return ``<a, roll(b, r)>`` for each roll of the grid, given ``A * conj(B)``."""
        return self.grid.inverse(self.pool(products))

    def best_roll(self, signals: Array, template: Array) -> Array:
        """Return the whole roll of a template that fits each signal best: (..., n_axes)."""
        scores = self.correlation(self.forward(signals) * self.forward(template).conj())
        return np.stack(np.unravel_index(scores.argmax(axis=-1), self.shape), axis=-1)

    def centered(self, signals: Array) -> Array:
        """Return signals less the mean of each channel."""
        channels = self.split(signals)
        return _joined(channels - channels.mean(axis=-1, keepdims=True))

    @cached_property
    def frequencies(self) -> Array:
        """Cycles per sample of each coefficient along each axis: (n_coefficients, n_axes)."""
        axes = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        return np.tile(mesh, (self.n_channels, 1))

    @cached_property
    def is_mean(self) -> Array:
        """Whether each coefficient is the sum of a channel."""
        return np.asarray(~self.frequencies.any(axis=1))

    @cached_property
    def is_real(self) -> Array:
        """Whether each coefficient is its own conjugate: a sign rather than a phase."""
        return np.asarray(self._at_edge.all(axis=1))

    @cached_property
    def is_nyquist(self) -> Array:
        """Whether each coefficient alternates along each axis: (n_coefficients, n_axes)."""
        return self._at_edge & (self.frequencies != 0)

    @cached_property
    def multiplicity(self) -> Array:
        """How many coefficients of the full spectrum each one stands for: 1 or 2."""
        return np.where(self._at_edge[:, -1], 1.0, 2.0)

    @cached_property
    def inverse_laplacian(self) -> Array:
        """The factors that undo periodic second differences. They give each channel mean zero."""
        factors = -4 * np.sum(np.sin(np.pi * self.frequencies) ** 2, axis=1)
        return 1 / np.where(self.is_mean, np.inf, factors)

    @cached_property
    def conjugates(self) -> Array:
        """The index of each coefficient's conjugate, or its own if the half spectrum lacks it."""
        own, shape = np.arange(len(self.frequencies)), (self.n_channels, *self.spectrum_shape)
        channel, *leading, last = np.unravel_index(own, shape)
        mirrored = [channel, *(-index for index in leading), last]
        opposite = np.ravel_multi_index(mirrored, shape, mode="wrap")
        return np.where(self.multiplicity == 1, opposite, own)

    @cached_property
    def _at_edge(self) -> Array:
        return np.isin(np.round(np.abs(self.frequencies), 12), (0.0, 0.5))

    def delay(self, signal: Array, shift: float | Array) -> Array:
        """Roll a signal by a fraction of a sample, keeping its power spectrum.

        A real coefficient cannot turn, so it follows the nearest whole shift.
        """
        shifts = np.atleast_1d(shift)
        turns = (self.frequencies * np.where(self.is_nyquist, np.round(shifts), shifts)).sum(axis=1)
        return self.inverse(self.forward(signal) * np.exp(-2j * np.pi * turns))


def fourier_of(shape: tuple[int, ...], n_channels: int = 1) -> Fourier:
    """Return the shared transform for a grid."""
    return _shared(shape, n_channels)


_shared = lru_cache(maxsize=32)(Fourier)


def _joined(channels: Array) -> Array:
    return channels.reshape(*channels.shape[:-2], channels.shape[-2] * channels.shape[-1])


def unit_phases(spectrum: Array) -> Array:
    """Return each coefficient's phase as a unit complex number; zero has phase 0."""
    magnitudes = np.abs(spectrum)
    # What is zero but for rounding has no phase either, whatever its last bits say.
    present = magnitudes > 1e-14 * magnitudes.max()
    return np.divide(spectrum, magnitudes, out=np.ones_like(spectrum), where=present)
