"""The cells of a sheet, which have types of their own, as the text that tables are made of."""

import datetime
from collections.abc import Container, Iterator, Sequence
from typing import Any


class TypedCells(Sequence[str]):
    """A row that gives each cell as text when asked, and keeps its numbers as they are stored."""

    __slots__ = ("values",)

    def __init__(self, values: list[Any]) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        found = self.values[index]
        return TypedCells(found) if isinstance(index, slice) else _as_text(found)

    def __iter__(self) -> Iterator[str]:
        return map(_as_text, self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TypedCells) and self.values == other.values


def pick(cells: Sequence[str], columns: Sequence[int]) -> Sequence[str]:
    """Return some of a row's cells. A range, of step 1, is the quickest way to name them."""
    if isinstance(columns, range):
        return cells[columns.start : columns.stop]
    if isinstance(cells, TypedCells):
        return TypedCells([cells.values[column] for column in columns])
    return [cells[column] for column in columns]


def resized(cells: Sequence[str], width: int) -> Sequence[str]:
    """Return a row cut, or filled with empty cells, to a width."""
    if isinstance(cells, TypedCells):
        return TypedCells(cells.values[:width] + [""] * (width - len(cells)))
    return [*cells[:width], *[""] * (width - len(cells))]


def emptied(cells: Sequence[str], columns: Container[int], *, trim: bool) -> Sequence[str]:
    """Return a row with some cells empty. ``trim`` leaves out the last ones, as a sheet does."""
    own = cells.values if isinstance(cells, TypedCells) else cells
    values = ["" if column in columns else value for column, value in enumerate(own)]
    while trim and values and values[-1] == "":
        values.pop()
    return TypedCells(values) if isinstance(cells, TypedCells) else values


def starts_with_stored_number(cells: Sequence[str]) -> bool:
    """Tell, without spelling it out, that a row's first cell is no word."""
    return isinstance(cells, TypedCells) and type(cells.values[0]) is float


def spelled(cells: Sequence[str]) -> Sequence[str]:
    """Return the cells that were saved as text, with empty ones for the others."""
    if isinstance(cells, TypedCells):
        return [value if isinstance(value, str) else "" for value in cells.values]
    return cells


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(value)
