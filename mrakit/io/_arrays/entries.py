"""Choose the observations among a file's named arrays, and bring them into rows."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrakit._typing import Array, Observations
from mrakit.io._arrays.stored import probe, stored_rows
from mrakit.io._contents import (
    Contents,
    ReadError,
    ReadOptions,
    Report,
    TimeAxis,
    UnevenAxis,
    listed,
    quoted,
)
from mrakit.io._gaps import codes_to_nan, find_first_gap, suspect_codes, suspect_zero_rows
from mrakit.io._limits import BYTES_KEPT_PER_ROW, STREAM_ABOVE_BYTES, check_fits
from mrakit.io._tables.columns import names_a_label, samples_by_name
from mrakit.io._tables.order import order_by_name
from mrakit.io._time import (
    LEAST_UNEVEN,
    axis_in_names,
    axis_of,
    names_a_time,
    only_counts,
    short_unit,
    unit_in,
)

_USUAL_NAME = "X"
_MOST_BESIDE_AXIS = 9
_TEMPLATE_NAMES = ("template", "signal", "signal_", "signals_")
_NOT_NUMBERS = {
    "O": "Python objects, which only unpickling could read, and nothing is ever unpickled",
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
    #: Whether parts that were never written would read as zeros.
    may_be_unwritten: bool = False
    #: The names of its dimensions, its unit, and the arrays that only say where its values lie.
    dims: tuple[str, ...] = ()
    unit: str | None = None
    helpers: tuple[str, ...] = ()
    #: The first name of an array that has several.
    alias_of: str | None = None
    #: Why it cannot be read, as the end of a sentence; and whether it may be what is wanted.
    fault: str | None = None
    may_hold_rows: bool = False

    @classmethod
    def unreadable(cls, fault: str, *, may_hold_rows: bool) -> "Entry":
        """Describe something that has a name, but no values to read."""
        nothing = np.empty((), "V1")
        return cls((), nothing.dtype, nothing.copy, fault=fault, may_hold_rows=may_hold_rows)

    @property
    def n_bytes(self) -> int:
        """The memory that loading takes."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_real(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "biuf"

    @property
    def is_numeric(self) -> bool:
        """Whether it holds real or complex numbers."""
        return self.dtype.kind in "biufc"

    @property
    def is_table(self) -> bool:
        """Whether it is a list of records with a value in each field, as a data frame gives."""
        fields = [self.dtype[name] for name in self.dtype.names or ()]
        is_flat = all(field.kind in "biufUSM" for field in fields)
        return len(self.shape) == 1 and len(fields) > 1 and is_flat


def read_entries(
    entries: dict[str, Entry], options: ReadOptions, *, reverse: bool = False
) -> Contents:
    """Read the array that the options ask for. ``reverse`` says that axes are stored backwards."""
    shown = {n: replace(e, shape=e.shape[::-1]) for n, e in entries.items()} if reverse else entries
    name = choose(shown, options)
    entry = entries[name]
    what = f"the array {quoted(name)}" if name else "the array"
    if entry.fault:
        raise ReadError(f"{quoted(name) if name else 'this'} {entry.fault}")
    if entry.is_table and not options.template:
        return _from_records(entry, what, options)
    if not entry.is_numeric:
        kind = "O" if entry.dtype.hasobject else entry.dtype.kind
        held = _NOT_NUMBERS.get(kind, f"values of type {entry.dtype}")
        raise ReadError(f"{what} holds {held}. Save rows of numbers, all of one length.")
    if options.template:
        check_fits(entry.n_bytes, what)
        return Contents(np.atleast_2d(entry.load().T if reverse else entry.load()))

    contents = _read_numbers(entries, name, what, options, reverse)
    rest = _others(entries, name)
    others = [quoted(other) for other in rest if other not in contents.carried]
    if others and options.key is None:
        contents.notes.append(f"read {what} and skipped {listed(others)}; --key picks another")
    if options.key is None and name != _USUAL_NAME:
        contents.warnings += [
            f"read {what}, which --key confirms, and not {quoted(other)}, which {skipped.fault}"
            for other, skipped in rest.items()
            if skipped.may_hold_rows
        ]
    if contents.carried:
        contents.notes.append(f"carried, not fitted: {listed(map(quoted, contents.carried))}")
    return contents


