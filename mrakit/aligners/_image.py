"""Periodic shifts of images."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._kernels.assignment import NEAR_TIE, TIE
from mrakit._kernels.numpy.alignment import nearest_best, unroll
from mrakit._typing import Array
from mrakit._validation import Constraint, Kind, check_signal, integer
from mrakit.aligners._periodic import PeriodicAligner

_SHAPE = Kind(
    "a pair of positive integers, (height, width)",
    lambda v: (
        isinstance(v, tuple | list | np.ndarray)
        and np.shape(np.asarray(v, object)) == (2,)
        and all(map(integer(1).accepts, v))
    ),
)


class ImageAligner(PeriodicAligner):
    """Periodic shifts of images by whole pixels. Each row is an image, flattened in C order.

    A shift is a pair, down and to the right: ``np.roll(image, shift, axis=(0, 1))``.

    Parameters
    ----------
    shape : tuple of two ints
        The height and width of an image.
    max_shift : int or None, default=None
        The largest shift along each axis, in either direction. Shifts then run from
        ``-max_shift`` to ``max_shift``; with None, from 0 to the axis's length less one.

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
        "shape": (_SHAPE,),
        "max_shift": (None, integer(0)),
    }

    def __init__(self, shape: tuple[int, int], max_shift: int | None = None) -> None:
        self.shape = shape
        self.max_shift = max_shift

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row, (n_samples, 2). The template is flat, or an image."""
        X, template = self._checked_inputs(X, template)
        batch = Batch.of(X, Frame.around(X))
        return self._best_shifts(batch, Frame.around(template).standardize(template))

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone."""
        X = self._checked_rows(X)
        if np.shape(shifts) != (len(X), 2):
            raise ValueError(
                f"shifts must have shape {(len(X), 2)}, down and to the right for each image; "
                f"got shape {np.shape(shifts)}."
            )
        shifts = self._whole(check_signal(np.ravel(shifts), "shifts"))
        return self._unroll(X, shifts.reshape(-1, 2))

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, (n_candidates, 2), in C order."""
        self._check(n_features)
        return self._grid(n_features).places.copy()

    def _check(self, n_features: int) -> None:
        super()._check(n_features)
        height, width = self._shape(n_features)
        if height * width != n_features:
            raise ValueError(
                f"An image of shape {(height, width)} has {height * width} pixels, but the rows "
                f"have {n_features} feature(s). Pass images.reshape(len(images), -1)."
            )

    def _shape(self, n_features: int) -> tuple[int, ...]:
        return tuple(map(int, self.shape))

    def _aligned_sum(self, batch: Batch, template: Array) -> Array:
        if self._overrides():
            return super()._aligned_sum(batch, template)
        return self._unshifted_sum(batch, self._best_shifts(batch, template))

    def _best_shifts(self, batch: Batch, template: Array) -> Array:
        """Score in float32, and again in float64 those rows whose best shifts nearly tie."""
        grid, template = self._grid(batch.n_features), template - template.mean()
        raw, spectra = batch.raw(), self._spectra(batch, np.float32)
        best = np.empty(batch.n_samples, np.intp)
        for rows in batch.blocks():
            scores, parts = grid.scores(spectra[rows], template), spectra[rows].view(np.float32)
            # At least the product of the norms, since the half spectrum has half the power or more.
            size = np.sqrt(2 * np.einsum("ij,ij->i", parts, parts) * np.mean(template**2))
            chosen, each = scores.argmax(axis=1), np.arange(len(scores))
            peaks = scores[each, chosen]
            scores[each, chosen] = -np.inf
            if (close := peaks - scores.max(axis=1) <= NEAR_TIE * size).any():
                exact = grid.fourier.forward(batch.frame.standardize(raw[rows][close]))
                scores = grid.scores(exact, template)
                chosen[close] = nearest_best(scores, TIE * size[close], grid.distance)
            best[rows] = chosen
        return grid.places[best]

    def _unroll(self, rows: Array, shifts: Array) -> Array:
        height, width = self._shape(rows.shape[1])
        lines = unroll(rows, shifts[:, 0] % height * width).reshape(-1, width)
        return unroll(lines, shifts[:, 1].repeat(height)).reshape(rows.shape)
