"""Read rows of cells, from text or a sheet, into an array and the labels beside it."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

import numpy as np

from mrakit._typing import Array
from mrakit.io._arrays.entries import find_first_gap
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
from mrakit.io._tables.body import Body, Dialect
from mrakit.io._tables.columns import (
    CHOOSE,
    refuse_spoilt_samples,
    samples_by_name,
    samples_by_position,
    select_columns,
    unique_names,
)
from mrakit.io._tables.edges import are_labels
from mrakit.io._tables.layout import Layout, find_layout
from mrakit.io._tables.numbers import find_number_format
from mrakit.io._tables.order import order_by_name
from mrakit.io._tables.totals import count_totals

_TEMPLATE_COLUMNS = ("signal", "template")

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
    layout = find_layout(head, numbers, options, dialect.padded, report)
    _settle_names(layout, dialect)
    samples, certain = _sample_columns(layout, dialect, options)
    if options.columns is None and layout.start < len(head):
        refuse_spoilt_samples(head[layout.start :], samples, numbers)

    body = Body(layout, samples, numbers, dialect, report)
    for row in chain(head[layout.start :], rows):
        body.add(row)
    values = body.finish()
    values = _set_totals_aside(values, body, certain)
    values = _set_labels_aside(values, body, certain)

    def locate(row: int, column: int) -> str:
        return f"row {body.row_numbers[row]}, column {body.samples[column] + 1}"

    first_gap = find_first_gap(values, locate)
    carried = _carried(body, layout, options.transpose, report)
    if options.transpose and layout.names and certain and not certain.issuperset(body.samples):
        odd = listed(quoted(layout.names[j]) for j in body.samples if j not in certain)
        report.note(f"took {odd} for observations too; --columns chooses them")
    values = values.T if options.transpose else values
    if options.columns is None:
        order = order_by_name(_sample_names(body, options.transpose), report)
        values = values if order is None else values[:, order]
    X = np.ascontiguousarray(values)
    return Contents(X, carried, report.notes(), first_gap)


def _sample_names(body: Body, transpose: bool) -> list[str]:
    """Return the header's names or, if samples are rows, a first column that is sorted as text."""
    if transpose:
        labels = body.labels.get(0, [])
        return labels if labels == sorted(labels) else []
    return [body.layout.names[column] for column in body.samples] if body.layout.names else []


def _without_blanks(rows: Iterable[Row], report: Report) -> Iterator[Row]:
    for row in rows:
        if any(map(str.strip, row.cells)):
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
        body.labels[body.samples.pop()] = _as_labels(values[:, -1])
        values = values[:, :-1]
    return values


def _as_labels(values: Array) -> list[str]:
    return [repr(value).removesuffix(".0") for value in values.tolist()]


def _set_labels_aside(values: Array, body: Body, certain: set[int]) -> Array:
    """Move columns at either edge that prove empty, or to be labels, out of the samples."""
    for edge in (0, -1):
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
                body.labels[column] = _as_labels(values[:, edge])
            else:
                break
            del body.samples[edge]
            values = rest
    return values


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