def _read_numbers(
    entries: dict[str, Entry], name: str, what: str, options: ReadOptions, reverse: bool
) -> Contents:
    """Read an array of numbers, with the labels and the time axis that the others give it."""
    entry = entries[name]
    shape = entry.shape
    may_have_axis = options.single and len(shape) == 2 and 1 < min(shape) <= _MOST_BESIDE_AXIS
    if may_have_axis and not entry.dims and (columns := _beside_axis(entry, what, options)):
        return columns
    flips = options.transpose
    if options.single and len(entry.dims) == 2:  # Channels, with time on either axis.
        flips = names_a_time(entry.dims[0]) and not names_a_time(entry.dims[1])
        options = replace(
            options, keep_shape=options.keep_shape or flips or names_a_time(entry.dims[1])
        )
    contents = _as_rows(entry, what, options, reverse != flips)
    dims = entry.dims[::-1] if flips else entry.dims
    along = [name.removesuffix(_stem(name)) + dim for dim in dims]  # Their coordinates' paths.
    rest = _others(entries, name)
    if not options.single:
        contents.carried = _labels(rest, contents.X.shape[0], along[:1])
    if contents.image_shape is None:
        contents.set_axis(_time_axis(rest, contents.X.shape, along[-1:]))
    if len(dims) == 2 and names_a_time(dims[0]) and names_a_label(dims[1]) and not options.single:
        advice = "drop" if options.transpose else "pass"
        contents.warnings.append(
            f"each {quoted(dims[0])} of {what} is read as an observation. If each "
            f"{quoted(dims[1])} is one, {advice} --transpose."
        )
    return contents


def _others(entries: dict[str, Entry], name: str) -> dict[str, Entry]:
    first_name = entries[name].alias_of or name
    return {n: entry for n, entry in entries.items() if (entry.alias_of or n) != first_name}


def choose(entries: dict[str, Entry], options: ReadOptions) -> str:
    """Return the name of the array that the options ask for."""
    if not entries:
        raise ReadError("the file holds no arrays.")
    if options.key is not None:
        for name in (options.key, options.key.lstrip("/")):
            if name in entries:
                return name
        raise ReadError(f"--key {quoted(options.key)} is not among {_described(entries)}.")
    if len(entries) == 1:
        return next(iter(entries))
    suitable = _suitable(entries, options)
    usual = _TEMPLATE_NAMES if options.template else (_USUAL_NAME,)
    chosen = [name for name in usual if name in suitable][:1]
    chosen = chosen or [name for name, entry in suitable.items() if entry.alias_of is None]
    if len(chosen) == 1:
        return chosen[0]
    option = "--init-key" if options.template else "--key"
    if chosen:
        raise ReadError(f"several arrays would do: {_described(suitable)}. Pick one with {option}.")
    raise ReadError(f"no array has a suitable shape. There are {_described(entries)}.")


def _suitable(entries: dict[str, Entry], options: ReadOptions) -> dict[str, Entry]:
    """Return the arrays that could be what is asked for."""
    if options.template:
        return {
            name: entry
            for name, entry in entries.items()
            if _is_signal(entry, options.template_length)
            # A complex model's signal must not be passed over for its real error bars.
            and (entry.is_real or options.complex_template or name == "signal_")
        }
    helpers = {helper for entry in entries.values() for helper in (*entry.helpers, *entry.dims)}
    entries = {n: e for n, e in entries.items() if _stem(n) not in helpers} or entries
    unreadable = {name: entry for name, entry in entries.items() if entry.may_hold_rows}
    if _USUAL_NAME in unreadable:
        return unreadable
    matrices = {name: entry for name, entry in entries.items() if _is_matrix(entry)}
    if options.single and not matrices:
        signals = {name: entry for name, entry in entries.items() if _is_signal(entry)}
        signals = {name: entry for name, entry in signals.items() if entry.is_real} or signals
        return {n: e for n, e in signals.items() if not names_a_time(n)} or signals
    return matrices or unreadable


