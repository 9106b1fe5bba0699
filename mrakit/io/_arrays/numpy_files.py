"""NumPy's .npy and .npz files, with each header checked before its array is allocated."""

import io
import zipfile
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions, quoted
from mrakit.io._source import Source

_MAX_HEADER_BYTES = 2**21  # Enough for records of 90,000 fields.


def read_npy(source: Source, options: ReadOptions) -> Contents:
    """Read a .npy file, or map it into memory if it is large."""
    shape, dtype = _read_header(source.stream, source.size, "the array")
    # numpy.lib.format.open_memmap makes a file of zeros, to be filled in later.
    entry = Entry(shape, dtype, partial(_load_whole, source), may_be_unwritten=True)
    if source.size is not None and not dtype.hasobject:
        _refuse_more(source.size - source.stream.tell() - entry.n_bytes, shape)
    if source.path is not None:
        entry.open = partial(np.load, source.path, mmap_mode="r")
    return read_entries({"": entry}, options)


def _load_whole(source: Source) -> Array:
    array = _load(source.stream)
    _refuse_more(len(source.stream.read(1)), array.shape)
    return array


def _refuse_more(n_bytes: int, shape: tuple[int, ...]) -> None:
    # numpy.save can be called again and again on one open file, and numpy.load reads the first.
    if n_bytes > 0:
        raise ReadError(
            f"more bytes follow the array of shape {shape}. If several arrays were saved one "
            "after another, stack them into one."
        )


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


def _read_header(
    stream: IO[bytes], size: int | None, what: str
) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy_format.read_magic(stream)
    length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
    if length > _MAX_HEADER_BYTES:
        raise ReadError(
            f"{what} has a header of {length:,} bytes, more than the limit of "
            f"{_MAX_HEADER_BYTES:,}. Save a plain matrix, and not records."
        )
    if len(text := stream.read(length)) < length:
        raise ReadError(f"{what} is cut off in its header.")
    # Version 3 is version 2 in UTF-8, and NumPy has no public function that reads its header.
    text = text.decode().encode("ascii", "backslashreplace") if major == 3 else text
    header = io.BytesIO(len(text).to_bytes(4, "little") + text)
    shape, _, dtype = npy_format.read_array_header_2_0(header, max_header_size=len(text))
    if size is None:
        return shape, dtype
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
    return npy_format.read_array(stream, allow_pickle=False, max_header_size=_MAX_HEADER_BYTES)


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        return _load(stream)
