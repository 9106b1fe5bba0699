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
#: A turn with this cosine to a move is that move, whose variance is found apart.
_ALONG_A_MOVE = 0.9
_ANGLES = np.linspace(0.05, 2, 40)
#: A ripple of this height, in log-likelihood, outweighs those that fitted noise makes.
_CLEAR_RIPPLE = 16.0


def correlated_turns(fourier: Fourier, slopes: Array, precision: Array) -> Array:
    """Return turns of one standard deviation, other than moves, that the rows hardly oppose.

    A carrier may slip under its envelope, for one. The mean outer product of the ``slopes`` is the
    Fisher information about the phases, and ``precision`` is what is assumed of each alone.
    """
    strong, roots, fisher, moves = _among_strongest(fourier, slopes, precision)
    if len(strong) <= len(fourier.shape):
        return np.zeros((0, len(precision)))
    shares, directions = np.linalg.eigh(fisher + moves @ moves.T)
    shares, directions = shares[shares < _WEAK], directions[:, shares < _WEAK].T / roots
    # A phase cannot be wrong by much more than a radian.
    variances = (1 - shares) / (np.maximum(shares, 0) + np.max(directions**2, axis=1))
    turns = np.zeros((len(shares), len(precision)))
    turns[:, strong] = directions * np.sqrt(variances)[:, None]
    return turns


def recurring_turns(
    fourier: Fourier, coefficients: Array, slopes: Array, precision: Array
) -> Array:
    """Return such turns for whole shifts, where turning by a little more meets another roll.

    Two beating tones are one case: a roll by the period of one turns only the other. With period
    ``T`` the likelihood is a ripple of height ``F (T / 2π)²``, for Fisher information ``F``. A low
    one tells far less than it curves, and the turn is then uniform over the period.
    """
    strong, roots, fisher, moves = _among_strongest(fourier, slopes, precision)
    turns = [np.zeros((0, len(precision)))]
    shares, directions = np.linalg.eigh(fisher)
    for share, direction in zip(shares, directions.T, strict=True):
        if share >= _WEAK or np.linalg.norm(direction @ moves) > _ALONG_A_MOVE:
            continue
        turn, largest = np.zeros((1, len(precision))), np.abs(direction / roots).max()
        turn[0, strong] = direction / roots / largest
        errors = np.sum(_errors(fourier, coefficients, _ANGLES[:, None] * turn) ** 2, axis=1)
        is_back = (errors < np.maximum.accumulate(errors) / 4) & np.append(
            np.diff(errors) > 0, True
        )
        if is_back.any():
            period, information = _ANGLES[is_back.argmax()], max(share, 0) / largest**2
            ripple = information * (period / (2 * np.pi)) ** 2
            turns.append(
                turn / np.sqrt(information * ripple / (ripple + _CLEAR_RIPPLE) + 12 / period**2)
            )
    return np.concatenate(turns)


def _among_strongest(fourier: Fourier, slopes: Array, precision: Array) -> tuple[Array, ...]:
    """Return the best known phases, their roots of precision, and F and the moves so scaled."""
    candidates = np.flatnonzero((fourier.multiplicity == 2) & (precision > 25))
    strong = candidates[np.argsort(-precision[candidates])[: min(_MOST_PHASES, len(slopes) // 8)]]
    roots = np.sqrt(precision[strong])
    scaled = slopes[:, strong] / roots
    moves = np.linalg.qr(angular_frequencies(fourier)[strong] * roots[:, None])[0]
    return strong, roots, scaled.T @ scaled / len(scaled), moves


def turning_variance(fourier: Fourier, coefficients: Array, turns: Array) -> Array:
    """Return the variance of each sample under independent turns, of one standard deviation."""
    if not len(turns):
        return np.zeros(fourier.size)
    steps = np.array([-3, -1, 1, 3]) / 5**0.5  # Four points of unit variance.
    errors = _errors(fourier, coefficients, np.kron(turns, steps[:, None]))
    return np.sum(errors**2, axis=0) / len(steps)


def _errors(fourier: Fourier, coefficients: Array, turns: Array) -> Array:
    """Return the error in each sample after each turn, at the whole roll that fits best."""
    turned = coefficients * np.exp(-1j * turns)
    rolls = fourier.inverse(turned.conj() * coefficients).argmax(axis=1)
    places = np.stack(np.unravel_index(rolls, fourier.shape), axis=1)
    errors = turned * np.exp(-2j * np.pi * places @ fourier.frequencies.T) - coefficients
    return fourier.inverse(errors) * fourier.size**0.5
