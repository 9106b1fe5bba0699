"""Shifts of windows cut from a longer record."""

from collections.abc import Mapping
from typing import ClassVar

from mrakit._geometry.axes import Line
from mrakit._geometry.lattice import STEPS, Lattice
from mrakit._geometry.window import Window
from mrakit._validation import BOOLEAN, Constraint, integer, integers
from mrakit.aligners._lattice import LatticeAligner

#: The fewest samples of a region that every shift must leave in a row.
_LEAST_OVERLAP = 3


class WindowAligner(LatticeAligner):
    """Shifts of windows cut from a longer record: nothing wraps around.

    A row with shift ``s`` has ``row[j] ≈ signal[j - s]`` wherever that sample of the signal exists.
    In a fit, each sample of the signal averages only the rows that cover it, and the signal is
    placed in the middle of the rows unless ``init`` is a template. To :meth:`find_shifts`, a row's
    offset and scale count as evidence only while they agree with the template's.

    Parameters
    ----------
    max_shift : int
        The largest shift in either direction. It must be less than the length of a row.
    fill : {"edge", "nan"}, default="edge"
        What :meth:`align`, and so ``transform``, puts where a row has no sample: the row's
        nearest sample, or NaN. It never changes a fit.
    subsample : bool, default=False
        Whether shifts are any real number of samples, with band-limited interpolation.
    region : pair of ints or None, default=None
        ``(start, stop)``: only ``signal[start:stop]`` decides the shifts. Whole rows are still
        moved and averaged. Use it where one feature, such as an onset, is all that rows share.
        The signal is placed at the rows' median shift, so give the region of a typical row.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import WindowAligner
    >>> record = np.array([0.0, 1, 2, 9, 4, 5, 6, 7, 8, 9])
    >>> X = np.array([record[0:7], record[3:10]])
    >>> shifts = WindowAligner(max_shift=2).find_shifts(X, record[1:8])
    >>> shifts
    array([ 1, -2])
    >>> WindowAligner(max_shift=2, fill="nan").align(X, shifts)
    array([[ 1.,  2.,  9.,  4.,  5.,  6., nan],
           [nan, nan,  9.,  4.,  5.,  6.,  7.]])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "max_shift": (integer(0),),
        "fill": ("edge", "nan"),
        "subsample": (BOOLEAN,),
        "region": (None, integers("a pair of integers, (start, stop)", {2})),
    }

    # For aligners that were pickled, or subclasses that were written, without these parameters.
    subsample: bool = False
    region: tuple[int, int] | None = None

    def __init__(
        self,
        max_shift: int,
        *,
        fill: str = "edge",
        subsample: bool = False,
        region: tuple[int, int] | None = None,
    ) -> None:
        self.max_shift = max_shift
        self.fill = fill
        self.subsample = subsample
        self.region = region

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        steps, region = STEPS if self.subsample else 1, self._checked_region(shape[0])
        axis = Line(shape[0], int(self.max_shift), steps, bool(self.subsample), region=region)
        return Window((axis,), n_channels, type(self).__name__, fill=self.fill)

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        shape, n_channels = super()._split(row_shape)
        if self.max_shift >= shape[0]:
            raise ValueError(
                f"max_shift of {type(self).__name__} must be less than the length of a row, or "
                f"nothing overlaps; got {self.max_shift} for rows of {shape[0]} feature(s)."
            )
        if self._overrides("align", "candidate_shifts"):
            raise ValueError(
                f"{type(self).__name__} may override only find_shifts of WindowAligner, since fits "
                "must know which samples a shift uncovers. Subclass Aligner instead."
            )
        return shape, n_channels

    def _checked_region(self, length: int) -> tuple[int, int] | None:
        if self.region is None:
            return None
        start, stop = map(int, self.region)
        if not 0 <= start <= stop - _LEAST_OVERLAP <= length - _LEAST_OVERLAP:
            raise ValueError(
                f"region must lie within a row of {length} samples and span at least "
                f"{_LEAST_OVERLAP}: 0 <= start < stop <= {length}; got {(start, stop)}."
            )
        if self.max_shift > (most := min(stop, length - start) - _LEAST_OVERLAP):
            raise ValueError(
                f"max_shift={self.max_shift} can move region={(start, stop)} off a row of {length} "
                f"samples, which leaves too little overlap. Use a max_shift of at most {most}, or "
                "a region that reaches further from the row's end."
            )
        return start, stop
