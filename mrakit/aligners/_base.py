"""The strategy through which every estimator reaches shifts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import prod
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from mrakit._engine import Rows
from mrakit._geometry import Geometry
from mrakit._geometry.adapter import Adapter
from mrakit._typing import Array
from mrakit._validation import Constraint, check_parameters


class Aligner(BaseEstimator, ABC):
    """How rows are shifted: subclass it to change what a fit does.

    A subclass supplies :meth:`find_shifts` and :meth:`align`. Estimators call them on batches of
    rows in the user's units, possibly from several threads, so they must not change the aligner.
    Constructor arguments follow scikit-learn's rules, and ``aligner__name`` can be searched.

    If rows have channels, :meth:`find_shifts` gets them as (n_rows, n_channels, length), centred
    and scaled to a common noise level, and :meth:`align` gets each channel as a row of its own.

    Examples
    --------
    Take each row's highest sample for the template's:

    >>> import numpy as np
    >>> from mrakit import CircularAligner
    >>> class PeakAligner(CircularAligner):
    ...     def find_shifts(self, X, template):
    ...         return (X.argmax(axis=1) - template.argmax()) % X.shape[1]
    >>> PeakAligner().find_shifts(np.array([[0, 0, 1.0]]), np.array([1.0, 0, 0]))
    array([2])
    """

    _constraints: ClassVar[Mapping[str, Constraint]] = {}
    #: Whether its shifts have a prior that a likelihood fit learns, whatever the other options.
    _is_learnt: ClassVar[bool] = False

    @abstractmethod
    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row, such that ``X[i] ≈ np.roll(template, shifts[i])``."""

    @abstractmethod
    def align(self, X: Array, shifts: Array) -> Array:
        """Return the rows with their shifts undone."""

    def candidate_shifts(self, n_features: int) -> Array:
        """Return the shifts that a likelihood sums over, each as likely as the others.

        By default they are those that :meth:`find_shifts` gives for the rolls of a template.
        Override it if your shifts are more than rolls.
        """
        template = np.random.default_rng(0).standard_normal(n_features)
        rolls = template[np.arange(n_features) - np.arange(n_features)[:, None]]
        return np.unique(self.find_shifts(rolls, template), axis=0)

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        """Return the geometry of rows of a shape, or raise a ValueError if they do not suit."""
        return Adapter(self, *self._split(row_shape))

    def _row_shape(self, signal_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the rows of a signal, which by default is the signal's."""
        return signal_shape

    def _split(self, row_shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        """Check the parameters, and return the grid that a row lies on and its channels' number."""
        check_parameters(self, self._constraints)
        return (int(row_shape[-1]),), int(prod(row_shape[:-1]))

    def _adapted(self, geometry: Geometry, rows: Rows, noise_variance: float | None) -> "Aligner":
        """Return the aligner with the parameters settled that depend on the rows."""
        return self
