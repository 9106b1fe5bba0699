"""The pages of a TIFF file as arrays with named axes, read a few planes at a time."""

import math
import re
import weakref
from dataclasses import dataclass, replace
from threading import RLock
from typing import Any

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, counted

#: The kinds of series that no metadata describe beyond their shape.
_PLAIN = ("shaped", "generic", "uniform")
#: tifffile's letters for time, for a run of pages, and for an axis without a name.
_SEQUENCES = "TIQ"


@dataclass(frozen=True)
class Stack:
    """Pages that make up one array in C order."""

    file: Any
    #: Only the first, if the values lie in one piece from ``offset``.
    pages: list[Any]
    offset: int | None
    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    kind: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def list_stacks(file: Any, *, join: bool) -> dict[str, Stack]:
    """Return the file's series by their numbers from 1, or its only stack with no name."""
    _check_complete(file)
    if file.pages.first.is_scanimage and file.series[0].kind in (*_PLAIN, "scanimage"):
        return {"" if join else "1": _scanimage(file)}
    if join and len(file.series) > 1 and (joined := _appended(file)):
        return {"": joined}
    stacks = list(map(_described, file.series))
    if join and len(stacks) == 1:
        return {"": stacks[0]}
    return {str(number): stack for number, stack in enumerate(stacks, start=1)}


def _described(series: Any) -> Stack:
    offset = None if series.is_multifile else series.dataoffset
    pages = list(series) if offset is None else [series[0]]
    shape = tuple(series.shape)
    return Stack(series.parent, pages, offset, shape, series.axes, series.dtype, series.kind)


def _appended(file: Any) -> Stack | None:
    """Join frames that were appended singly or in batches, each of which is a series."""
    frames = set()
    for series in file.series:
        start = int(series.axes[0] in _SEQUENCES and series.ndim > 2)
        frames.add((tuple(series.shape[start:]), series.axes[start:], series.dtype))
        if len(frames) > 1 or series.kind not in _PLAIN or series.is_truncated:
            return None
    ((shape, axes, dtype),) = frames
    # Pages of another compression are another series, even where they alternate.
    pages = sorted((page for each in file.series for page in each), key=lambda page: page.treeindex)
    shape = sum(each.size for each in file.series) // math.prod(shape), *shape
    axes = ("T" if file.series[0].axes[0] == "T" else "I") + axes
    has_batches = any(each.kind == "shaped" and each.ndim > 2 for each in file.series)
    notes = (f"joined {len(file.series)} appended series; --key picks one",) * has_batches
    return Stack(file, pages, None, shape, axes, dtype, "appended", notes)


