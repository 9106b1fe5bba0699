"""Read rows of cells, from text or a sheet, into an array and the labels beside it."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, takewhile
from typing import TypeVar

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import (
    Contents,
    ReadError,
    ReadOptions,
    Report,
    Row,
    counted,
    listed,
    quoted,
)
from mrakit.io._gaps import codes_to_nan, find_first_gap, suspect_codes
from mrakit.io._tables.axes import axis_across, axis_down, set_axis_aside
from mrakit.io._tables.body import Body, Dialect, Table, as_labels
from mrakit.io._tables.cells import starts_with_stored_number
from mrakit.io._tables.channels import group_channels, names_an_uncertainty
from mrakit.io._tables.columns import (
    CHOOSE,
    names_a_label,
    refuse_spoilt_samples,
    samples_by_name,
    samples_by_position,
    select_columns,
    unique_names,
)
from mrakit.io._tables.edges import are_labels
from mrakit.io._tables.layout import Layout, find_layout
from mrakit.io._tables.long import find_columns, pivot, times_in_text
from mrakit.io._tables.numbers import find_number_format
from mrakit.io._tables.order import order_by_name
from mrakit.io._tables.orientation import MAX_LONG_WIDTH, suspect_layout
from mrakit.io._tables.settings import take_settings
from mrakit.io._tables.totals import count_totals
from mrakit.io._time import names_a_time

_TEMPLATE_COLUMNS = ("signal", "template")
_LINES_TO_TELL_LONG = 10_000

Item = TypeVar("Item")


def take_head(items: Iterator[Item], size: Callable[[Item], int]) -> list[Item]:
    """Take enough rows to tell a layout from: a thousand, or fewer if they have many cells."""
    head: list[Item] = []
    n_cells = 0
    for item in items:
        head.append(item)
        n_cells += size(item)
        if len(head) >= 1000 or (n_cells > 20_000 and len(head) >= 30) or n_cells > 2_000_000:
            break
    return head


def read_table(
    rows: Iterable[Row], dialect: Dialect, options: ReadOptions, report: Report
) -> Contents:
    """Read a table in one pass, holding no more of its text than the first rows and the labels."""
    rows = _without_blanks(rows, report)
    head = take_head(rows, size=lambda row: len(row.cells))
    numbers = find_number_format(head[-200:], dialect.delimiter, options.decimal, report)
    settings = take_settings(head, numbers, dialect.padded, report)

    def laid_out(options: ReadOptions, report: Report) -> Table:
        layout = find_layout(head, numbers, options, dialect.padded, report)
        _settle_names(layout, dialect)
        top, first_rows = head[: layout.start], head[layout.start :]
        return Table(top, first_rows, rows, layout, numbers, dialect, settings)

    corners = (row.cells[end] for row in head[:100] for end in (0, -1))
    is_told = options.transpose or options.template or options.long
    if not is_told and (settings.columns or any(map(names_a_time, corners))):
        with suppress(ReadError):
            if _runs_down(laid_out(turned := replace(options, transpose=True), Report())):
                options = turned
                report.note("read the samples down the columns, as the header says")
    table = laid_out(options, report)
    layout = table.layout
    if options.long:
        return _read_long(table, options, report)
    doubt = None
    if not (options.transpose or options.template or options.columns):
        if layout.width <= MAX_LONG_WIDTH:  # One observation may fill the head.
            table.first_rows += islice(rows, _LINES_TO_TELL_LONG)
        doubt = suspect_layout(table.first_rows, layout, numbers)
    try:
        contents = _read_wide(table, options, report)
    except ReadError as error:
        if doubt is None:
            raise
        raise ReadError(f"{doubt} As the table stands, {error}") from None
    if doubt is not None:
        contents.warnings = [doubt, *report.warnings]
    return contents


def _runs_down(table: Table) -> bool:
    """Tell whether the header leaves no doubt that samples run down the columns."""
    if table.settings.columns:
        return table.settings.axis([], table.numbers) is not None
    axes = {j for j in table.layout.axis_columns if names_a_time(table.name(j))}
    numeric = sorted(set(range(table.layout.least_width)) - table.layout.text_columns - axes)
    others = [j for j in numeric if table.name(j) and not names_a_label(table.name(j))]
    return bool(axes and others) and table.headings(others).are_sweeps_of_signals


def _read_wide(table: Table, options: ReadOptions, report: Report) -> Contents:
    layout = table.layout
    samples, certain = _sample_columns(layout, table.dialect, options)
    if options.columns is None and table.first_rows:
        refuse_spoilt_samples(table.first_rows[:1000], samples, table.numbers)
    body, values = table.read(samples, report)
    values = _set_totals_aside(values, body, certain)
    axis_column = None
    if options.transpose:
        values, axis_column = set_axis_aside(values, body, table, options, certain, report)
    values = _set_labels_aside(values, body, certain)
    values = codes_to_nan(values, options.missing_values)

    def locate(row: int, column: int) -> str:
        return f"row {body.row_numbers[row]}, column {body.samples[column] + 1}"

    first_gap = find_first_gap(values, locate)
    carried = _carried(body, layout, options.transpose, report)
    are_mixed = certain and not certain.issuperset(body.samples) and not options.single
    if options.transpose and are_mixed and table.headings(body.samples).by_sweep() is None:
        odd = listed(quoted(table.name(j)) for j in body.samples if j not in certain)
        report.note(f"took {odd} for observations too; --columns chooses them")
    values, order = values.T if options.transpose else values, None
    if options.columns is None:
        order = order_by_name(_sample_names(body, options.transpose), report)
        values = values if order is None else values[:, order]
    contents = Contents(np.ascontiguousarray(values), carried, report.notes(), first_gap)
    contents.warnings = [] if options.single else suspect_codes(contents.X)
    if options.transpose and not (options.single and len(body.row_numbers) == 1):
        contents.set_axis(axis_down(table, body, order, axis_column, report, single=options.single))
        headings, chosen = table.headings(body.samples), options.columns is not None
        group_channels(contents, headings, single=options.single, chosen=chosen)
    else:
        contents.set_axis(axis_across(table, body, None if options.transpose else order))
    contents.warnings += report.warnings
    return contents


def _read_long(table: Table, options: ReadOptions, report: Report) -> Contents:
    layout = table.layout
    id_, time, value = find_columns(options.long or (), layout.names, layout.least_width)
    is_text = time in layout.text_columns
    body, numbers = table.read([value] if is_text else [value, time], report)
    rows, values = body.row_numbers, codes_to_nan(numbers[:, :1], options.missing_values)
    find_first_gap(values, lambda row, _: f"row {rows[row]}, column {value + 1}")
    times, unit = times_in_text(body.labels.pop(time), rows) if is_text else (numbers[:, 1], None)
    columns = sorted(body.labels, key=lambda column: column != id_)
    names = unique_names([table.name(column) or f"column_{column + 1}" for column in columns])
    labels = {name: body.labels[column] for name, column in zip(names, columns, strict=True)}
    contents = pivot(
        labels, times, values[:, 0], rows, unit or table.unit(time), report, options.resample
    )
    contents.notes = report.notes()
    contents.warnings += report.warnings + suspect_codes(contents.X)
    return contents


def _sample_names(body: Body, transpose: bool) -> list[str]:
    """Return the header's names or, if samples are rows, a first column that is sorted as text."""
    if transpose:
        labels = body.labels.get(0, [])
        return labels if labels == sorted(labels) else []
    return [body.layout.names[column] for column in body.samples] if body.layout.names else []


