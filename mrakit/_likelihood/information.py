"""What a row with an unknown shift tells of each Fourier phase, by simulating such rows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mrakit._fourier import Fourier
from mrakit._kernels.numpy.alignment import normalize
from mrakit._typing import Array

#: A roll that is expected to lose by this log-likelihood is ten standard deviations from winning.
_CERTAIN = 200.0


class Information(NamedTuple):
    """The information in one row, as a share of what it would be with the shift known."""

    #: How far the shift's posterior resolves each frequency.
    resolved: Array
    #: The same without that frequency's own help, which tells nothing of its phase.
    phase: Array
    #: The Fisher information, not a share, about a move of the whole signal along each axis.
    position: Array
    #: Each simulated row's slope in each phase. Their covariance is the whole Fisher information.
    slopes: Array


def simulate(fourier: Fourier, snr: Array, shift_weights: Array | None) -> Information:
    """Return the information, given each coefficient's signal-to-noise ratio in one row.

    ``shift_weights`` is the chance of each whole roll, or None if all are equal.
    """
    amplitudes = np.sqrt(snr)
    spectra = amplitudes + _unit_noise(fourier, int(np.clip(2**15 // fourier.size, 16, 256)))
    posterior, resolved = _shift_posteriors(fourier, amplitudes, spectra, shift_weights)
    # The log-likelihood's slope in each phase, whose variance is the information.
    slopes = (spectra * posterior.conj()).imag
    turns = fourier.multiplicity[:, None] * angular_frequencies(fourier) * amplitudes[:, None]
    position = np.mean((slopes @ turns) ** 2, axis=0)
    # Moving the signal turns every phase at no cost. That freedom is taken out here and given back
    # as a whole, or each of two coefficients would be blamed for the uncertainty between them.
    stiffness = resolved * (turns**2).sum(axis=1)
    leverage = stiffness / (stiffness.sum() + 1e-300)
    alone = np.mean(slopes**2, axis=0) * 2 / np.maximum(1 - leverage, 1e-9)
    phase = np.clip(alone, resolved - 1.5 * snr * (1 - resolved) ** 2, resolved)
    anchors = np.argsort(-snr)[: len(fourier.shape)]
    phase[anchors], phase[fourier.is_real] = resolved[anchors], resolved[fourier.is_real]
    return Information(resolved, phase, position, slopes * (fourier.multiplicity * amplitudes))


@lru_cache(maxsize=8)
def angular_frequencies(fourier: Fourier) -> Array:
    """Return how fast a move along each axis turns each coefficient. Nyquist's cannot turn."""
    return 2 * np.pi * np.where(np.abs(fourier.frequencies) < 0.5 - 1e-12, fourier.frequencies, 0)


class Retained(NamedTuple):
    """The shares of a row's information that are kept. With known shifts all are 1."""

    #: About each coefficient's amplitude, and its phase.
    amplitude: Array
    phase: Array
    #: About a move of the whole signal along each axis, as a share of what its phases keep apart.
    move: Array


def retained_information(fourier: Fourier, signal: Array, noise_variance: float) -> Retained:
    """Return what unknown shifts leave. EM is slower than Newton's method by its inverse.

    A phase is seen only as far as the shift's posterior resolves that frequency, which is
    simulated here from the amplitudes alone; an amplitude also shows in the power spectrum.
    """
    amplitudes = np.abs(fourier.forward(signal)) / np.sqrt(noise_variance * fourier.size)
    spectra = amplitudes + _unit_noise(fourier, min(48, max(8, 2**14 // fourier.size)))
    (posterior, phase), snr = _shift_posteriors(fourier, amplitudes, spectra, None), amplitudes**2
    turns = fourier.multiplicity[:, None] * angular_frequencies(fourier) * amplitudes[:, None]
    together = np.mean(((spectra * posterior.conj()).imag @ turns) ** 2, axis=0)
    move = np.minimum(together / (phase / fourier.multiplicity @ turns**2 + 1e-300), 1)
    return Retained(phase + (1 - phase) * 2 * snr / (1 + 2 * snr), phase, move)


def _shift_posteriors(
    fourier: Fourier, amplitudes: Array, spectra: Array, shift_weights: Array | None
) -> tuple[Array, Array]:
    """Return the transform of each row's posterior over rolls, and its mean squared magnitude."""
    expected = fourier.correlation(fourier.size * amplitudes**2)
    if expected[0] - expected[1:].max(initial=-np.inf) > _CERTAIN:
        return np.ones((1, len(amplitudes))), np.ones(len(amplitudes))
    scores = fourier.correlation(fourier.size * amplitudes * spectra)
    if shift_weights is not None:
        scores += _log_weights_from_truth(fourier, shift_weights, len(scores))
    normalize(scores)
    posterior = fourier.tile(fourier.grid.forward(scores))
    return posterior, np.minimum((posterior.real**2 + posterior.imag**2).mean(axis=0), 1)


@lru_cache(maxsize=8)
def _unit_noise(fourier: Fourier, n_rows: int) -> Array:
    rows = np.random.default_rng(0).standard_normal((n_rows, fourier.size))
    return fourier.forward(rows / fourier.size**0.5)


def _log_weights_from_truth(fourier: Fourier, shift_weights: Array, n_rows: int) -> Array:
    """Return the log prior of each roll, counted from true shifts that are spread like it."""
    quantiles = (np.arange(n_rows) + 0.5) / n_rows * shift_weights.sum()
    truths = np.unravel_index(np.searchsorted(shift_weights.cumsum(), quantiles), fourier.shape)
    grid = np.log(np.maximum(shift_weights, 1e-300)).reshape(fourier.shape)
    rolls = sliding_window_view(np.tile(grid, (2,) * grid.ndim), fourier.shape)
    return rolls[truths].reshape(n_rows, -1)
