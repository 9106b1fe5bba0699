"""Find where a table starts, how wide it is, and whether it has a header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrakit.io._contents import ReadError, ReadOptions, Report, Row, quoted
from mrakit.io._tables.edges import goes_one_way
from mrakit.io._tables.headers import Head
from mrakit.io._tables.numbers import NumberFormat, Parsed, is_number


@dataclass
class Layout:
    """The shape of a table, as its first rows show it."""

    #: How many of the first rows are titles and headers.
    start: int
    width: int
    #: The width less the nameless, empty columns that trailing separators make.
    least_width: int
    header: Row | None
    names: list[str] | None
    text_columns: set[int]
    blank_columns: set[int]
    whole_columns: set[int]
    #: Where observations are columns: those that only rise or fall, as a time axis does.
    axis_columns: set[int]


def find_layout(
    head: Sequence[Row],
    numbers: NumberFormat,
    options: ReadOptions,
    padded: bool,
    report: Report,
) -> Layout:
    """Work out the layout from the first rows. ``padded`` rows leave out their last blanks."""
    parsed = [numbers.parse_all(row.cells) for row in head]
    counts = [sum(map(is_number, values)) for values in parsed]
    if not any(counts):
        raise ReadError(_no_numbers(head))
    typical = np.median(np.repeat(counts, counts))
    solid = [index for index, count in enumerate(counts) if 2 * count > typical]
    widths = Counter(len(head[index].cells) for index in solid)
    width = max(widths) if padded else widths.most_common(1)[0][0]
    text_columns = {j for j in range(width) if _is_text(_column(parsed, solid, j))}

    n_titles = start = _count_titles(parsed, solid[0], text_columns, width)
    header = None
    index_names: Sequence[str] = []
    if options.header is not False:
        first_rows = Head(head, parsed, solid, text_columns, width, options.transpose, report)
        header, start = _find_header(first_rows, n_titles, bool(options.header))
        if n_titles < start < len(head) - 1 and _names_the_index(parsed[start], width):
            index_names = head[start].cells
            start += 1
        elif n_titles < start < len(head) - 1 and _holds_units(parsed[start]):
            start += 1
    for index, row in enumerate(head[:start]):
        report.skip("header" if row is header or index >= n_titles else "title line", row.number)

    body = range(start, len(head))
    cells = [row.cells for row in head]
    blank = {j for j in range(width) if not "".join(_column(cells, body, j)).strip()}
    names = header and column_names(header.cells, width, width - 1 in blank or padded)
    for j, name in enumerate(index_names[:width]):
        if names and name.strip():
            names[j] = name.strip()
    least_width = width
    while least_width - 1 in blank and not (names and names[least_width - 1]):
        least_width -= 1
    whole = {j for j in range(width) if _is_whole(_column(parsed, body, j))}
    axes = {j for j in range(width) if options.transpose and _is_axis(_column(parsed, body, j))}
    return Layout(start, width, least_width, header, names, text_columns, blank, whole, axes)


def column_names(cells: Sequence[str], width: int, may_end_early: bool) -> list[str]:
    """Return a name for each column, and more if the header is wider than the rows."""
    names = [cell.strip() for cell in cells]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width - 1 and not may_end_early:
        return ["", *names]  # R writes no name above its row names.
    return names + [""] * (width - len(names))


def _column(rows: Sequence[Sequence], indices: Sequence[int], column: int) -> list:
    return [rows[index][column] for index in indices if column < len(rows[index])]


def _no_numbers(head: Sequence[Row]) -> str:
    if len(head) < 2:
        return "there are no rows of numbers."
    return (
        f"there are no rows of numbers: row {head[1].number}, column {len(head[1].cells)} holds "
        f"{quoted(head[1].cells[-1])}. If it is misread, set --delimiter or --decimal."
    )


def _is_whole(values: Parsed) -> bool:
    return all(value is None or not is_number(value) or value.is_integer() for value in values)


def _is_text(values: Parsed) -> bool:
    """Tell a column of labels, some of which may be digits, from measurements with slips."""
    n_words, n_numbers = values.count(None), sum(map(is_number, values))
    return n_words > n_numbers and (_is_whole(values) or n_words > 10 * n_numbers)


def _count_titles(parsed: list[Parsed], first_solid: int, text: set[int], width: int) -> int:
    """Count the leading rows that are words. A short row of numbers is a fault, not a title."""
    count = 0
    for index, values in enumerate(parsed[:first_solid]):
        n_misplaced = sum(value is None for j, value in enumerate(values) if j not in text)
        is_label_with_gaps = len(values) == width and not n_misplaced
        is_title = None in values and not (is_label_with_gaps and any(map(is_number, values)))
        if (is_title and index == count) or 2 * n_misplaced > width - len(text):
            count = index + 1
    return count


def _find_header(head: Head, n_titles: int, given: bool) -> tuple[Row | None, int]:
    """Return the row of names, and how many rows are titles and headers."""
    header = _best_header(head.rows[:n_titles], head.width)
    start = n_titles + (header is None and given)
    start += head.count_headers(start, is_named=given or header is not None)
    if start == n_titles:
        return header, start
    if head.are_levels(start - 2, start - 1) and not head.transpose:
        head.report.note("read the header's groups of columns as one row; --columns picks one")
    return header or head.rows[start - 1], start


def _best_header(titles: Sequence[Row], width: int) -> Row | None:
    """Pick the names from among titles, group names and units: they are the most varied."""

    def n_names(row: Row) -> int:
        return len({cell.strip() for cell in row.cells} - {""})

    def misfit(row: Row) -> int:
        return abs(len(column_names(row.cells, width, True)) - width)

    full = [row for row in titles if len(row.cells) >= width - 1 and 2 * n_names(row) > width]
    return max(reversed(full), key=lambda row: (-misfit(row), n_names(row)), default=None)


def _names_the_index(values: Parsed, width: int) -> bool:
    """Tell the line on which pandas names the index, below a header of several levels."""
    return None in values and 2 * values.count(None) < width and not any(map(is_number, values))


def _holds_units(values: Parsed) -> bool:
    """Tell a line of words below a header of numbers."""
    return 2 * values.count(None) >= len(values) and not any(map(is_number, values))


def _is_axis(values: Parsed) -> bool:
    return goes_one_way(np.array(list(filter(is_number, values))))
