"""Statistics of the rows that do not depend on their shifts."""

import numpy as np

from mrakit._kernels.triples import expand
from mrakit._memory import check_memory
from mrakit._problem import open_problem
from mrakit._solvers.bispectrum.summary import Summary
from mrakit._typing import Array, Observations
from mrakit._validation import check_observations

__all__ = ["bispectrum", "estimate_noise_std", "power_spectrum"]


def power_spectrum(
    X: Observations, noise_std: float | str = "auto", *, n_jobs: int | None = None
) -> Array:
    """Estimate the signal's power spectrum: ``max(mean(|fft(row)|²) - L * noise_std², 0)``.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The observations. They are centred by their grand mean first.
    noise_std : float or "auto", default="auto"
        The standard deviation of one sample's noise.
    n_jobs : int or None, default=None
        The number of threads.

    Returns
    -------
    ndarray of shape (n_features,)
        In the order of ``np.fft.fft``.

    Examples
    --------
    >>> from mrakit.moments import power_spectrum
    >>> power_spectrum([[3, 0, 0], [0, 3, 0]], noise_std=0).round(6)
    array([0., 9., 9.])
    """
    with open_problem(check_observations(X), noise_std, n_jobs=n_jobs) as problem:
        problem.warn_if_noise_exceeds_spread()
        power = np.maximum(problem.likelihood.power_moments[0] - problem.noise_variance, 0)
        length, scale = problem.rows.n_features, problem.rows.frame.scale
    frequencies = np.arange(length)
    return power[np.minimum(frequencies, length - frequencies)] * length * scale * scale


def bispectrum(X: Observations, *, n_jobs: int | None = None) -> Array:
    """Return ``B[j, k] = mean(y[j] * conj(y[k]) * y[k - j])``, where ``y = fft(row)``.

    Noise biases only the entries with a frequency of 0: the first row and column, and the
    diagonal. A result too large for scikit-learn's ``working_memory`` is refused.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The observations. They are centred by their grand mean first.
    n_jobs : int or None, default=None
        The number of threads.

    Returns
    -------
    complex ndarray of shape (n_features, n_features)
        Both axes are in the order of ``np.fft.fft``.

    Examples
    --------
    >>> from mrakit.moments import bispectrum
    >>> bispectrum([[3, 0, 0], [0, 3, 0]]).real.round(6) + 0
    array([[ 0.,  0.,  0.],
           [ 0.,  0., 27.],
           [ 0., 27.,  0.]])
    """
    X = check_observations(X)
    length = X.shape[1]
    check_memory(40 * int(length) ** 2, f"The bispectrum of length {length}", "Bin the rows")
    with open_problem(X, n_jobs=n_jobs) as problem:
        scale = problem.rows.frame.scale
        entries = Summary.of(problem.rows, most_kept=0).entries * scale * scale * scale
    return expand(entries, length)[:, -np.arange(length)]


def estimate_noise_std(X: Observations, *, n_jobs: int | None = None) -> float:
    """Estimate the standard deviation of one sample's noise, as ``noise_std="auto"`` does.

    The spread of each frequency's power over the rows gives a start, which a short fit of the
    likelihood refines. Removing each row's mean, or a wandering baseline, does not change it.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The observations.
    n_jobs : int or None, default=None
        The number of threads.

    Examples
    --------
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.moments import estimate_noise_std
    >>> X, _ = make_observations(make_signal("saw"), 5000, noise_std=2.0, random_state=0)
    >>> round(estimate_noise_std(X), 1)
    2.0
    """
    with open_problem(check_observations(X), n_jobs=n_jobs) as problem:
        return problem.noise_std
