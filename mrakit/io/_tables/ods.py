"""Measure the sheets of an .ods file, since calamine aborts the process if they do not fit."""

import re
import zipfile

from mrakit.io._limits import check_fits

_BYTES_PER_CELL = 100
_REPEATS = re.compile(rb"""number-(rows|columns)-repeated=["'](\d+)""")


def check_sheets(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook whose rows and cells, each of which may stand for many, are too many."""
    n_cells = 0
    for sheet in re.split(rb"<table:table[\s>]", archive.read("content.xml")):
        n_rows = height = width = 0
        for row in sheet.split(b"<table:table-row")[1:]:
            n_rows += 1 + _count_copies(row.partition(b">")[0], b"rows")
            if (last := row.rfind(b"value-type")) >= 0:  # Empty cells after it take no memory.
                filled = row[: row.find(b">", last)]
                size = len(re.findall(rb"<table:(?:covered-)?table-cell", filled))
                height, width = n_rows, max(width, size + _count_copies(filled, b"columns"))
        n_cells += height * width
    check_fits(_BYTES_PER_CELL * n_cells, f"the workbook, of {n_cells:,} cells,", "Save it as CSV.")


def _count_copies(text: bytes, kind: bytes) -> int:
    return sum(int(count) - 1 for found, count in _REPEATS.findall(text) if found == kind)
