"""Numbers as people and programs spell them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from operator import countOf

from mrakit.io._contents import ReadError, Report, Row, quoted
from mrakit.io._tables.cells import TypedCells, spelled

_GAPS = frozenset({"", "?", "na", "n/a", "<na>", "null", "none", "missing"})
_GAPS |= {"#n/a", "#nv", "#n/b", "#n/d", "#н/д"}  # As Excel spells it in several languages.
# Full-width forms and typographic minus signs become ASCII; narrow spaces only group digits.
_TO_ASCII = (
    {code + 0xFEE0: code for code in range(0x21, 0x7F)}
    | dict.fromkeys(map(ord, "\u2212\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u2019"), ord("'"))
)
# Fortran writes D or Q for E, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([-+]?[\d.]+)[dDqQ]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*([.,]\d+)?")

# Marks between thousands that are never decimal.
_ONLY_GROUPING = "' "

#: A row's numbers, with NaN for a gap and None for text.
Parsed = list[float | None]
#: A cell's row, column and text.
Cell = tuple[int, int, str]


@dataclass(frozen=True)
class NumberFormat:
    """A decimal mark, and whether the other mark may stand between thousands."""

    decimal: str = "."
    #: Without evidence of grouping, 1.234 among decimal commas is likelier a slip than 1234.
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """Return the number in a cell, NaN for a gap, or None for other text."""
        text = cell.strip()
        if text.lower() in _GAPS:
            return math.nan
        if not text.isascii():
            text = text.translate(_TO_ASCII)
        groups = _GROUPED.fullmatch(text)
        is_grouped = groups and (self.grouped or groups[2] or groups[1] in _ONLY_GROUPING)
        if groups and is_grouped and groups[1] != self.decimal:
            text = text.replace(groups[1], "")
        if self._is_foreign(text):
            return None
        text = text.replace(",", ".")
        if fortran := _FORTRAN.fullmatch(text):
            text = "e".join(filter(None, fortran.groups()))
        try:
            return float(text)
        except ValueError:
            return None

    def parse_all(self, cells: Sequence[str]) -> list[float | None]:
        """Parse a row, at the speed of ``float`` where it is plainly spelled."""
        if isinstance(cells, TypedCells):  # A stored number has no spelling to mistake.
            if countOf(map(type, cells.values), float) == len(cells):
                return cells.values
            return [
                v if type(v) is float else self.parse(cells[j]) for j, v in enumerate(cells.values)
            ]
        joined = "\0".join(cells)
        if self._is_foreign(joined):
            return list(map(self.parse, cells))
        plain = joined.replace(",", ".").split("\0") if self.decimal == "," and cells else cells
        values: list[float | None] = []
        remaining = map(float, plain)
        while len(values) < len(cells):
            try:
                values.extend(remaining)
            except ValueError:  # What came before the odd cell is kept, and the rest is resumed.
                values.append(self.parse(cells[len(values)]))
        return values

    def _is_foreign(self, text: str) -> bool:
        # float() would take the identifier 2024_01 for a number.
        return "_" in text or ("," if self.decimal == "." else ".") in text


def is_number(value: float | None) -> bool:
    """Tell whether a parsed cell is neither text nor a gap."""
    return value is not None and not math.isnan(value)


def find_number_format(
    rows: Sequence[Row], delimiter: str, decimal: str | None, report: Report
) -> NumberFormat:
    """Tell the decimal mark from the first rows, unless it is given."""
    if decimal is not None:
        return NumberFormat(decimal, grouped=True)
    cells = [
        (row.number, column, cell.strip())
        for row in rows
        for column, cell in enumerate(spelled(row.cells[:200]), start=1)
    ]
    marked = {
        mark: [cell for cell in cells if mark in cell[2] and is_number(parse(cell[2]))]
        for mark, parse in ((mark, NumberFormat(mark).parse) for mark in ".,")
    }
    decimal = "," if len(marked[","]) > len(marked["."]) else "."
    groups = [_GROUPED.fullmatch(text) for _, _, text in marked[decimal]]
    could_group = groups and all(group and not group[2] for group in groups)
    # A semicolon is the sign of a country where the comma is decimal.
    is_unexpected = (decimal == ",") != (delimiter == ";")
    if could_group and (is_unexpected or _mixes_with_whole_numbers(marked[decimal], cells)):
        row, column, text = marked[decimal][0]
        raise ReadError(
            f"row {row}, column {column}: in {quoted(text)} the {decimal!r} may be a decimal "
            "mark or stand between thousands. Say which mark is decimal with --decimal."
        )
    if decimal == ",":
        report.note("read commas as decimal marks")
    elif could_group and delimiter == "\t":
        report.note(f"read the point in {quoted(marked['.'][0][2])} as decimal; see --decimal")
    grouped = any(group and group[2] and group[1] not in _ONLY_GROUPING for group in groups)
    return NumberFormat(decimal, grouped)


def _mixes_with_whole_numbers(marked: list[Cell], cells: list[Cell]) -> bool:
    """Tell whether 1.650 stands above or below 812, which no format with three decimals writes."""
    first_row, columns = marked[0][0], {column for _, column, _ in marked}
    digits = r"-?\d{1,3}" if len(marked) >= 20 else r"-?\d{3}"
    return any(
        row >= first_row and column in columns and re.fullmatch(digits, text)
        for row, column, text in cells
    )
