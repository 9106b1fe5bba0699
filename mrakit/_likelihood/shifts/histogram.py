"""Any distribution of the shifts: a probability for each candidate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mrakit._geometry import Geometry
from mrakit._likelihood.parts import Probabilities
from mrakit._likelihood.shifts.base import ShiftPrior
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.sums import Sums

#: How many rows' worth of evenly spread shifts the distribution starts from.
_ROWS_OF_UNIFORM_SHIFTS = 5.0


class Histogram(Probabilities, ShiftPrior):
    """``shift_prior="learn"``. The values have shape (n_classes, n_candidates)."""

    is_compiled = True

    @classmethod
    def first_guess(cls, geometry: Geometry) -> "Histogram":
        return cls(np.full((1, len(geometry.shifts)), 1 / len(geometry.shifts)))

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry) -> "Histogram | None":
        return None if saved["shift_prior_"] is None else cls(np.atleast_2d(saved["shift_prior_"]))

    @property
    def probabilities(self) -> Array:
        return self.values

    @property
    def pseudocount(self) -> float:
        return _ROWS_OF_UNIFORM_SHIFTS / self.values.shape[1]

    def fitted_to(self, probabilities: Array) -> "Histogram":
        return Histogram(probabilities)

    def counts(self, sums: "Sums") -> Array:
        return sums.counts

    def with_classes(self, classes: Array) -> "Histogram":
        return Histogram(self.values[classes])
