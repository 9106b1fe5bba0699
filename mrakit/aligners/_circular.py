"""Circular shifts by whole samples."""

from collections.abc import Mapping
from functools import lru_cache
from typing import ClassVar

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._kernels import kernels
from mrakit._kernels.assignment import assign
from mrakit._kernels.numpy.alignment import unroll
from mrakit._typing import Array
from mrakit._validation import Constraint, check_signal, integer
from mrakit.aligners._base import Aligner, PosteriorSums, checked_copy
from mrakit.aligners._grid import steps_within
from mrakit.aligners._periodic import PeriodicAligner


class CircularAligner(PeriodicAligner):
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

    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row, such that ``X[i] ≈ np.roll(template, shifts[i])``."""
        X, template = self._checked_inputs(X, template)
        length = X.shape[1]
        # No shift depends on the offset or scale of either, so each gets its own units.
        batch = Batch.of(X, Frame.around(X))
        template = Frame.around(template).standardize(template)
        shifts = assign(batch, template, _log_prior(length, self.max_shift)).shifts.astype(np.intp)
        if self.max_shift is not None:
            shifts[shifts > length // 2] -= length
        return shifts

    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone."""
        X = self._checked_rows(X)
        return unroll(X, self._whole(check_signal(shifts, "shifts", len(X))))

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, each as likely as the others."""
        if self._overrides("find_shifts"):
            return super().candidate_shifts(n_features)
        return steps_within(n_features, self.max_shift)

    def _aligned_sum(self, batch: Batch, template: Array) -> Array:
        if self._overrides():
            return super()._aligned_sum(batch, template)
        return assign(batch, template, _log_prior(batch.n_features, self.max_shift)).total.copy()

    def _posterior_sums(self, batch: Batch, template: Array, variance: float) -> PosteriorSums:
        if self._overrides():
            return super()._posterior_sums(batch, template, variance)
        log_prior = _log_prior(batch.n_features, self.max_shift)
        log_sum, aligned = kernels().posterior_sums(batch, template, log_prior)
        n_candidates = np.count_nonzero(log_prior == 0)
        return PosteriorSums(log_sum - batch.n_samples * np.log(n_candidates), aligned)


def resolve_aligner(aligner: Aligner | None, n_features: int) -> Aligner:
    """Return a checked copy of the aligner, or the default for None."""
    return CircularAligner() if aligner is None else checked_copy(aligner, n_features)


@lru_cache(maxsize=16)
def _log_prior(length: int, max_shift: int | None) -> Array:
    distance = np.minimum(np.arange(length), length - np.arange(length))
    return np.where(distance <= (length if max_shift is None else max_shift), 0.0, -np.inf)
