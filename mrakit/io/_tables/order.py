"""Put samples into the order that the numbers in their names give."""

import re

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import Report, quoted
from mrakit.io._tables.edges import evenly_spaced

_NUMBER = re.compile(r"([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]\d+)?)")
# Names that only say which sample it is. Others, such as lag_2 or R's X.2 for -2, may be an axis.
_POSITION = re.compile(r"(s|sample|v|var|col|column|bin|point|feature)[ _\[]?[01]+\]?", re.I)


def order_by_name(names: list[str], report: Report) -> list[int] | None:
    """Return the order that the numbers in the names give, if the file has them in another.

    Sorting names as text, as a pivot does, puts s10 before s2.
    """
    fields = _varying_numbers(names)
    if fields is None:
        return None
    order = np.lexsort(fields[::-1]).tolist()
    is_sorted_as_text = names == sorted(names)
    if len(fields) == 1:
        if not _is_out_of_order(fields[0], names, is_sorted_as_text, report):
            return None
    elif not is_sorted_as_text or order == sorted(order):
        return None
    report.note("sorted the samples by the numbers in their names; --columns keeps an order")
    return order


def _varying_numbers(names: list[str]) -> Array | None:
    """Return a row for each number that varies, if the names differ in nothing else."""
    parts = [_NUMBER.split(name) for name in names]
    if len(names) < 3 or len({tuple(part[::2]) for part in parts}) > 1 or len(parts[0]) == 1:
        return None
    fields = np.array([[float(text.replace(",", ".")) for text in part[1::2]] for part in parts]).T
    for index, field in enumerate(fields):
        if (index or parts[0][0]) and np.signbit(field).all():
            field *= -1  # In s-1, s-2 the sign is a hyphen.
    if not np.isfinite(fields).all() or np.unique(fields, axis=1).shape != fields.shape:
        return None
    return fields[np.ptp(fields, axis=1) > 0]


def _is_out_of_order(
    numbers: Array, names: list[str], is_sorted_as_text: bool, report: Report
) -> bool:
    steps, rising = np.diff(numbers), np.sort(numbers)
    is_whole = not (numbers % 1).any()
    if is_whole and np.ptp(np.diff(rising)) and 2 * np.sum(np.abs(steps) == 1) > len(steps):
        report.note("the numbers in the header skip some; is a column missing?")
    if np.all(steps > 0):
        return False
    if np.all(steps < 0):
        if numbers[-1] <= 1 and _POSITION.fullmatch(names[-1]):
            return True
        span = f"{quoted(names[0])} to {quoted(names[-1])}"
        report.note(f"the header counts down, and the samples were read that way: {span}")
        return False
    # The hours from 18 to 5 go round, and are in order as they stand.
    goes_round = np.sum(steps < 0) == 1 and numbers[-1] < numbers[0]
    return is_sorted_as_text or (not goes_round and (is_whole or evenly_spaced(rising)))
