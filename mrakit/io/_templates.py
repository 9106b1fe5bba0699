"""Read signals to start from, which a file may lay out in more ways than observations."""

import math
import os
from pathlib import Path

import numpy as np

from mrakit._typing import Array
from mrakit.io._arrays.zarr_stores import is_zarr
from mrakit.io._contents import ReadError, ReadOptions
from mrakit.io._reading import blaming, read_file


def read_template(
    path: str | os.PathLike[str],
    shape: tuple[int, ...] | None,
    key: str | None = None,
    *,
    allow_complex: bool = False,
) -> Array:
    """Read one flat signal from a row, a column, bins and values, or an array of this shape."""
    length = math.prod(shape) if shape else None
    values = _read_values(path, length, key, allow_complex)
    is_pairs = values.shape[1:] == (2,) and len(values) > 1 and values.shape != shape
    if is_pairs and np.all(np.diff(values[:, 0].real) > 0):
        values = values[:, 1]
    with blaming(path):
        if length not in (None, values.size):
            raise ReadError(
                f"a template needs {length} values, like each observation, but this file's shape "
                f"is {values.shape}."
            )
        if values.size not in values.shape and values.shape != shape:
            image = f", or an array of shape {shape}" if shape and len(shape) > 1 else ""
            raise ReadError(
                f"a signal is one row or column{image}; this file's shape is {values.shape}."
            )
    return values.ravel()


def read_templates(
    path: str | os.PathLike[str],
    count: int,
    shape: tuple[int, ...],
    key: str | None = None,
    *,
    allow_complex: bool = False,
) -> Array:
    """Read ``count`` flat signals from as many rows, columns or arrays of this shape."""
    length = math.prod(shape)
    values = _read_values(path, count * length, key, allow_complex)
    if values.shape in ((count, length), (count, *shape)):
        return values.reshape(count, length)
    with blaming(path):
        if values.shape != (length, count):
            raise ReadError(
                f"{count} templates need {count} rows or columns of {length} values, but this "
                f"file's shape is {values.shape}."
            )
    return values.T


def _read_values(
    path: str | os.PathLike[str], size: int | None, key: str | None, allow_complex: bool
) -> Array:
    if (folder := Path(path).expanduser()).is_dir() and not is_zarr(folder):
        path = folder / "model.npz"
    options = ReadOptions(
        key=key, template=True, template_length=size, complex_template=allow_complex
    )
    contents = read_file(path, options)
    values = np.asarray(contents.X, dtype=complex if np.iscomplexobj(contents.X) else float)
    with blaming(path):
        if np.iscomplexobj(values) and not allow_complex:
            raise ReadError("the template holds complex numbers, but the rows are real.")
        if not np.isfinite(values).all():
            place = f"{contents.first_gap}: " if contents.first_gap else ""
            raise ReadError(f"{place}a template may have no gaps and no infinite values.")
    return values
