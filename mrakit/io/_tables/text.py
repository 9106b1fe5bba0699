"""Turn the bytes of a text file into rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO

from mrakit.io._contents import Contents, ReadError, ReadOptions, Report, Row
from mrakit.io._formats import peek
from mrakit.io._limits import LONG_ROW, MAX_LINE_CHARACTERS, ONE_ROW, check_fits
from mrakit.io._source import Source
from mrakit.io._tables.body import Dialect
from mrakit.io._tables.comments import COMMENT, MarkedRows, may_be_row
from mrakit.io._tables.numbers import NumberFormat, is_number
from mrakit.io._tables.table import read_table, take_head
from mrakit.io._tables.ts import read_ts

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # It starts with UTF-16's mark, so it is tried first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED_TO_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_DELIMITERS = "\t;,| "
_UCR_NAME = re.compile(r".*_(TRAIN|TEST)(\.(tsv|txt))?(\.gz)?", re.IGNORECASE)
_SPACES = re.compile(r"\S()\s")
#: What a cell of the first rows costs, as text, as a number and in the sets of a layout.
_BYTES_PER_HEAD_CELL = 500
_SHORTEN = "Put each observation on a line of its own, or save the array with numpy.save."

Line = tuple[int, str]


def read_text(source: Source, options: ReadOptions) -> Contents:
    """Read delimited text, or the .ts layout."""
    # What is a comment depends on the table, so a first look keeps the lines that may be either.
    preview = _Lines(source.stream, options, Report(), may_be_row)
    head = _take_head(previewed := iter(preview))
    plain = [line for line in head if not COMMENT.match(line[1])]
    report = Report()
    if plain and plain[0][1].lstrip().startswith("@"):
        lines = iter(_Lines(source.stream, options, report))
        return read_ts(lines, Dialect(",", share_read=source.share_read), options, report)
    delimiter = options.delimiter or preview.declared_delimiter
    delimiter = delimiter or _find_delimiter(plain if len(plain) > 2 else head, options)
    if options.needs_several and not options.single:
        _refuse_one_long_line(head, previewed, delimiter)
    split = partial(_split_leniently, delimiter=delimiter)
    marked = MarkedRows([line for _, line in head], split, report, comments=options.comments)

    decoded = _Lines(source.stream, options, report, marked.is_row, marked.check_unmarked)
    lines = iter(decoded)
    head = _take_head(lines)
    if not head:
        raise ReadError(f"there are no rows of numbers; {'; '.join(report.notes())}.")
    if options.key is not None:
        raise ReadError("a text file holds one table, so there is nothing for a key to pick.")
    comments = {number: _split(text, delimiter) for number, text in decoded.comments.items()}
    dialect = Dialect(
        delimiter,
        label_first=bool(_UCR_NAME.fullmatch(Path(source.name).name)),
        comments=comments,
        ends_abruptly=lambda: decoded.ends_abruptly,
        share_read=source.share_read,
    )
    return read_table(_rows(chain(head, lines), delimiter), dialect, options, report)


def _refuse_one_long_line(head: list[Line], others: Iterator[Line], delimiter: str) -> None:
    """Stop before parsing one long line of numbers, below any titles or numbered names."""
    long = [line for line in head if len(line[1]) > 2 * LONG_ROW]
    if len(long) == 2 and re.search(r"[a-df-z]\W?\d", long[0][1][:100], re.IGNORECASE):
        del long[:1]
    if len(long) == 1 and next(others, None) is None:
        number, line = long[0]
        size = len(_SPACES.findall(line)) if delimiter == " " else line.count(delimiter)
        if size >= LONG_ROW:
            raise ReadError(f"row {number} holds all the numbers, about {size + 1:,}. {ONE_ROW}")


def _take_head(lines: Iterator[Line]) -> list[Line]:
    return take_head(lines, size=lambda line: len(line[1]) // 10)


class _Lines:
    """The numbered lines of a file, decoded, less its comments and blank lines."""

    def __init__(
        self,
        stream: IO[bytes],
        options: ReadOptions,
        report: Report,
        is_row: Callable[[str, int], bool] = lambda line, number: False,
        check_unmarked: Callable[[str, int], None] = lambda line, number: None,
    ) -> None:
        self._is_row = is_row
        self._check_unmarked = check_unmarked
        self._stream = stream
        self._options = options
        self._report = report
        self.declared_delimiter: str | None = None
        #: The last comment above the table, where ``numpy.savetxt`` puts the column names.
        self.comments: dict[int, str] = {}
        self.ends_abruptly = False

    def __iter__(self) -> Iterator[Line]:
        started = False
        for number, line in enumerate(self._decode(), start=1):
            if number <= self._options.skip_rows:
                self._report.skip("leading row", number)
            elif not line or line.isspace():
                self._report.skip("blank row", number)
            elif (comment := COMMENT.match(line)) and not self._is_row(line, number):
                if started and line.startswith("# name: "):
                    raise ReadError(
                        f"row {number}: another of Octave's variables starts here. Save the "
                        "observations alone, or all of them with save -v7."
                    )
                self._report.skip("comment line", number)
                if not started and '"' not in line:
                    self.comments = {number: line[comment.end() :]}
            elif not started and (declared := re.fullmatch(r'"?sep=(.)"?\s*', line)):
                self.declared_delimiter = declared[1]
            else:
                if not comment:
                    self._check_unmarked(line, number)
                started = True
                self.ends_abruptly = not line.endswith("\n")
                yield number, line

    def _decode(self) -> Iterator[str]:
        start = peek(self._stream)
        encoding = self._options.encoding or _find_encoding(start)
        guessing = self._options.encoding is None and encoding == "utf-8"
        try:
            text = io.TextIOWrapper(self._stream, encoding, "surrogateescape" if guessing else None)
        except LookupError:
            raise ReadError(f"--encoding {encoding!r} is not a known encoding.") from None
        number = 0
        try:
            while line := text.readline(MAX_LINE_CHARACTERS):
                number += 1
                yield self._cleaned(line, number)
        except UnicodeError:
            raise ReadError(
                f"the text after row {number} is cut off or is not {encoding}. "
                "Name the right encoding with --encoding."
            ) from None
        except EOFError:
            raise ReadError(f"the compressed file is cut off after row {number}.") from None
        finally:
            if not text.closed:
                text.detach()

    def _cleaned(self, line: str, number: int) -> str:
        if len(line) == MAX_LINE_CHARACTERS:
            raise ReadError(
                f"row {number} exceeds the limit of {len(line):,} characters. {_SHORTEN}"
            )
        if len(line) > 2**20:
            n_cells = max(map(line.count, _DELIMITERS[:-1])) or len(_SPACES.findall(line))
            what = f"row {number}, of about {n_cells:,} cells,"
            check_fits(
                n_cells * (_BYTES_PER_HEAD_CELL + self._options.bytes_per_sample), what, _SHORTEN
            )
        if "\0" in line:
            raise ReadError(
                f"row {number} holds binary data, so this is not text, nor is it .npy, .npz, .mat, "
                "HDF5, TIFF, MRC or a workbook. Export it as CSV, or save it with numpy.save."
            )
        if not line.isascii():
            # Digits are the same in every code page, so a wrong guess can only misspell a label.
            if (repaired := line.translate(_ESCAPED_TO_WINDOWS)) != line:
                self._report.note("read text that is not UTF-8 as cp1252; --encoding names another")
            line = repaired.lstrip("\ufeff")
        return line.removesuffix("\x1a")  # The end-of-file mark of DOS programs.


def _find_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _find_delimiter(head: list[Line], options: ReadOptions) -> str:
    """Return the delimiter that cuts the most numbers out of the last lines of the head."""
    formats = [NumberFormat(mark, grouped=True) for mark in options.decimal or ".,"]
    lines = [line[:1000] for _, line in head[-30:]]
    counts, sizes = {}, {}
    for mark in _DELIMITERS.replace(options.decimal or "\0", ""):
        rows = (_split_leniently(line, mark) for line in lines)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        # Cutting 1,5 200,5 at its commas leaves "5 200", which is not a number with thousands.
        whole = (cell for cell in cells if mark != "," or " " not in cell)
        counts[mark] = sum(any(is_number(form.parse(cell)) for form in formats) for cell in whole)
        sizes[mark] = len(cells)
    best = max((mark for mark in counts if mark != " "), key=counts.__getitem__)
    if best != "," and counts[best] > 0.7 * sizes[best]:
        return best  # Any spaces in these numbers stand between thousands.
    # Spaces also occur inside labels and dates, so they must win clearly.
    return best if counts[best] and 1.5 * counts[best] >= counts[" "] else " "


def _rows(lines: Iterator[Line], delimiter: str) -> Iterator[Row]:
    remark = re.compile(r'\s#[^"]*$' if delimiter == " " else rf'\s#[^"{re.escape(delimiter)}]*$')
    for number, line in lines:
        if "#" in line and (found := remark.search(line)) and line[found.start() - 1].isdigit():
            line = line[: found.start()]
        try:
            cells = _split(line, delimiter, (following for _, following in islice(lines, 100)))
        except csv.Error as error:
            raise ReadError(f"row {number}: a quoted cell does not end well ({error}).") from None
        yield Row(number, cells)


def _split_leniently(line: str, delimiter: str) -> list[str]:
    """Cut a line by itself, though a quoted cell may go on in the next."""
    return _split(line.replace('"', "") if line.count('"') % 2 else line, delimiter)


def _split(line: str, delimiter: str, following: Iterator[str] | None = None) -> list[str]:
    """Cut a line into cells. A quoted cell may go on into the ``following`` lines."""
    if '"' not in line:
        return line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)
    line = line.strip().replace("\t", " ") if delimiter == " " else line.rstrip(" \n") + "\n"
    reader = csv.reader(chain([line], following or ()), delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    # An opening quote that nothing closes would swallow the rows below it.
    if reader.line_num > 1 and any(cell.count(delimiter) > 3 * reader.line_num for cell in cells):
        raise csv.Error("its closing quote is missing")
    return cells