def _scanimage(file: Any) -> Stack:
    """Sort ScanImage's pages into frames, planes and channels.

    tifffile goes by the planned number of frames, which a split or stopped recording lacks.
    """
    first = file.pages.first
    pages = sorted((page for each in file.series for page in each), key=lambda page: page.treeindex)
    text = f"{first.software}\n{first.description}"

    def setting(names: str) -> list[int]:
        found = re.search(rf"\.(?:{names}) ?= ?(\[[\d;, ]*\]|\d+)", text)
        return list(map(int, re.findall(r"\d+", found[1]))) if found else []

    n_channels = max([1, len(setting("channels?Save")), *setting("numberOfChannelsSave")])
    if len(pages) % n_channels:
        raise ReadError(
            f"the file is cut off: its {len(pages)} pages are no whole number of frames of "
            f"{counted(n_channels, 'channel')}."
        )
    slices = setting("actualNumSlices") or setting("numSlices|stackNumSlices|numberOfZSlices")
    depth = 1 if re.search(r"hStackManager\.enable ?= ?false", text) else max([1, *slices])
    repeats = max([1, *setting("framesPerSlice|acqNumFrames|numberOfFrames")])
    if flyback := setting("numFramesPerVolumeWithFlyback"):
        n_stored = max(depth, flyback[0] // repeats) if depth > 1 else 1
    else:
        n_stored = depth + max([0, *setting("numDiscardFlybackFrames")]) * (depth > 1)
    places = np.arange(len(pages)).reshape(-1, 1, n_channels)
    warnings: tuple[str, ...] = ()
    if depth > 1 and len(places) % (n_stored * repeats):
        warnings = (
            f"the recording has {depth} planes, but its {len(places)} frames do not fill whole "
            "volumes, so each plane is read as a frame. Save one plane by itself.",
        )
    elif depth > 1 and len(places) > n_stored:  # The planes of one volume stay frames.
        volumes = places.reshape(-1, n_stored, repeats, n_channels)[:, :depth]
        places = volumes.swapaxes(1, 2).reshape(-1, depth, n_channels)
    sizes = dict(zip("TZC", places.shape, strict=True))
    sizes = {axis: size for axis, size in sizes.items() if size > 1 or axis == "T"}
    shape, axes = (*sizes.values(), *first.shape), "".join(sizes) + first.axes
    stack = Stack(
        file, [pages[n] for n in places.flat], None, shape, axes, first.dtype, "scanimage"
    )
    return replace(stack, warnings=warnings)


def _check_complete(file: Any) -> None:
    """Refuse a file that lacks frames. tifffile only logs that, and gives fewer or zeros."""
    n_pages = len(file.pages)
    if n_pages and file.pages.get(n_pages - 1).is_virtual:  # An error if the file ends inside it.
        return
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


class Planes:
    """A stack with its axes in a new order. Slicing the first reads only the planes it needs.

    Threads take turns to read the file, and decompress side by side.
    """

    def __init__(self, stack: Stack, order: list[int], *, owns_file: bool = False) -> None:
        self._stack, self._order, self._lock = stack, order, RLock()
        self.shape, self.dtype = tuple(stack.shape[axis] for axis in order), stack.dtype
        n_outer = order[0] + 1
        if stack.offset is None:
            counts = [math.prod(stack.shape[:n]) for n in range(len(stack.shape) + 1)]
            if len(stack.pages) not in counts:
                raise ReadError(
                    f"its {len(stack.pages)} pages do not fill the shape {stack.shape}."
                )
            n_outer = len(counts) - 1 - counts[::-1].index(len(stack.pages))
        self._places = np.arange(math.prod(stack.shape[:n_outer])).reshape(stack.shape[:n_outer])
        self._plane_shape = stack.shape[n_outer:]
        if owns_file:
            weakref.finalize(self, stack.file.close)

    def __getitem__(self, index: Any) -> Array:
        if isinstance(index, tuple):  # (..., columns), across the pages, as --transpose asks.
            return np.stack([self[row][index] for row in range(self.shape[0])])
        rows, axis = np.arange(self.shape[0])[index], self._order[0]
        if axis < self._places.ndim:
            values = self._read(self._places.take(rows.ravel(), axis))
        else:  # Each plane holds a part of every row.
            parts = [
                self._read(np.array(n)).take(rows.ravel(), axis - self._places.ndim)
                for n in self._places.ravel()
            ]
            values = np.reshape(parts, self._places.shape + parts[0].shape)
        return values.transpose(self._order).reshape(rows.shape + self.shape[1:])

    def _read(self, places: Array) -> Array:
        values = np.empty((places.size, *self._plane_shape), self.dtype)
        for index, place in enumerate(places.ravel().tolist()):
            values[index] = self._plane(place).reshape(self._plane_shape)
        return values.reshape(places.shape + self._plane_shape)

    def _plane(self, place: int) -> Array:
        stack, size = self._stack, math.prod(self._plane_shape)
        if stack.offset is not None:
            stored = self.dtype.newbyteorder(stack.file.byteorder)
            with self._lock:
                stack.file.filehandle.seek(stack.offset + place * size * stored.itemsize)
                return stack.file.filehandle.read_array(stored, size)
        page = stack.pages[place]
        if stack.kind == "uniform":  # tifffile has compared only four pages' compression.
            with self._lock:
                page = stack.pages[place] = page.aspage()
        if page.parent is stack.file:
            return self._decoded(page)
        with self._lock:  # A series may have more files than can be open at once.
            page.parent.filehandle.open()
            try:
                return self._decoded(page)
            finally:
                page.parent.filehandle.close()

    def _decoded(self, page: Any) -> Array:
        try:
            return page.asarray(lock=self._lock, maxworkers=1)
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            raise ReadError(f"{error}. Run pip install imagecodecs.") from None
