"""Turn one volume onto another, in either hand."""

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from mrakit._geometry.projection.ball import ball_of
from mrakit._geometry.projection.views import matrices
from mrakit._geometry.projection.wigner import small_d
from mrakit._typing import Array

#: The degrees that the search over all rotations uses, and its steps on a circle.
_DEGREES, _STEPS = 16, 48
#: About how many voxels decide the last fraction of a degree.
_VOXELS = 4000


def matched(volume: Array, target: Array, *, moves: bool) -> Array:
    """Return a volume under the rotation and hand that bring it nearest to a target.

    It is translated too if it ``moves``. The correlation at every rotation is a Fourier series in
    the Euler angles (Kovacs and Wriggers, 2002), and least squares refines the best of each hand.
    """
    side = len(volume)
    if not (volume.any() and target.any()):
        return volume
    grid = np.indices(volume.shape).reshape(3, -1) - side // 2
    inside = np.flatnonzero(np.linalg.norm(grid, axis=0) < side / 2 - 1)
    few = np.random.default_rng(0).permutation(inside)[:_VOXELS]
    splines = ndimage.spline_filter(volume, mode="constant")
    wanted = target.ravel()[few] / np.linalg.norm(target.ravel()[few])
    own, other = (_center(each) * moves for each in (volume, target))

    def moved(start: Array, steps: Array, voxels: Array | slice) -> Array:
        matrix = start @ Rotation.from_rotvec(steps[:3] / side).as_matrix()
        places = matrix @ (grid[:, voxels] - other[:, None]) + side // 2
        places += (own + steps[3:] if moves else own)[:, None]
        return ndimage.map_coordinates(splines, places, mode="constant", prefilter=False)

    def residuals(steps: Array, start: Array) -> Array:
        values = moved(start, steps, few)
        return values / (np.linalg.norm(values) or 1) - wanted

    centered = (ndimage.shift(v, -c, order=1) for v, c in ((volume, own), (target, other)))
    fits = [
        (least_squares(residuals, np.zeros(3 + 3 * moves), args=(start,), max_nfev=12), start)
        for start in _best_of_each_hand(*centered)
    ]
    best, start = min(fits, key=lambda pair: pair[0].cost)
    return moved(start, best.x, slice(None)).reshape(volume.shape)


def _center(volume: Array) -> Array:
    """Return the centre of the fourth power of a blurred volume, which noise hardly moves."""
    weights = ndimage.gaussian_filter(volume / np.abs(volume).max(), len(volume) / 32) ** 4
    return np.array(ndimage.center_of_mass(weights)) - len(volume) // 2


def _best_of_each_hand(volume: Array, target: Array) -> list[Array]:
    """Return matrices on ``[z, y, x]`` with ``volume(M r) ≈ target(r)``, one of each hand."""
    ball, tilts = ball_of(len(volume)), np.linspace(0, np.pi, _STEPS // 2 + 1)
    own, other = (ball.expand(each / np.abs(each).max()) for each in (volume, target))
    series = np.zeros((2, len(tilts), _STEPS, _STEPS), complex)
    for degree in range(min(_DEGREES, len(own))):
        products = _complex(other, degree).conj().T @ _complex(own, degree)
        orders = np.arange(-degree, degree + 1)
        series[degree % 2][:, orders[:, None], orders] += products * small_d(degree, tilts)
    even, odd = scipy.fft.fft2(series).real
    found = []
    for hand in (1, -1):  # Inversion through the centre flips the odd degrees.
        tilt, rot, psi = np.unravel_index((even + hand * odd).argmax(), even.shape)
        angles = 2 * np.pi / _STEPS * np.array([[rot, tilt, psi]])
        found.append(hand * matrices(angles)[0].T[::-1, ::-1])
    return found


def _complex(coefficients: Array, degree: int) -> Array:
    """Return one degree's coefficients of the complex harmonics, ``μ = -l, ..., l``."""
    orders = np.arange(degree + 1)
    pairs = coefficients[degree, :, : 2 * degree + 2].copy().view(complex)
    pairs /= np.where(orders, np.sqrt(2), 1)
    return np.c_[(pairs * (-1) ** orders)[:, :0:-1], pairs.conj()]
