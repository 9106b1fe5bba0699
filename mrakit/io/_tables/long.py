"""Long tables, which have a line for each sample: an identifier, a time and a value."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit.io._contents import (
    Contents,
    ReadError,
    Report,
    TimeAxis,
    UnevenAxis,
    counted,
    listed,
    plain,
    quoted,
)
from mrakit.io._grid import on_one_grid
from mrakit.io._limits import check_fits
from mrakit.io._time import even_axis, unit_in

#: With fewer of its cells filled, a grid is not one that the observations share.
_LEAST_FILL = 0.25


def find_columns(long: Sequence[str | int], names: list[str] | None, width: int) -> list[int]:
    """Return the three columns that are named, or numbered from 1."""
    columns, folded = [], [plain(name).casefold() for name in names or ()]
    for name in (str(each).strip() for each in long):
        if names and name in names:
            columns.append(names.index(name))
        elif folded.count(plain(name).casefold()) == 1:
            columns.append(folded.index(plain(name).casefold()))
        elif name.isdecimal() and 1 <= int(name) <= width:
            columns.append(int(name) - 1)
        else:
            known = f" The names are {listed(map(quoted, names))}." if names else ""
            raise ReadError(
                f"--long: {quoted(name)} is not a column's name, or from 1 to {width}.{known}"
            )
    if len(set(columns)) < 3:
        raise ReadError("--long takes three different columns: ID,TIME,VALUE.")
    return columns


def times_in_text(cells: list[str], rows: Sequence[int]) -> tuple[Array, str | None]:
    """Return the times, and their unit, in cells such as "s12", "4 ms" or ISO dates."""
    codes, texts = pd.factorize(np.array(cells, dtype=object))
    parts = [re.split(r"((?:^-)?\d+(?:\.\d+)?)", text) for text in texts]
    if {len(each) for each in parts} == {3} and len({(p[0], p[2]) for p in parts}) == 1:
        return np.array([float(each[1]) for each in parts])[codes], unit_in([parts[0][2]])
    dated = [f"1970-01-01 {text}" if re.match(r"\d\d?:", text) else text for text in texts]
    dates = pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        index = int(dates.isna()[codes].argmax())
        raise ReadError(
            f"row {rows[index]}: the time {quoted(cells[index])} is not a number or an ISO date."
        )
    return np.asarray((dates - dates.min()) / pd.Timedelta(1, "s"))[codes], "s"


def pivot(
    labels: dict[str, list[str]],
    times: Array,
    values: Array,
    rows: Sequence[int],
    unit: str | None,
    report: Report,
    resample: bool,
) -> Contents:
    """Make a row for each identifier, which is the first of the labels, in order of appearance."""
    (id_name, ids), *_ = labels.items()
    if "" in ids or not np.isfinite(times).all():
        index = ids.index("") if "" in ids else int(np.isfinite(times).argmin())
        raise ReadError(f"row {rows[index]} has no identifier or no time. Fill it in.")
    which, spellings = pd.factorize(np.array(ids, dtype=object))
    looks, names = pd.factorize(np.array(list(map(plain, spellings)), dtype=object))
    if len(names) < len(spellings):
        twin = quoted(spellings[pd.Series(looks).duplicated().argmax()])
        report.note(f"joined names that look the same and differ in their spaces, such as {twin}")
        which = looks[which]
        labels = labels | {id_name: names[which].tolist()}
    times = _from_each_start(which, times, report)
    places, grid, axis = _place_on_grid(which, times, unit)
    _refuse_repeats(which * len(grid) + places, ids, times, rows)
    is_sparse = len(values) < _LEAST_FILL * len(names) * len(grid)
    if is_sparse or (axis is None and len(names) > 1 and len(values) < 1.5 * len(grid)):
        if resample:
            own = pd.Series(which).groupby(which).indices.values()
            X, axis, note = on_one_grid([times[n] for n in own], [values[n] for n in own], unit)
            report.note(note)
            gap = "a value that was interpolated beside a gap" if np.isnan(X).any() else None
            return Contents(X, _constant_labels(labels, which, report), first_gap=gap, time=axis)
        raise ReadError(
            f"the times are uneven, and differ between observations: {len(names)} of those have "
            f"{len(grid)} different times in {len(values)} lines. "
            "--resample interpolates them onto one grid."
        )
    check_fits(8 * len(names) * len(grid), "the pivoted table")
    X = np.full((len(names), len(grid)), np.nan)
    X[which, places] = values

    contents = Contents(X, _constant_labels(labels, which, report), time=axis)
    report.note(f"pivoted to {counted(len(names), 'observation')} at {counted(len(grid), 'time')}")
    if np.isnan(X).any():
        row, column = divmod(int(np.isnan(X).argmax()), len(grid))
        contents.first_gap = f"{id_name} {quoted(names[row])}, time {grid[column]:g}"
    if axis is None and len(grid) > 2:
        contents.uneven = UnevenAxis(grid, unit)
        contents.warnings.append(contents.uneven.describe())
    return contents


def _from_each_start(which: Array, times: Array, report: Report) -> Array:
    """Count from each observation's start, if they follow one another on one clock."""
    spans = pd.Series(times).groupby(which).agg(["min", "max"])
    ordered = spans.sort_values("min").to_numpy()
    if len(spans) < 2 or np.any(ordered[1:, 0] < ordered[:-1, 1]) or len(spans) == len(times):
        return times
    report.note("the observations follow one another in time; counted from each one's start")
    return times - spans["min"].to_numpy()[which]


