"""Open a file or standard input, and undo its compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from mrakit.io._contents import ReadError
from mrakit.io._formats import identify, is_zip, matching, peek
from mrakit.io._limits import check_expansion, check_fits

#: The member by which a saved model is told from other .npz files.
MODEL_DESCRIPTION = "mrakit-model.json"

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ARCHIVES = {
    "xl/workbook.xml": "xlsx",
    "content.xml": "ods",
    MODEL_DESCRIPTION: "model",
}
#: Measurements pack to no less than this share of their size, unless most of them are equal.
_ORDINARY_PACKING = 1 / 20


@dataclass
class Source:
    """A seekable stream of uncompressed bytes."""

    stream: IO[bytes]
    format: str
    name: str
    #: The file itself, if it holds exactly these bytes and so can be read again later.
    path: Path | None
    #: The number of bytes: an estimate for compressed text, and None for a compressed .npy file.
    size: int | None

    def share_read(self) -> float:
        """Return how far the stream has been read, from 0 to about 1."""
        return self.stream.tell() / self.size if self.size else 1.0


@contextmanager
def open_source(name: str) -> Iterator[Source]:
    """Open the file called ``name``, or standard input for "-"."""
    with ExitStack() as stack:
        path = None if name == "-" else Path(name).expanduser()
        file: IO[bytes] = stack.enter_context(path.open("rb")) if path else sys.stdin.buffer
        if path is None or not file.seekable():
            spool = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, spool)
            file, path = spool, None
        stream, n_stored = file, file.seek(0, os.SEEK_END)
        if is_zip(stream) and (member := _only_member(stream)):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            stream, name = stack.enter_context(archive.open(member)), member
        if decompress := matching(_DECOMPRESSORS, peek(stream)):
            stream = stack.enter_context(decompress(stream))
        kind = identify(stream, name)
        size: int | None = n_stored
        if stream is not file:
            path = None
            if kind == "text":
                size = _estimate_size(stream, file, n_stored)
            elif kind == "npy":  # Its header says how much follows, and it is read in one go.
                size = None
            else:
                stream, size = _unpacked(stream, file, n_stored)
        yield Source(stream, _zip_format(stream) if kind == "zip" else kind, name, path, size)


def _estimate_size(stream: IO[bytes], file: IO[bytes], n_stored: int) -> int:
    """Unpack until the text proves ordinary, or too much. That is far quicker than parsing it."""
    size = 0
    with suppress(EOFError):  # The reader says where the file is cut off.
        while block := stream.read(2**22):
            size += len(block)
            check_expansion(size, n_stored)
            if file.tell() > _ORDINARY_PACKING * size:
                size = size * n_stored // file.tell()
                break
    stream.seek(0)
    return size


def _unpacked(stream: IO[bytes], file: IO[bytes], n_stored: int) -> tuple[IO[bytes], int]:
    """Hold a compressed binary file in memory, since its readers jump about in it."""
    unpacked = io.BytesIO()
    while block := stream.read(2**24):
        size = unpacked.tell() + len(block)
        expected = size * n_stored // file.tell() if size >= 2**28 else size
        check_fits(2 * expected, "unpacking the file", "Unpack it first.")
        unpacked.write(block)
    size = unpacked.tell()
    unpacked.seek(0)
    return unpacked, size


def _only_member(stream: IO[bytes]) -> str | None:
    """Return the name of the one file that was zipped, unless the archive is a format itself."""
    with zipfile.ZipFile(stream) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    is_plain = len(names) == 1 and not names[0].endswith((".npy", MODEL_DESCRIPTION))
    return names[0] if is_plain else None


def _zip_format(stream: IO[bytes]) -> str:
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
    stream.seek(0)
    if kind := next((kind for member, kind in _ARCHIVES.items() if member in names), None):
        return kind
    if "xl/workbook.bin" in names:
        raise ReadError("this is a binary workbook (.xlsb), which is not read. Save it as .xlsx.")
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise ReadError(
        "this archive is not a .npz file, a workbook or one zipped file. Unpack it first: a "
        "folder with one observation in each file is read."
    )
