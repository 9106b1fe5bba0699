"""NumPy's .npy and .npz files, with each header checked before its array is allocated."""

import os
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions, quoted
from mrakit.io._source import Source


def read_npy(source: Source, options: ReadOptions) -> Contents:
    """Read a .npy file, or map it into memory if it is large."""
    stream = source.stream
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    entry = Entry(*_read_header(stream, size, "the array"), load=partial(_load, stream))
    # numpy.save can be called again and again on one open file, and numpy.load reads the first.
    if not entry.dtype.hasobject and size - stream.tell() > entry.n_bytes:
        raise ReadError(
            f"{size - stream.tell() - entry.n_bytes:,} bytes follow the array of shape "
            f"{entry.shape}. If several arrays were saved one after another, stack them into one."
        )
    if source.path is not None:
        entry = replace(entry, open=partial(np.load, source.path, mmap_mode="r"))
    return read_entries({"": entry}, options)


def read_npz(source: Source, options: ReadOptions) -> Contents:
    """Read one array of a .npz file."""
    with zipfile.ZipFile(source.stream) as archive:
        return read_entries(list_arrays(archive), options)


def list_arrays(archive: zipfile.ZipFile) -> dict[str, Entry]:
    """Describe the arrays of an open .npz file from their headers alone."""
    entries = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                header = _read_header(stream, member.file_size, f"the array {quoted(name)}")
            entries[name] = Entry(*header, load=partial(_load_member, archive, member))
    return entries


def _read_header(stream: IO[bytes], size: int, what: str) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy_format.read_magic(stream) == (1, 0)
    read = (
        npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    claimed = int(np.prod(shape, dtype=object)) * dtype.itemsize
    present = size - stream.tell()
    if not dtype.hasobject and not 0 <= claimed <= present:
        raise ReadError(
            f"{what} is cut off{_where_it_ends(shape, present // dtype.itemsize)}: its header "
            f"claims shape {shape}, which is {claimed:,} bytes, but {present:,} follow."
        )
    return shape, dtype


def _where_it_ends(shape: tuple[int, ...], n_values: int) -> str:
    if len(shape) != 2 or min(shape) < 1:
        return ""
    row, column = divmod(n_values, shape[1])
    return f" at row {row + 1}, column {column + 1}"


def _load(stream: IO[bytes]) -> Array:
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        return _load(stream)
