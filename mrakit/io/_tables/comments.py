"""Tell comments from the rows of a table whose first cell starts with a comment's mark."""

import re
from collections import Counter
from collections.abc import Callable

from mrakit.io._contents import ReadError, Report, quoted
from mrakit.io._tables.columns import names_a_label
from mrakit.io._tables.numbers import NumberFormat, is_number

COMMENT = re.compile(r"\s*(#|%|//|!|```)")
_MAY_BE_ROW = re.compile(r"\s*[#!][^\s,;|].*\d")
# A spreadsheet's error values in any language, and the hashes of a column that is too narrow.
_ERROR_VALUE = re.compile(r"#([¡¿]?[^\W\d][\w/.]*[!?]|\w/\w|NV|DIV/0|VALUE|REF|NAME|NUM|NULL|##+)")
_FORMATS = NumberFormat(".", grouped=True), NumberFormat(",", grouped=True)


def may_be_row(line: str, number: int = 0) -> bool:
    """Tell whether a line that starts like a comment needs a closer look."""
    return _MAY_BE_ROW.match(line) is not None


class MarkedRows:
    """Judges lines that start like comments, by how the table's other first rows start."""

    def __init__(
        self, head: list[str], split: Callable[[str], list[str]], report: Report, *, comments: bool
    ) -> None:
        self._split, self._report, self._comments = split, report, comments
        plain = self._rows_of_numbers([line for line in head if not COMMENT.match(line)])
        # A header such as id, 0, 1, 2 says nothing about the column below its corner.
        has_header = plain and not COMMENT.match(head[0]) and not _is_numeric(plain[0][0])
        firsts = [cells[0].strip() for cells in (plain[1:] if has_header else plain)]
        rows = plain if firsts else self._rows_of_numbers(head)
        self._width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        self._all_marked = not firsts
        self._has_numbers = any(map(_is_numeric, firsts))
        self._has_digits = any(first[:1].isdigit() for first in firsts)
        self._took_all = self._has_warned = False

    def is_row(self, line: str, number: int) -> bool:
        """Tell whether a marked line is a row, and warn if one that is skipped could be."""
        cells = self._split(line) if re.search(r"\d", line) else []
        if len(cells) != self._width or not _holds_numbers(cells):
            return False
        first = cells[0].strip()
        if not self._comments or (may_be_row(line) and self._is_label(first)):
            return True
        label = COMMENT.sub("", first, count=1).strip()
        # Among numbers or dates, a mark before another one is no part of a label.
        is_marked_number = self._has_digits or self._has_numbers
        is_marked_number &= label[:1].isdigit() or _is_numeric(label) or not label
        if not (is_marked_number or self._all_marked or names_a_label(label) or self._has_warned):
            self._has_warned = True
            self._report.warnings.append(
                f"row {number} has a full set of numbers, but is skipped as a comment. If "
                f"{quoted(first)} is its label, pass --no-comments."
            )
        return False

    def _is_label(self, first: str) -> bool:
        if _ERROR_VALUE.fullmatch(first):
            return True
        if self._all_marked:
            is_label = first[1:].isdecimal() or not _is_numeric(first[1:])
            self._took_all |= is_label
            return is_label
        if not re.match(r"#\d", first):
            return False
        # "#7" is an identifier among words, but among numbers and dates it is one with a mark.
        return not (_is_numeric(first[1:]) if self._has_numbers else self._has_digits)

    def check_unmarked(self, line: str, number: int) -> None:
        """Stop if the marked rows, having filled the head, prove to be no identifiers."""
        if self._took_all and _is_numeric(self._split(line)[0]):
            raise ReadError(
                f"row {number} is the first that starts with a number, and those above may be "
                f"commented out. If so, pass --skip-rows {number - 1}; if not, quote their labels."
            )

    def _rows_of_numbers(self, lines: list[str]) -> list[list[str]]:
        rows = (self._split(line) for line in lines[-60:])
        return list(filter(_holds_numbers, rows))


def _is_numeric(cell: str) -> bool:
    return any(is_number(form.parse(cell)) for form in _FORMATS)


def _holds_numbers(cells: list[str]) -> bool:
    """Tell whether most of the cells after the first are numbers, where they are not empty."""
    filled = [cell for cell in cells[1:40] if cell.strip()]
    return 2 * sum(map(_is_numeric, filled)) > len(filled)
