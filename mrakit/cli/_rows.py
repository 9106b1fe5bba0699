"""What a fitted model says about each row, found in blocks so that rows on disk stay there."""

from collections.abc import Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np

from mrakit._engine import Batch, PerRow, map_rows
from mrakit._likelihood.options import Options
from mrakit._typing import Array
from mrakit.aligners._reporting import axis_names, has_angles, has_warps, signed
from mrakit.cli import _tables
from mrakit.cli._aligned import aligned_writer
from mrakit.cli._confidence import confidence, confidence_with_angles
from mrakit.cli._warps import Warps, warp_writers
from mrakit.io._arrays.stored import in_blocks
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents

_VALUES_PER_BLOCK = 2**19
_ROWS_PER_PART = 2**16
_SHIFT_COLUMNS = {
    "shifts": "shift",
    "signed_shifts": "signed_shift",
    "shift_times": "shift_time",
    "shift_stds": "shift_std",
}
#: These come after the others, whose places a script may count on.
_LAST = ("shift_stds", "phase", "n_rejected")


def grid_of(model: Any) -> tuple[tuple[int, ...], int]:
    """Return the shape of one channel of a model's rows, and the number of channels."""
    return model.aligner_._split(model._row_shape)


def describe_rows(model: Any, contents: Contents) -> dict[str, Array]:
    """Return each row's shift and confidence, and what else the model fits for a row."""
    is_sequence = model._fitted_model().model.drift is not None
    blocks = [(0, contents.X)] if is_sequence else in_blocks(contents.X, _VALUES_PER_BLOCK)
    parts = [_describe_block(model, block) for _, block in blocks]
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return with_signed_shifts(model, contents, rows)


def with_signed_shifts(model: Any, contents: Contents, rows: dict[str, Array]) -> dict[str, Array]:
    """Add the shifts the shorter way round, in samples and in the file's units."""
    rows["signed_shifts"] = signed(model.aligner_, model.signal_.shape, rows["shifts"])
    if contents.time is not None:
        rows["shift_times"] = _tables.tidied(rows["signed_shifts"] * contents.time.interval)
    return {name: rows[name] for name in sorted(rows, key=_LAST.__contains__)}


def shift_tables(model: Any, contents: Contents, rows: dict[str, Array]) -> Iterator[Any]:
    """Yield the table of shifts in parts."""
    axes = axis_names(model.aligner_)
    for start in range(0, len(rows["shifts"]), _ROWS_PER_PART):
        part = {name: values[start : start + _ROWS_PER_PART] for name, values in rows.items()}
        columns = {"observation": np.arange(start, start + len(part["shifts"]))}
        for key, values in part.items():
            name = _SHIFT_COLUMNS.get(key, key)
            if values.ndim == 1:
                columns |= _tables.in_parts(name, values)
                continue
            for index, column in enumerate(values.reshape(len(values), -1).T):
                suffix = axes[index] if key in _SHIFT_COLUMNS else index
                columns |= _tables.in_parts(f"{name}_{suffix}", column)
        yield _tables.labelled(contents.carried, columns, start)


def row_writers(
    model: Any, contents: Contents, rows: dict[str, Array], aligned: str | None, warps: Any = None
) -> dict[str, Writer]:
    """Return the writers of the shifts and, if a format is named, of the aligned rows.

    A model that warps also writes its warps: those that are given, or else its own.
    """
    parts, mark = shift_tables(model, contents, rows), _tables.needs_mark(contents.carried)
    writers: dict[str, Writer] = {"shifts.csv": partial(_tables.write_csv, parts=parts, mark=mark)}
    shifts: Any = rows["shifts"]
    if has_warps(model.aligner_):
        shifts = Warps(model, contents) if warps is None else warps
        writers |= warp_writers(shifts, contents, grid_of(model)[0])
    if aligned is not None:
        blocks = in_blocks(contents.X, _VALUES_PER_BLOCK)
        writer = aligned_writer(aligned, contents, blocks, model.aligner_, shifts)
        writers[f"aligned.{aligned}"] = writer
    return writers


def _describe_block(model: Any, X: Array) -> dict[str, Array]:
    # Every estimator has a posterior under the plain model, though not all have methods for it.
    shifts, grid = model.estimate_shifts(X), grid_of(model)[0]
    fitted = model._fitted_model().along(X)
    stds = fitted.geometry.space.typical(map_rows(X, fitted.shift_stds))
    if has_angles(model.aligner_):
        mass = confidence_with_angles(stds, grid)
    else:
        candidates = model.aligner_.candidate_shifts(prod(grid))

        def of_batch(batch: Batch, shifts: Array, stds: Array) -> Array:
            return confidence(shifts, stds, fitted.shift_proba(batch), candidates, grid)

        mass = map_rows(X, of_batch, PerRow(shifts), PerRow(stds))
    described = {"shifts": shifts, "confidence": mass.round(6), "shift_stds": stds.round(9)}
    options = Options.of(model) if hasattr(model, "noise_model") else Options()
    if hasattr(model, "predict_proba"):
        proba = model.predict_proba(X)
        described["component"] = proba.argmax(axis=1)
        described["component_probability"] = proba.max(axis=1).round(6)
    if options.fit_gain:
        described["gain"] = model.estimate_gains(X)
    if options.fit_baseline:
        described["baseline"] = model.estimate_baselines(X)
    if "per_row" in options.noises:
        described["row_noise_std"] = model.estimate_noise_stds(X)
    if options.fit_phase:
        described["phase"] = model.estimate_phases(X)
    if "spikes" in options.noises:
        described["n_rejected"] = model.rejected_samples(X).reshape(X.shape[0], -1).sum(axis=1)
    return described