def _place_on_grid(
    which: Array, times: Array, unit: str | None
) -> tuple[Array, Array, TimeAxis | None]:
    """Return each line's place, the time at each place, and the axis if the times are even."""
    distinct, places = np.unique(times, return_inverse=True)
    order = np.lexsort((times, which))
    steps = np.diff(times[order])[np.diff(which[order]) == 0]
    if not (steps := steps[steps > 0]).size:
        return places, distinct, None
    # The commonest step may be twice the grid's where many cells are absent; the least is rounded.
    step = np.median(steps[steps < 1.5 * np.quantile(steps, 0.1)])
    on_grid = np.concatenate([[0], np.rint(np.diff(distinct) / step).cumsum()])
    is_dense = 0 < on_grid[-1] < 2 * len(distinct)
    if not (is_dense and (axis := even_axis(distinct, unit, on_grid))):
        return places, distinct, None
    return (
        on_grid.astype(int)[places],
        axis.start + axis.interval * np.arange(on_grid[-1] + 1),
        axis,
    )


def _refuse_repeats(cells: Array, ids: list[str], times: Array, rows: Sequence[int]) -> None:
    is_repeat = pd.Series(cells).duplicated().to_numpy()
    if is_repeat.any():
        second = int(is_repeat.argmax())
        first = int((cells == cells[second]).argmax())
        raise ReadError(
            f"rows {rows[first]} and {rows[second]} both give {quoted(ids[first])} at time "
            f"{times[first]:g} ({counted(int(is_repeat.sum()), 'repeat')} in all). Remove or "
            "average the repeats, or add a column that identifies each observation."
        )


def _constant_labels(
    labels: dict[str, list[str]], which: Array, report: Report
) -> dict[str, list[str]]:
    """Return the columns that have one value for each observation, and report the others."""
    firsts, carried = np.unique(which, return_index=True)[1], {}
    for name, cells in labels.items():
        column = np.array(cells, dtype=object)
        if np.array_equal(column, column[firsts][which]) and any(cells):
            carried[name] = column[firsts].tolist()
    report.note(f"carried, not fitted: {listed(map(quoted, carried))}")
    if skipped := [name for name in labels if name not in carried]:
        report.note(f"skipped, not fitted: {listed(map(quoted, skipped))}")
    return carried
