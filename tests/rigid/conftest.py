import numpy as np
import pytest
from scipy import ndimage


class Images:
    """Asymmetric images, and copies of them that only scipy.ndimage has touched."""

    @staticmethod
    def blobs(shape=(24, 24), seed=0):
        generator, side = np.random.default_rng(seed), min(shape)
        down, right = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
        image = np.zeros(shape)
        for turn, radius, height in generator.random((7, 3)):
            center = side * (0.1 + 0.2 * radius) * np.exp(2j * np.pi * turn)
            image += (0.5 + height) * np.exp(-(np.abs(down + 1j * right - center) ** 2) / 4)
        return image / image.std()

    @staticmethod
    def moved(image, shifts):
        turned = (ndimage.rotate(image, each[2], reshape=False) for each in shifts)
        return np.array([*map(ndimage.shift, turned, np.asarray(shifts)[:, :2])])

    @classmethod
    def copies(cls, image, n_rows, noise_std, max_shift=0, seed=0):
        generator = np.random.default_rng(seed)
        shifts = generator.uniform([-max_shift] * 2 + [0], [max_shift] * 2 + [360], (n_rows, 3))
        X = cls.moved(image, shifts)
        return X + noise_std * generator.standard_normal(X.shape), shifts

    @staticmethod
    def angle_errors(found, true, period=360):
        """Return the errors in degrees, but for the turn that all rows share."""
        turns = np.exp(2j * np.pi * (found[:, 2] - true[:, 2]) / period)
        return np.angle(turns / turns.mean()) * period / (2 * np.pi)


@pytest.fixture(scope="session")
def images():
    return Images
