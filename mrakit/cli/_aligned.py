"""Write the rows with their shifts undone, a batch at a time, as CSV, .npy or TIFF."""

from collections.abc import Iterable, Iterator
from functools import partial
from math import prod
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from mrakit._extras import require
from mrakit._typing import Array, Observations
from mrakit.cli import _tables
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents

#: The integer types that ImageJ opens.
_IMAGEJ_INTEGERS = ("uint8", "uint16", "int16")
#: A TIFF's offsets have 32 bits. Beyond them ImageJ's own files describe only their first frame.
_MOST_PAGED_BYTES = 2**32 - 2**26
_BYTES_PER_PAGE_HEADER = 256


def check_format(kind: str | None, X: Observations, aligner: Any) -> None:
    """Refuse a format that cannot hold these rows, before any time is spent on them."""
    if kind != "tif":
        return
    if len(aligner._split(X.shape[1:])[0]) < 2:
        raise ValueError(
            "--aligned tif writes images, and these rows shift along one axis. Use --aligned npy, "
            "or say that they are images with --image-shape."
        )
    if np.iscomplexobj(X):
        raise ValueError("--aligned tif cannot hold complex numbers. Use --aligned npy.")
    require("tifffile", "writing TIFF files")


def aligned_writer(
    kind: str,
    contents: Contents,
    batches: Iterable[tuple[slice, Array]],
    aligner: Any,
    shifts: Any,
) -> Writer:
    """Return the writer of the file's rows, which come in these batches, with the shifts undone."""
    X = contents.X
    grid, n_channels = aligner._split(X.shape[1:])
    blocks = (_aligned(block, aligner, shifts[rows]) for rows, block in batches)
    if kind == "csv":
        parts = _tables.rows_as_tables(blocks, contents.carried, n_channels)
        return partial(_tables.write_csv, parts=parts, mark=_tables.needs_mark(contents.carried))
    if kind == "npy":
        is_flattened = contents.image_shape and len(X.shape) == 2
        shape = (X.shape[0], *grid) if is_flattened else X.shape
        return partial(write_npy, blocks=blocks, shape=shape)
    # Whole shifts only move the pixels, so counts stay counts.
    is_exact = shifts.dtype.kind in "iu" and X.dtype.name in _IMAGEJ_INTEGERS
    dtype = np.dtype(X.dtype.name if is_exact else np.float32)
    return partial(_write_tiff, blocks=blocks, shape=(X.shape[0], n_channels, *grid), dtype=dtype)


def _aligned(block: Array, aligner: Any, shifts: Array) -> Array:
    if np.iscomplexobj(block):
        return _aligned(block.real, aligner, shifts) + 1j * _aligned(block.imag, aligner, shifts)
    dtype = np.float32 if block.dtype == np.float32 else np.float64
    return aligner.align(block.astype(dtype, copy=False), shifts).astype(dtype, copy=False)


def write_npy(stream: IO[bytes], blocks: Iterable[Array], shape: tuple[int, ...]) -> None:
    """Write blocks of rows as one array of a shape."""
    for index, block in enumerate(blocks):
        if index == 0:
            header = npy_format.header_data_from_array_1_0(np.empty(0, block.dtype))
            npy_format.write_array_header_1_0(stream, header | {"shape": shape})
        stream.write(block.tobytes())


def _write_tiff(
    stream: IO[bytes], blocks: Iterable[Array], shape: tuple[int, ...], dtype: np.dtype
) -> None:
    """Write (frames, channels, [planes,] height, width) as an ImageJ hyperstack."""
    n_frames, n_channels, *planes, height, width = shape
    stored = n_frames, prod(planes), n_channels, height, width

    def pages() -> Iterator[Array]:
        for block in blocks:
            stack = block.reshape(len(block), n_channels, -1, height, width).swapaxes(1, 2)
            yield from stack.astype(dtype, order="C").reshape(-1, height, width)

    n_bytes = prod(stored[:3]) * (height * width * dtype.itemsize + _BYTES_PER_PAGE_HEADER)
    require("tifffile", "writing TIFF files").imwrite(
        stream,
        pages(),
        shape=stored,
        dtype=dtype,
        imagej=True,
        metadata={"axes": "TZCYX"},
        truncate=n_bytes > _MOST_PAGED_BYTES,
    )
