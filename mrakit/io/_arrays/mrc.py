"""Stacks of images in MRC files."""

import io
import re
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions
from mrakit.io._formats import peek
from mrakit.io._source import Source

#: IMOD's mrc_format.txt: its stamp and then its flags, of which the first marks signed bytes.
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152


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
    if header.mode == 0 and _is_unsigned(header):
        dtype = np.dtype(np.uint8)
    # Only its name tells a stack of images from a volume, or a stack of one from a matrix.
    is_stack = bool(re.search(r"\.mrcs(\.\w+)?$", source.name.lower())) and not options.template
    shape = (1, *shape) if is_stack and len(shape) == 2 else shape
    offset = header.nbytes + int(header.nsymbt)

    def load() -> Array:
        values = bytearray(entry.n_bytes)
        source.stream.seek(offset)
        source.stream.readinto(values)  # type: ignore[attr-defined]
        return np.frombuffer(values, dtype).reshape(shape)

    entry = Entry(shape, dtype, load, may_be_unwritten=True)
    if source.path is not None:
        entry.open = partial(np.memmap, source.path, dtype, "r", offset, shape)
    if source.size is not None and not 0 <= entry.n_bytes <= source.size - offset:
        raise ReadError(
            f"the stack is cut off: its header claims shape {shape}, which is {entry.n_bytes:,} "
            f"bytes, but {source.size - offset:,} follow."
        )
    single = options.single and not is_stack
    told = replace(options, images=options.images is not False, single=single)
    contents = read_entries({"": entry}, told)
    contents.is_series = is_stack
    if len(shape) == 2 and not (options.single or options.template or options.transpose):
        contents.warnings.append(
            "the file holds one image, whose lines are read as the observations. If it is one "
            "frame, name the folder of all the frames."
        )
    return contents


def _is_unsigned(header: Any) -> bool:
    """Tell bytes from 0 to 255 by IMOD's flag or, in a file without it, by their stated range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET).tolist()
    return not flags & 1 if stamp == _IMOD_STAMP else bool(header.dmin >= 0 and header.dmax > 127)
