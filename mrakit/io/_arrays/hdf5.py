"""HDF5 files, among them MATLAB's version 7.3."""

import math
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions, quoted
from mrakit.io._limits import check_fits
from mrakit.io._source import Source


def read_hdf5(source: Source, options: ReadOptions) -> Contents:
    """Read one dataset, or leave it on disk if it is large."""
    h5py = require("h5py", "reading HDF5 and MATLAB 7.3 files")
    entries = {}

    def add(name: str, item: Any) -> None:
        # MATLAB keeps the parts of its cell arrays and objects in groups that start with "#".
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            lazy = partial(_checked, item) if source.path is not None else None
            entries[name] = Entry(item.shape, _dtype(item), partial(_load, item), lazy)

    with ExitStack() as stack:
        file = stack.enter_context(h5py.File(source.path or source.stream, "r"))
        file.visititems(add)
        # MATLAB stores columns first, so HDF5 sees each of its matrices transposed.
        contents = read_entries(entries, options, reverse=source.format == "mat73")
        if not isinstance(contents.X, np.ndarray):
            stack.pop_all()  # h5py closes the file once the dataset is no longer used.
        return contents


def _dtype(dataset: Any) -> np.dtype:
    if dataset.dtype.names == ("real", "imag"):
        return np.dtype(complex)
    if dataset.attrs.get("MATLAB_class") in (b"char", b"string", b"cell"):
        return np.dtype("V2")  # Stored as integers, which are not measurements.
    if dataset.dtype.kind == "O":
        is_text = (dataset.dtype.metadata or {}).get("vlen") in (str, bytes)
        return np.dtype("S8" if is_text else "V8")
    return np.dtype(dataset.dtype)


def _load(dataset: Any) -> Array:
    return np.asarray(_checked(dataset)[()])


def _checked(dataset: Any) -> Any:
    """Refuse a dataset with parts that were never written, which HDF5 would fill with zeros."""
    what = f"the array {quoted(dataset.name.lstrip('/'))}, of shape {dataset.shape},"
    if dataset.chunks is None:
        complete = dataset.is_virtual or dataset.id.get_storage_size() > 0
    else:
        check_fits(math.prod(dataset.chunks) * dataset.dtype.itemsize, f"one chunk of {what}")
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        n_chunks = math.prod(-(-size // chunk) for size, chunk in sizes)
        complete = dataset.id.get_num_chunks() >= n_chunks
    if not complete:
        raise ReadError(f"{what} claims more than the file holds: part of it was never written.")
    return dataset
