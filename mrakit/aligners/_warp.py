"""Stretching and smooth warps of rows and images."""

from collections.abc import Mapping
from typing import ClassVar

from mrakit._geometry import Geometry
from mrakit._geometry.axes import Line
from mrakit._geometry.warp import Warp
from mrakit._geometry.window import Window
from mrakit._typing import Array
from mrakit._validation import Constraint, integer, integers
from mrakit.aligners._built_in import BuiltInAligner, split_images

#: The functions along an axis of a smooth warp: of rows, and of images.
_TERMS = (12, 7)
#: The fewest samples along an axis, and the fewest to each of those functions.
_SHORTEST, _SAMPLES_A_TERM = 4, 4


class WarpAligner(BuiltInAligner):
    """Rows or images that stretch and bend as well as move. Nothing wraps around.

    A row with a warp has ``row[t + warp[t]] ≈ signal[t]``. A warp is a shift, which is searched
    for, plus a stretch and some slow waves. Estimators with a likelihood learn from the rows how
    much of each term there is, so there is no penalty to tune. Warps never fold, and the signal is
    placed where their mean is zero. Read them with the estimator's ``estimate_warps``.

    Parameters
    ----------
    max_shift : int
        The largest displacement of any sample, along each axis. It may be at most three quarters
        of the length of a row, or of an image's shorter side.
    kind : {"smooth", "affine"}, default="smooth"
        "affine" is a shift and a stretch, and for images also a shear and a small rotation.
    shape : pair of ints or None, default=None
        The height and width, if the rows are images. They may be flattened in C order.
    n_terms : int or None, default=None
        For "smooth": the number of functions along an axis, which are a constant, a ramp and half
        sines. None means 12 for rows and 7 for images. Raise it for warps that turn more often.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import WarpAligner
    >>> t = np.arange(100.0)
    >>> def peaks(t):
    ...     return np.exp(-((t - 30) / 4) ** 2) + np.exp(-((t - 70) / 4) ** 2)
    >>> X = np.array([peaks(t / 1.1)])
    >>> aligner = WarpAligner(max_shift=12, kind="affine")
    >>> warps = aligner.find_warps(X, peaks(t))
    >>> warps[0, [30, 70]].round(1)
    array([3., 7.])
    >>> bool(np.abs(aligner.align(X, warps) - peaks(t)).max() < 0.01)
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "max_shift": (integer(1),),
        "kind": ("smooth", "affine"),
        "shape": (
            None,
            integers("a pair of positive integers, (height, width): volumes cannot warp", {2}, 1),
        ),
        "n_terms": (None, integer(2)),
    }
    _is_learnt = True

    def __init__(
        self,
        max_shift: int,
        kind: str = "smooth",
        shape: tuple[int, ...] | None = None,
        *,
        n_terms: int | None = None,
    ) -> None:
        self.max_shift = max_shift
        self.kind = kind
        self.shape = shape
        self.n_terms = n_terms

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the mean displacement of each row: see :meth:`find_warps`."""
        return self._checked(X)[1].space.typical(self.find_warps(X, template))

    def find_warps(self, X: Array, template: Array) -> Array:
        """Return each row's warp, such that ``X[i, t + warps[i, t]] ≈ template[t]``.

        The shape is (n_samples, length), or (n_samples, height, width, 2). Each row has its own
        gain, level and noise, and the prior on its warp is a fixed, wide one.
        """
        return super().find_shifts(X, template)

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their warps, or their shifts, undone by spline interpolation.

        Where a row has no sample, its nearest one is repeated. A NaN moves with its place.
        """
        return super().align(X, shifts)

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Geometry:
        axes = tuple(Line(side, int(self.max_shift), 1, True) for side in shape)
        order = min(self.n_terms or _TERMS[len(shape) - 1], max(shape) // _SAMPLES_A_TERM)
        window = Window(axes, n_channels, type(self).__name__)
        return Warp(window, 2 if self.kind == "affine" else max(int(order), 2))

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        shape, n_channels = super()._split(row_shape)
        name = type(self).__name__
        if self.shape is not None:
            shape, n_channels = split_images(tuple(map(int, self.shape)), row_shape)
        found = f"rows of {shape[0]} feature(s)" if len(shape) == 1 else f"images of shape {shape}"
        if min(shape) < _SHORTEST:
            raise ValueError(f"{name} needs {_SHORTEST} samples along each axis; got {found}.")
        if self.max_shift > (most := min(shape) * 3 // 4):
            raise ValueError(
                f"max_shift={self.max_shift} leaves too little overlap in {found}. It may be at "
                f"most {most}."
            )
        if self._overrides("find_shifts", "find_warps", "align", "candidate_shifts"):
            raise ValueError(
                f"{name} cannot override the methods of WarpAligner, since fits do not call them. "
                "Subclass Aligner instead."
            )
        return shape, n_channels
