"""What every reader is asked, and what it gives back."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mrakit._typing import Array, Observations
from mrakit._validation import BOOLEAN, check_parameter


class ReadError(ValueError):
    """A fault in a file, worded for its owner. The file's name is put in front later."""


@dataclass(frozen=True)
class ReadOptions:
    """The choices that a file may leave open. ``read_observations`` documents them."""

    key: str | None = None
    transpose: bool = False
    header: bool | None = None
    columns: str | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    long: tuple[str | int, ...] | None = None
    missing_values: tuple[float, ...] = ()
    resample: bool = False
    comments: bool = True
    #: Whether observations of two or three axes are images or volumes, to be flattened. None leaves
    #: that to the format: TIFF and MRC hold images.
    images: bool | None = False
    #: Whether observations of several axes keep them. With ``images`` the first counts channels.
    keep_shape: bool = False
    #: What the caller will need for each sample of a row, so that too long a line is not parsed.
    bytes_per_sample: int = 0
    #: Whether the file is one observation among several files; and all of those, by absolute path.
    single: bool = False
    files: frozenset[Path] = frozenset()
    #: Whether the caller can do nothing with one observation, so that a long one is not parsed.
    needs_several: bool = False
    #: Whether one signal is wanted, and not rows of observations; and its length, if known.
    template: bool = False
    template_length: int | None = None
    complex_template: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.header not in (None, True, False):
            raise ValueError(f"header must be True, False or None; got {self.header!r}.")
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise ValueError(f"skip_rows must be a non-negative integer; got {self.skip_rows!r}.")
        check_parameter("resample", self.resample, (BOOLEAN,))
        check_parameter("comments", self.comments, (BOOLEAN,))
        if not isinstance(self.columns, str | None):
            raise ValueError(f"columns must be text such as '3:66'; got {self.columns!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character; got {self.delimiter!r}.")
        if self.delimiter is not None and self.delimiter == self.decimal:
            raise ValueError(f"delimiter and decimal must differ; both are {self.decimal!r}.")
        if self.long is not None:
            self._check_long()

    def _check_long(self) -> None:
        is_triple = isinstance(self.long, tuple) and len(self.long) == 3
        if not (is_triple and all(isinstance(name, str | int) for name in self.long or ())):
            raise ValueError(f"long must name three columns: (id, time, value); got {self.long!r}.")
        if self.transpose or self.columns:
            raise ValueError("--long sets the layout, so it takes no --transpose or --columns.")


class TimeAxis(NamedTuple):
    """Evenly spaced times, or whatever else the samples are counted in."""

    start: float
    interval: float
    unit: str | None = None


class UnevenAxis(NamedTuple):
    """Times that only rise or only fall, in unequal steps."""

    times: Array
    unit: str | None = None

    def describe(self) -> str:
        """Say what the steps are, what follows from that, and what to do."""
        steps = abs(self.times[1:] - self.times[:-1])
        return (
            f"the times are uneven, with steps from {steps.min():g} to {steps.max():g}, but shifts "
            "treat the samples as evenly spaced. --resample interpolates them onto an even grid."
        )


@dataclass
class Contents:
    """The observations in a file, with all that was found beside them."""

    X: Observations
    #: Labels, dates and identifiers by name, with one text for each observation.
    carried: dict[str, list[str]] = field(default_factory=dict)
    #: What was skipped or assumed, a phrase each.
    notes: list[str] = field(default_factory=list)
    #: Where in the file the first NaN is. Arrays that stay on disk are not searched.
    first_gap: str | None = None
    image_shape: tuple[int, ...] | None = None
    time: TimeAxis | None = None
    #: What suggests that the file is misread, a sentence or two each.
    warnings: list[str] = field(default_factory=list)
    #: In place of ``time``, if the samples are not evenly spaced.
    uneven: UnevenAxis | None = None
    #: The names of the channels, where a table's columns give them.
    channels: tuple[str, ...] = ()
    #: Whether a file among several holds a run of observations, and not just one.
    is_series: bool = False
    #: The files that were read along with this one, by absolute path.
    covers: frozenset[Path] = frozenset()
    #: The tables of a STAR file.
    particles: Any = None

    def set_axis(self, axis: TimeAxis | UnevenAxis | None) -> None:
        """Record the axis along an observation, of either kind."""
        self.time = axis if isinstance(axis, TimeAxis) else None
        self.uneven = axis if isinstance(axis, UnevenAxis) else None


class Row(NamedTuple):
    """One row of a table, numbered from 1 as an editor or a spreadsheet shows it."""

    number: int
    cells: Sequence[str]


class Report:
    """Collects what a reader skips, in memory that does not grow with the file."""

    def __init__(self) -> None:
        #: What suggests that the file is misread.
        self.warnings: list[str] = []
        self._notes: list[str] = []
        self._counts: dict[str, int] = {}
        self._first_rows: dict[str, list[int]] = {}

    def note(self, text: str) -> None:
        """Record a remark, once."""
        if text not in self._notes:
            self._notes.append(text)

    def skip(self, kind: str, row: int) -> None:
        """Record that a row was skipped; ``kind`` is a singular noun such as "blank row"."""
        self._counts[kind] = self._counts.get(kind, 0) + 1
        if self._counts[kind] <= 3:
            self._first_rows.setdefault(kind, []).append(row)

    def notes(self) -> list[str]:
        """Return everything recorded, a phrase each."""
        skipped = []
        for kind, count in self._counts.items():
            rows = ", ".join(map(str, self._first_rows[kind])) + (", ..." if count > 3 else "")
            skipped.append(
                f"skipped {counted(count, kind)} ({'rows' if count > 1 else 'row'} {rows})"
            )
        return skipped + self._notes


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def plain(text: str) -> str:
    """Spell a name as it looks: with ordinary single spaces, and without what is invisible."""
    if not text.isascii():
        text = re.sub(
            "[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text)
        )
        text = text.translate(str.maketrans("（）［］", "()[]"))
    return " ".join(text.split())


def quoted(text: str) -> str:
    """Quote text from a file so that it is short and safe on one line of a terminal."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Iterable[str], limit: int = 12) -> str:
    """Join the first few items, and count the others."""
    every: Sequence[str] = list(items)
    rest = f" and {len(every) - limit} more" if len(every) > limit else ""
    return ", ".join(every[:limit]) + rest
