"""The folder that receives a command's results."""

import os
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mrakit.cli._arguments.output import ALIGNED_FORMATS
from mrakit.cli._console import Console
from mrakit.io._atomic import Writer, write_files

_FILES_OF_A_FIT = ("model.npz", "summary.json")


class Folder:
    """Where a command's files go. It is checked at once, so that no fit is lost to a bad path."""

    def __init__(self, path: Path, names: Iterable[str], *, force: bool) -> None:
        self.path = path.expanduser()
        self._force = force
        nearest = next(each for each in (self.path, *self.path.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise ValueError(f"{nearest} is not a folder, and -o needs one.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"{nearest}: no permission to write in this folder.")
        self._present = [name for name in names if os.path.lexists(self.path / name)]
        if self._present and not force:
            raise ValueError(
                f"{self.path} already holds {', '.join(self._present)}. Choose another folder, "
                "or overwrite with --force."
            )

    def write(self, writers: Mapping[str, Writer], console: Console) -> None:
        """Write all of the files, or none."""
        self.path.mkdir(parents=True, exist_ok=True)
        paths = {self.path / name: writer for name, writer in writers.items()}
        write_files(paths, overwrite=self._force)
        console.note(f"wrote {', '.join(writers)} in {self.path}")
        if stale := [name for name in self._present if name not in writers]:
            console.warn(f"{self.path} still holds {', '.join(stale)} from an earlier run.")


def open_folder(arguments: Namespace, names: Iterable[str]) -> Folder | None:
    """Return the folder of ``-o`` for these files and the aligned rows, or None without ``-o``."""
    aligned = getattr(arguments, "aligned", None)
    if arguments.output is None:
        if aligned:
            raise ValueError("--aligned writes a file, so it needs a folder: add -o DIR.")
        return None
    # Aligned rows that an earlier run left would not match the files that replace its others.
    kinds = ALIGNED_FORMATS if arguments.force and "aligned" in arguments else [aligned]
    names = [*names, *(f"aligned.{kind}" for kind in kinds if kind)]
    holds_fit = all((arguments.output.expanduser() / name).exists() for name in _FILES_OF_A_FIT)
    if holds_fit and not set(_FILES_OF_A_FIT) <= set(names):
        raise ValueError(
            f"{arguments.output} holds a fit, whose summary and verdict would be lost. Choose "
            f"another folder, such as {arguments.output / arguments.command}."
        )
    return Folder(arguments.output, names, force=arguments.force)


def text_writer(text: str) -> Writer:
    """Return the writer of a text file."""
    return lambda stream: stream.write(f"{text}\n".encode())


def aligned_lines(fields: Mapping[str, Any]) -> str:
    """Lay out names and values in two columns. A value's further lines stay in its column."""
    width = max(map(len, fields)) + 2
    indent = "\n" + " " * width
    return "\n".join(name.ljust(width) + str(v).replace("\n", indent) for name, v in fields.items())
