"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import issparse

from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions, quoted
from mrakit.io._limits import check_fits
from mrakit.io._source import Source

_HEADER_BYTES, _COMPRESSED = 128, 15
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = {"double": "f8", "single": "f4", "sparse": "f8", "logical": "?"}
_DTYPES |= {name: name for name in _INTEGERS}


def read_mat(source: Source, options: ReadOptions) -> Contents:
    """Read one matrix, which may be a field of a struct, in the orientation that MATLAB shows."""
    entries: dict[str, Entry] = {}
    for index, (name, shape, matlab_class) in enumerate(whosmat(source.stream)):
        if matlab_class == "struct" and shape == (1, 1):
            # A struct shows its fields only once it is loaded.
            check_fits(_unpacked_size(source.stream, index), f"the struct {quoted(name)}")
            entries.update(_fields(name, _load(source.stream, name)))
        else:
            dtype = np.dtype(_DTYPES.get(matlab_class, "V8"))
            entries[name] = Entry(shape, dtype, partial(_load_matrix, source.stream, name, dtype))
    return read_entries(entries, options)


def _unpacked_size(stream: IO[bytes], index: int) -> int:
    """Return the bytes that a variable claims. Each starts with a tag of its type and size."""
    stream.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    for _ in range(index):
        stream.seek(tag.unpack(stream.read(tag.size))[1], os.SEEK_CUR)
    kind, size = tag.unpack(stream.read(tag.size))
    if kind == _COMPRESSED:
        _, size = tag.unpack(zlib.decompressobj().decompress(stream.read(4096), tag.size))
    return int(size)


def _load(stream: IO[bytes], name: str) -> Array:
    stream.seek(0)
    return loadmat(stream, variable_names=[name])[name]


def _load_matrix(stream: IO[bytes], name: str, dtype: np.dtype) -> Array:
    matrix = _load(stream, name)
    # The list of variables does not tell complex matrices from real ones.
    if np.iscomplexobj(matrix):
        raise ReadError(f"the array {quoted(name)} holds complex numbers. Save real ones.")
    if issparse(matrix):
        matrix = _dense(matrix)
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    return matrix.astype(dtype, copy=False)


def _dense(matrix: Any) -> Array:
    if matrix.format == "csc":
        matrix.check_format()  # Indices beyond the shape would be written outside the array.
    return matrix.toarray()


def _fields(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if issparse(value):
        yield name, Entry(value.shape, value.dtype, partial(_dense, value))
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            item = value[field].item()
            yield from _fields(f"{name}/{field}", item if issparse(item) else np.asarray(item))
    else:
        dtype = value.dtype if value.dtype.kind in "biufc" else np.dtype("V8")
        yield name, Entry(value.shape, dtype, lambda: value)
