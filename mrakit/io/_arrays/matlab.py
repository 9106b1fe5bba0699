"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import io
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabOpaque, matfile_version
from scipy.sparse import issparse

from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadOptions, quoted
from mrakit.io._limits import check_fits
from mrakit.io._source import Source

_HEADER_BYTES, _START_BYTES = 128, 4096
_COMPRESSED, _OPAQUE = 15, 17
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
#: The type of each of MATLAB's numeric classes.
DTYPES = {"double": "f8", "single": "f4", "sparse": "f8", "logical": "?"}
DTYPES |= {name: name for name in _INTEGERS}

_Variable = tuple[str, tuple[int, ...] | None, str, int]


def read_mat(source: Source, options: ReadOptions) -> Contents:
    """Read one matrix, which may be a field of a struct, in the orientation that MATLAB shows."""
    entries: dict[str, Entry] = {}
    for name, shape, matlab_class, n_bytes in _variables(source.stream):
        if shape is None:
            entries[name] = object_entry(matlab_class)
        elif matlab_class == "struct" and shape == (1, 1):
            # A struct shows its fields only once it is loaded.
            check_fits(n_bytes, f"the struct {quoted(name)}")
            entries.update(_fields(name, _load(source.stream, name)))
        elif name != "__function_workspace__":  # Where the objects keep their parts.
            dtype = np.dtype(DTYPES.get(matlab_class, "V8"))
            entries[name] = Entry(shape, dtype, partial(_load_matrix, source.stream, name, dtype))
    return read_entries(entries, options)


def object_entry(matlab_class: str) -> Entry:
    """Describe an object, such as a table or a string, whose layout only MATLAB knows."""
    is_table = matlab_class in ("table", "timetable")
    way = "table2array of it" if is_table else "a numeric matrix"
    fault = f"is a MATLAB object ({matlab_class}), and those are not read. Save {way}."
    return Entry.unreadable(fault, may_hold_rows=is_table)


def _variables(stream: IO[bytes]) -> list[_Variable]:
    """List each variable's name, shape (None for an object), class and unpacked size.

    ``whosmat`` fails at an object, so it is shown one variable at a time.
    """
    if matfile_version(stream)[0] == 0:
        return [(name, shape, kind, 0) for name, shape, kind in whosmat(stream)]
    stream.seek(0)
    header = stream.read(_HEADER_BYTES)
    variables: list[_Variable] = []
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    while start := stream.read(_START_BYTES):
        kind, size = tag.unpack_from(start)
        stream.seek(tag.size + size - len(start), os.SEEK_CUR)
        start = start[: tag.size + size]
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start[tag.size :], _START_BYTES)
        _, n_bytes, _, _, flags = struct.unpack_from(tag.format + "III", start)
        if flags & 0xFF == _OPAQUE:
            name, _, matlab_class = _texts(start[3 * tag.size :], tag, 3)
            variables.append((name, None, matlab_class, n_bytes))
        else:
            ((name, shape, matlab_class),) = whosmat(io.BytesIO(header + start))
            variables.append((name, shape, matlab_class, n_bytes))
    return variables


def _texts(elements: bytes, tag: struct.Struct, count: int) -> Iterator[str]:
    """Read consecutive elements of text. One of up to four letters lies within its own tag."""
    for _ in range(count):
        kind, size = tag.unpack_from(elements)
        first, size = (4, kind >> 16) if kind >> 16 else (tag.size, size)
        yield elements[first : first + size].decode("latin-1")
        elements = elements[-(-(first + size) // 8) * 8 :]


def _load(stream: IO[bytes], name: str) -> Array:
    stream.seek(0)
    return loadmat(stream, variable_names=[name])[name]


def _load_matrix(stream: IO[bytes], name: str, dtype: np.dtype) -> Array:
    matrix = _load(stream, name)
    # The list of variables does not tell complex matrices from real ones.
    if np.iscomplexobj(matrix):
        dtype = np.result_type(dtype, np.complex64)
    if issparse(matrix):
        matrix = dense(matrix)
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    return matrix.astype(dtype, copy=False)


def dense(matrix: Any) -> Array:
    """Return a sparse matrix from a file in full."""
    if matrix.format == "csc":
        matrix.check_format()  # Indices beyond the shape would be written outside the array.
    return matrix.toarray()


def _fields(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if issparse(value):
        yield name, Entry(value.shape, value.dtype, partial(dense, value))
    elif isinstance(value, MatlabOpaque):
        described = value[value.dtype.names[2]].item()
        yield name, object_entry(described.decode() if isinstance(described, bytes) else described)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            item = value[field].item()
            yield from _fields(f"{name}/{field}", item if issparse(item) else np.asanyarray(item))
    else:
        dtype = value.dtype if value.dtype.kind in "biufc" else np.dtype("V8")
        yield name, Entry(value.shape, dtype, lambda: value)
