"""What the posterior must know of a likelihood's aligner and observation model."""

import numpy as np

from mrakit._likelihood.general import GeneralLikelihood
from mrakit._likelihood.white import Expectation, WhiteLikelihood
from mrakit._typing import Array
from mrakit.aligners._overlap import coverage_of


def has_plain_power(likelihood: WhiteLikelihood) -> bool:
    """Tell whether the rows' power spectrum is the signal's plus that of white noise."""
    is_periodic = likelihood.aligner._is_periodic(likelihood.rows.n_features)
    return is_periodic and not isinstance(likelihood, GeneralLikelihood)


def learns_color(likelihood: WhiteLikelihood) -> bool:
    """Tell whether the noise's spectrum is fitted, so that power alone says nothing of a signal."""
    return isinstance(likelihood, GeneralLikelihood) and likelihood.model.spectrum is not None


def has_whole_shifts(likelihood: WhiteLikelihood) -> bool:
    """Tell whether a move by part of a sample counts as an error in the signal."""
    aligner, n_features = likelihood.aligner, likelihood.rows.n_features
    return not (aligner._is_periodic(n_features) and aligner._is_lossy(n_features))


def roll_probabilities(likelihood: WhiteLikelihood) -> Array | None:
    """Return the chance of each whole roll, or None if they are equal or shifts are not rolls."""
    aligner, n_features = likelihood.aligner, likelihood.rows.n_features
    if likelihood.is_free or not (aligner._is_periodic(n_features) or aligner._margin(n_features)):
        return None
    shifts, fourier = aligner.candidate_shifts(n_features), likelihood.fourier
    whole = np.rint(shifts).astype(np.intp).reshape(len(shifts), -1)
    rolls = np.ravel_multi_index(tuple(whole.T), fourier.shape, mode="wrap")
    counts = np.bincount(rolls, likelihood.shift_probabilities, fourier.size)
    return counts / counts.sum()


def sample_coverage(likelihood: WhiteLikelihood, found: Expectation) -> Array | float:
    """Return the share of the rows' information that reaches each sample: gaps and ends lack it."""
    aligner, n_features = likelihood.aligner, likelihood.rows.n_features
    if isinstance(likelihood, GeneralLikelihood) or not aligner._margin(n_features):
        return found.coverage
    shifts = aligner.candidate_shifts(n_features)
    return coverage_of(shifts, n_features) / len(shifts)


def trend_of(likelihood: WhiteLikelihood, signal: Array) -> Array:
    """Return the ramp that keeps the ends of a window's signal apart: zeros for other signals.

    The priors are periodic. They would take the jump from one end to the other for a feature, which
    tells the rows' shifts and fills the spectrum.
    """
    is_window = likelihood.aligner._margin(likelihood.rows.n_features) > 0
    return is_window * (signal[-1] - signal[0]) * np.linspace(-0.5, 0.5, len(signal))
