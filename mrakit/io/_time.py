"""Recognise a time axis, and the unit in its name."""

import re
from collections.abc import Iterable

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import TimeAxis, UnevenAxis, plain

_UNIT = (
    r"[fpnuµμm]?s|[mu]?secs?|(?:nano|micro|milli)?seconds?|mins?|minutes?|h|hours?|days?|[kMG]?Hz"
)
_TIME_NAME = re.compile(
    rf"(t|x|x[- _]axis|times?|time[ _]?stamp|elapsed([ _]time)?|phase|lag|delay|latency|zeit|temps|"
    rf"tiempo|tempo|freq(uency)?|wavelength|{_UNIT})([ _/]+(in )?({_UNIT})|\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
_UNIT_IN_NAME = re.compile(rf".*[(\[]\s*([^\d\s)\]]{{1,12}})\s*[)\]]|(?:.*[ _/])?((?i:{_UNIT}))")
_TIME_AS_NAME = re.compile(
    rf"((?:t|time)[ _=]*)?([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?({_UNIT})?", re.IGNORECASE
)
#: Fewer values than this may go one way by chance, so they are an axis only if it is even.
LEAST_UNEVEN = 8
#: How far from its place on an even grid a rounded time may be, in steps.
_TOLERANCE = 0.2


def names_a_time(name: str) -> bool:
    """Tell whether a name is one that people give to the axis along an observation."""
    return _TIME_NAME.fullmatch(plain(name)) is not None


def unit_in(headings: Iterable[str]) -> str | None:
    """Return the unit in the first heading that has one, as "Time (s)" or "t_ms" has."""
    found = next(filter(None, (_UNIT_IN_NAME.fullmatch(plain(text)) for text in headings)), None)
    return short_unit(found and (found[1] or found[2]))


def short_unit(unit: str | None) -> str | None:
    """Write seconds as s."""
    return "s" if unit and re.fullmatch("sec(ond)?s?", unit.lower()) else unit


def even_axis(
    times: Array, unit: str | None = None, places: Array | None = None
) -> TimeAxis | None:
    """Return the axis of times that lie on an even grid, at these places or one after another."""
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    places = np.arange(len(times)) if places is None else places
    times = times.astype(float)
    interval = (times[-1] - times[0]) / places[-1]
    if not np.abs(times - times[0] - interval * places).max() < _TOLERANCE * abs(interval):
        return None
    return TimeAxis(float(times[0]), float(f"{interval:.12g}"), unit)


def axis_of(times: Array, unit: str | None = None) -> TimeAxis | UnevenAxis | None:
    """Return the axis of times that go one way. Even ones may have gaps, and others a few ties."""
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < max(2, 0.8 * len(times)):
        return None
    if axis := even_axis(times[known], unit, known - known[0]):
        return axis._replace(start=float(axis.start - known[0] * axis.interval))
    steps = np.diff(times.astype(float))
    if _are_rounded(times, steps):
        return TimeAxis(float(times[0]), float(f"{steps.mean():.12g}"), unit)
    goes_one_way = np.all(steps >= 0) or np.all(steps <= 0)
    is_axis = len(times) > 2 and goes_one_way and np.mean(steps == 0) <= 0.1
    return UnevenAxis(times.astype(float), unit) if is_axis else None


def _are_rounded(times: Array, steps: Array) -> bool:
    """Tell even times that are written with few digits: steps differ by one in the last."""
    digit = np.ptp(steps)
    if not 0 < digit < np.inf or abs(np.log10(digit) - np.log10(digit).round()) > 1e-3:
        return False
    are_long = (steps - steps.min()) / digit
    if (
        np.abs(are_long - are_long.round()).max() > 1e-2
        or min(are_long.sum(), (1 - are_long).sum()) < 3
    ):
        return False
    off_line = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return bool(off_line <= digit < abs(times[-1] - times[0]) / 8)


def axis_in_names(names: list[str], unit: str | None = None) -> TimeAxis | UnevenAxis | None:
    """Return the axis of columns named like 0.5 or 4ms, unless the names only count them."""
    if not names or not _TIME_AS_NAME.fullmatch(names[0].strip()):
        return None
    found = list(filter(None, (_TIME_AS_NAME.fullmatch(name.strip()) for name in names)))
    if len(found) < len(names) or len({each[3] for each in found}) > 1:
        return None
    times = np.array([float(each[2].replace(",", ".")) for each in found])
    axis = (axis_of if len(times) >= LEAST_UNEVEN else even_axis)(times, found[0][3] or unit)
    return None if axis is None or only_counts(axis) else axis


def only_counts(axis: TimeAxis | UnevenAxis) -> bool:
    """Tell an index, which says nothing of time."""
    if isinstance(axis, UnevenAxis):
        return False
    return axis.unit is None and abs(axis.interval) == 1 and axis.start.is_integer()
