"""Choose the observations among a file's named arrays, and bring them into rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrakit._typing import Array, Observations
from mrakit.io._contents import Contents, ReadError, ReadOptions, Report, listed, quoted
from mrakit.io._limits import BYTES_KEPT_PER_ROW, STREAM_ABOVE_BYTES, check_fits
from mrakit.io._tables.columns import names_a_label, samples_by_name
from mrakit.io._tables.order import order_by_name

_USUAL_NAME = "X"
_TEMPLATE_NAMES = ("template", "signal", "signal_", "signals_")
_NOT_NUMBERS = {
    "O": "Python objects, which only unpickling could read, and nothing is ever unpickled",
    "c": "complex numbers",
    "U": "text",
    "S": "text",
    "V": "cells, structs or nested records",
}


@dataclass
class Entry:
    """An array as its header describes it, before any of it is read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]
    #: Returns the array without reading it, where the format allows that.
    open: Callable[[], Observations] | None = None

    @property
    def n_bytes(self) -> int:
        """The memory that loading takes."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_real(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "biuf"

    @property
    def is_table(self) -> bool:
        """Whether it is a list of records with a value in each field, as a data frame gives."""
        fields = [self.dtype[name] for name in self.dtype.names or ()]
        is_flat = all(field.kind in "biufUSM" for field in fields)
        return len(self.shape) == 1 and len(fields) > 1 and is_flat


class StoredRows:
    """The rows of an array on disk whose axes are reversed, or more than two."""

    ndim = 2
    #: The attribute by which the estimators know an array to read in batches.
    chunks = None

    def __init__(self, stored: Any, *, reverse: bool) -> None:
        self._stored = stored
        self._reverse = reverse
        n_rows, *others = stored.shape[::-1] if reverse else stored.shape
        self.shape = (n_rows, math.prod(others))
        self.dtype = stored.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        block = self._stored[..., rows].T if self._reverse else self._stored[rows]
        leading = block.shape[: block.ndim - len(self._stored.shape) + 1]
        return np.ascontiguousarray(block).reshape(*leading, self.shape[1])[(..., *columns)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype)


def read_entries(
    entries: dict[str, Entry], options: ReadOptions, *, reverse: bool = False
) -> Contents:
    """Read the array that the options ask for. ``reverse`` says that axes are stored backwards."""
    shown = {n: replace(e, shape=e.shape[::-1]) for n, e in entries.items()} if reverse else entries
    name = _choose(shown, options)
    entry = entries[name]
    what = f"the array {quoted(name)}" if name else "the array"
    if entry.is_table and not options.template:
        return _from_records(entry, what, options)
    if not entry.is_real:
        kind = "O" if entry.dtype.hasobject else entry.dtype.kind
        held = _NOT_NUMBERS.get(kind, f"values of type {entry.dtype}")
        raise ReadError(f"{what} holds {held}. Save rows of real numbers, all of one length.")
    if options.template:
        check_fits(entry.n_bytes, what)
        return Contents(np.atleast_2d(entry.load().T if reverse else entry.load()))

    contents = _as_rows(entry, what, options, reverse != options.transpose)
    contents.carried = _labels(entries, contents.X.shape[0])
    others = [quoted(other) for other in entries if other != name and other not in contents.carried]
    if others and options.key is None:
        contents.notes.append(f"read {what} and skipped {listed(others)}; --key picks another")
    if contents.carried:
        contents.notes.append(f"carried, not fitted: {listed(map(quoted, contents.carried))}")
    return contents


def _choose(entries: dict[str, Entry], options: ReadOptions) -> str:
    if not entries:
        raise ReadError("the file holds no arrays.")
    if options.key is not None:
        for name in (options.key, options.key.lstrip("/")):
            if name in entries:
                return name
        raise ReadError(f"--key {quoted(options.key)} is not among {_described(entries)}.")
    if len(entries) == 1:
        return next(iter(entries))
    if not options.template:
        suitable = {name: entry for name, entry in entries.items() if _is_matrix(entry)}
        usual: tuple[str, ...] = (_USUAL_NAME,)
    else:
        suitable = {
            name: entry
            for name, entry in entries.items()
            if _is_signal(entry, options.template_length)
        }
        usual = _TEMPLATE_NAMES
    chosen = [name for name in usual if name in suitable][:1] or list(suitable)
    if len(chosen) == 1:
        return chosen[0]
    option = "--init-key" if options.template else "--key"
    if chosen:
        raise ReadError(f"several arrays would do: {_described(suitable)}. Pick one with {option}.")
    raise ReadError(f"no array has a suitable shape. There are {_described(entries)}.")


def _is_matrix(entry: Entry) -> bool:
    if entry.is_table:
        return True
    # Complex matrices count, so that one is refused by name and not passed over for another.
    return entry.dtype.kind in "biufc" and sum(size > 1 for size in entry.shape) >= 2


def _is_signal(entry: Entry, length: int | None) -> bool:
    if length is None:
        return entry.is_real and sum(size > 1 for size in entry.shape) == 1
    return entry.is_real and math.prod(entry.shape) == length


def _described(entries: dict[str, Entry]) -> str:
    return listed(
        (f"{quoted(name)} {entry.shape}" if name else "one array with no name")
        for name, entry in entries.items()
    )


def _as_rows(entry: Entry, what: str, options: ReadOptions, reverse: bool) -> Contents:
    shape = entry.shape[::-1] if reverse else entry.shape
    image_shape = _image_shape(shape, what, options)
    if entry.open is not None and entry.n_bytes > STREAM_ABOVE_BYTES:
        least = BYTES_KEPT_PER_ROW * max(shape[0], math.prod(shape[1:]))
        check_fits(least, f"{what} has shape {shape}; even read in batches it", advise=False)
        return Contents(_streamed(entry.open(), reverse), image_shape=image_shape)
    check_fits(entry.n_bytes, f"{what}, of shape {shape},")
    array = entry.load().T if reverse else entry.load()
    X = array.reshape(shape[0], -1).astype(array.dtype.newbyteorder("="), copy=False)

    def locate(row: int, column: int) -> str:
        row, column = (column, row) if options.transpose else (row, column)
        return f"row {row + 1}, column {column + 1}"

    return Contents(X, first_gap=find_first_gap(X, locate), image_shape=image_shape)


def _from_records(entry: Entry, what: str, options: ReadOptions) -> Contents:
    """Read records as a table, whose header is the names of their fields."""
    names, report = list(entry.dtype.names or ()), Report()
    text = {j for j, name in enumerate(names) if entry.dtype[name].kind not in "biuf"}
    columns, _ = samples_by_name(names, text, options.transpose)
    samples = [names[j] for j in columns if j not in text]
    check_fits(entry.n_bytes + 8 * entry.shape[0] * len(samples), what)
    if not options.transpose and (order := order_by_name(samples, report)):
        samples = [samples[j] for j in order]
    records = entry.load()
    shape = len(records), len(samples)
    matrix = Entry(shape, np.dtype(float), lambda: np.column_stack([records[n] for n in samples]))
    contents = _as_rows(matrix, what, options, options.transpose)
    if labels := sorted(set(names) - set(samples), key=names.index):
        verb = "skipped" if options.transpose else "carried"
        report.note(f"{verb}, not fitted: {listed(map(quoted, labels))}")
    if not options.transpose:
        contents.carried = {name: list(map(_as_text, records[name])) for name in labels}
    contents.notes = report.notes()
    return contents


def _image_shape(shape: tuple[int, ...], what: str, options: ReadOptions) -> tuple[int, int] | None:
    """Check that a shape is that of rows, and return the shape of a row if it is an image."""
    if 0 in shape:
        raise ReadError(f"{what} is empty: its shape is {shape}.")
    if len(shape) < 2:
        raise ReadError(
            f"{what} has shape {shape}, but observations need two dimensions, with one in each row."
        )
    # Time-series libraries add an axis of length 1 for the channel.
    sizes = [size for size in shape[1:] if size > 1]
    if len(sizes) < 2:
        return None
    if len(sizes) == 2 and options.images:
        return sizes[0], sizes[1]
    raise ReadError(
        f"{what} has shape {shape}, but observations need two dimensions. Save one channel, or, "
        "for a stack of images, flatten each or use mrakit fit --aligner image."
    )


def _streamed(stored: Any, reverse: bool) -> Observations:
    if len(stored.shape) == 2 and not reverse:
        return stored
    if len(stored.shape) == 2 and isinstance(stored, np.ndarray):
        return stored.T
    return StoredRows(stored, reverse=reverse)


def find_first_gap(X: Array, locate: Callable[[int, int], str]) -> str | None:
    """Return where the first NaN is, and refuse infinities, which no option makes sense of."""
    if X.dtype.kind != "f" or np.isfinite(X).all():
        return None
    if (infinite := np.isinf(X)).any():
        place = locate(*divmod(int(infinite.argmax()), X.shape[1]))
        raise ReadError(f"{place}: the value is infinite. Correct it, or make it a gap (NaN).")
    return locate(*divmod(int(np.isnan(X).argmax()), X.shape[1]))


def _labels(entries: dict[str, Entry], n_rows: int) -> dict[str, list[str]]:
    """Return the arrays that hold one label, date or identifier for each row."""
    labels = {}
    for name, entry in entries.items():
        one_per_row = math.prod(entry.shape) == n_rows and n_rows in entry.shape
        is_label = entry.dtype.kind in "USM" or (entry.is_real and names_a_label(name))
        if one_per_row and is_label and entry.n_bytes <= STREAM_ABOVE_BYTES:
            labels[name] = [_as_text(value) for value in entry.load().ravel()]
    return labels


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).removesuffix(".0") if isinstance(value, np.floating) else str(value)
