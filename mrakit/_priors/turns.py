"""Posterior variance from correlated phase errors.

The diagonal approximation misses the small eigenvalues of the phases' Fisher information. Each such
eigenvector ``v``, of eigenvalue ``λ``, adds the signal's variance under a turn by ``v / sqrt(λ)``.
"""

import numpy as np

from mrakit._fourier import Fourier
from mrakit._likelihood.information import angular_frequencies
from mrakit._typing import Array

_MOST_PHASES = 12
#: A turn counts if it has less than this share of the information that its phases have apart.
_WEAK = 0.4


def correlated_turns(fourier: Fourier, slopes: Array, precision: Array) -> Array:
    """Return turns of one standard deviation, other than moves, that the rows hardly oppose.

    A carrier may slip under its envelope, for one. The mean outer product of the ``slopes`` is the
    Fisher information about the phases, and ``precision`` is what is assumed of each alone.
    """
    candidates = np.flatnonzero((fourier.multiplicity == 2) & (precision > 25))
    strong = candidates[np.argsort(-precision[candidates])[: min(_MOST_PHASES, len(slopes) // 8)]]
    if len(strong) <= len(fourier.shape):
        return np.zeros((0, len(precision)))
    roots = np.sqrt(precision[strong])
    scaled = slopes[:, strong] / roots
    moves = np.linalg.qr(angular_frequencies(fourier)[strong] * roots[:, None])[0]
    shares, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled) + moves @ moves.T)
    shares, directions = shares[shares < _WEAK], directions[:, shares < _WEAK].T / roots
    # A phase cannot be wrong by much more than a radian.
    variances = (1 - shares) / (np.maximum(shares, 0) + np.max(directions**2, axis=1))
    turns = np.zeros((len(shares), len(precision)))
    turns[:, strong] = directions * np.sqrt(variances)[:, None]
    return turns


def turning_variance(fourier: Fourier, coefficients: Array, turns: Array) -> Array:
    """Return the variance of each sample under independent turns, of one standard deviation."""
    if not len(turns):
        return np.zeros(fourier.size)
    steps = np.array([-3, -1, 1, 3]) / 5**0.5  # Four points of unit variance.
    turned = coefficients * np.exp(-1j * np.kron(turns, steps[:, None]))
    # Another whole roll may fit better than none, as it does for a tone.
    rolls = fourier.inverse(turned.conj() * coefficients).argmax(axis=1)
    places = np.stack(np.unravel_index(rolls, fourier.shape), axis=1)
    errors = turned * np.exp(-2j * np.pi * places @ fourier.frequencies.T) - coefficients
    return (fourier.inverse(errors) ** 2).sum(axis=0) * fourier.size / len(steps)
