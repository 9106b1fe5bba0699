"""A made molecule, and noisy projections of any volume."""

from typing import Any

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mrakit._filters import check_filters
from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, check_signal, integer, number

#: The images that are made at once.
_BLOCK = 256


def make_volume(size: int = 32, n_blobs: int = 60, *, random_state: Seed = None) -> Array:
    """Return a random molecule without symmetry: a folded chain of round blobs, on zero.

    It lies within the inscribed ball, with its centre of mass at voxel ``size // 2``, and has a
    standard deviation of 1.

    Parameters
    ----------
    size : int, default=32
        The side of the cube.
    n_blobs : int, default=60
        The number of Gaussian blobs.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the chain.

    Examples
    --------
    >>> from mrakit.datasets import make_volume
    >>> make_volume(24, random_state=0).shape
    (24, 24, 24)
    """
    check_parameter("size", size, (integer(8),))
    check_parameter("n_blobs", n_blobs, (integer(5),))
    steps = as_generator(random_state).standard_normal((n_blobs, 3))
    chain = np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0)
    # Stretched to the same spread in every direction, the walk fills its box as a particle does.
    left, _, right = np.linalg.svd(chain - chain.mean(axis=0), full_matrices=False)
    chain = left @ right
    chain *= 0.38 * size / np.linalg.norm(chain, axis=1).max()
    offsets = np.arange(size) - size // 2 - chain.T[:, :, None]
    volume = np.einsum("bz,by,bx->zyx", *np.exp(-0.5 * (offsets / max(size / 32, 0.9)) ** 2))
    return volume / volume.std()


def make_projections(
    volume: Any,
    n_samples: int = 1000,
    noise_std: float = 1.0,
    *,
    max_shift: float = 0,
    filters: Any = None,
    random_state: Seed = None,
) -> tuple[Array, Array]:
    """Return projections of a volume in uniform directions, with white Gaussian noise.

    Each is a sum along lines, about voxel ``side // 2``. It is then translated and filtered, as if
    the image were periodic, and the noise is added last. They are made by interpolating central
    slices of the volume's Fourier transform with cubic splines.

    Parameters
    ----------
    volume : array-like of shape (side, side, side)
        Indexed ``[z, y, x]``, as in an MRC file.
    n_samples : int, default=1000
        The number of images.
    noise_std : float, default=1.0
        The standard deviation of each pixel's noise.
    max_shift : float, default=0
        Translations along each axis are uniform from ``-max_shift`` to ``max_shift``.
    filters : CTF, array-like of shape (n_samples, side, side) or None, default=None
        Each image's transfer function, on the grid of ``np.fft.fft2``.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the shifts and the noise.

    Returns
    -------
    X : ndarray of shape (n_samples, side, side)
    shifts : ndarray of shape (n_samples, 5)
        ``(down, right, rot, tilt, psi)``, with RELION's Euler angles in degrees.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit.datasets import make_projections, make_volume
    >>> volume = make_volume(random_state=0)
    >>> X, shifts = make_projections(volume, n_samples=3, noise_std=0, random_state=0)
    >>> X.shape, np.allclose(X.sum(axis=(1, 2)), volume.sum())
    ((3, 32, 32), True)
    """
    shape = np.shape(volume)
    if len(shape) != 3 or len(set(shape)) != 1:
        raise ValueError(f"volume must be a cube, (side, side, side); got shape {shape}.")
    volume = check_signal(np.ravel(volume), "volume").reshape(shape)
    check_parameter("n_samples", n_samples, (integer(1),))
    check_parameter("noise_std", noise_std, (number(),))
    check_parameter("max_shift", max_shift, (number(),))
    transfer = check_filters(filters, n_samples, shape[1:])
    generator, side = as_generator(random_state), shape[0]
    limits = np.array([max_shift, max_shift, 180, 1, 180])
    shifts = generator.uniform(-limits, limits, (n_samples, 5))
    shifts[:, 3] = np.degrees(np.arccos(shifts[:, 3]))
    padded = np.zeros((2 * side,) * 3)
    padded[np.ix_(*[np.arange(side) - side // 2] * 3)] = volume
    splines = ndimage.spline_filter(scipy.fft.fftn(padded), output=complex, mode="grid-wrap")
    X = noise_std * generator.standard_normal((n_samples, side, side))
    for some in (slice(start, start + _BLOCK) for start in range(0, n_samples, _BLOCK)):
        spectra = _slices(splines, shifts[some])
        if transfer is not None:
            spectra *= transfer[some].values()[..., : spectra.shape[2]]
        X[some] += scipy.fft.fftshift(scipy.fft.irfft2(spectra, shape[1:]), axes=(1, 2))
    return X, shifts


def _slices(splines: Array, shifts: Array) -> Array:
    """Return the half spectra of translated projections, from a transform of twice the side."""
    side = len(splines) // 2
    y, x = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    is_kept = np.hypot(y, x) < 0.5
    matrices = Rotation.from_euler("ZYZ", shifts[:, 2:], degrees=True).as_matrix()
    points = 2 * side * matrices[:, ::-1, :2] @ np.array([x[is_kept], y[is_kept]])
    values = ndimage.map_coordinates(
        splines, points.swapaxes(0, 1), mode="grid-wrap", prefilter=False
    )
    spectra = np.zeros((len(shifts), *y.shape), complex)
    spectra[:, is_kept] = values * np.exp(-2j * np.pi * shifts[:, :2] @ [y[is_kept], x[is_kept]])
    return spectra
