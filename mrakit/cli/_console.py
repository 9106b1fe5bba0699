"""Results go to standard output; notes, warnings and errors to standard error, a line each."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np

from mrakit.exceptions import WeakSignalWarning


class Console:
    """What a command says, and the record of it that its summary keeps."""

    def __init__(self, *, quiet: bool, progress: bool) -> None:
        self.shows_progress = progress or (not quiet and sys.stderr.isatty())
        self.notes: list[str] = []
        self.warnings: list[str] = []
        #: Rewrites the library's warnings and errors in the terms of the command at hand.
        self.respell: Callable[[str], str] = str
        self._quiet = quiet

    def result(self, text: str) -> None:
        """Print a result."""
        _write(text, sys.stdout)

    def note(self, text: str) -> None:
        """Say what was skipped, assumed or written."""
        self.notes.append(text)
        if not self._quiet:
            self._say("note", text)

    def warn(self, text: str) -> None:
        """Give a warning, once."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._say("warning", text)

    def error(self, text: str) -> None:
        """Say why the command stops."""
        self._say("error", text)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show the library's warnings as the command's own, with no file name or source line."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            # The verdict says the same, and says it for every method.
            warnings.simplefilter("ignore", WeakSignalWarning)
            warnings.showwarning = lambda message, *_, **__: self.warn(self.respell(str(message)))
            yield

    def _say(self, kind: str, text: str) -> None:
        _write(f"mrakit: {kind}: {' '.join(text.splitlines())}", sys.stderr)


def as_json(value: Any, indent: int | None = None) -> str:
    """Return strict JSON, with null for what is not finite and a complex array in two parts."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, int | float | str | None) else repr(value)


def _write(text: str, stream: TextIO) -> None:
    # A label or a file's name may have letters that the terminal's encoding lacks.
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
