"""Stacks of images, in TIFF and MRC files."""

import io
import math
import warnings
import weakref
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions
from mrakit.io._formats import peek
from mrakit.io._source import Source


def read_tiff(source: Source, options: ReadOptions) -> Contents:
    """Read the pages of a TIFF file, or one of its series if they differ."""
    tifffile = require("tifffile", "reading TIFF files")
    with tifffile.TiffFile(source.path or source.stream) as file:
        _check_complete(file)
        series = file.series
        entries = {str(n): _series_entry(each, source) for n, each in enumerate(series, start=1)}
        is_uniform = len({(each.shape, each.dtype) for each in series}) == 1
        # Frames that were appended one at a time are each a series of their own.
        if len(series) > 1 and is_uniform and series[0].ndim == 2 and options.key is None:
            shape = len(series), *series[0].shape
            stack = replace(entries["1"], shape=shape, load=partial(file.asarray, slice(None)))
            stack.open = partial(_Pages, source.path, shape, stack.dtype) if source.path else None
            entries = {"": stack}
        elif len(series) == 1 and options.key is None:
            entries = {"": entries["1"]}
        # A frame's third axis may count planes or channels, and writers seldom say which.
        has_third_axis = all(sum(n > 1 for n in each.shape[1:]) > 2 for each in entries.values())
        if has_third_axis and not options.keep_shape:
            return read_entries(entries, options)
        return _read_stack(entries, options)


def read_mrc(source: Source, options: ReadOptions) -> Contents:
    """Read the sections of an MRC file."""
    utils = require("mrcfile.utils", "reading MRC files")
    interpreter = require("mrcfile.mrcinterpreter", "reading MRC files").MrcInterpreter
    with warnings.catch_warnings(), io.BytesIO(peek(source.stream)) as start:
        # Microscopes often leave out the signature or the byte order.
        warnings.filterwarnings("ignore", module="mrcfile")
        header = interpreter(start, permissive=True, header_only=True).header
    try:
        shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    except ValueError:
        raise ReadError(f"MRC mode {header.mode} is not read. Save the stack in mode 2.") from None
    offset = header.nbytes + int(header.nsymbt)

    def load() -> Array:
        values = bytearray(entry.n_bytes)
        source.stream.seek(offset)
        source.stream.readinto(values)  # type: ignore[attr-defined]
        return np.frombuffer(values, dtype).reshape(shape)

    entry = Entry(shape, dtype, load, may_be_unwritten=True)
    if source.path is not None:
        entry.open = partial(_mapped, source.path, offset, shape, dtype)
    if source.size is not None and not 0 <= entry.n_bytes <= source.size - offset:
        raise ReadError(
            f"the stack is cut off: its header claims shape {shape}, which is {entry.n_bytes:,} "
            f"bytes, but {source.size - offset:,} follow."
        )
    return _read_stack({"": entry}, options)


def _read_stack(entries: dict[str, Entry], options: ReadOptions) -> Contents:
    return read_entries(entries, replace(options, images=options.images is not False))


def _mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return np.memmap(path, dtype, "r", offset, shape)


def _check_complete(file: Any) -> None:
    """Refuse a file that lacks frames. tifffile only logs that, and gives fewer or zeros."""
    n_pages = len(file.pages)
    if n_pages:
        file.pages.get(n_pages - 1)  # It raises an error if the file ends inside it.
    file.filehandle.seek(file.pages.next_page_offset or 0)
    end_mark = bytes(file.tiff.offsetsize)
    if not n_pages or file.filehandle.read(len(end_mark)) != end_mark:
        raise ReadError(f"the TIFF file is cut off after page {n_pages}.")
    n_claimed = max(
        (file.imagej_metadata or {}).get("images", 0) * math.prod(file.pages[0].shaped[2:4]),
        sum(math.prod(each.get("shape", [0])) for each in file.shaped_metadata or ()),
    )
    if sum(each.size for each in file.series) < n_claimed:
        raise ReadError("the TIFF file is cut off: it claims more frames than it holds.")
    if any(page is None for each in file.series if each.dataoffset is None for page in each):
        raise ReadError("some frames are not found. Put all the files of the series in one folder.")


def _series_entry(series: Any, source: Source) -> Entry:
    shape, page = tuple(series.shape), series.keyframe
    if series.axes == "YXS":
        fault = "is one picture in colour. Save it in grey."
        return Entry.unreadable(fault, may_hold_rows=False)
    entry = Entry(shape, series.dtype, partial(_decoded, series), may_be_unwritten=True)
    if source.path is not None and not series.is_multifile:
        if series.dataoffset is not None:
            stored = series.dtype.newbyteorder(series.parent.byteorder)
            entry.open = partial(_mapped, source.path, series.dataoffset, shape, stored)
        elif shape == (len(series.parent.pages), *page.shape):
            entry.open = partial(_Pages, source.path, shape, series.dtype)
    return entry


def _decoded(pages: Any, *key: Any) -> Array:
    try:
        return pages.asarray(*key)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
        raise ReadError(f"{error}. Run pip install imagecodecs.") from None


class _Pages:
    """The pages of a TIFF file, which are compressed or lie apart, read when they are sliced."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        self._file = require("tifffile", "reading TIFF files").TiffFile(path)
        self._lock = Lock()
        weakref.finalize(self, self._file.close)

    def __getitem__(self, index: Any) -> Array:
        if isinstance(index, tuple):  # (..., columns), across the pages, as --transpose asks.
            return np.stack([self[page][index] for page in range(self.shape[0])])
        pages = np.arange(self.shape[0])[index]
        if not pages.size:
            return np.empty((0, *self.shape[1:]), self.dtype)
        with self._lock:
            values = _decoded(self._file, pages.ravel().tolist())
        return values.reshape(pages.shape + self.shape[1:])