def _is_matrix(entry: Entry) -> bool:
    if entry.is_table:
        return True
    return entry.is_numeric and sum(size > 1 for size in entry.shape) >= 2


def _is_signal(entry: Entry, length: int | None = None) -> bool:
    if length is None:
        return entry.is_numeric and sum(size > 1 for size in entry.shape) == 1
    return entry.is_numeric and math.prod(entry.shape) == length


def _described(entries: dict[str, Entry]) -> str:
    return listed(
        f"{quoted(name)} {'(not readable)' if entry.fault else entry.shape}"
        if name
        else "one array with no name"
        for name, entry in entries.items()
    )


def _as_rows(entry: Entry, what: str, options: ReadOptions, reverse: bool) -> Contents:
    stored_shape = entry.shape[::-1] if reverse else entry.shape
    if options.single:
        stored_shape = (1, *stored_shape)
    shape, image_shape = _shape_of_rows(stored_shape, what, options)
    codes = options.missing_values

    def locate(row: int, column: int) -> str:
        row, column = (column, row) if options.transpose else (row, column)
        return f"row {row + 1}, column {column + 1}"

    if entry.open is not None and entry.n_bytes > STREAM_ABOVE_BYTES and not options.single:
        least = BYTES_KEPT_PER_ROW * max(shape[0], math.prod(shape[1:]))
        check_fits(least, f"{what} has shape {stored_shape}; even read in batches it", "Split it.")
        contents = Contents(stored_rows(entry.open(), shape, reverse=reverse, codes=codes))
        indices, seen = probe(contents.X)
    else:
        check_fits(entry.n_bytes, f"{what}, of shape {stored_shape},")
        array = entry.load().T if reverse else entry.load()
        array = array.reshape(shape).astype(array.dtype.newbyteorder("="), copy=False)
        indices, seen = np.arange(len(array)), codes_to_nan(array, codes)
        contents = Contents(seen, first_gap=find_first_gap(seen, locate))
    contents.image_shape = image_shape
    if not options.single:
        contents.warnings = suspect_codes(seen)
        contents.warnings += suspect_zero_rows(seen, indices) if entry.may_be_unwritten else []
    return contents


def _beside_axis(entry: Entry, what: str, options: ReadOptions) -> Contents | None:
    """Read one observation from a few rows or columns, if the first is a time axis."""
    check_fits(entry.n_bytes, what)
    lines = entry.load() if entry.shape[0] <= entry.shape[1] else entry.load().T
    times, values = lines[0], lines[1:].squeeze()
    axis = None if times.imag.any() or np.isnan(times).any() else axis_of(times.real)
    is_pair = len(lines) == 2
    if axis is None or len(times) < (4 if is_pair and isinstance(axis, TimeAxis) else LEAST_UNEVEN):
        return None
    if not is_pair and (options.images or any(axis_of(each.real) for each in values)):
        return None  # A small image, or channels that all rise.
    entry = replace(entry, shape=values.shape, load=values.copy)
    contents = _as_rows(entry, what, replace(options, keep_shape=True), False)
    contents.set_axis(None if only_counts(axis) else axis)
    return contents


