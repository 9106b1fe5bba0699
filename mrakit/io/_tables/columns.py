"""Tell the columns of samples from those of labels, by their names and places."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from mrakit.io._contents import ReadError, Row, listed, plain, quoted
from mrakit.io._tables.numbers import NumberFormat, is_number

_LABEL_WORDS = (
    "id|ids|idx|index|key|no|nr|number|name|names|label|labels|class|classes|category|group|type|"
    "target|condition|subject|patient|participant|trial|run|session|record|row|sample|bin|channel|"
    "date|datetime|time|timestamp|epoch|year|month|day|mjd|comment|comments|note|notes|"
    "total|sum|mean|average|avg|median|std|stdev|sd|sem"
)
_LABEL_NAME = re.compile(
    rf"({_LABEL_WORDS})([ _]?[(\[]\D.*)?|.*[\W_](id|idx|index|no|name|label|class|date)|"
    r"(?-i:.*[a-z]I[dD])|unnamed: 0(\.\d+)?",
    re.IGNORECASE,
)
_NUMBER_IN_NAME = re.compile(r"[-+]?[\d.,]*\d(e[-+]?\d+)?|[\W_]")
# Names that programs make up, which say nothing about what a column holds.
_DEFAULT_STEMS = {"", "v", "var", "col", "column"}
_OPENING, _CLOSING = "[({", "])};,\\"
CHOOSE = "Name the columns of samples with --columns, such as --columns 2: or --columns 1: for all."


def names_a_label(name: str) -> bool:
    """Tell whether a name is one that people give to labels, dates and identifiers."""
    return _LABEL_NAME.fullmatch(plain(name)) is not None


def select_columns(selection: str, names: list[str] | None, width: int) -> list[int]:
    """Read a selection such as "3:66", "2:" or "s0:s63,extra": numbers count from 1."""

    def position(text: str, default: int) -> int:
        if not text:
            return default
        if text.isdecimal() and 1 <= float(text) <= width:
            return int(text) - 1
        if names and text in names:
            return names.index(text)
        if plain(text) in (looks := list(map(plain, names or ()))):
            return looks.index(plain(text))
        raise ReadError(f"--columns: {quoted(text)} is not a column's name, or from 1 to {width}.")

    columns: list[int] = []
    for part in selection.split(","):
        first, colon, last = (text.strip() for text in part.partition(":"))
        span = range(position(first, 0), position(last if colon else first, width - 1) + 1)
        if not span or not part.strip() or not set(span).isdisjoint(columns):
            raise ReadError(f"--columns: {quoted(part)} is empty or repeats a column.")
        columns.extend(span)
    return columns


def samples_by_name(
    names: list[str], text: set[int], transpose: bool
) -> tuple[list[int], set[int]]:
    """Return the columns that may be samples, and those among them whose names vouch for it.

    With ``transpose`` the columns are observations, which need not be named alike.
    """
    first_named = next((j for j, name in enumerate(names) if name), 0)
    open_ = [j for j in range(first_named, len(names)) if not names_a_label(names[j])]
    numeric = [j for j in open_ if j not in text]
    stems = {j: _NUMBER_IN_NAME.sub("", names[j].lower()) for j in open_ if names[j]}
    numbered = {j for j in stems if re.search(r"\d", names[j])}
    sizes = Counter(stems[j] for j in numeric if j in numbered)
    if not sizes or max(sizes.values()) < 2 or 2 * sizes.total() <= len(stems.keys() - text):
        return numeric, set()

    # Most names are a series such as s0, s1, s2: a column named otherwise is something else.
    stem = sizes.most_common(1)[0][0]
    series = [j for j in stems if stems[j] == stem and (j in numbered or _starts_copies(names, j))]
    outside = set(stems) - set(series)
    strangers = [
        j
        for j in numeric
        if j in outside and (transpose or j in numbered or series[0] < j < series[-1])
    ]
    if strangers and not transpose:
        raise ReadError(
            f"most columns are named like {quoted(names[series[0]])}, but not "
            f"{listed((quoted(names[j]) for j in strangers), 3)}. {CHOOSE}"
        )
    samples = sorted({*series, *strangers, *(j for j in numeric if not names[j])})
    return samples, set() if stem in _DEFAULT_STEMS else numbered


def _starts_copies(names: list[str], column: int) -> bool:
    """Tell the first of a repeated name, whose copies pandas calls x.1, x.2 and Excel x2, x3."""
    return names[column + 1 : column + 2] in ([f"{names[column]}.1"], [f"{names[column]}2"])


def samples_by_position(width: int, text: set[int], blank: set[int], whole: set[int]) -> list[int]:
    """Return the longest run of numeric columns, in a table with no names to go by."""
    runs = [list(run) for is_text, run in groupby(range(width), text.__contains__) if not is_text]
    longest = max(runs, key=lambda run: len(set(run) - blank))
    others = {j for run in runs if run is not longest for j in run} - blank
    if len(others) > 2 or not others <= whole:
        first = min(*others, *longest)
        between = min(j for j in text if j > first)
        raise ReadError(f"column {between + 1} is text, with numbers on both sides. {CHOOSE}")
    return longest


def refuse_spoilt_samples(rows: Sequence[Row], samples: list[int], numbers: NumberFormat) -> None:
    """Stop where "[0.5" or "0.5;", as in a printed array, would pass for a label."""
    edges = (samples[0] - 1, str.lstrip, _OPENING), (samples[-1] + 1, str.rstrip, _CLOSING)
    for column, strip, marks in edges:
        cells = [(row, row.cells[column].strip()) for row in rows if 0 <= column < len(row.cells)]
        spoilt = [
            (row, cell)
            for row, cell in cells
            if strip(cell, marks) != cell and is_number(numbers.parse(strip(cell, marks)))
        ]
        if 2 * len(spoilt) > len(cells):
            row, cell = spoilt[0]
            raise ReadError(
                f"row {row.number}, column {column + 1}: {quoted(cell)} is not a number. Remove "
                "the marks around the rows or, if the column is labels, set --columns."
            )


def unique_names(names: Sequence[str]) -> list[str]:
    """Add a number to each repeated name, so that none hides another."""
    result: dict[str, None] = {}
    counts: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in result:
            counts[name] = counts.get(name, 1) + 1
            candidate = f"{name}_{counts[name]}"
        result[candidate] = None
    return list(result)
