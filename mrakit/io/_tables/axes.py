"""Find a table's time axis: in a column, in a line of its header, or in its settings."""

import re
from contextlib import suppress

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, ReadOptions, Report, TimeAxis, UnevenAxis
from mrakit.io._tables.body import Body, Table, as_labels
from mrakit.io._tables.edges import evenly_spaced
from mrakit.io._tables.long import times_in_text
from mrakit.io._tables.numbers import NumberFormat
from mrakit.io._time import LEAST_UNEVEN, axis_in_names, axis_of, names_a_time, only_counts, unit_in


def set_axis_aside(
    values: Array, body: Body, table: Table, options: ReadOptions, certain: set[int], report: Report
) -> tuple[Array, int | None]:
    """Move a time axis out of the samples, with its copies. Return its column too."""
    if (options.single or table.settings.columns) and len(values) > 1:
        is_empty = np.asarray(np.isnan(values).all(axis=0) & ~np.isnan(values).all())
        empty = [n for n, j in enumerate(body.samples) if is_empty[n] and not table.name(j)]
        values = _moved(values, body, empty)
    while len(body.samples) > 1:
        place = _place_of_axis(values, body, table, options, certain, report)
        if place is None:
            break
        column, axis = body.samples[place], axis_of(values[:, place])
        copies = np.flatnonzero((values == values[:, [place]]).all(axis=0)).tolist()
        values = _moved(values, body, copies if 0 < len(copies) < len(body.samples) else [place])
        if axis is None or not only_counts(axis):  # After an index the times may still follow.
            return values, column
    return values, None


def _moved(values: Array, body: Body, places: list[int]) -> Array:
    for place in reversed(places):
        column = values[:, place]
        body.labels[body.samples.pop(place)] = [] if np.isnan(column).all() else as_labels(column)
    return np.delete(values, places, axis=1) if places else values


def _place_of_axis(
    values: Array, body: Body, table: Table, options: ReadOptions, certain: set[int], report: Report
) -> int | None:
    """Return which of the samples is an axis: one that is named so, or else the first."""
    is_chosen = options.columns is not None
    # Beside a known axis, a column that only rises is a measurement, unless its steps are even.
    has_axis = any(names_a_time(table.name(j)) for j in body.labels)
    kinds = TimeAxis if has_axis else TimeAxis | UnevenAxis
    for place in (n for n, j in enumerate(body.samples) if names_a_time(table.name(j))):
        may_be_axis = is_chosen or options.single or np.isnan(values[:, place]).any()
        if may_be_axis and isinstance(axis_of(values[:, place]), kinds):
            return place
    column, axis = body.samples[0], axis_of(values[:, 0])
    if re.search(r"\d", table.name(column)) or (column in certain and not is_chosen):
        return None
    is_even, is_long = isinstance(axis, TimeAxis), len(values) >= LEAST_UNEVEN
    if not options.single:  # A ramp is as even as an axis, but so are its shifted copies, sorted.
        are_ramps = evenly_spaced(np.sort(values[:, 1]), tolerance=0.3)
        return 0 if is_even and is_long and not are_ramps else None
    if axis is None and is_long and (slip := _first_slip(values[:, 0])):
        report.warnings.append(
            f"column {column + 1} is read as the times, but row {body.row_numbers[slip]} is out of "
            "step. Check that row, and that the file holds one observation."
        )
        return 0
    return 0 if isinstance(axis, kinds) and (is_long or (is_even and len(values) >= 4)) else None


def _first_slip(times: Array) -> int:
    """Return where times that nearly all go in equal steps first do not, or else 0."""
    steps = np.diff(times)
    is_off = ~np.isclose(steps, usual := np.sort(steps)[len(steps) // 2], rtol=0.01, atol=0)
    return int(is_off.argmax()) + 1 if usual and 0 < is_off.mean() <= 0.1 else 0


def axis_down(
    table: Table,
    body: Body,
    order: list[int] | None,
    chosen: int | None,
    report: Report,
    *,
    single: bool,
) -> TimeAxis | UnevenAxis | None:
    """Return the time axis in a column beside the observations, or else in the settings."""

    def axis_in(column: int) -> TimeAxis | UnevenAxis | None:
        cells, unit = body.labels[column], table.unit(column)
        # Numbers that became labels are spelled with a point, whatever the file's mark.
        pairs = zip(table.numbers.parse_all(cells), NumberFormat().parse_all(cells), strict=True)
        times = np.array([plain if own is None else own for own, plain in pairs], dtype=float)
        is_named = names_a_time(table.name(column))
        if np.isnan(times).any() and is_named:
            with suppress(ReadError):
                times, unit = times_in_text(cells, body.row_numbers)
        axis = axis_of(times if order is None else times[order], unit)
        is_chance = isinstance(axis, UnevenAxis) and len(times) < LEAST_UNEVEN
        # Wavelengths may go up by one too, but then hardly from 0 or 1.
        is_index = axis and only_counts(axis) and not (single and abs(times[0]) > 1)
        return axis if is_named or not (is_chance or is_index) else None

    filled = [j for j, cells in body.labels.items() if any(cells)]
    filled.sort(key=lambda j: (j != chosen, not names_a_time(table.name(j)), j))
    stated = table.settings.axis(table.top, table.numbers)
    column, axis = next(((j, a) for j in filled[:3] if (a := axis_in(j))), (0, None))
    if axis is None or (stated and only_counts(axis)):
        return stated
    between = (j for j in filled if body.samples[0] < j < body.samples[-1])
    own = [j for j in between if table.name(j) and table.name(j) == table.name(column)]
    if odd := [j for j in own if body.labels[j] != body.labels[column]]:
        report.warnings.append(
            f"columns {column + 1} and {odd[0] + 1} hold different times, but every observation is "
            "read on the first. Save each with its times in a file of its own, and name the folder."
        )
    return axis._replace(unit=axis.unit or (stated.unit if stated else None))


def axis_across(table: Table, body: Body, order: list[int] | None) -> TimeAxis | UnevenAxis | None:
    """Return the time axis in a line of the header."""
    columns = body.samples if order is None else [body.samples[index] for index in order]
    for cells in [table.layout.names, *table.lines] if table.layout.names else ():
        corner = cells[0] if columns[0] > 0 and names_a_time(cells[0]) else ""
        if axis := axis_in_names([cells[column] for column in columns], unit_in([corner])):
            return axis
    return None
