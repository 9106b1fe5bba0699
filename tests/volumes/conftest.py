"""A molecule of Gaussian blobs, whose projections are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation


class Blobs:
    def __init__(self, centers, side, width):
        self.centers, self.side, self.width = np.array(centers, float), side, width

    def _profiles(self, places):
        offsets = np.arange(self.side) - self.side // 2 - places[..., None]
        return np.exp(-0.5 * (offsets / self.width) ** 2)

    def volume(self, matrix=np.eye(3), move=0):  # noqa: B008
        x, y, z = self._profiles((self.centers @ matrix + move).T)
        return np.einsum("bz,by,bx->zyx", z, y, x)

    def images(self, shifts):
        turned = self.centers @ Rotation.from_euler("ZYZ", shifts[:, 2:], degrees=True).as_matrix()
        y, x = (self._profiles(turned[..., 1 - at] + shifts[:, at, None]) for at in (0, 1))
        return np.einsum("iby,ibx->iyx", y, x) * np.sqrt(2 * np.pi) * self.width

    def shifts(self, n, bound=0, seed=0):
        angles = Rotation.random(n, seed).as_euler("ZYZ", degrees=True)
        return np.c_[np.random.default_rng(seed).uniform(-bound, bound, (n, 2)), angles]


def degrees_between(first, second):
    one, other = (Rotation.from_euler("ZYZ", s[:, 2:], degrees=True) for s in (first, second))
    return np.degrees((one.inv() * other).magnitude())


def filtered(X, filters):
    axes = tuple(range(1, X.ndim))
    return np.fft.ifftn(np.fft.fftn(X, axes=axes) * filters, axes=axes).real


@pytest.fixture(scope="session")
def tools():
    return SimpleNamespace(Blobs=Blobs, degrees_between=degrees_between, filtered=filtered)


@pytest.fixture(scope="session")
def molecule():
    centers = np.array([[4, 0, 1], [3, 2, 0], [-3, 3, 0], [0, -4, -2], [0, 0, 4], [-3, -1, -2]])
    return Blobs(centers - centers.mean(axis=0), 16, 1.1)


@pytest.fixture(scope="session")
def projections(molecule):
    """Images on a background of 7 in noise of 0.7, and their shifts."""
    shifts = molecule.shifts(400)
    return np.random.default_rng(0).normal(molecule.images(shifts) + 7, 0.7), shifts
