"""Noisy copies of a signal or an image that stretch and bend."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from mrakit._geometry.warp.basis import Basis
from mrakit._geometry.warp.fields import as_warps, inverted
from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer, number

#: The functions along an axis: a shift, a stretch, and three half sines.
_ORDERS = {"affine": 2, "smooth": 5}


def make_warped_observations(
    signal: Any,
    n_samples: int = 100,
    noise_std: float = 0.1,
    *,
    max_shift: float = 10,
    kind: str = "smooth",
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Return copies of a signal, each under a random warp, with white Gaussian noise.

    The warps are a shift, a stretch and slow waves, each term weaker than the one before. They
    never fold, and average to zero. Beyond its ends the signal keeps its end values.

    Parameters
    ----------
    signal : array-like of shape (n_features,) or (height, width)
        It is interpolated by a cubic spline.
    n_samples : int, default=100
        The number of copies.
    noise_std : float, default=0.1
        The standard deviation of each sample's noise.
    max_shift : float, default=10
        The largest displacement. It is not reached if a warp would then be close to folding.
    kind : {"smooth", "affine"}, default="smooth"
        As in :class:`~mrakit.WarpAligner`.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the warps and the noise.

    Returns
    -------
    X : ndarray of shape ``(n_samples, *signal.shape)``
    warps : ndarray of shape (n_samples, n_features), or (n_samples, height, width, 2)
        ``X[i, t + warps[i, t]]`` is ``signal[t]`` plus noise.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit.datasets import make_warped_observations
    >>> t = np.arange(100)
    >>> X, warps = make_warped_observations(np.sin(t / 8), 20, 0, max_shift=5, random_state=0)
    >>> bool(abs(np.interp(50 + warps[3, 50], t, X[3]) - np.sin(50 / 8)) < 0.01)
    True
    """
    shape = np.shape(signal)
    grid = check_signal(np.ravel(signal) if len(shape) == 2 else signal, "signal").reshape(shape)
    check_parameter("n_samples", n_samples, (integer(1),))
    check_parameter("noise_std", noise_std, (number(),))
    check_parameter("max_shift", max_shift, (number(),))
    check_parameter("kind", kind, tuple(_ORDERS))
    if min(shape) < _ORDERS[kind] or max_shift > min(shape):
        raise ValueError(
            f"signal must have at least {_ORDERS[kind]} samples along each axis, and no fewer than "
            f"max_shift={max_shift}; got shape {shape}."
        )
    generator, basis = as_generator(random_state), Basis(shape, _ORDERS[kind])
    terms = generator.standard_normal((n_samples, basis.size))
    terms[:, len(shape) :] /= 1 + basis.degrees
    terms -= terms.mean(axis=0) * (n_samples > 1)
    terms *= max_shift / np.abs(basis.fields(terms)).max()
    # All rows are scaled alike, so that their mean stays zero.
    terms *= np.min(basis.unfolded(1.5 * terms)[:, -1] / (1.5 * terms[:, -1])) if max_shift else 1
    warps = basis.fields(terms)
    places = np.indices(shape) + inverted(warps)
    X = np.array([map_coordinates(grid.astype(float), each, mode="nearest") for each in places])
    return X + noise_std * generator.standard_normal(X.shape), as_warps(warps)
