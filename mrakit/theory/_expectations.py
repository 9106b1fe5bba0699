"""The loss, its gradient and the aligned average in the limit of many rows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from mrakit._opening import open_problem
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer
from mrakit.aligners import Aligner, CircularAligner
from mrakit.theory._monte_carlo import MonteCarloEstimate, pool, simulate_batches


def expected_loss(
    template: ArrayLike,
    signal: ArrayLike,
    noise_std: float,
    *,
    n_samples: int = 100_000,
    random_state: Seed = None,
) -> MonteCarloEstimate:
    """Simulate half the mean squared distance from a template to noisy copies aligned to it.

    Parameters
    ----------
    template : array-like of shape (n_features,) or (n_templates, n_features)
        Where to evaluate the loss. Several templates share the same noise, which makes the
        difference of two close ones more precise than their standard errors suggest.
    signal : array-like of shape (n_features,)
        The true signal.
    noise_std : float
        Standard deviation of the noise.
    n_samples : int, default=100_000
        Noisy copies to simulate, in batches.
    random_state : int, Generator or RandomState, optional
        Seed of the noise.

    Returns
    -------
    MonteCarloEstimate
        A number, or one for each template, with its standard error.

    Examples
    --------
    When every copy is aligned rightly, only the noise is left: 5 * 0.1**2 / 2.

    >>> from mrakit.theory import expected_loss
    >>> pulse = [1, 0, 0, 0, 0]
    >>> print(f"{expected_loss(pulse, pulse, 0.1, n_samples=1000).value:.4f}")
    0.0250
    """
    signal = check_signal(signal, "signal")
    templates = [check_signal(row, "template", len(signal)) for row in np.atleast_2d(template)]

    def statistic(X: Array) -> Array:
        return batch_losses(X, templates, signal, noise_std).reshape(np.shape(template)[:-1])

    return pool(simulate_batches(statistic, signal, noise_std, n_samples, random_state))


def batch_losses(
    X: Array, templates: list[Array] | Array, signal: Array, noise_std: float
) -> Array:
    """Return each template's loss on unshifted noisy copies of the signal."""
    # Most of the scatter is the noise's own energy, whose expectation is known.
    excess = (np.sum((X - signal) ** 2) / len(X) - len(signal) * noise_std**2) / 2
    with open_problem(X) as problem:
        frame = problem.rows.frame
        standard = frame.standardize(np.asarray(templates))
        losses = [problem.average(row).loss(row) for row in standard]
    return np.array(losses) * frame.scale**2 - excess


def expected_aligned_average(
    template: ArrayLike,
    signal: ArrayLike,
    noise_std: float,
    *,
    aligner: Aligner | None = None,
    n_samples: int = 100_000,
    random_state: Seed = None,
) -> MonteCarloEstimate:
    """Simulate the average of noisy copies of a signal, each aligned to a template.

    Parameters
    ----------
    template, signal : array-like of shape (n_features,)
        What the copies are aligned to, and what they are copies of.
    noise_std, n_samples, random_state
        As in :func:`expected_loss`.
    aligner : Aligner, optional
        By default whole circular shifts. Give an ``ImageAligner`` for flattened images.

    Returns
    -------
    MonteCarloEstimate
        Of shape (n_features,).

    Examples
    --------
    >>> from mrakit.theory import expected_aligned_average
    >>> average = expected_aligned_average([0, 1, 0], [3, 2, 1], 0.1, random_state=0)
    >>> average.value.round(2)
    array([1., 3., 2.])
    """
    signal = check_signal(signal, "signal")
    target = check_signal(template, "template", len(signal))
    strategy = CircularAligner() if aligner is None else aligner

    def statistic(X: Array) -> Array:
        return strategy.align(X, strategy.find_shifts(X, target)).mean(axis=0)

    return pool(simulate_batches(statistic, signal, noise_std, n_samples, random_state))


def expected_gradient(
    template: ArrayLike,
    signal: ArrayLike,
    noise_std: float,
    *,
    n_samples: int = 100_000,
    random_state: Seed = None,
) -> MonteCarloEstimate:
    """Simulate the gradient of the expected loss: the template minus the aligned average.

    This is the Euclidean gradient. ``PhaseManifold.to_tangent_space`` gives its part along the
    manifold, which vanishes at a critical point.

    Parameters
    ----------
    template, signal, noise_std, n_samples, random_state
        As in :func:`expected_aligned_average`.

    Returns
    -------
    MonteCarloEstimate
        Of shape (n_features,).

    Examples
    --------
    Noise that is aligned to a peak adds to it, so the loss pulls the peak upward.

    >>> from mrakit.theory import expected_gradient
    >>> gradient = expected_gradient([1, 0, 0], [1, 0, 0], 1.0, random_state=0)
    >>> gradient.value.round(1)
    array([-0.3,  0.2,  0.2])
    """
    average, error = expected_aligned_average(
        template, signal, noise_std, n_samples=n_samples, random_state=random_state
    )
    return MonteCarloEstimate(check_signal(template, "template") - average, error)


def aligned_noise_limit(
    template: ArrayLike,
    noise_std: float = 1.0,
    *,
    aligner: Aligner | None = None,
    n_samples: int = 100_000,
    random_state: Seed = None,
) -> MonteCarloEstimate:
    """Simulate the average of pure noise aligned to a template, which has the template's phases.

    Parameters
    ----------
    template, noise_std, aligner, n_samples, random_state
        As in :func:`expected_aligned_average`, with a signal of zeros.

    Returns
    -------
    MonteCarloEstimate
        Of shape (n_features,). It is proportional to ``noise_std``, whatever the template's size.

    Examples
    --------
    Aligning to a spike puts each row's largest sample there: see :func:`expected_maximum`.

    >>> from mrakit.theory import aligned_noise_limit
    >>> aligned_noise_limit([1, 0, 0, 0, 0], random_state=0).value.round(1)
    array([ 1.2, -0.3, -0.3, -0.3, -0.3])
    """
    nothing = np.zeros_like(check_signal(template, "template"))
    return expected_aligned_average(
        template,
        nothing,
        noise_std,
        aligner=aligner,
        n_samples=n_samples,
        random_state=random_state,
    )


def expected_maximum(length: int) -> float:
    """Return the expected largest of ``length`` standard normals: the paper's a_L.

    It is the height of the peak that appears when unit noise is aligned to a spike.

    Examples
    --------
    >>> from mrakit.theory import expected_maximum
    >>> round(expected_maximum(9), 5)
    1.48501
    """
    check_parameter("length", length, [integer(1)])

    def tails(height: float) -> float:
        above = -np.expm1(length * special.log_ndtr(height))
        return above - np.exp(length * special.log_ndtr(-height))

    # Integrating P(max > t) - P(max < -t) avoids the density, a narrow peak for long signals.
    return integrate.quad(tails, 0, np.sqrt(2 * np.log(float(length))) + 10, epsabs=1e-12)[0]
