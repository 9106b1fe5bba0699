"""Excel workbooks, whose sheets are read as tables of text."""

import datetime
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from mrakit._extras import require
from mrakit.io._contents import Contents, ReadError, ReadOptions, Report, Row, listed, quoted
from mrakit.io._limits import check_fits
from mrakit.io._source import Source
from mrakit.io._tables.body import Dialect
from mrakit.io._tables.numbers import NumberFormat, is_number
from mrakit.io._tables.table import read_table
from mrakit.io._tables.totals import names_a_total

_UNSAVED = "(a formula with no saved value)"


def read_xlsx(source: Source, options: ReadOptions) -> Contents:
    """Read the sheet that ``key`` names, or the only one with a table of numbers."""
    openpyxl = require("openpyxl", "reading .xlsx workbooks")
    with zipfile.ZipFile(source.stream) as archive:
        check_fits(sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
    with warnings.catch_warnings(), ExitStack() as stack:
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", module="openpyxl")

        def load(*, data_only: bool) -> Any:
            book = openpyxl.load_workbook(source.stream, read_only=True, data_only=data_only)
            return stack.enter_context(closing(book))

        sheets = {sheet.title: sheet for sheet in load(data_only=True).worksheets}
        name = _choose(sheets, options.key)
        report = Report()
        if options.key is None and len(sheets) > 1:
            others = listed(quoted(other) for other in sheets if other != name)
            report.note(f"read the sheet {quoted(name)} and skipped {others}")
        formulas = _Formulas(sheets[name], lambda: load(data_only=False)[name])
        rows = _rows(sheets[name], formulas)
        for row in islice(rows, options.skip_rows):
            report.skip("leading row", row.number)
        if options.columns is None:
            rows = map(_refuse_unsaved, rows)
        return read_table(rows, Dialect("", padded=True), options, report)


class _Formulas:
    """Finds formulas with no saved value, which read as empty cells.

    That takes further passes over the sheet, so each goes only as far as it is asked to.
    """

    def __init__(self, sheet: Any, load_formulas: Callable[[], Any]) -> None:
        self._cells = self._numbered(lambda: sheet)
        self._formulas = self._numbered(load_formulas)

    def unsaved(self, number: int, values: tuple) -> list[int]:
        """Return the columns of such formulas in a row. Rows must be asked for in order."""
        cells = next(row for each, row in self._formulas if each == number)
        columns = [j for j, cell in enumerate(cells) if cell.data_type == "f" and values[j] is None]
        if columns:
            cells = next(row for each, row in self._cells if each == number)
        # A formula whose result is the empty text has been computed.
        return [j for j in columns if cells[j].data_type != "str"]

    @staticmethod
    def _numbered(load: Callable[[], Any]) -> Iterator[tuple[int, tuple]]:
        sheet = load()
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows(), start=1)


def _refuse_unsaved(row: Row) -> Row:
    if _UNSAVED in row.cells and not names_a_total(row.cells[0]):
        raise ReadError(
            f"row {row.number}, column {row.cells.index(_UNSAVED) + 1}: the formula has no saved "
            "value. Open and save the workbook in a spreadsheet, or leave it out with --columns."
        )
    return row


def _choose(sheets: dict[str, Any], key: str | None) -> str:
    if key is not None:
        if key not in sheets:
            names = listed(map(quoted, sheets))
            raise ReadError(f"--key {quoted(key)} is not among the sheets {names}.")
        return key
    tables = list(sheets) if len(sheets) == 1 else [n for n in sheets if _has_numbers(sheets[n])]
    if len(tables) != 1:
        names = listed(map(quoted, tables or sheets))
        raise ReadError(f"there are several sheets: {names}. Pick one with --key.")
    return tables[0]


def _has_numbers(sheet: Any) -> bool:
    parse = NumberFormat().parse_all
    return any(sum(map(is_number, parse(row.cells))) > 1 for row in islice(_rows(sheet), 200))


def _rows(sheet: Any, formulas: _Formulas | None = None) -> Iterator[Row]:
    # The size that a sheet declares is often wrong, and would cut or pad every row.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = list(map(_as_text, values))
        if formulas and None in values:
            for column in formulas.unsaved(number, values):
                cells[column] = _UNSAVED
        while cells and not cells[-1]:
            cells.pop()
        yield Row(number, cells)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)
