"""What the built-in aligners share: their public methods are those of their geometry."""

from abc import abstractmethod
from math import prod
from typing import Any

import numpy as np

from mrakit._geometry import Geometry
from mrakit._typing import Array
from mrakit._validation import check_finite, check_observations, check_template
from mrakit.aligners._base import Aligner


class BuiltInAligner(Aligner):
    """The base of the built-in aligners. Each supplies ``_own_geometry``."""

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row, such that ``X[i] ≈ np.roll(template, shifts[i])``.

        Images have a shift for each axis. Channels share a shift, and count as they are scaled.
        """
        X, geometry = self._checked(X)
        check_finite(rows := X.reshape(len(X), -1))
        template = check_template(template, "template", X.shape[1:], geometry.shape)
        return geometry.find_shifts(rows, template)

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone. A NaN moves by the nearest whole shift."""
        X, geometry = self._checked(X)
        return geometry.align(X.reshape(len(X), -1), shifts).reshape(X.shape)

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, for channels of ``n_features`` samples.

        Each is as likely as the others. Those of images are in C order: (n_candidates, n_axes).
        """
        return self._own_geometry(*self._split((n_features,))).shifts.copy()

    @abstractmethod
    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Geometry:
        """Return the geometry that the public methods delegate to, and that fits use."""

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        if self._overrides("find_shifts", "align", "candidate_shifts"):
            return super()._geometry(row_shape)
        return self._own_geometry(*self._split(row_shape))

    def _checked(self, X: Any) -> tuple[Array, Geometry]:
        X = np.asarray(check_observations(X, any_shape=True))
        return X, self._own_geometry(*self._split(X.shape[1:]))

    def _overrides(self, *names: str) -> bool:
        """Tell whether a user's subclass changed any of these public methods."""
        own = type(self)
        built_in = next(
            base for base in own.__mro__ if base.__module__.startswith(__package__ + ".")
        )
        return any(getattr(own, name) is not getattr(built_in, name) for name in names)


def split_images(shape: tuple[int, ...], row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """Return the images' shape and a row's number of channels, or raise a ValueError."""
    if row_shape[-1] == prod(shape) or row_shape[-len(shape) :] == shape:
        return shape, prod(row_shape) // prod(shape)
    found = f"{row_shape[0]} feature(s)" if len(row_shape) == 1 else f"shape {row_shape}"
    raise ValueError(
        f"An image of shape {shape} has {prod(shape)} pixels, but the rows have {found}. Pass "
        f"X with last axes of shape {shape}, or images.reshape(len(images), -1)."
    )