def _without_blanks(rows: Iterable[Row], report: Report) -> Iterator[Row]:
    for row in rows:
        if starts_with_stored_number(row.cells) or any(map(str.strip, row.cells)):
            yield row
        else:
            report.skip("blank row", row.number)


def _settle_names(layout: Layout, dialect: Dialect) -> None:
    """Drop a "header" that is only a long title, and take names from a comment if it has them."""
    if layout.header and layout.names and len(layout.names) > layout.width:
        if dialect.padded:
            layout.blank_columns |= set(range(layout.width, len(layout.names)))
            layout.width = len(layout.names)
        elif dialect.delimiter != " " and samples_by_name(layout.names, set(), True)[1]:
            raise ReadError(
                f"row {layout.header.number}, column {layout.width + 1}: the header has "
                f"{len(layout.names)} names, but the rows have {counted(layout.width, 'cell')}."
            )
        else:
            layout.names = None
    for cells in dialect.comments.values() if layout.header is None else ():
        names = [cell.strip() for cell in cells]
        if len(names) == layout.width and samples_by_name(names, layout.text_columns, True)[1]:
            layout.names = names


def _sample_columns(
    layout: Layout, dialect: Dialect, options: ReadOptions
) -> tuple[list[int], set[int]]:
    """Return the columns to read as numbers, and those among them that are surely samples."""
    names, selection = layout.names, options.columns
    if options.template and names:
        numbers = {name.lower(): str(number) for number, name in enumerate(names, start=1)}
        selection = next((numbers[name] for name in _TEMPLATE_COLUMNS if name in numbers), None)
    if selection is None and dialect.label_first and not names and layout.width > 1:
        selection = "2:" if 0 in layout.whole_columns else None
    if selection is not None:
        samples = select_columns(selection, names, layout.least_width)
        return samples, set(samples)
    if names:
        samples, certain = samples_by_name(names, layout.text_columns, options.transpose)
        if any(re.search(r"\d", name) for name in names):
            # Among numbered observations, one with a word for a name may be their time axis.
            axes = {j for j in layout.axis_columns if re.fullmatch(r"\D+", names[j])}
            samples = [j for j in samples if j not in axes]
        if options.single:
            samples = [j for j in samples if not names_an_uncertainty(names[j])] or samples
    else:
        columns = layout.text_columns, layout.blank_columns, layout.whole_columns
        samples, certain = samples_by_position(layout.width, *columns), set()
    if not samples:
        raise ReadError("every column is named like a label. Name the samples with --columns.")
    return samples, certain


