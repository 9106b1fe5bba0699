"""Shifts of images and volumes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mrakit._geometry.axes import Circle, Line
from mrakit._geometry.continuous import ContinuousTorus
from mrakit._geometry.lattice import Lattice
from mrakit._geometry.torus import Torus
from mrakit._geometry.window import Window
from mrakit._validation import BOOLEAN, Constraint, integer, integers
from mrakit.aligners._built_in import split_images
from mrakit.aligners._lattice import LatticeAligner


class ImageAligner(LatticeAligner):
    """Shifts of images or volumes.

    A shift has an entry for each axis: for images, down and to the right, as in
    ``np.roll(image, shift, axis=(0, 1))``. The last axes of ``X`` have the given shape, and any
    between the first and those count channels. Rows may also be flattened in C order.

    Parameters
    ----------
    shape : tuple of two or three ints
        The height and width of an image, after the depth for a volume.
    max_shift : int, tuple of ints or None, default=None
        The largest shift in either direction: along each axis, or one for each. Shifts then run
        from ``-max_shift`` to ``max_shift``. With None they run from 0 up to the axis's length if
        they wrap, and else to a quarter of it in either direction.
    wrap : bool, default=True
        Whether what leaves at one edge comes back at the other. Frames of a camera do not wrap:
        then only the overlap counts, and :meth:`align` fills the rest with the nearest pixel.
    subsample : bool, default=False
        Whether shifts are any real number of pixels, with band-limited interpolation.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import ImageAligner
    >>> image = np.array([[5.0, 1, 0], [2, 0, 0]])
    >>> X = np.roll(image, (1, 2), axis=(0, 1)).reshape(1, -1)
    >>> aligner = ImageAligner(image.shape)
    >>> aligner.find_shifts(X, image)
    array([[1, 2]])
    >>> aligner.align(X, [[1, 2]])
    array([[5., 1., 0., 2., 0., 0.]])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "shape": (
            integers(
                "a pair of positive integers, (height, width), or three for a volume", {2, 3}, 1
            ),
        ),
        "max_shift": (None, integer(0), integers("one such integer for each axis", {2, 3}, 0)),
        "wrap": (BOOLEAN,),
        "subsample": (BOOLEAN,),
    }

    # For aligners that were pickled, or subclasses that were written, without these parameters.
    wrap: bool = True
    subsample: bool = False

    def __init__(
        self,
        shape: tuple[int, ...],
        max_shift: int | Sequence[int] | None = None,
        wrap: bool = True,
        subsample: bool = False,
    ) -> None:
        self.shape = shape
        self.max_shift = max_shift
        self.wrap = wrap
        self.subsample = subsample

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        axis = Circle if self.wrap else Line
        wrapping: Any = (
            ContinuousTorus if self.subsample else partial(Torus, continuous=ContinuousTorus)
        )
        pairs = zip(shape, self._bounds(shape), strict=True)
        axes = tuple(axis(side, bound, 1, bool(self.subsample)) for side, bound in pairs)
        return (wrapping if self.wrap else Window)(axes, n_channels, type(self).__name__)

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        super()._split(row_shape)
        shape = tuple(map(int, self.shape))
        if not self.wrap and self._overrides("align", "candidate_shifts"):
            raise ValueError(
                f"With wrap=False, {type(self).__name__} may override only find_shifts, since fits "
                "must know which pixels a shift uncovers. Subclass Aligner instead."
            )
        return split_images(shape, row_shape)

    def _bounds(self, shape: tuple[int, ...]) -> Sequence[int | None]:
        if self.max_shift is None:
            return [None if self.wrap else side // 4 for side in shape]
        if np.shape(self.max_shift) not in ((), (len(shape),)):
            raise ValueError(
                f"max_shift must be a number, or one for each of the {len(shape)} axes of shape "
                f"{shape}; got {self.max_shift!r}."
            )
        bounds, most = np.broadcast_to(self.max_shift, len(shape)), np.multiply(shape, 3) // 4
        if not self.wrap and (bounds > most).any():
            raise ValueError(
                f"max_shift={self.max_shift!r} leaves too little overlap in images of shape "
                f"{shape} that do not wrap. It may be at most {tuple(most.tolist())}."
            )
        return bounds.tolist()
