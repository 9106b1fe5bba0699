"""Cut the sheets of an .xlsx file into small workbooks for calamine.

calamine holds a whole sheet, at about 70 bytes a cell, and aborts the process if the rectangle
around its cells is too large. It also gives an empty cell for an error value and for a formula with
no saved value. So it is handed a few rows at a time, measured first, with those cells as text.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from mrakit.io._contents import ReadError, quoted
from mrakit.io._limits import MAX_LINE_CHARACTERS, check_fits

UNSAVED = "(a formula with no saved value)"

_PIECE_BYTES = 2**20
_BYTES_PER_CELL = 48
_HARMLESS_BYTES = 2**27
_RELATIONS = "xl/_rels/workbook.xml.rels"
_COMMON_PART = re.compile(
    r".*\.rels|\[Content_Types].xml|xl/(workbook|styles|sharedStrings).xml", re.I
)
_ROWS_START = re.compile(rb"<(\w+:|)sheetData\s*(/?)>")
_ERROR_TYPE = re.compile(rb""" t=["']e["'](?=[^<>]*>)""")


class SplitWorkbook:
    """The worksheets of an open .xlsx archive."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        common = [each for each in archive.infolist() if _COMMON_PART.fullmatch(each.filename)]
        check_fits(
            8 * sum(each.file_size for each in common), "the workbook's text", "Save it as CSV."
        )
        self._common = io.BytesIO()
        with zipfile.ZipFile(self._common, "w") as copy:
            for member in common:
                copy.writestr(member.filename, archive.read(member))
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        self._members = _find_sheets(archive, book)
        states = {each.get("name"): each.get("state") for each in book.iterfind(".//{*}sheet")}
        #: Whether each sheet is shown, by its name.
        self.sheets = {name: states[name] in (None, "visible") for name in self._members}
        # A writer that cannot calculate stores 0, and asks the spreadsheet to do it.
        calculations = book.iterfind(".//{*}calcPr")
        self._is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in calculations)
        #: How much of the sheet that is being read has been handed out.
        self.share_read = 1.0
        #: Whether any piece so far has had a formula.
        self.has_formulas = False

    def pieces(self, name: str) -> Iterator[tuple[bytes, int]]:
        """Yield workbooks that hold consecutive rows, each with what to add to its row numbers."""
        member = self._archive.getinfo(self._members[name])
        # Each piece repeats the shared strings, so larger pieces keep the time linear.
        size = max(_PIECE_BYTES, 2 * self._common.getbuffer().nbytes)
        with self._archive.open(member) as stream:
            text = stream.read(size)
            while not (start := _ROWS_START.search(text)) and (more := stream.read(len(text))):
                text += more
            if not start or start[2]:
                return
            prefix, top, text = start[1], text[: start.end()], text[start.end() :]
            row_end, bottom = (
                b"</%srow>" % prefix,
                b"</%ssheetData></%sworksheet>" % (prefix, prefix),
            )
            n_above = 0
            while True:
                rows, found, text = text.rpartition(row_end)
                if found:
                    self.share_read = stream.tell() / member.file_size
                    rows = self._with_faults_as_text(rows + found, prefix)
                    is_numbered, last = _measure(rows, prefix, name)
                    yield (
                        self._workbook(member.filename, top + rows + bottom),
                        0 if is_numbered else n_above,
                    )
                    n_above = last if is_numbered else n_above + last
                if not (more := stream.read(size)):
                    break
                text += more
                if len(text) > max(size, MAX_LINE_CHARACTERS):
                    raise ReadError(f"a row exceeds the limit of {MAX_LINE_CHARACTERS:,} bytes.")
            if b"</%ssheetData>" % prefix not in text:
                raise ReadError(f"the sheet {quoted(name)} is cut off.")

    def _with_faults_as_text(self, rows: bytes, prefix: bytes) -> bytes:
        if b"#" in rows:  # The search for one byte is many times quicker than any other.
            rows = _ERROR_TYPE.sub(b' t="str"', rows)
        if b"f" in rows and b"<%sf" % prefix in rows:
            self.has_formulas = True
            rows = _mark_unsaved(rows, prefix, self._is_stale)
        return rows

    def _workbook(self, member: str, sheet: bytes) -> bytes:
        book = io.BytesIO(self._common.getvalue())
        with zipfile.ZipFile(book, "a") as archive:
            archive.writestr(member, sheet)
        return book.getvalue()


def _find_sheets(archive: zipfile.ZipFile, book: ElementTree.Element) -> dict[str, str]:
    """Return the member that holds each worksheet, by the sheet's name."""
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))[1:]
        for link in ElementTree.fromstring(archive.read(_RELATIONS))
        if link.get("Type", "").endswith("/worksheet")
    }
    return {
        sheet.get("name", ""): targets[value]
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }


def _mark_unsaved(rows: bytes, prefix: bytes, is_stale: bool) -> bytes:
    unsaved = (
        rb"<Pc\b([^<>]*)>\s*<Pf\b(?:[^<>]*/>|[^<>]*>[^<]*</Pf>)\s*(?:<Pv\s*/>|<Pv>%s</Pv>)?\s*</Pc>"
    ) % (b"0?" if is_stale else b"")

    def mark(cell: re.Match[bytes]) -> bytes:
        if re.search(rb"""t=["']str""", cell[1]):  # Its result is the empty text.
            return cell[0]
        place = b"".join(re.findall(rb"""\sr=["']\w+["']""", cell[1]))
        return b'<Pc%s t="str"><Pv>%s</Pv></Pc>'.replace(b"P", prefix) % (place, UNSAVED.encode())

    return re.sub(unsaved.replace(b"P", prefix), mark, rows)


def _measure(rows: bytes, prefix: bytes, name: str) -> tuple[bool, int]:
    """Check the rectangle around some rows. Return whether they are numbered, and up to what."""
    numbers = list(map(int, re.findall(rb"""<%srow\s[^<>]*?\br=["'](\d+)""" % prefix, rows)))
    n_rows = rows.count(b"<%srow" % prefix)
    height = max(numbers) - min(numbers) + n_rows - len(numbers) + 1 if numbers else n_rows
    # Finding every cell's column takes long, and those up to ZZ cannot make few rows large.
    least = 3 if height * 26**2 * _BYTES_PER_CELL < _HARMLESS_BYTES else 1
    # A cell that ends at once has only a style, and calamine leaves it out.
    letters = set(re.findall(rb""" r=["']([A-Z]{%d,3})\d[^/>]*>""" % least, rows))
    width = max(map(_column_number, letters), default=0)
    if not numbers:  # Then cells, too, may just follow one another.
        lines = rows.split(b"</%srow>" % prefix)
        if height * max(map(len, lines)) // len("<c/>") * _BYTES_PER_CELL > _HARMLESS_BYTES:
            width = max(width, *(line.count(b"<%sc" % prefix) for line in lines))
    what = f"the sheet {quoted(name)}, with cells {height:,} rows and {width:,} columns apart,"
    check_fits(_BYTES_PER_CELL * height * width, what, "Delete the cells far from the table.")
    return bool(numbers), max(numbers, default=n_rows)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
