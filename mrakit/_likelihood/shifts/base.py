"""What a prior on shifts supplies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from mrakit._engine import Rows
from mrakit._geometry import Geometry
from mrakit._likelihood.parts import Part
from mrakit._typing import Array


class ShiftPrior(Part, ABC):
    """A distribution over the candidate shifts, for each class."""

    name = "shift_prior"

    @classmethod
    @abstractmethod
    def first_guess(cls, geometry: Geometry) -> "ShiftPrior":
        """Return the prior of one class that a fit starts from."""

    @classmethod
    @abstractmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry) -> "ShiftPrior | None":
        """Return the prior that a fitted estimator holds, or None if it is of another kind."""

    def seed(self, rows: Rows, noise_variance: float) -> Array | None:
        """Return the signal to start from, if this first guess implies one, given cleaned rows."""
        return None

    def saved(self) -> dict[str, Any]:
        """Return what :meth:`loaded` needs besides ``shift_prior_``, as plain values."""
        return {}

    def on(self, geometry: Geometry) -> "ShiftPrior | None":
        """Return the same prior on other candidates, or None if it is tied to its own."""
        return None

    @property
    @abstractmethod
    def probabilities(self) -> Array:
        """The probability of each candidate: (n_classes, n_candidates)."""

    @property
    def typical(self) -> Array:
        """The probabilities that a typical row of the first class is under, about any centre."""
        return self.probabilities[0]

    def log_priors(self, rows: Array) -> Array | None:
        """Return the log prior of the rows at some places, if each has its own in place of those.

        Its shape is (n_rows, n_candidates).
        """
        return None

    @abstractmethod
    def fitted_to(self, probabilities: Array) -> "ShiftPrior":
        """Return the prior of this kind that is nearest to some such probabilities."""
