"""What the built-in aligners share: their public methods are those of their geometry."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from mrakit._geometry import Geometry
from mrakit._geometry.lattice import Lattice
from mrakit._typing import Array
from mrakit._validation import check_finite, check_observations, check_template
from mrakit.aligners._base import Aligner


class LatticeAligner(Aligner):
    """The base of the built-in aligners. Each supplies ``_lattice``."""

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row, such that ``X[i] ≈ np.roll(template, shifts[i])``.

        Images have a shift for each axis. Channels share a shift, and count as they are scaled.
        """
        X, lattice = self._checked(X)
        check_finite(rows := X.reshape(len(X), -1))
        template = check_template(template, "template", X.shape[1:], lattice.shape)
        return lattice.find_shifts(rows, template)

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone. A NaN moves by the nearest whole shift."""
        X, lattice = self._checked(X)
        return lattice.align(X.reshape(len(X), -1), shifts).reshape(X.shape)

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, for channels of ``n_features`` samples.

        Each is as likely as the others. Those of images are in C order: (n_candidates, n_axes).
        """
        return self._lattice(*self._split((n_features,))).shifts.copy()

    @abstractmethod
    def _lattice(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        """Return the geometry that our own methods stand for."""

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        if self._overrides("align", "candidate_shifts"):
            return super()._geometry(row_shape)
        lattice = self._lattice(*self._split(row_shape))
        if self._overrides("find_shifts"):
            return replace(lattice, search=super()._geometry(row_shape))
        return lattice

    def _checked(self, X: Any) -> tuple[Array, Lattice]:
        X = np.asarray(check_observations(X, any_shape=True))
        return X, self._lattice(*self._split(X.shape[1:]))

    def _overrides(self, *names: str) -> bool:
        """Tell whether a user's subclass changed any of these public methods."""
        own = type(self)
        built_in = next(
            base for base in own.__mro__ if base.__module__.startswith(__package__ + ".")
        )
        return any(getattr(own, name) is not getattr(built_in, name) for name in names)
