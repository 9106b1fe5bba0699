"""PNG and JPEG pictures, each a frame in a folder, whose pixels Pillow decodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadError, ReadOptions
from mrakit.io._formats import peek
from mrakit.io._source import Source

#: Pillow's modes for one number to a pixel, with their types.
_GREY = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I": "i4"}
#: Where a PNG's header gives the bits to a sample, and then 0 for grey without transparency.
_PNG_DEPTH = 24


def read_picture(source: Source, options: ReadOptions) -> Contents:
    """Read a picture, or an animated one's frames. Colours are channels; transparency is not."""
    start = peek(source.stream)
    with require("PIL.Image", "reading PNG and JPEG pictures").open(source.stream) as picture:
        n_frames = getattr(picture, "n_frames", 1) if picture.format == "PNG" else 1
        if n_frames == 1 and not (options.single or options.template):
            raise ReadError("this is one picture. Name the folder that holds one for each frame.")
        palette = np.reshape(picture.getpalette() if picture.mode == "P" else [0, 1, 2], (-1, 3))
        is_grey = picture.mode in _GREY or not np.ptp(palette, axis=1).any()
        frame = (*[3] * (not is_grey), picture.height, picture.width)
        shape, dtype = (*[n_frames] * (n_frames > 1), *frame), _GREY.get(picture.mode, "u1")

        def load() -> Array:
            frames = [_pixels(picture, index, is_grey) for index in range(n_frames)]
            return np.array(frames, dtype).reshape(shape)

        told = replace(
            options,
            transpose=False,
            images=options.images is not False,
            keep_shape=options.keep_shape or not is_grey,
            single=options.single and n_frames == 1,
        )
        contents = read_entries({"": Entry(shape, np.dtype(dtype), load)}, told)
        if picture.format == "PNG" and start[_PNG_DEPTH] == 16 and start[_PNG_DEPTH + 1]:
            contents.warnings.append(
                "only the upper 8 of its 16 bits are read. Save the frames as TIFF, or in grey."
            )
    contents.is_series = n_frames > 1
    return contents


def _pixels(picture: Any, index: int, is_grey: bool) -> Array:
    picture.seek(index)
    if picture.mode in ("L", "I;16", "I"):
        return np.asarray(picture)
    colours = np.moveaxis(np.asarray(picture.convert("RGBA")), -1, 0)
    return colours[0] if is_grey else colours[:3]
