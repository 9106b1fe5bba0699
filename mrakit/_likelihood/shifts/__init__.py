"""The priors on a row's shift, by the name that ``shift_prior`` has for each."""

from mrakit._likelihood.shifts.base import ShiftPrior
from mrakit._likelihood.shifts.histogram import Histogram

#: "uniform" needs no part.
SHIFT_PRIORS: dict[str, type[ShiftPrior]] = {"learn": Histogram}

__all__ = ["SHIFT_PRIORS", "Histogram", "ShiftPrior"]
