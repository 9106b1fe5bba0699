"""HDF5 files, among them netCDF-4 and MATLAB's version 7.3."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.conventions import with_conventions
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._arrays.hdf5_storage import checked
from mrakit.io._arrays.matlab import DTYPES, dense, object_entry
from mrakit.io._contents import Contents, ReadError, ReadOptions, quoted
from mrakit.io._source import Source

#: The fields of a complex number in MATLAB's files. h5py itself knows only "r" and "i".
_PARTS = ("real", "imag")
#: How netCDF-4 marks the empty dataset that stands for a dimension without coordinates.
_BARE_DIMENSION = "netCDF dimension but not a netCDF variable"


def read_hdf5(source: Source, options: ReadOptions) -> Contents:
    """Read one dataset, or leave it on disk if it is large."""
    h5py = require("h5py", "reading HDF5 and MATLAB 7.3 files")
    with ExitStack() as stack:
        file = stack.enter_context(h5py.File(source.path or source.stream, "r"))
        entries = _list_entries(file, on_disk=source.path is not None)
        if options.key is not None and options.key.lstrip("/") not in entries:
            # A path through the second name of a group is not listed.
            with suppress(KeyError, ValueError):
                if entry := _describe(file[options.key], on_disk=source.path is not None):
                    entries[options.key] = entry
        # MATLAB stores columns first, so HDF5 sees each of its matrices transposed.
        contents = read_entries(entries, options, reverse=source.format == "mat73")
        if not isinstance(contents.X, np.ndarray):
            stack.pop_all()  # h5py closes the file once the dataset is no longer used.
        return contents


def _list_entries(file: Any, on_disk: bool) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    first_names: dict[Any, str] = {}
    for name, item in _walk(file, "", {file}, on_disk):
        if isinstance(item, Entry):
            entries[name] = item
        elif entry := _describe(item, on_disk):
            first = first_names.setdefault(item, name)
            entries[name] = replace(entry, alias_of=None if first == name else first)
    return entries


def _walk(group: Any, prefix: str, seen: set[Any], on_disk: bool) -> Iterator[tuple[str, Any]]:
    """Yield all that a group holds or links to. h5py's own walk leaves out the links."""
    for key in group:
        name, link = prefix + key, group.get(key, getlink=True)
        # MATLAB keeps the parts of its cell arrays and objects in groups that start with "#".
        if name.startswith("#"):
            continue
        item = None
        # Without a folder to look in, HDF5 would look for the other file's array in this one.
        if on_disk or not hasattr(link, "filename"):
            with suppress(KeyError, OSError, RuntimeError):
                item = group[key]
        if item is None and not hasattr(link, "path"):
            item = group[key]  # It is no link, so the file is damaged.
        if item is None:
            place = f" in {link.filename!r}" if hasattr(link, "filename") else ""
            fault = f"is a link to {link.path!r}{place}, which is not found. Restore that."
            yield name, Entry.unreadable(fault, may_hold_rows=True)
        elif not hasattr(item, "keys") or _matlab_class(item) not in (None, "struct"):
            yield name, item
        elif item not in seen:
            seen.add(item)
            yield from _walk(item, f"{name}/", seen, on_disk)


def _describe(item: Any, on_disk: bool) -> Entry | None:
    matlab_class = _matlab_class(item)
    if "MATLAB_sparse" in item.attrs:
        shape = len(item["jc"]) - 1, int(item.attrs["MATLAB_sparse"])
        dtype = _dtype(item["data"]) if "data" in item else np.dtype(float)
        return Entry(shape, dtype, partial(_load_sparse, item, shape))
    if matlab_class not in (None, "char", "cell", "struct", *DTYPES):
        return object_entry(str(matlab_class))
    if getattr(item, "shape", None) is None or _BARE_DIMENSION in str(item.attrs.get("NAME")):
        return None
    if item.attrs.get("MATLAB_empty"):  # Its values are its shape.
        return Entry((0, 0), np.dtype(float), partial(np.empty, (0, 0)))
    entry = Entry(
        item.shape,
        _dtype(item),
        partial(_load, item),
        partial(_opened, item) if on_disk else None,
        may_be_unwritten=matlab_class is None,
    )
    return with_conventions(entry, item.attrs, _dimensions(item))


def _matlab_class(item: Any) -> str | None:
    name = item.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _dimensions(dataset: Any) -> tuple[str, ...]:
    """Return the names of a netCDF-4 variable's dimensions, which are HDF5's dimension scales."""
    with suppress(KeyError, IndexError, RuntimeError, AttributeError):
        if "DIMENSION_LIST" in dataset.attrs:
            return tuple(dim[0].name.rpartition("/")[2] for dim in dataset.dims)
        if dataset.ndim == 1 and dataset.is_scale:
            return (dataset.name.rpartition("/")[2],)
    return ()


def _dtype(dataset: Any) -> np.dtype:
    if dataset.dtype.names == _PARTS:
        return np.result_type(dataset.dtype["real"], np.complex64)
    if _matlab_class(dataset) in ("char", "cell"):
        return np.dtype("V2")  # Stored as integers, which are not measurements.
    if dataset.dtype.kind == "O":
        is_text = (dataset.dtype.metadata or {}).get("vlen") in (str, bytes)
        return np.dtype("S8" if is_text else "V8")
    return np.dtype(dataset.dtype)


class _Complex:
    """A dataset of real and imaginary parts, which are joined when it is sliced."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, _dtype(dataset)

    def __getitem__(self, index: Any) -> Array:
        parts = self._dataset[index]
        values = np.empty(parts.shape, self.dtype)
        values.real, values.imag = parts["real"], parts["imag"]
        return values


def _opened(dataset: Any) -> Any:
    return _Complex(checked(dataset)) if dataset.dtype.names == _PARTS else checked(dataset)


def _load(dataset: Any) -> Array:
    return np.asarray(_opened(dataset)[()])


def _load_sparse(group: Any, shape: tuple[int, int]) -> Array:
    """Return a sparse matrix in full, transposed as MATLAB's others are."""
    if "data" not in group:
        return np.zeros(shape)
    if max(group["data"].size, group["ir"].size) > math.prod(shape):
        raise ReadError(f"the sparse matrix {quoted(group.name)} has more values than places.")
    values, rows, starts = (_load(group[part]).ravel() for part in ("data", "ir", "jc"))
    return dense(csc_matrix((values, rows.astype(int), starts.astype(int)), shape[::-1])).T
