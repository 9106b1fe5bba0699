"""The rows' warps: found a block at a time, written, and read back."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mrakit._typing import Array
from mrakit.cli import _tables
from mrakit.cli._aligned import write_npy
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents, ReadError
from mrakit.io._reading import blaming

FILE_NAMES = ("warps.npy", "warps.csv")
_VALUES_PER_BLOCK = 2**19


class Warps:
    """The warps of a file's rows, which are as large as the rows and so are never all held."""

    dtype = np.dtype(float)

    def __init__(self, model: Any, contents: Contents) -> None:
        self._model, self._X = model, contents.X

    def __getitem__(self, rows: slice) -> Array:
        return self._model.estimate_warps(np.asarray(self._X[rows]))


def warp_writers(warps: Any, contents: Contents, grid: tuple[int, ...]) -> dict[str, Writer]:
    """Return the writers of the warps as an array and, unless they are of images, as a table."""
    shape = _shape(contents, grid)
    step = max(_VALUES_PER_BLOCK // int(np.prod(contents.X.shape[1:])), 1)
    arrays, tables = ((warps[at : at + step] for at in range(0, shape[0], step)) for _ in range(2))
    writers: dict[str, Writer] = {"warps.npy": partial(write_npy, blocks=arrays, shape=shape)}
    if len(grid) == 1:
        parts = _tables.rows_as_tables((each.round(4) for each in tables), contents.carried, 1)
        mark = _tables.needs_mark(contents.carried)
        writers["warps.csv"] = partial(_tables.write_csv, parts=parts, mark=mark)
    return writers


def read_warps(table: Path, contents: Contents, grid: tuple[int, ...]) -> Array:
    """Return the warps that lie beside a table of shifts, which alone would not align the rows."""
    if not (path := table.with_name("warps.npy")).is_file():
        raise ValueError(f"the model warps its rows, so --shifts needs {path} beside the table.")
    with blaming(path):
        warps = np.load(path, mmap_mode="r")
        if warps.shape != (shape := _shape(contents, grid)):
            raise ReadError(f"it has shape {warps.shape}, but these rows need {shape}.")
    return warps


def _shape(contents: Contents, grid: tuple[int, ...]) -> tuple[int, ...]:
    return (contents.X.shape[0], *grid, *[len(grid)] * (len(grid) > 1))
