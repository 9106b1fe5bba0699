"""Notice a table whose lines are not observations: one with a time axis down it, or a long one."""

import re
import shlex
from collections.abc import Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from mrakit._typing import Array
from mrakit.io._contents import Row, quoted
from mrakit.io._tables.cells import resized
from mrakit.io._tables.columns import names_a_label, samples_by_name
from mrakit.io._tables.layout import Layout
from mrakit.io._tables.numbers import NumberFormat
from mrakit.io._time import even_axis, names_a_time, only_counts

#: The most columns that a table may have and be taken for a long one.
MAX_LONG_WIDTH = 10

#: The words that number observations, channels and samples.
SWEEP = (
    "trace|trial|sweep|shot|run|rep(eat|licate)?|wave(form)?|epoch|episode|beat|pulse|scan|record|"
    "acq(uisition)?|segment"
)
CHANNEL = "ch(an(nel)?)?"
SAMPLE_NAME = re.compile(r"(s|t|bin|point|lag|pixel)[\W_]*\d+\W*")

_TRACE_NAME = re.compile(rf"({SWEEP}|{CHANNEL})[\W_]*\d+\D*", re.IGNORECASE)
_VALUE_NAME = re.compile(r"(val(ue)?|y|signal|amplitude|volt(age)?|flux|mag|intensity)\b.*", re.I)
_POSITION_NAME = re.compile(r"sample|bin|point|step|frame|variable|timepoint", re.IGNORECASE)
_LEAST_LINES = 12


def suspect_layout(rows: Sequence[Row], layout: Layout, numbers: NumberFormat) -> str | None:
    """Say how the table should be read, if its first rows show that they are no observations."""
    if len(rows) < _LEAST_LINES or layout.width < 2:
        return None
    width = min(layout.width, 200)
    cells = [resized(row.cells, width) for row in rows]
    values = np.array([numbers.parse_all(row) for row in cells], dtype=float)
    names = (layout.names or [""] * width)[:width]
    if 3 <= width <= MAX_LONG_WIDTH and (columns := _long_columns(cells, values, names)):
        is_named = all(names[j] and "," not in names[j] for j in columns)
        option = ",".join(names[j] if is_named else str(j + 1) for j in columns)
        return (
            "this looks like a long table, with a line for each sample. To make an observation "
            f"of each identifier, pass --long {shlex.quote(option)} (ID,TIME,VALUE)."
        )
    if (column := _time_column(values, names)) is not None:
        name = f" {quoted(names[column])}" if names[column] else ""
        return (
            f"column {column + 1}{name} looks like a time axis, with an observation in each other "
            "column. If so, pass --transpose."
        )
    return None


def _time_column(values: Array, names: list[str]) -> int | None:
    """Return the column of even times, if the others run along it. Rows have time stamps too."""
    named = [j for j, name in enumerate(names) if names_a_time(name)]
    axes = {j: axis for j in [*named, 0, 1] if (axis := even_axis(values[:, j]))}
    others = [j for j, name in enumerate(names) if j not in axes and not names_a_label(name)]
    others = [j for j in others if np.isfinite(values[:, j]).mean() > 0.5]
    if not (axes and others):
        return None
    column, axis = next(iter(axes.items()))
    are_traces = 2 * sum(bool(_TRACE_NAME.fullmatch(names[j])) for j in others) > len(others)
    is_position = column in named or _POSITION_NAME.fullmatch(names[column])
    if only_counts(axis) and not (is_position or are_traces):
        return None
    if all(SAMPLE_NAME.fullmatch(names[j]) for j in others) or _are_rolls(values[:, others]):
        return None
    down, across = _smoothness(values[:, others]), _smoothness(values[:, others].T)
    # Noise hides which way the samples run. Then only the names tell, or times before a trigger.
    is_plain = column in named and (are_traces or axis.start < 0) and len(values) > len(others)
    margin = max(0.3, 4 / np.sqrt(values[:, others].size))
    return column if (is_plain and across < 0.2) or down > max(across, 0) + margin else None


def _are_rolls(values: Array) -> bool:
    """Tell short lines that hold the same values in changing order, as observations do."""
    lines = values[np.isfinite(values).all(axis=1)]
    if len(lines) < 2 or lines.shape[1] > _LEAST_LINES:
        return False
    with np.errstate(all="ignore"):
        return bool(np.sort(lines).var(axis=0).sum() < 0.1 * lines.var(axis=0).sum())


def _smoothness(values: Array) -> float:
    """Return the correlation between one line and the next, about each column's mean."""
    known = np.isfinite(values)
    with np.errstate(all="ignore"):
        filled = np.where(known, values, 0)
        centred = np.where(known, filled - filled.sum(axis=0) / known.sum(axis=0), 0)
        return float(np.nan_to_num(np.sum(centred[1:] * centred[:-1]) / np.sum(centred**2)))


def _long_columns(
    cells: list[Sequence[str]], values: Array, names: list[str]
) -> tuple[int, int, int] | None:
    """Return the likeliest columns of identifiers, times and values, if any fit."""
    numeric = [j for j in range(len(names)) if np.isfinite(values[:, j]).mean() > 0.5]
    if len(samples_by_name(names, set(), transpose=True)[1]) > 2:  # A series s0, s1, s2.
        return None
    codes = [
        pd.factorize(np.array([row[j] for row in cells], dtype=object))[0]
        for j in range(len(names))
    ]

    def is_time(j: int) -> bool:
        return names_a_time(names[j]) or bool(_POSITION_NAME.fullmatch(names[j]))

    found = []
    for i, j in permutations(range(len(names)), 2):
        rest = [k for k in numeric if k not in (i, j) and not names_a_label(names[k])]
        rest = [
            k for k in rest if len(np.unique(codes[k] * len(cells) + codes[i])) > codes[i].max() + 1
        ]
        may_be_time = is_time(j) or (j in numeric and not names_a_label(names[j]))
        if not may_be_time or not 1 <= len(rest) <= (4 if is_time(j) else 2):
            continue
        is_named = is_time(j) and names_a_label(names[i]) and not is_time(i)
        if _are_series(codes[i], values[:, j], is_named) or _fill_a_grid(codes[i], codes[j]):
            value = next((k for k in rest if _VALUE_NAME.fullmatch(names[k])), rest[0])
            found.append(((not is_time(j), -codes[i].max() * is_time(j), i, j), (i, j, value)))
    return min(found)[1] if found else None


def _are_series(ids: Array, times: Array, is_named: bool) -> bool:
    """Tell whether the lines of each identifier lie together, with times that rise and restart."""
    is_same, steps = np.diff(ids) == 0, np.diff(times)
    n_series = ids.max() + 1
    if np.count_nonzero(~is_same) + 1 != n_series or len(ids) < 6 * n_series:
        return False
    restarts = n_series > 1 and np.mean(steps[~is_same] < 0) > 0.5
    return bool(
        np.mean(steps[is_same] > 0) > 0.95 and (restarts or (is_named and len(ids) > 50 * n_series))
    )


def _fill_a_grid(ids: Array, times: Array) -> bool:
    """Tell whether most pairs of an identifier and a time occur, and hardly any twice."""
    n_ids, n_times = ids.max() + 1, times.max() + 1
    n_pairs = len(np.unique(ids * n_times + times))
    is_large = n_ids >= 2 and n_times >= 4 and len(ids) >= max(24, 1.8 * max(n_ids, n_times))
    return bool(is_large and n_pairs > 0.97 * len(ids) and n_pairs > 0.6 * n_ids * n_times)
