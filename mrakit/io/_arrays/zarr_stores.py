"""Zarr stores: folders that hold an array, or a group of them as xarray writes."""

import base64
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._foreign import absent_chunks
from mrakit.io._arrays.conventions import with_conventions
from mrakit.io._arrays.entries import Entry, choose, read_entries
from mrakit.io._arrays.stored import StoredRows
from mrakit.io._contents import Contents, ReadOptions


def is_zarr(path: Path) -> bool:
    """Tell whether a path is the folder of a Zarr array or group."""
    return any((path / name).exists() for name in (".zarray", ".zgroup", "zarr.json"))


def read_zarr(path: Path, options: ReadOptions) -> Contents:
    """Read one array, or leave it on disk if it is large."""
    root = require("zarr", "reading Zarr stores").open(str(path), mode="r")
    arrays = dict(sorted(_walk(root, "")) if hasattr(root, "groups") else [("", root)])
    entries = {name: _describe(array) for name, array in arrays.items()}
    contents = read_entries(entries, options)
    array = arrays[choose(entries, options)]
    if contents.X is array:  # Or else each fit would repeat the warning.
        contents.X = StoredRows(array, array.shape, reverse=False, codes=())
    if doubt := absent_chunks(array, gap=_attributes(array).get("_FillValue")):
        contents.warnings.append(doubt)
    return contents


def _walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, array) for name, array in group.arrays())
    for name, member in group.groups():
        yield from _walk(member, f"{prefix}{name}/")


def _describe(array: Any) -> Entry:
    entry = Entry(array.shape, array.dtype, lambda: np.asarray(array[...]), lambda: array)
    if array.dtype.kind in "OT":  # Text of any length.
        entry = replace(entry, dtype=np.dtype("U8"))
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    dims = tuple(map(str, names or array.attrs.get("_ARRAY_DIMENSIONS", ())))
    return with_conventions(entry, _attributes(array), dims)


def _attributes(array: Any) -> dict[str, Any]:
    """Return the attributes, with ``_FillValue`` from where xarray keeps it."""
    attributes = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:  # Format 2.
        attributes.setdefault("_FillValue", array.fill_value)
    if isinstance(code := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        is_packed = code.endswith("=")  # Eight bytes in base 64, and not a word such as NaN.
        attributes["_FillValue"] = (
            np.frombuffer(base64.b64decode(code), "<f8")[0] if is_packed else float(code)
        )
    return attributes
