"""Images of particles, and noisy copies of any image that are rotated and translated."""

from typing import Any

import numpy as np
from scipy import ndimage

from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer, number


def make_particle(size: int = 48, n_blobs: int = 14, *, random_state: Seed = None) -> Array:
    """Return a random image without symmetry: round blobs on a background of zero.

    The blobs lie within the inscribed disc, and the image has a standard deviation of 1.

    Parameters
    ----------
    size : int, default=48
        The height and width.
    n_blobs : int, default=14
        The number of Gaussian blobs.
    random_state : int, Generator, RandomState or None, default=None
        Seeds their places, widths and heights.

    Examples
    --------
    >>> from mrakit.datasets import make_particle
    >>> make_particle(32, random_state=0).shape
    (32, 32)
    """
    check_parameter("size", size, (integer(6),))
    check_parameter("n_blobs", n_blobs, (integer(1),))
    radii, turns, widths, heights = as_generator(random_state).random((4, n_blobs, 1, 1))
    down, right = (np.indices((size, size)) - (size - 1) / 2) / size
    offsets = down + 1j * right - np.sqrt(radii) / 3 * np.exp(2j * np.pi * turns)
    blobs = (0.5 + heights) * np.exp(-0.5 * (np.abs(offsets) / (0.025 + 0.035 * widths)) ** 2)
    image = blobs.sum(axis=0)
    return image / image.std()


def make_rotated_images(
    image: Any,
    n_samples: int = 1000,
    noise_std: float = 1.0,
    *,
    max_shift: float = 0,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Return copies of an image, each rotated and then translated, with white Gaussian noise.

    Copies are made with the cubic splines of ``scipy.ndimage``. Beyond its edges the image is
    continued by its nearest pixel.

    Parameters
    ----------
    image : array-like of shape (height, width)
        The signal.
    n_samples : int, default=1000
        The number of copies. Their angles are uniform.
    noise_std : float, default=1.0
        The standard deviation of each pixel's noise.
    max_shift : float, default=0
        Translations along each axis are uniform from ``-max_shift`` to ``max_shift``.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the shifts and the noise.

    Returns
    -------
    X : ndarray of shape (n_samples, height, width)
    shifts : ndarray of shape (n_samples, 3)
        ``(down, right, degrees)``, as :class:`~mrakit.RigidAligner` has them.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from mrakit.datasets import make_particle, make_rotated_images
    >>> image = make_particle(random_state=0)
    >>> X, shifts = make_rotated_images(image, n_samples=3, noise_std=0, random_state=0)
    >>> np.allclose(X[2], ndimage.rotate(image, shifts[2, 2], reshape=False, mode="nearest"))
    True
    """
    if np.ndim(image) != 2:
        raise ValueError(f"image must have shape (height, width); got shape {np.shape(image)}.")
    image = check_signal(np.ravel(image), "image").reshape(np.shape(image))
    check_parameter("n_samples", n_samples, (integer(1),))
    check_parameter("noise_std", noise_std, (number(),))
    check_parameter("max_shift", max_shift, (number(),))
    generator = as_generator(random_state)
    shifts = generator.uniform([-max_shift] * 2 + [0], [max_shift] * 2 + [360], (n_samples, 3))
    X = generator.standard_normal((n_samples, *image.shape))
    X *= noise_std
    for row, shift in zip(X, shifts, strict=True):
        copy = ndimage.rotate(image, shift[2], reshape=False, mode="nearest")
        row += ndimage.shift(copy, shift[:2], mode="nearest") if max_shift else copy
    return X, shifts
