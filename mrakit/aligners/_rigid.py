"""Rotations of images, with bounded translations."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from mrakit._geometry import Geometry
from mrakit._geometry.rigid import Mirrored, Rigid
from mrakit._memory import check_memory
from mrakit._validation import BOOLEAN, Constraint, integer, integers
from mrakit.aligners._built_in import BuiltInAligner, split_images

_LEAST_SIDE = 6


class RigidAligner(BuiltInAligner):
    """Rotations of images by any angle, followed by a bounded translation.

    A shift is ``(down, right, degrees)``, such that on the inscribed disc

        X[i] ≈ ndimage.shift(ndimage.rotate(signal, degrees, reshape=False), (down, right))

    Angles run from 0 up to 360, anticlockwise as an image is displayed, about the middle of the
    array. All three are real numbers, finer than the candidates. Only the
    disc is estimated, and a fitted signal's corners hold the mean of its rim.

    The last two axes of ``X`` have the given shape, and any between the first and those count
    channels. Rows may also be flattened in C order.

    Parameters
    ----------
    shape : tuple of two ints
        The height and width of an image, each at least 6.
    max_shift : int or tuple of two ints, default=0
        The largest translation in either direction, in pixels: along both axes, or one for each.
        It may be at most a quarter of the shorter side. Time grows with ``(2 * max_shift + 3)**2``.
    n_angles : int or "auto", default="auto"
        The evenly spaced angles that a likelihood sums over. With "auto" a step moves the rim by
        about half a pixel, or by one if there are translations. A row whose posterior is sharper
        than a step is integrated about its own peak. It does not limit :meth:`find_shifts`.
    mirror : bool, default=False
        Whether a row may also show the signal's mirror image, as a particle does that lies on its
        other side. A shift then has a fourth entry, which is 1 if ``np.fliplr(signal)`` stands for
        the signal above. The hand of a fitted signal is arbitrary.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from mrakit import RigidAligner
    >>> from mrakit.datasets import make_particle
    >>> image = make_particle(48, random_state=0)
    >>> X = ndimage.shift(ndimage.rotate(image, 50, reshape=False), (1.5, -1))[None]
    >>> aligner = RigidAligner(image.shape, max_shift=2)
    >>> shifts = aligner.find_shifts(X, image)
    >>> shifts.round(1)
    array([[ 1.5, -1. , 50. ]])
    >>> np.allclose(aligner.align(X, shifts), image, atol=0.1)
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "shape": (
            integers(
                f"a pair of integers of at least {_LEAST_SIDE}, (height, width)", {2}, _LEAST_SIDE
            ),
        ),
        "max_shift": (integer(0), integers("one such integer for each axis", {2}, 0)),
        "n_angles": ("auto", integer(12, 100_000)),
        "mirror": (BOOLEAN,),
    }

    #: A default for models that were pickled, and subclasses written, without it.
    mirror: bool = False

    def __init__(
        self,
        shape: tuple[int, int],
        max_shift: int | Sequence[int] = 0,
        n_angles: int | str = "auto",
        mirror: bool = False,
    ) -> None:
        self.shape = shape
        self.max_shift = max_shift
        self.n_angles = n_angles
        self.mirror = mirror

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Geometry:
        bounds = tuple(np.broadcast_to(self.max_shift, 2).tolist())
        if max(bounds) > min(shape) // 4:
            raise ValueError(
                f"max_shift={self.max_shift!r} moves too much of the disc out of images of shape "
                f"{shape}. It may be at most {min(shape) // 4}: centre the images roughly first."
            )
        n_angles = None if isinstance(self.n_angles, str) else int(self.n_angles)
        n_candidates = (n_angles or 0) * (2 * bounds[0] + 3) * (2 * bounds[1] + 3)
        check_memory(128 * n_candidates, f"n_angles={n_angles} at each translation", "Lower it")
        rigid = Rigid(shape, n_channels, bounds, n_angles)
        return Mirrored(rigid) if self.mirror else rigid

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        if self._overrides("find_shifts", "align", "candidate_shifts"):
            raise ValueError(
                f"{type(self).__name__} overrides a method of RigidAligner that fits do not call, "
                "since they work in a steerable basis. Subclass Aligner instead."
            )
        return super()._geometry(row_shape)

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        super()._split(row_shape)
        return split_images(tuple(map(int, self.shape)), row_shape)
