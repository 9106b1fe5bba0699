"""Projections of a volume in unknown directions."""

from collections.abc import Mapping
from math import prod
from typing import ClassVar

import numpy as np

from mrakit._geometry.projection import Projection
from mrakit._typing import Array
from mrakit._validation import Constraint, check_finite, check_volume, integer, integers
from mrakit.aligners._built_in import BuiltInAligner

_LEAST_SIDE = 12


class ProjectionAligner(BuiltInAligner):
    """Square images that are projections of one volume, which is then the signal.

    A shift is ``(down, right, rot, tilt, psi)``: a translation in pixels, and RELION's Euler angles
    in degrees. With ``R = Rz(rot) Ry(tilt) Rz(psi)`` and coordinates counted from ``side // 2``,

        X[i, y + down, x + right] ≈ background + Σ_z signal(R @ (x, y, z))

    The volume is indexed ``[z, y, x]``, and is zero outside its inscribed ball. It has at most 16
    cycles across the box, so this is a first model and no refinement. Its orientation is arbitrary,
    and its hand cannot be known: the mirror image has the same projections.

    Parameters
    ----------
    shape : tuple of two ints
        The height and width of an image, which are equal and at least 12.
    max_shift : int, default=0
        The largest translation along each axis, in pixels: at most a quarter of the side.

    Examples
    --------
    >>> from mrakit import ProjectionAligner
    >>> from mrakit.datasets import make_projections, make_volume
    >>> volume = make_volume(16, random_state=0)
    >>> X, shifts = make_projections(volume, n_samples=1, noise_std=0, random_state=1)
    >>> found = ProjectionAligner((16, 16)).find_shifts(X, volume)
    >>> bool(abs(found - shifts).max() < 10)
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "shape": (
            integers(
                f"a pair of integers of at least {_LEAST_SIDE}, (side, side)", {2}, _LEAST_SIDE
            ),
        ),
        "max_shift": (integer(0),),
    }

    def __init__(self, shape: tuple[int, int], max_shift: int = 0) -> None:
        self.shape = shape
        self.max_shift = max_shift

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift at which each image correlates best with a volume's projection."""
        X, geometry = self._checked(X)
        check_finite(rows := X.reshape(len(X), -1))
        return geometry.find_shifts(rows, check_volume(template, "template", geometry.shape[0]))

    def align(self, X: Array, shifts: Array) -> Array:
        """Undo each image's translation and ``psi``, so that images of one view look alike."""
        return super().align(X, shifts)

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Projection:
        if self.max_shift > shape[0] // 4:
            raise ValueError(
                f"max_shift={self.max_shift} moves too much of a molecule out of images of shape "
                f"{shape}. It may be at most {shape[0] // 4}: centre the images roughly first."
            )
        return Projection(shape[0], int(self.max_shift))

    def _geometry(self, row_shape: tuple[int, ...]) -> Projection:
        if self._overrides("find_shifts", "align", "candidate_shifts"):
            raise ValueError(
                f"{type(self).__name__} overrides a method of ProjectionAligner that fits do not "
                "call, since they work in a basis of their own."
            )
        return self._own_geometry(*self._split(row_shape))

    def _row_shape(self, signal_shape: tuple[int, ...]) -> tuple[int, ...]:
        shape = self._split(tuple(np.ravel(self.shape).tolist()))[0]
        if signal_shape not in ((shape[0],) * 3, (shape[0] ** 3,)):
            raise ValueError(
                f"The signal must be a volume of shape {(shape[0],) * 3}; got shape {signal_shape}."
            )
        return shape

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        super()._split(row_shape)
        shape = tuple(map(int, self.shape))
        if shape[0] != shape[1]:
            raise ValueError(f"Projections must be square; got shape {shape}. Crop or pad them.")
        if tuple(row_shape) not in (shape, (prod(shape),)):
            raise ValueError(
                f"X must hold images of shape {shape}, or flat rows of {prod(shape)} pixels; got "
                f"rows of shape {tuple(row_shape)}."
            )
        return shape, 1
