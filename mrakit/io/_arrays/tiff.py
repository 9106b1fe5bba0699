"""TIFF files: time gives the rows, and colours or channels give channels, in any stored order."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import unescape

import numpy as np

from mrakit._extras import require
from mrakit.io._arrays.entries import Entry, choose, read_entries
from mrakit.io._arrays.tiff_stacks import Planes, Stack, list_stacks
from mrakit.io._contents import Contents, ReadOptions, counted, listed, quoted
from mrakit.io._limits import memory_limit
from mrakit.io._source import Source

#: tifffile's letters for the axes of channels, wavelengths and colour samples.
_CHANNELS = "CES"
_MOST_COLOURS = 4
_RGB = 2
#: Beyond this size the offsets in a classic ScanImage file overflow, and tifffile computes them.
_CLASSIC_BYTES = 2**31


def read_tiff(source: Source, options: ReadOptions) -> Contents:
    """Read the frames of a TIFF file, or one of its series if they differ."""
    with ExitStack() as closing:
        file = closing.enter_context(_open(source))
        members, absent = _members(file, source), []
        if options.single and not members <= options.files:
            # The file describes a set of which only a part is wanted, such as one channel.
            absent = sorted(quoted(each.name) for each in members if not each.exists())
            file, members = closing.enter_context(_open(source, is_ome=False)), frozenset()
        stacks = list_stacks(file, join=options.key is None)
        entries = {name: _entry(each, source, options) for name, each in stacks.items()}
        contents = _read_stack(stacks[choose(entries, options)], entries, options)
        contents.covers = members
        if absent:
            contents.warnings.append(
                f"its OME series lacks {listed(absent, 3)}, so each file is one observation. If "
                "the files hold different channels or planes, restore their names."
            )
        if type(contents.X) is not np.ndarray:
            closing.pop_all()  # The rows close the file once they are no longer used.
        return contents


def _open(source: Source, **flags: bool) -> Any:
    source.stream.seek(0)
    if (source.size or 0) < _CLASSIC_BYTES:
        flags["is_scanimage"] = False  # Its computed pages may stop one short.
    return require("tifffile", "reading TIFF files").TiffFile(source.path or source.stream, **flags)


def _members(file: Any, source: Source) -> frozenset[Path]:
    """Return the files of the OME series that this one describes, if there are several."""
    names = set(re.findall(r"""\bFileName=["'](.*?)["'][\s/>]""", file.ome_metadata or ""))
    if source.path is None or len(names) < 2:
        return frozenset()
    return frozenset(source.path.absolute().parent / unescape(name) for name in names)


def _read_stack(stack: Stack, entries: dict[str, Entry], options: ReadOptions) -> Contents:
    rows, channels, space = _roles(stack, options)
    has_channels = math.prod(stack.shape[axis] for axis in channels) > 1
    letters = [stack.axes[axis] for axis in space if stack.shape[axis] > 1]
    warnings, notes = list(stack.warnings), list(stack.notes)
    is_series = options.single and bool(rows)
    if rows and stack.axes[rows[0]] in _CHANNELS:
        count = stack.shape[rows[0]]
        doubt = f"the file calls its {counted(count, 'frame')} colours or channels of one picture"
        if count <= _MOST_COLOURS and (stack.axes[rows[0]] != "S" or _is_rgb(stack)):
            warnings.append(f"{doubt}. If they are, name the folder of such pictures.")
        else:
            notes.append(doubt)
    # Writers call an axis C or S when they are told nothing, but then they name no time either.
    is_guess = "T" not in stack.axes and not stack.axes.endswith("S") and len(letters) == 2
    if has_channels and is_guess and options.images and not options.keep_shape:
        has_channels = False
        warnings.append(
            "read the frames as volumes, but the file calls their planes channels. If they are, "
            "add --channels."
        )
    # A frame's third axis may count planes or channels, unless the file says which.
    is_told = len(letters) < 3 or set(letters) == set("ZYX") or options.keep_shape
    images = options.images is not False if is_told or options.single else options.images
    keep_shape = options.keep_shape or (has_channels and bool(images) and is_told)
    told = replace(options, images=images, keep_shape=keep_shape)
    contents = read_entries(entries, replace(told, single=options.single and not is_series))
    contents.is_series = is_series
    contents.warnings += warnings
    contents.notes += notes
    if has_channels or (rows and rows[0] > 0):
        size = counted(math.prod(stack.shape[axis] for axis in channels), "channel")
        contents.notes.append(f"read frames of {size} from the axes {stack.axes}")
    return contents


def _roles(stack: Stack, options: ReadOptions) -> tuple[list[int], list[int], list[int]]:
    """Return the axis of the observations, if there is one, those of channels, and the others."""
    axes = stack.axes
    if options.transpose:
        return [], [], list(range(len(axes)))
    candidates = [axes.index("T")] if "T" in axes else []
    if not (options.single or options.template):
        candidates += [n for n, letter in enumerate(axes) if letter not in _CHANNELS + "YX"]
        candidates += [0] * (axes[0] in _CHANNELS)
    rows = candidates[:1]
    others = [n for n in range(len(axes)) if n not in rows]
    channels = [n for n in others if axes[n] in _CHANNELS]
    space = sorted(set(others) - set(channels), key=lambda n: ("ZYX".find(axes[n]), n))
    return rows, channels, space


def _is_rgb(stack: Stack) -> bool:
    return bool(stack.pages[0].keyframe.photometric == _RGB)


def _entry(stack: Stack, source: Source, options: ReadOptions) -> Entry:
    # tifffile itself stores three or four frames as colour planes, unless it is told otherwise.
    is_planar = stack.axes == "SYX" and _is_rgb(stack) and stack.kind != "shaped"
    if (stack.axes == "YXS" or is_planar) and not (options.single or options.template):
        fault = "is one picture in colour. Name the folder that holds a picture for each frame."
        return Entry.unreadable(fault, may_hold_rows=False)
    rows, channels, space = _roles(stack, options)
    order, sizes = rows + channels + space, stack.shape
    n_channels = [math.prod(sizes[axis] for axis in channels)] * bool(channels)
    shape = (*(sizes[axis] for axis in rows), *n_channels, *(sizes[axis] for axis in space))
    planes = partial(Planes, stack, order)
    entry = Entry(shape, stack.dtype, lambda: planes()[:].reshape(shape), may_be_unwritten=True)
    if source.path is not None:
        entry.open = partial(planes, owns_file=True)
        # A map takes address space, which ulimit may not allow.
        if stack.offset is not None and order == sorted(order) and entry.n_bytes < memory_limit():
            entry.open = partial(_mapped, source.path, stack, shape)
    return entry


def _mapped(path: Path, stack: Stack, shape: tuple[int, ...]) -> np.memmap:
    stack.file.close()
    return np.memmap(
        path, stack.dtype.newbyteorder(stack.file.byteorder), "r", stack.offset or 0, shape
    )
