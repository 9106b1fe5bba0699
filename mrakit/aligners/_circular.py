"""Circular shifts by whole samples."""

from collections.abc import Mapping
from typing import ClassVar

from sklearn.base import clone

from mrakit._geometry import Geometry
from mrakit._geometry.axes import Circle
from mrakit._geometry.continuous import ContinuousTorus
from mrakit._geometry.lattice import Lattice
from mrakit._geometry.torus import FusedCircle, Torus
from mrakit._typing import Array
from mrakit._validation import Constraint, integer
from mrakit.aligners._base import Aligner
from mrakit.aligners._lattice import LatticeAligner


class CircularAligner(LatticeAligner):
    """Circular shifts by whole samples: the default of every estimator.

    Parameters
    ----------
    max_shift : int or None, default=None
        The largest shift in either direction. Shifts then run from ``-max_shift`` to
        ``max_shift``; with None, from 0 to ``n_features - 1``. Of shifts that fit equally well,
        the one nearest to zero is chosen.

    Examples
    --------
    >>> import numpy as np
    >>> from mrakit import CircularAligner
    >>> pulse = np.array([3.0, 1, 0, 0, 0])
    >>> X = np.array([np.roll(pulse, 1), np.roll(pulse, 3)])
    >>> shifts = CircularAligner().find_shifts(X, pulse)
    >>> shifts
    array([1, 3])
    >>> CircularAligner().align(X, shifts)
    array([[3., 1., 0., 0., 0.],
           [3., 1., 0., 0., 0.]])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {"max_shift": (None, integer(0))}

    def __init__(self, max_shift: int | None = None) -> None:
        self.max_shift = max_shift

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, each as likely as the others."""
        if self._overrides("find_shifts"):
            return Aligner.candidate_shifts(self, n_features)
        return super().candidate_shifts(n_features)

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        if self._overrides("find_shifts"):  # That changes the candidates too.
            return Aligner._geometry(self, row_shape)
        return super()._geometry(row_shape)

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        kind = FusedCircle if n_channels == 1 else Torus
        return kind(
            (Circle(shape[0], self.max_shift),),
            n_channels,
            type(self).__name__,
            continuous=ContinuousTorus,
        )


def resolve_aligner(aligner: Aligner | None) -> Aligner:
    """Return a copy of a user's aligner, or the default for None."""
    if aligner is None:
        return CircularAligner()
    if not isinstance(aligner, Aligner):
        raise ValueError(f"aligner must be None or an Aligner instance; got {aligner!r}.")
    return clone(aligner)
