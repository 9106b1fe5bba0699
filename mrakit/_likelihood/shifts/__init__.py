"""The priors on a row's shift, by the name that ``shift_prior`` has for each."""

from mrakit._likelihood.shifts.base import ShiftPrior
from mrakit._likelihood.shifts.drift import Drift
from mrakit._likelihood.shifts.histogram import Histogram
from mrakit._likelihood.shifts.unimodal import Unimodal

#: "uniform" needs no part.
SHIFT_PRIORS: dict[str, type[ShiftPrior]] = {
    "learn": Histogram,
    "unimodal": Unimodal,
    "drift": Drift,
}

__all__ = ["SHIFT_PRIORS", "Drift", "Histogram", "ShiftPrior"]
