"""What a prior on shifts supplies."""

from abc import ABC, abstractmethod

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

    @property
    @abstractmethod
    def probabilities(self) -> Array:
        """The probability of each candidate: (n_classes, n_candidates)."""

    @abstractmethod
    def fitted_to(self, probabilities: Array) -> "ShiftPrior":
        """Return the prior of this kind that is nearest to some such probabilities."""
