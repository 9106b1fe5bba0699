"""``mrakit transform``: align new rows with a saved model."""

from argparse import Namespace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mrakit.aligners._reporting import has_warps
from mrakit.cli import _summary, _warps
from mrakit.cli._aligned import check_format
from mrakit.cli._console import Console, as_json
from mrakit.cli._input import input_name, read_input, refuse_gaps
from mrakit.cli._output import aligned_lines, open_folder, text_writer
from mrakit.cli._rows import describe_rows, grid_of, row_writers, shift_tables, with_signed_shifts
from mrakit.cli._shifts import read_shifts
from mrakit.io import load_model
from mrakit.io._arrays.stored import reshaped
from mrakit.io._contents import Contents


def run(arguments: Namespace, console: Console) -> None:
    """Find the shifts of the file's rows, and print them or write them with the aligned rows."""
    if arguments.output is not None:
        arguments.aligned = arguments.aligned or "csv"
    elif arguments.shifts is not None:
        raise ValueError("--shifts writes the aligned rows, so it needs a folder: add -o DIR.")
    folder = open_folder(arguments, ["shifts.csv", "summary.json", *_warps.FILE_NAMES])
    path = _file_in(arguments.model, "model.npz")
    model = _load(path)
    model.set_params(n_jobs=arguments.n_jobs, verbose=False)
    # A model from Python may expect a DataFrame, or be set to return one.
    vars(model).pop("feature_names_in_", None)
    model.set_output(transform="default")

    name, contents = input_name(arguments), read_input(arguments, console, keep_shape=True)
    if arguments.shifts is None:
        _check_suits(model, contents, name)
    if len(contents.X.shape) > 2 and model.signal_.ndim == 1:
        contents.image_shape = grid_of(model)[0]
    shape = _row_shape(model, contents, name, any_channels=arguments.shifts is not None)
    contents.X = reshaped(contents.X, shape)
    check_format(arguments.aligned, contents.X, model.aligner_)
    summary = _summary.describe_run(name, contents, model) | {"model": str(path)}
    warps = None
    if arguments.shifts is None:
        rows = describe_rows(model, contents)
    else:
        table, (grid, n_channels) = (
            _file_in(arguments.shifts, "shifts.csv"),
            model.aligner_._split(shape),
        )
        shifts = read_shifts(table, model.aligner_, len(grid), contents, name)
        warps = _warps.read_warps(table, contents, grid) if has_warps(model.aligner_) else None
        rows = with_signed_shifts(model, contents, {"shifts": shifts})
        summary.pop("n_channels", None)
        summary |= {"n_channels": n_channels} if n_channels > 1 else {}
        summary |= {"n_features": prod(shape), "shifts_from": str(table)}
    summary |= {"notes": list(console.notes), "warnings": list(console.warnings)}
    if folder is not None:
        writers = row_writers(model, contents, rows, arguments.aligned, warps)
        folder.write(writers | {"summary.json": text_writer(as_json(summary, indent=2))}, console)

    data = _summary.data_in_words(summary)
    if arguments.json:
        console.result(as_json(summary | rows | {"labels": contents.carried}))
    elif folder is not None:
        lines = {"Data": data, "Model": f"{summary['estimator']} from {path}"}
        lines |= {"Applied": summary["shifts_from"]} if arguments.shifts else {}
        console.result(
            aligned_lines(lines | {"Shifts": _summary.shifts_in_words(model, rows, contents.time)})
        )
    else:
        console.note(f"read {data}")
        for index, part in enumerate(shift_tables(model, contents, rows)):
            console.result(part.to_csv(index=False, header=not index, lineterminator="\n")[:-1])


def _load(path: Path) -> Any:
    model = load_model(path)
    model = getattr(model, "best_estimator_", model)
    if model._row_shape != model.signal_.shape:
        raise ValueError(
            f"{path} holds a volume. To orient other images, fit them with --init volume.mrc, or "
            "call estimate_shifts in Python."
        )
    return model


def _file_in(path: Path, name: str) -> Path:
    path = path.expanduser()
    return path / name if path.is_dir() else path


def _row_shape(model: Any, contents: Contents, name: str, *, any_channels: bool) -> tuple[int, ...]:
    """Return the shape to give the rows. Given shifts suit any number of channels."""
    (n_samples, *shape), (grid, n_channels) = contents.X.shape, grid_of(model)
    if any_channels and (tuple(shape[-len(grid) :]) == grid or shape == [prod(grid)]):
        return tuple(shape)
    fitted = model.signal_.shape if model.signal_.ndim > 1 else grid
    if len(shape) == 1 and shape[0] != model.n_features_in_:
        advice = " Is --transpose wrong?" if n_samples == model.n_features_in_ else ""
        size = f"length {model.n_features_in_}" if n_channels == 1 else f"shape {fitted}"
        raise ValueError(
            f"{name}: its rows have length {shape[0]}, but the model was fitted to rows of "
            f"{size}.{advice}"
        )
    shapes = shape, fitted, (n_channels, *grid), (n_channels, prod(grid))
    forms = [[side for side in each if side > 1] for each in shapes]
    if len(shape) > 1 and forms[0] not in forms[1:]:
        kind = "images" if len(grid) > 1 else "rows"
        raise ValueError(
            f"{name}: its {kind} have shape {tuple(shape)}, but the model's have {fitted}."
        )
    return model.signal_.shape


def _check_suits(model: Any, contents: Contents, name: str) -> None:
    if np.iscomplexobj(contents.X) and not np.iscomplexobj(model.signal_):
        raise ValueError(
            f"{name} holds complex numbers, but the model was fitted to real ones. Fit complex "
            "rows with --fit-phase."
        )
    if getattr(model, "missing", None) != "ignore":
        refuse_gaps(contents, name, "Only a model fitted with --missing ignore takes gaps.")
