"""Gather the rows below a table's header, and stop at the first that does not fit."""

import re
import sys
from array import array
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, Report, Row, counted, quoted
from mrakit.io._limits import check_fits
from mrakit.io._tables.cells import pick, resized, starts_with_stored_number
from mrakit.io._tables.channels import Headings
from mrakit.io._tables.layout import Layout
from mrakit.io._tables.numbers import NumberFormat, is_number
from mrakit.io._tables.settings import Settings
from mrakit.io._tables.totals import count_totals, names_a_total
from mrakit.io._time import unit_in

_BYTES_PER_LABEL = 80


@dataclass
class Dialect:
    """What the kind of file says about its table."""

    #: The character between cells, or nothing for a sheet.
    delimiter: str
    #: Whether rows leave out their last empty cells, as those of a sheet do.
    padded: bool = False
    #: Whether the first column is known to be a class label, as in the UCR archive.
    label_first: bool = False
    comments: dict[int, list[str]] = field(default_factory=dict)
    #: Tells, once all is read, whether the last row had no line end.
    ends_abruptly: Callable[[], bool] = bool
    #: Tells roughly how much of the file has been read, from 0 to 1.
    share_read: Callable[[], float] = lambda: 1.0


class Body:
    """The rows below the header, gathered as numbers and labels."""

    def __init__(
        self,
        layout: Layout,
        samples: list[int],
        numbers: NumberFormat,
        dialect: Dialect,
        report: Report,
    ) -> None:
        self.layout = layout
        self.samples = samples
        span = range(samples[0], samples[-1] + 1)
        self._chosen = span if samples == list(span) else samples
        self.labels: dict[int, list[str]] = {
            column: [] for column in sorted(set(range(layout.width)) - set(samples))
        }
        self.row_numbers = array("q")
        self._numbers = numbers
        self._dialect = dialect
        self._report = report
        self._values = array("d")
        self._last_cells: deque[str] = deque(maxlen=50)
        #: Rows that are totals or a footer, unless an ordinary row follows; and which of the two.
        self._held: list[tuple[Row, str]] = []
        self._has_summary_labels = False
        self._rows_per_check = max(1, 2**20 // (layout.width + 8))

    def add(self, row: Row) -> None:
        """Take the next row."""
        may_end = self.row_numbers and not starts_with_stored_number(row.cells)
        if self.layout.header and row.cells == self.layout.header.cells and self._is_wordy(row):
            self._report.skip("repeated header", row.number)
        elif may_end and names_a_total(row.cells[0]):
            self._held.append((row, "summary row"))
        elif may_end and self._is_footer(row):
            self._held.append((row, "footer line"))
        else:
            self._append_held()
            self._append(row)

    def finish(self) -> Array:
        """Return the numbers, once every row has been added."""
        for row, kind in self._held:
            if self._has_summary_labels and kind == "summary row":
                self._append(row)
            else:
                self._report.skip(kind, row.number)
        if not self.row_numbers:
            raise ReadError("there is a header, but no rows of numbers.")
        if self._dialect.ends_abruptly() and not self._held:
            self._check_last_cell()
        values = np.frombuffer(self._values).reshape(len(self.row_numbers), -1)
        end = len(values) - count_totals(values)
        for number in self.row_numbers[end:]:
            self._report.skip("summary row", number)
        for labels in self.labels.values():
            del labels[end:]
        return values[:end]

    def _append_held(self) -> None:
        """Take the rows that looked like the table's end for observations after all."""
        for row, kind in self._held:
            self._append(row)
            self._has_summary_labels |= kind == "summary row"
        self._held.clear()

    def _is_footer(self, row: Row) -> bool:
        """Tell a few words, such as "End of data", from an observation that is cut or all gaps."""
        cells, width = row.cells, self.layout.width
        if len(cells) == width and cells[-1]:
            return False
        if self._numbers.parse(cells[0]) is not None or not re.search(r"[^\W\d]{2}", cells[0]):
            return False
        if any(map(is_number, self._numbers.parse_all(cells))):
            return False
        if 0 not in self.layout.text_columns:
            return True
        is_phrase = len(" ".join(cells).split()) > 1 and " " not in self.labels.get(0, [""])[-1]
        is_short = len(cells) < self.layout.least_width and not self._dialect.padded
        return is_phrase or (is_short and len(cells) == 1 and not self._dialect.ends_abruptly())

    def _is_wordy(self, row: Row) -> bool:
        # A row 0, 1, 2 under the same header is an observation, unless it is too long for chance.
        return len(row.cells) >= 8 or not all(cell.strip().isdecimal() for cell in row.cells)

    def _append(self, row: Row) -> None:
        cells = row.cells if len(row.cells) == self.layout.width else self._fitted(row)
        chosen = pick(cells, self._chosen)
        values = self._numbers.parse_all(chosen)
        try:
            self._values.fromlist(values)  # type: ignore[arg-type]
        except TypeError:
            raise self._not_a_number(row.number, chosen, values.index(None)) from None
        for column, labels in self.labels.items():
            labels.append(sys.intern(cells[column].strip()))
        self.row_numbers.append(row.number)
        if not self._dialect.padded:
            self._last_cells.append(cells[-1])
        if len(self.row_numbers) % self._rows_per_check == 0:
            # Twice the numbers, since setting a column aside or transposing makes a copy.
            per_row = 16 * len(self.samples) + _BYTES_PER_LABEL * len(self.labels)
            n_rows = len(self.row_numbers) / min(1, self._dialect.share_read())
            check_fits(n_rows * per_row, f"the table, of about {n_rows:,.0f} rows,")

    def _fitted(self, row: Row) -> Sequence[str]:
        """Return the cells of a row that differs from the others only in trailing blanks."""
        width, size = self.layout.width, len(row.cells)
        too_short = size < self.layout.least_width and not self._dialect.padded
        if too_short or any(map(str.strip, row.cells[width:])):
            advice = "Rows must be equally long; is the file cut off?"
            if not self.row_numbers:
                advice = f"If it is no observation, pass --skip-rows {row.number}."
            raise ReadError(
                f"row {row.number}, column {min(size, width) + 1}: the row has "
                f"{counted(size, 'cell')}, where others have {self.layout.least_width}. {advice}"
            )
        return resized(row.cells, width)

    def _not_a_number(self, row_number: int, cells: Sequence[str], index: int) -> ReadError:
        other = NumberFormat("," if self._numbers.decimal == "." else ".", grouped=True)
        advice = ""
        if other.parse(cells[index]) is not None:
            advice = f" The decimal mark is taken to be {self._numbers.decimal!r}; see --decimal."
        elif not self.row_numbers:
            advice = " If the row is a header, pass --header; if the column is labels, --columns."
        return ReadError(
            f"row {row_number}, column {self.samples[index] + 1}: "
            f"{quoted(cells[index].strip())} is not a number.{advice}"
        )

    def _check_last_cell(self) -> None:
        """Notice a file that stops inside its last number, where the others show their form."""
        if self.samples[-1] != self.layout.width - 1 or len(self._last_cells) < 5:
            return
        *forms, last = (
            re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", cell.strip()).replace("-", "+"))
            for cell in self._last_cells
        )
        *earlier, cell = map(str.strip, self._last_cells)
        is_shortened = len(set(forms)) == 1 and len(forms[0]) > 2 and len(last) < len(forms[0])
        if (is_shortened and len(forms) >= 10 and cell[-1:] in "0123456789.") or (
            not cell and all(earlier)
        ):
            raise ReadError(
                f"row {self.row_numbers[-1]}, column {self.layout.width}: the file is cut off at "
                f"{quoted(cell)}. If that cell is complete, end the line."
            )


@dataclass
class Table:
    """A table whose layout is known, and whose body is yet to be read."""

    #: The titles and headers, the first rows below them, and the others.
    top: list[Row]
    first_rows: list[Row]
    other_rows: Iterator[Row]
    layout: Layout
    numbers: NumberFormat
    dialect: Dialect
    settings: Settings

    def read(self, samples: list[int], report: Report) -> tuple[Body, Array]:
        """Read every row, with these columns as numbers and the others as labels."""
        body = Body(self.layout, samples, self.numbers, self.dialect, report)
        for row in chain(self.first_rows, self.other_rows):
            body.add(row)
        return body, body.finish()

    def name(self, column: int) -> str:
        """Return a column's name, or nothing."""
        return self.layout.names[column] if self.layout.names else ""

    def unit(self, column: int) -> str | None:
        """Return the unit in a column's name, or in a line of units beside the names."""
        return unit_in([self.name(column), *(cells[column] for cells in reversed(self.lines))])

    @property
    def lines(self) -> list[Sequence[str]]:
        """The last lines above the table that have a cell for each column."""
        rows = (row.cells for row in self.top[-3:] if not any(row.cells[self.layout.width :]))
        return [
            resized(row, self.layout.width) for row in rows if len(row) >= self.layout.least_width
        ]

    def headings(self, columns: list[int]) -> Headings:
        """Return what the header says of some columns."""
        return Headings.of(self.layout.names or [""] * self.layout.width, self.lines, columns)


def as_labels(values: Array) -> list[str]:
    """Spell a column of numbers that proved to be no samples."""
    return [repr(value).removesuffix(".0") for value in values.tolist()]
