"""What a fitted model says about each row, found in blocks so that rows on disk stay there."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import erf

from mrakit._engine import map_rows
from mrakit._typing import Array, Observations
from mrakit.cli import _tables
from mrakit.io._atomic import Writer
from mrakit.io._contents import Contents

_VALUES_PER_BLOCK = 2**19
_ROWS_PER_PART = 2**16
_AXES = ("down", "right", "degrees")
_SHIFT_COLUMNS = {"shifts": "shift", "signed_shifts": "signed_shift", "shift_times": "shift_time"}


def describe_rows(model: Any, contents: Contents) -> dict[str, Array]:
    """Return each row's shift and confidence, and what else the model fits for a row."""
    parts = [_describe_block(model, block) for block in _blocks(contents.X)]
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows["signed_shifts"] = _signed(rows["shifts"], model)
    if contents.time is not None:
        rows["shift_times"] = _tables.tidied(rows["signed_shifts"] * contents.time.interval)
    return rows


def shift_tables(contents: Contents, rows: dict[str, Array]) -> Iterator[Any]:
    """Yield the table of shifts in parts."""
    for start in range(0, len(rows["shifts"]), _ROWS_PER_PART):
        part = {name: values[start : start + _ROWS_PER_PART] for name, values in rows.items()}
        columns = {"observation": np.arange(start, start + len(part["shifts"]))}
        for key, values in part.items():
            name = _SHIFT_COLUMNS.get(key, key)
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{name}_{axis}": v for axis, v in zip(_AXES, values.T, strict=False)}
        yield _tables.labelled(contents.carried, columns, start)


def row_writers(
    model: Any, contents: Contents, rows: dict[str, Array], aligned: str | None
) -> dict[str, Writer]:
    """Return the writers of the shifts and, if a format is named, of the aligned rows."""
    write_csv = partial(_tables.write_csv, mark=_tables.needs_mark(contents.carried))
    writers: dict[str, Writer] = {
        "shifts.csv": partial(write_csv, parts=shift_tables(contents, rows))
    }
    blocks = map(model.transform, _blocks(contents.X))
    if aligned == "csv":
        parts = _tables.rows_as_tables(blocks, contents.carried)
        writers["aligned.csv"] = partial(write_csv, parts=parts)
    elif aligned == "npy":
        shape = (contents.X.shape[0], *(contents.image_shape or contents.X.shape[1:]))
        writers["aligned.npy"] = partial(_tables.write_npy, blocks=blocks, shape=shape)
    return writers


def has_angles(shifts: Array) -> bool:
    """Tell whether shifts are (down, right, degrees)."""
    return shifts.shape[1:] == (len(_AXES),)


def _signed(shifts: Array, model: Any) -> Array:
    """Return shifts that wrap as the shorter way round: -1, and not 499 of 500."""
    if has_angles(shifts):
        return shifts - [0, 0, 360] * (shifts >= 180)
    if getattr(model.aligner_, "max_shift", None) is not None:
        return shifts
    periods = np.array(model.aligner_._split(model.signal_.shape)[0])
    return shifts - periods * (2 * shifts >= periods)


def _blocks(X: Observations) -> Iterator[Array]:
    size = max(_VALUES_PER_BLOCK // X.shape[1], 1)
    return (np.asarray(X[start : start + size]) for start in range(0, X.shape[0], size))


def _describe_block(model: Any, X: Array) -> dict[str, Array]:
    shifts = model.estimate_shifts(X)
    described = {"shifts": shifts, "confidence": _confidence(model, X, shifts).round(6)}
    if hasattr(model, "predict_proba"):
        proba = model.predict_proba(X)
        described["component"] = proba.argmax(axis=1)
        described["component_probability"] = proba.max(axis=1).round(6)
    if getattr(model, "fit_gain", False):
        described["gain"] = model.estimate_gains(X)
    if getattr(model, "fit_baseline", False):
        described["baseline"] = model.estimate_baselines(X)
    if getattr(model, "noise_model", None) == "per_row":
        described["row_noise_std"] = model.estimate_noise_stds(X)
    return described


def _confidence(model: Any, X: Array, shifts: Array) -> Array:
    """Return the probability that each row's true shift is within half a sample of its estimate."""
    aligner, length = model.aligner_, X.shape[1]
    if has_angles(shifts):  # From the standard errors, with an angle taken as a move of the rim.
        stds = map_rows(X, model._fitted_model().shift_stds) * [
            1,
            1,
            np.radians(min(aligner.shape) / 2),
        ]
        return np.nan_to_num(erf(0.5 / (2**0.5 * stds + 1e-12)).prod(axis=1))
    proba = map_rows(X, model._fitted_model().shift_proba)
    candidates = aligner.candidate_shifts(length).reshape(proba.shape[1], -1)
    axes = zip(
        shifts.reshape(len(X), -1).T, candidates.T, aligner._split((length,))[0], strict=True
    )
    for estimates, options, period in axes:
        distances = np.abs((options - estimates[:, None] + period / 2) % period - period / 2)
        # A candidate stands for the shifts around it, of which only a part may be near enough.
        spacing = np.diff(np.unique(options)).min(initial=1)
        proba = proba * np.clip((0.5 - distances) / spacing + 0.5, 0, 1)
    return proba.sum(axis=1)
