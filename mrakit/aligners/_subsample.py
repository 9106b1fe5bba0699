"""Circular shifts by fractions of a sample."""

from collections.abc import Mapping
from math import ceil, log2
from typing import ClassVar

from sklearn.base import clone

from mrakit._engine import Rows
from mrakit._geometry import Geometry
from mrakit._geometry.axes import Circle
from mrakit._geometry.continuous import ContinuousCircle
from mrakit._geometry.fractions import FINEST, steps_needed
from mrakit._geometry.lattice import Lattice
from mrakit._memory import check_memory
from mrakit._validation import Constraint, integer, number
from mrakit.aligners._base import Aligner
from mrakit.aligners._lattice import LatticeAligner


class SubsampleAligner(LatticeAligner):
    """Circular shifts by any real number of samples, with band-limited interpolation.

    A shift ``s`` turns Fourier coefficient ``k`` by ``exp(-2πiks / n_features)``. The Nyquist
    coefficient of an even length is real, so it is multiplied by ``cos(πs)``: a row shifted by
    half a sample does not show it. Fits allow for that, but ``align`` cannot bring it back.

    Parameters
    ----------
    max_shift : float or None, default=None
        The largest shift in either direction. Shifts then run from ``-max_shift`` to
        ``max_shift``; with None, from 0 up to ``n_features``.
    oversampling : int or "auto", default="auto"
        The candidates to a sample that a likelihood sums over. With "auto" a fit chooses from 2
        to 32, more for cleaner rows, and its ``aligner_`` holds the choice; outside a fit it
        means 8. It does not limit :meth:`find_shifts`.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import SubsampleAligner
    >>> def pulse(center):
    ...     return np.exp(-((np.arange(32) - center) ** 2) / 8)
    >>> X = np.array([pulse(15.25), pulse(18.6)])
    >>> shifts = SubsampleAligner().find_shifts(X, pulse(14))
    >>> shifts.round(4)
    array([1.25, 4.6 ])
    >>> np.allclose(SubsampleAligner().align(X, shifts), pulse(14))
    True
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {
        "max_shift": (None, number()),
        "oversampling": ("auto", integer(1, 10_000)),
    }

    def __init__(self, max_shift: float | None = None, *, oversampling: int | str = "auto") -> None:
        self.max_shift = max_shift
        self.oversampling = oversampling

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        steps = 8 if isinstance(self.oversampling, str) else int(self.oversampling)
        if steps > FINEST:
            what = f"oversampling={steps} on rows of {shape[0]} samples"
            check_memory(64 * steps * shape[0], what, "Lower it")
        axis = Circle(shape[0], self.max_shift, steps, is_continuous=True)
        return ContinuousCircle((axis,), n_channels, type(self).__name__)

    def _adapted(self, geometry: Geometry, rows: Rows, noise_variance: float | None) -> Aligner:
        if not isinstance(self.oversampling, str):
            return self
        sample = rows.sample(max(2**17 // rows.n_features, 64))
        steps = min(max(steps_needed(geometry.row_fourier, sample, noise_variance), 2), FINEST)
        return clone(self).set_params(oversampling=2 ** ceil(log2(steps)))