def _from_records(entry: Entry, what: str, options: ReadOptions) -> Contents:
    """Read records as a table, whose header is the names of their fields."""
    names, report = list(entry.dtype.names or ()), Report()
    if options.single:  # The observation runs down a field.
        options = replace(options, single=False, transpose=True)
    text = {j for j, name in enumerate(names) if entry.dtype[name].kind not in "biuf"}
    columns, _ = samples_by_name(names, text, options.transpose)
    samples = [names[j] for j in columns if j not in text]
    check_fits(entry.n_bytes + 8 * entry.shape[0] * len(samples), what)
    if not options.transpose and (order := order_by_name(samples, report)):
        samples = [samples[j] for j in order]
    records = entry.load()
    shape, fitted = (len(records), len(samples)), set(samples)
    matrix = Entry(shape, np.dtype(float), lambda: np.column_stack([records[n] for n in samples]))
    contents = _as_rows(matrix, what, options, options.transpose)
    if labels := [name for name in names if name not in fitted]:
        verb = "skipped" if options.transpose else "carried"
        report.note(f"{verb}, not fitted: {listed(map(quoted, labels))}")
    if not options.transpose:
        contents.carried = {name: list(map(_as_text, records[name])) for name in labels}
        contents.set_axis(axis_in_names(samples))
    elif axis := next((n for n in labels if names_a_time(n) and names.index(n) not in text), None):
        contents.set_axis(axis_of(records[axis], unit_in([axis])))
    contents.notes = report.notes()
    return contents


def _shape_of_rows(
    shape: tuple[int, ...], what: str, options: ReadOptions
) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
    """Return the shape to give an array of observations, and that of each if they are images."""
    if 0 in shape:
        raise ReadError(f"{what} is empty: its shape is {shape}.")
    if len(shape) < 2:
        raise ReadError(
            f"{what} has shape {shape}, but observations need two dimensions, with one in each row."
        )
    flat = shape[0], math.prod(shape[1:])
    # Time-series libraries add an axis of length 1 for the channel.
    sizes = [size for size in shape[1:] if size > 1]
    if len(sizes) < 2:
        return flat, None
    if options.keep_shape:
        return shape, shape[2:] if options.images and len(shape) in (4, 5) else None
    if len(sizes) < 4 and options.images:
        return flat, tuple(sizes)
    ways = {
        2: "--channels if it is (rows, channels, samples), or --aligner image if it holds images",
        3: "--aligner image if it holds volumes, and --channels too if it is (images, channels, "
        "height, width)",
    }
    way = ways.get(len(sizes), "--channels, and --image-shape for the last axes if several shift")
    raise ReadError(f"{what} has shape {shape}, which does not tell what its axes are. Pass {way}.")


def _stem(name: str) -> str:
    return name.rpartition("/")[2]


def _time_axis(
    entries: dict[str, Entry], shape: tuple[int, ...], coordinates: list[str]
) -> TimeAxis | UnevenAxis | None:
    """Return the axis in the samples' coordinates, or in an array that is named like one."""
    # With as many rows as samples, a time could as well say when each row was taken.
    named = [n for n in entries if names_a_time(_stem(n)) and _stem(n).lower() != "x"]
    named = [n for n in named if shape[0] != shape[-1] or entries[n].dims]
    for name in [*filter(entries.__contains__, coordinates), *named]:
        entry = entries[name]
        is_along = not entry.dims or list(entry.dims) == list(map(_stem, coordinates))
        if is_along and _is_signal(entry, shape[-1]) and shape[-1] in entry.shape:
            with suppress(ReadError):
                if entry.is_real and np.isrealobj(times := entry.load()):
                    axis = axis_of(times.ravel(), short_unit(entry.unit) or unit_in([_stem(name)]))
                    return axis if axis and (name in named or not only_counts(axis)) else None
    return None


def _labels(entries: dict[str, Entry], n_rows: int, coordinates: list[str]) -> dict[str, list[str]]:
    """Return the arrays that hold one label, date or identifier for each row."""
    labels = {}
    for name, entry in entries.items():
        one_per_row = math.prod(entry.shape) == n_rows and n_rows in entry.shape
        if entry.dims and coordinates:
            one_per_row &= list(entry.dims) == list(map(_stem, coordinates))
        is_named = names_a_label(name) or name in coordinates
        is_label = entry.dtype.kind in "USM" or (entry.is_real and is_named)
        if one_per_row and is_label and not entry.alias_of and entry.n_bytes <= STREAM_ABOVE_BYTES:
            with suppress(ReadError):  # It was never written.
                labels[name] = [_as_text(value) for value in entry.load().ravel()]
    return labels


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).removesuffix(".0") if isinstance(value, np.floating) else str(value)