def _set_totals_aside(values: Array, body: Body, certain: set[int]) -> Array:
    """Move the last columns out of the samples if they are statistics of the others."""
    if body.samples[-1] in certain:
        return values
    for _ in range(count_totals(values.T)):
        body.labels[body.samples.pop()] = as_labels(values[:, -1])
        values = values[:, :-1]
    return values


def _set_labels_aside(values: Array, body: Body, certain: set[int]) -> Array:
    """Move columns at either edge that prove empty, or to be labels, out of the samples."""
    for edge in (0, -1):
        values = _without_empty_edge(values, body, edge)
        while values.shape[1] > 1 and (column := body.samples[edge]) not in certain:
            rest = values[:, 1:] if edge == 0 else values[:, :-1]
            nearest = (rest if edge == 0 else rest[:, ::-1])[:, :8]
            doubt = f"column {column + 1} {{}}, but could be a sample. {CHOOSE}"
            is_named = body.layout.names and body.layout.names[column]
            if column in body.layout.blank_columns and np.isnan(values[:, edge]).all():
                if is_named:
                    break
                body.labels[column] = []
            elif are_labels(values[:, edge], nearest, doubt):
                body.labels[column] = as_labels(values[:, edge])
            else:
                break
            del body.samples[edge]
            values = rest
    return values


def _without_empty_edge(values: Array, body: Body, edge: int) -> Array:
    """Drop a run of nameless, empty columns at once: a line may end in a million separators."""
    layout, step = body.layout, -1 if edge else 1
    if body.samples[edge] not in layout.blank_columns:
        return values
    is_empty: Array = np.asarray(np.isnan(values).all(axis=0))
    run = takewhile(
        lambda pair: (
            pair[1]
            and pair[0] in layout.blank_columns
            and not (layout.names and layout.names[pair[0]])
        ),
        zip(body.samples[::step][:-1], is_empty[::step], strict=False),
    )
    empty: dict[int, list[str]] = {column: [] for column, _ in run}
    kept = slice(None, len(body.samples) - len(empty)) if edge else slice(len(empty), None)
    body.labels |= empty
    body.samples = body.samples[kept]
    return values[:, kept]


def _carried(body: Body, layout: Layout, transpose: bool, report: Report) -> dict[str, list[str]]:
    """Name the columns that were not samples, and report them."""
    names = layout.names or [""] * layout.width
    filled = sorted(column for column, labels in body.labels.items() if any(labels))
    if empty := sorted(body.labels.keys() - filled):
        numbers = listed(str(column + 1) for column in empty)
        report.note(f"skipped {counted(len(empty), 'empty column')} ({numbers})")
    if filled:
        described = listed(
            f"column {j + 1} {quoted(names[j]) if names[j] else ''}".strip() for j in filled
        )
        verb = "skipped" if transpose else "carried"
        report.note(f"{verb}, not fitted: {described}; --columns chooses the samples")
    if transpose:
        return {"name": [names[column] for column in body.samples]} if layout.names else {}
    headings = unique_names([names[column] or f"column_{column + 1}" for column in filled])
    return {heading: body.labels[j] for heading, j in zip(headings, filled, strict=True)}
