"""An instrument's settings, which stand above a table or beside its first rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from mrakit.io._contents import Report, Row, TimeAxis, listed, plain
from mrakit.io._tables.cells import emptied
from mrakit.io._tables.numbers import NumberFormat, is_number
from mrakit.io._time import even_axis, names_a_time, only_counts, short_unit, unit_in

_END = r"\s*([(\[].*[)\]])?\W*"
_STEP = re.compile(
    rf"(sampl(e|ing)[ _]?(interval|period)|(x|time)?[ _]?incr(ement)?|(x|time)[ _]?step|"
    rf"(d|delta[ _]?)[tx]){_END}",
    re.IGNORECASE,
)
_START = re.compile(rf"((x|time)?[ _]?(start|origin)|start[ _]time|[tx]0|xzero){_END}", re.I)
_UNIT = re.compile(rf"(horizontal|x|time)[ _]?units?{_END}", re.IGNORECASE)
#: Settings end within so many rows, and a table with more columns has observations in its rows.
_MOST_ROWS = _MOST_COLUMNS = 100
_LEAST_ROWS_BELOW = 3


@dataclass
class Settings:
    """Each setting's name, value and, if it has one, unit; and the columns that they took up."""

    entries: list[Sequence[str]] = field(default_factory=list)
    columns: set[int] = field(default_factory=set)

    def axis(self, titles: Sequence[Row], numbers: NumberFormat) -> TimeAxis | None:
        """Return the time axis that these settings give, with those in the lines of titles."""
        entries = [*self.entries, *(row.cells for row in titles)]

        def find(name: re.Pattern[str]) -> list[str]:
            found = (each for each in entries if name.fullmatch(plain(each[0])))
            return [*map(plain, next(found, ())), "", "", ""]

        name, text, unit, *_ = find(_STEP)
        step, start = numbers.parse(text) or 0, numbers.parse(find(_START)[1]) or 0
        if not 0 < step < np.inf:
            return None
        unit = unit_in([unit, name]) or short_unit(find(_UNIT)[1]) or ""
        return TimeAxis(float(start) if np.isfinite(start) else 0.0, step, unit or None)


def take_settings(head: list[Row], numbers: NumberFormat, padded: bool, report: Report) -> Settings:
    """Take the settings out of the columns that are empty below them, leaving empty cells."""
    settings, top = Settings(), head[: min(_MOST_ROWS, len(head) - _LEAST_ROWS_BELOW)]
    width = max((len(row.cells) for row in top), default=0)
    if len(head) <= _LEAST_ROWS_BELOW or width > _MOST_COLUMNS:
        return settings
    below = head[len(top) :]
    short = {
        j: {i: cell for i, row in enumerate(top) if (cell := _cell(row, j))}
        for j in range(width)
        if not any(_cell(row, j) for row in below)
    }
    for entries, columns in (*_listed_down(short, numbers), *_listed_across(short, numbers)):
        settings.entries += entries
        settings.columns |= columns
    if not settings.columns or not (settings.axis([], numbers) or _has_axis(head, numbers)):
        return _above(head, numbers, report)
    head[: len(top)] = [
        Row(row.number, emptied(row.cells, settings.columns, trim=padded)) for row in top
    ]
    for row in [row for row in head[: len(top)] if not any(map(str.strip, row.cells))]:
        report.skip("title line", row.number)
        head.remove(row)
    report.note(
        f"skipped the settings in columns {listed(str(j + 1) for j in sorted(settings.columns))}"
    )
    return settings


_Found = Iterator[tuple[list[Sequence[str]], set[int]]]


def _listed_down(short: dict[int, dict[int, str]], numbers: NumberFormat) -> _Found:
    """Find columns of names, each with its values and perhaps their units to its right."""
    for j, names in short.items():
        values, units = short.get(j + 1, {}), short.get(j + 2, {})
        are_names = len(set(names.values())) > 1 and all(
            numbers.parse(n) is None for n in names.values()
        )
        if (
            are_names
            and values.keys() <= names.keys()
            and any(map(is_number, numbers.parse_all([*values.values()])))
        ):
            units = units if units.keys() <= names.keys() else {}
            entries: list[Sequence[str]] = [
                (name, values.get(i, ""), units.get(i, "")) for i, name in names.items()
            ]
            yield entries, set(range(j, j + 2 + bool(units)))


def _listed_across(short: dict[int, dict[int, str]], numbers: NumberFormat) -> _Found:
    """Find columns that end with a name and one value, if one of them gives the step."""
    pairs = {j: [*cells.values()][-2:] for j, cells in short.items() if len(cells) > 1}
    pairs = {j: pair for j, pair in pairs.items() if numbers.parse(pair[0]) is None}
    if step := next((j for j, (name, _) in pairs.items() if _STEP.fullmatch(plain(name))), None):
        pairs = {j: pair for j, pair in pairs.items() if max(short[j]) == max(short[step])}
        yield list(pairs.values()), set(pairs)


def _above(head: list[Row], numbers: NumberFormat, report: Report) -> Settings:
    """Take the settings above a lone column or a header of times, which could pass for rows."""
    titles = list(takewhile(lambda row: not is_number(numbers.parse(row.cells[0])), head))
    body = head[len(titles) :]
    if len(body) < _LEAST_ROWS_BELOW:
        return Settings()
    if any("".join(row.cells[1:]).strip() for row in body):
        headers = (n for n, row in enumerate(titles) if names_a_time(row.cells[0]))
        titles = titles[: next((n for n in headers if n >= len(titles) - 2), 0)]
    rows = [
        row
        for row in titles
        if is_number(numbers.parse(_cell(row, 1))) or _UNIT.fullmatch(plain(row.cells[0]))
    ]
    for row in rows:
        report.skip("title line", row.number)
        head.remove(row)
    return Settings([row.cells for row in rows])


def _has_axis(head: list[Row], numbers: NumberFormat) -> bool:
    """Tell whether times run down the table, and its rows are therefore no observations."""
    last = head[-max(_LEAST_ROWS_BELOW, len(head) // 2) :]
    for j in range(len(last[0].cells)):
        axis = even_axis(np.array([numbers.parse(_cell(row, j)) for row in last], dtype=float))
        if axis and not only_counts(axis):
            return True
    return False


def _cell(row: Row, column: int) -> str:
    return row.cells[column].strip() if column < len(row.cells) else ""
