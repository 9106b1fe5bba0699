"""Tell the rows of numbers that head a table's columns from its first observations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, Report, Row
from mrakit.io._tables.columns import names_a_label
from mrakit.io._tables.edges import are_labels, evenly_spaced, goes_one_way
from mrakit.io._tables.numbers import Parsed, is_number

_MAX_LEVELS = 8


@dataclass
class Head:
    """The first rows of a table, among which headers are sought."""

    rows: Sequence[Row]
    parsed: list[Parsed]
    #: The indices of the rows that are mostly numbers.
    solid: list[int]
    text_columns: set[int]
    width: int
    transpose: bool
    report: Report

    def count_headers(self, start: int, is_named: bool) -> int:
        """Count the header rows from ``start``. ``is_named`` says that there is one above."""
        index = start
        while index < min(start + _MAX_LEVELS, len(self.rows) - 1):
            if self.are_levels(index, index + 1):
                index += 2
            elif self.are_levels(index - 1, index) or self._is_header(index, is_named):
                index += 1
            else:
                break
            is_named = True
        return index - start

    def are_levels(self, upper: int, lower: int) -> bool:
        """Tell whether two rows are groups and their members, as a, a, b, b is above 0, 1, 0, 1."""
        if upper < 0:
            return False
        columns = self._numeric_columns(lower)
        members = [self.parsed[lower][j] for j in columns]
        size = len(set(members))
        if len(members) < 6 or size < 2 or members != members[:size] * (len(members) // size):
            return False
        cells = [*self.rows[upper].cells, *[""] * self.width]
        # A sheet merges a group's cells, which leaves its name in the first.
        groups = [cells[j].strip() for j in columns]
        for index in range(1, len(groups)):
            groups[index] = groups[index] or groups[index - 1]
        names = groups[::size]
        is_regular = groups == [name for name in names for _ in range(size)]
        return is_regular and all(names) and len(set(names)) == len(names) > 1

    def _is_header(self, index: int, is_named: bool) -> bool:
        row, columns = self.rows[index], self._numeric_columns(index)
        advice = "Say which with --header or --no-header."
        if is_named:
            advice = (
                f"Pass --skip-rows {row.number} if it is a header, or else "
                f"--skip-rows {row.number - 1} --no-header."
            )
        if not columns:
            return False
        if self._stands_above_index(index, columns[0]):
            if not self._is_like_samples(index, columns):
                return True
            taken, other = ("samples", "a header") if is_named else ("a header", "samples")
            option = f"--skip-rows {row.number}" if is_named else "--no-header"
            self.report.warnings.append(
                f"row {row.number} has no time in column {columns[0]}, and is read as {taken}. If "
                f"it is {other}, pass {option}."
            )
            return not is_named
        # Below names, a short row that rises is more likely chance than a second header.
        if (len(columns) >= 5 or not is_named) and self._is_axis(index, is_named, advice):
            return True
        if not self.transpose:
            return False
        doubt = f"row {row.number} {{}}, but could be each observation's first sample. {advice}"
        others = self._block(self._below(index)[:8], columns).T
        return are_labels(self._block([index], columns)[0], others, doubt)

    def _stands_above_index(self, index: int, first_number: int) -> bool:
        """Tell whether the row has no place in an index or time axis that starts further down."""

        def is_placed(i: int) -> bool:
            return re.search(r"\d", self.rows[i].cells[column]) is not None

        column = first_number - 1
        if column < 0 or is_placed(index):
            return False
        below = [i for i in self._below(index) if column < len(self.rows[i].cells)]
        placed = list(filter(is_placed, below))
        if len(placed) < 3 or 2 * len(placed) <= len(below):
            return False
        if column in self.text_columns:
            return self.transpose
        positions = self._block(placed, [column])[:, 0]
        if self.transpose:
            return evenly_spaced(positions) or (len(placed) >= 8 and goes_one_way(positions))
        # An observation may be named by a word among numbers, but pandas leaves none unnamed.
        values = self._block([index], self._numeric_columns(index))
        is_blank = not self.rows[index].cells[column].strip()
        is_whole = all(value.is_integer() for value in values.ravel().tolist())
        return is_blank and is_whole and np.array_equal(positions, range(len(placed)))

    def _is_like_samples(self, index: int, columns: list[int]) -> bool:
        """Tell whether a row differs from the lines of samples below only in its empty time."""
        own, below = self._block([index], columns)[0], self._block(self._below(index), columns)
        known, corner = below[np.isfinite(below)], self.parsed[index][columns[0] - 1]
        if not self.transpose or corner is None or not known.size:
            return False
        are_whole, are_others_whole = not (own % 1).any(), not (known % 1).any()
        is_numbering = np.array_equal(own, range(len(own))) or (len(own) > 3 and evenly_spaced(own))
        if is_numbering or (are_whole != are_others_whole and own.any()):
            return False
        margin = np.ptp(known) / 2
        return bool(known.min() - margin <= own.min() and own.max() <= known.max() + margin)

    def _is_axis(self, index: int, is_named: bool, advice: str) -> bool:
        """Tell whether a row of numbers names the columns: 0, 1, 2 or times, say."""
        row, columns, below = self.rows[index], self._numeric_columns(index), self._below(index)
        axis = self._block([index], columns)[0]
        if len(axis) < 2 or columns[-1] - columns[0] >= len(axis) or not np.isfinite(axis).all():
            return False
        span = slice(columns[0], columns[-1] + 1)
        names = [cell.strip() for cell in row.cells[span]]
        cells = (cell.strip() for i in below for cell in self.rows[i].cells[span])
        all_digits = all(cell.lstrip("-").isdecimal() or not cell for cell in cells)
        if not goes_one_way(axis):
            axis = np.sort(axis)
            is_shuffled = len(axis) >= (12 if all_digits else 8) and evenly_spaced(axis)
            is_sorted_as_text = len(axis) >= 10 and names == sorted(set(names))
            if not (is_shuffled or is_sorted_as_text):
                return False
        counts = names == list(map(str, range(len(axis))))
        if not is_named and self._has_corner(index, counts, len(axis)):
            return True
        if not counts and (len(axis) < 5 or not evenly_spaced(axis)):
            _refuse_uneven_axis(row, axis, self._block(below, columns), advice)
            return False
        if counts and not all_digits and not is_named:
            return True
        if (len(axis) >= 8 or not all_digits) and not _are_ramps(self._block(below, columns)):
            return True
        if counts and not is_named:
            raise ReadError(
                f"row {row.number} counts 0, 1, ... like the header that pandas writes, but could "
                f"also be an observation. {advice}"
            )
        return False

    def _has_corner(self, index: int, counts: bool, size: int) -> bool:
        """Tell whether the cells beside a rising row of numbers mark it as a header."""
        values, text = self.parsed[index], self.text_columns
        if counts and len(values) == self.width - 1:
            return True
        below = [self.rows[i].cells for i in self._below(index)]
        for j, cell in enumerate(self.rows[index].cells):
            if is_number(values[j]):
                continue
            lower = [cells[j].strip() for cells in below if j < len(cells)]
            if not any(lower) or cell.strip() in lower:
                continue
            if names_a_label(cell) or (counts and (j not in text or not cell.strip())):
                return True
            indices = ([str(i + first) for i in range(len(lower))] for first in (0, 1))
            if not cell.strip() and (j in text or lower in indices) and size >= 3:
                return True
        return False

    def _below(self, index: int) -> list[int]:
        return [other for other in self.solid if other > index]

    def _numeric_columns(self, index: int) -> list[int]:
        values = enumerate(self.parsed[index])
        return [j for j, value in values if is_number(value) and j not in self.text_columns]

    def _block(self, indices: list[int], columns: list[int]) -> Array:
        """Return some columns of the rows that have them all, with NaN for text."""
        rows = (self.parsed[index] for index in indices)
        block = [[row[j] for j in columns] for row in rows if len(row) > max(columns, default=0)]
        return np.array(block, dtype=float).reshape(len(block), len(columns))


def _are_ramps(rows: Array) -> bool:
    """Tell whether most rows are shifted ramps, among which a rising first row is no surprise."""
    return 2 * sum(evenly_spaced(np.sort(row), tolerance=0.3) for row in rows) >= len(rows)


def _refuse_uneven_axis(row: Row, axis: Array, below: Array, advice: str) -> None:
    """Stop at a first row that only rises or falls, as frequencies do, above rows that do not."""
    steps = np.diff(below) * np.sign(axis[-1] - axis[0])
    if len(axis) >= 8 and len(below) >= 3 and np.mean(steps > 0) < 0.7:
        raise ReadError(
            f"row {row.number} goes from {axis[0]:g} to {axis[-1]:g} like an axis, but could also "
            f"be an observation. {advice}"
        )
