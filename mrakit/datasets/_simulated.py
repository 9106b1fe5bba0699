"""The paper's test signals, and noisy shifted copies of any signal."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mrakit._engine.batch import cache_blocks
from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer, number


def make_signal(name: str = "step", length: int = 41) -> Array:
    """Return one of the three test signals of Shahverdi, Ström and Andén.

    Parameters
    ----------
    name : {"step", "saw", "smooth"}, default="step"
        With ``k`` from 1 to ``length``: ``k >= length // 2``, ``|k - length / 2|``, or
        ``exp(sin(2πk / length))``.
    length : int, default=41
        The number of samples.

    Examples
    --------
    >>> from mrakit.datasets import make_signal
    >>> make_signal("step", length=6)
    array([0., 0., 1., 1., 1., 1.])
    """
    check_parameter("name", name, ("step", "saw", "smooth"))
    check_parameter("length", length, (integer(1, 10**8),))
    position = np.arange(1, length + 1)
    if name == "step":
        return (position >= length // 2).astype(np.float64)
    if name == "saw":
        return np.abs(position - length / 2)
    return np.exp(np.sin(2 * np.pi * position / length))


def make_observations(
    signal: Any, n_samples: int = 1000, noise_std: float = 1.0, *, random_state: Seed = None
) -> tuple[Array, Array]:
    """Return copies of a signal, each rolled by a uniform shift, with white Gaussian noise.

    Parameters
    ----------
    signal : array-like of shape (n_features,) or (height, width)
        An image is rolled along both axes and then flattened.
    n_samples : int, default=1000
        The number of copies.
    noise_std : float, default=1.0
        The standard deviation of each sample's noise.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the shifts and the noise.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        ``X[i]`` is ``np.roll(signal, shifts[i])`` plus noise.
    shifts : ndarray of shape (n_samples,), or (n_samples, 2) for an image

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit.datasets import make_observations
    >>> X, shifts = make_observations([1, 2, 3], n_samples=5, noise_std=0, random_state=0)
    >>> np.array_equal(X[4], np.roll([1, 2, 3], shifts[4]))
    True
    """
    shape = np.shape(signal)
    grid = check_signal(np.ravel(signal) if len(shape) == 2 else signal, "signal").reshape(shape)
    check_parameter("n_samples", n_samples, (integer(1),))
    check_parameter("noise_std", noise_std, (number(),))
    generator = as_generator(random_state)
    shifts = np.stack([generator.integers(0, side, n_samples) for side in shape], axis=1)
    X = generator.standard_normal((n_samples, grid.size))
    X *= noise_std
    rolls = sliding_window_view(np.tile(grid, (2,) * grid.ndim), shape)
    for block in cache_blocks(n_samples, grid.size):
        X[block] += rolls[tuple((shape - shifts[block]).T)].reshape(-1, grid.size)
    return X, shifts if grid.ndim == 2 else shifts[:, 0]
