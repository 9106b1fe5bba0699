"""Read back the table of shifts that ``mrakit fit`` or ``mrakit transform`` wrote."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit.aligners._reporting import axis_names
from mrakit.cli._tables import as_text
from mrakit.io._contents import Contents, ReadError, counted, listed, quoted
from mrakit.io._reading import blaming

_ALL_AXES = ("shift_deep", "shift_down", "shift_right", "shift_degrees")


def read_shifts(path: Path, aligner: Any, n_axes: int, contents: Contents, name: str) -> Array:
    """Return a shift for each row of the file called ``name``, or say why they do not match."""
    columns = ["shift"] if n_axes == 1 else [f"shift_{axis}" for axis in axis_names(aligner)]
    with blaming(path):
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding_errors="replace")
        found = [each for each in table if each in ("shift", *_ALL_AXES)]
        if "observation" not in table or not found:
            raise ReadError("this is not a shifts.csv that mrakit fit or mrakit transform wrote.")
        if not set(columns) <= set(found) or set(found) - {"shift", *columns}:
            raise ReadError(
                f"it has the columns {listed(found)}, but the model's shifts are "
                f"{listed(columns)}. Use the model that found these shifts."
            )
        if len(table) != contents.X.shape[0]:
            raise ReadError(
                f"it holds {counted(len(table), 'shift')}, but {name} has "
                f"{counted(contents.X.shape[0], 'row')}. Both must be of the same observations."
            )
        numbers = _numbers(table, ["observation", *columns])
        order = numbers[:, 0].argsort()  # A spreadsheet may have sorted the table.
        if not np.array_equal(numbers[order, 0], range(len(table))):
            raise ReadError(f"its observations are not those from 0 to {len(table) - 1}.")
        _check_labels(table.iloc[order], contents, name)
    shifts = numbers[order, 1] if n_axes == 1 else numbers[order, 1:]
    is_whole = table[columns].stack().str.fullmatch(r"\s*-?\d{1,15}\s*").all()
    return shifts.astype(int) if is_whole else shifts


def _numbers(table: pd.DataFrame, columns: list[str]) -> Array:
    is_number = np.isfinite(table[columns].apply(pd.to_numeric, errors="coerce").to_numpy(float))
    if not is_number.all():
        row, column = np.argwhere(~is_number)[0]
        cell = quoted(table[columns[column]].iloc[row])
        raise ReadError(f"row {row + 2}, column {quoted(columns[column])}: {cell} is not a number.")
    # Python's own conversion gives back every bit that was written, and that of pandas does not.
    return table[columns].to_numpy(object).astype(float)


def _check_labels(table: pd.DataFrame, contents: Contents, name: str) -> None:
    """Refuse rows that have the table's labels in another order. Other labels prove nothing."""
    for heading, cells in contents.carried.items():
        own, saved = list(map(as_text, cells)), list(table.get(as_text(heading), ()))
        if own != saved and sorted(own) == sorted(saved):
            row = next(index for index, cell in enumerate(own) if cell != saved[index])
            raise ReadError(
                f"its observation {row} has {heading} {quoted(saved[row])}, but that of {name} has "
                f"{quoted(own[row])}. Put the rows in the same order."
            )
