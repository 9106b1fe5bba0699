"""Warnings that point at the user's own line, however deep they arise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_QUIET = ContextVar("quiet", default=False)
_NOTES: ContextVar["list[Note] | None"] = ContextVar("notes", default=None)


class Note(NamedTuple):
    """A warning that was held back."""

    message: str
    category: type[Warning]
    #: Whether it leaves the answer for the other rows as good as it was.
    is_minor: bool


def warn(message: str, category: type[Warning] = UserWarning, *, is_minor: bool = False) -> None:
    """Warn on behalf of the first caller outside mrakit and scikit-learn.

    Python shows a warning once for each line, so one from a line of ours would be seen only once.
    """
    if is_quiet():
        return
    if (notes := _NOTES.get()) is not None:
        notes.append(Note(message, category, is_minor))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("mrakit", "sklearn"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quiet() -> Iterator[None]:
    """Drop our warnings in this thread. Python's own filters are shared by all threads."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def held_back() -> Iterator[list[Note]]:
    """Collect our warnings in this thread, in the place of giving them."""
    notes: list[Note] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def is_quiet() -> bool:
    """Tell whether a check that can only warn may be skipped."""
    return _QUIET.get()
