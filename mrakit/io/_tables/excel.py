"""Workbooks of Excel and LibreOffice, whose cells python-calamine reads."""

import io
import sys
import zipfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import IO, Any

from mrakit._extras import require
from mrakit.io._contents import Contents, ReadError, ReadOptions, Report, Row, listed, plain, quoted
from mrakit.io._limits import check_expansion, check_fits
from mrakit.io._source import Source
from mrakit.io._tables.body import Dialect
from mrakit.io._tables.cells import TypedCells
from mrakit.io._tables.columns import names_a_label
from mrakit.io._tables.numbers import NumberFormat, is_number
from mrakit.io._tables.ods import check_sheets
from mrakit.io._tables.table import read_table
from mrakit.io._tables.totals import names_a_total
from mrakit.io._tables.xlsx import UNSAVED, SplitWorkbook

#: The memory that calamine takes for each byte of a sheet that it reads whole.
_GROWTH = {"xls": 12, "ods": 3}
_MOST_HEADER_ROWS = 50


def read_workbook(source: Source, options: ReadOptions) -> Contents:
    """Read the sheet that ``key`` names, or the only visible one with a table of numbers."""
    with ExitStack() as stack:
        n_unpacked = n_stored = source.size or 0
        if source.format != "xls":
            archive = stack.enter_context(zipfile.ZipFile(source.stream))
            n_unpacked = sum(member.file_size for member in archive.infolist())
            check_expansion(n_unpacked, n_stored)
        dialect = Dialect("", padded=True)
        if source.format == "xlsx":
            split = SplitWorkbook(archive)
            sheets, dialect.share_read = split.sheets, lambda: split.share_read

            def rows_of(name: str) -> Iterator[Row]:
                return _rows_of_pieces(split.pieces(name), name)

        else:
            check_fits(_GROWTH[source.format] * n_unpacked, "the workbook", "Save it as .xlsx.")
            if source.format == "ods":
                check_sheets(archive)
            book = _open(source.stream)
            sheets = {
                each.name: str(each.visible).endswith(".Visible")
                for each in book.sheets_metadata
                if str(each.typ).endswith("WorkSheet")
            }

            def rows_of(name: str) -> Iterator[Row]:
                return _rows(book.get_sheet_by_name(name), 0)

        name, report = _choose(sheets, rows_of, options.key), Report()
        if options.key is None and len(sheets) > 1:
            others = listed(quoted(n) + " (hidden)" * (not sheets[n]) for n in sheets if n != name)
            report.note(f"read the sheet {quoted(name)} and skipped {others}")
        if options.key is None and not sheets[name]:
            report.warnings.append(
                f"no visible sheet has a table, so the hidden {quoted(name)} is read. --key "
                "confirms it, or picks another."
            )
        rows = _below(_with_blanks(rows_of(name)), options.skip_rows, report)
        if source.format == "xlsx" and options.columns is None and options.long is None:
            rows = _without_unsaved(rows, split)
        return read_table(rows, dialect, options, report)


def _open(stream: IO[bytes]) -> Any:
    calamine = require("python_calamine", "reading workbooks")
    stream.seek(0)
    try:
        return calamine.CalamineWorkbook.from_filelike(stream)
    except calamine.CalamineError as error:
        raise ReadError(
            f"this is no workbook that can be read ({error}). If it has a password, or is cut "
            "off, save it again as .xlsx or CSV."
        ) from None


def _rows_of_pieces(pieces: Iterator[tuple[bytes, int]], name: str) -> Iterator[Row]:
    """Yield each piece's rows while calamine, which releases the GIL, parses the next."""
    with ThreadPoolExecutor(1) as pool:
        pending: deque[tuple[Future, int]] = deque()
        for piece, n_above in pieces:
            pending.append((pool.submit(_open(io.BytesIO(piece)).get_sheet_by_name, name), n_above))
            if len(pending) > 1:
                sheet, offset = pending.popleft()
                yield from _rows(sheet.result(), offset)
        for sheet, offset in pending:
            yield from _rows(sheet.result(), offset)


def _rows(sheet: Any, n_above: int) -> Iterator[Row]:
    top, left = sheet.start or (0, 0)
    margin = [""] * left
    for number, values in enumerate(sheet.to_python(), start=n_above + top + 1):
        while values and values[-1] == "":
            values.pop()
        if values:
            yield Row(number, TypedCells(margin + values if left else values))


def _with_blanks(rows: Iterator[Row]) -> Iterator[Row]:
    last = 0
    for row in rows:
        yield from (Row(number, []) for number in range(last + 1, row.number))
        yield row
        last = row.number


def _below(rows: Iterator[Row], n_skipped: int, report: Report) -> Iterator[Row]:
    for row in islice(rows, min(n_skipped, sys.maxsize)):
        report.skip("leading row", row.number)
    return rows


def _without_unsaved(rows: Iterator[Row], book: SplitWorkbook) -> Iterator[Row]:
    """Stop at a formula with no value, unless its row or column is a total or a label."""
    labels: set[int] = set()
    for index, row in enumerate(rows):
        values = getattr(row.cells, "values", ())
        if index < _MOST_HEADER_ROWS:
            labels |= {j for j, v in enumerate(values) if isinstance(v, str) and names_a_label(v)}
        if book.has_formulas and UNSAVED in values and not names_a_total(row.cells[0]):
            for column in (j for j, v in enumerate(values) if v == UNSAVED and j not in labels):
                raise ReadError(
                    f"row {row.number}, column {column + 1}: the formula has no saved value. Open "
                    "and save the workbook in a spreadsheet, or leave it out with --columns."
                )
        yield row


def _choose(
    sheets: dict[str, bool], rows_of: Callable[[str], Iterator[Row]], key: str | None
) -> str:
    names = list(sheets)
    if key is not None:
        if not (found := [key] if key in names else [n for n in names if plain(n) == plain(key)]):
            raise ReadError(
                f"--key {quoted(key)} is not among the sheets {listed(map(quoted, names))}."
            )
        return found[0]
    tables = names if len(names) == 1 else [n for n in names if _has_numbers(rows_of(n))]
    tables = [name for name in tables if sheets[name]] or tables
    if len(tables) != 1:
        choices = listed(map(quoted, tables or names))
        raise ReadError(f"there are several sheets: {choices}. Pick one with --key.")
    return tables[0]


def _has_numbers(rows: Iterator[Row]) -> bool:
    forms = NumberFormat("."), NumberFormat(",")
    parsed = (form.parse_all(row.cells) for row in islice(rows, 200) for form in forms)
    return any(sum(map(is_number, values)) > 1 for values in parsed)
