"""``mrakit transform``: align new rows with a saved model."""

from argparse import ArgumentParser, Namespace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mrakit.cli import _summary
from mrakit.cli._console import Console, as_json
from mrakit.cli._input import add_input_arguments, input_name, read_input, refuse_gaps
from mrakit.cli._methods import add_jobs_argument
from mrakit.cli._output import add_output_arguments, aligned_lines, open_folder, text_writer
from mrakit.cli._rows import describe_rows, grid_of, row_writers, shift_tables
from mrakit.io import load_model
from mrakit.io._arrays.stored import reshaped
from mrakit.io._contents import Contents

SUMMARY = "align new rows to the signal of a saved model"
USAGE = "MODEL FILE... [-o DIR] [--json] [options]"
EXAMPLES = """
  mrakit transform results/model.npz new.csv              print each row's shift as CSV
  mrakit transform results new.csv -o new                 write the shifts and the aligned rows
  mrakit transform results new.h5 -o new --aligned npy    the aligned rows as .npy
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="a saved model, or a folder of mrakit fit -o"
    )
    add_jobs_argument(parser.add_argument)
    add_output_arguments(parser, written="the aligned rows, their shifts and a summary")
    add_input_arguments(parser)


def run(arguments: Namespace, console: Console) -> None:
    """Find the shifts of the file's rows, and print them or write them with the aligned rows."""
    if arguments.output is not None:
        arguments.aligned = arguments.aligned or "csv"
    folder = open_folder(arguments, ["shifts.csv", "summary.json"])
    path = arguments.model / "model.npz" if arguments.model.is_dir() else arguments.model
    model = load_model(path)
    model = getattr(model, "best_estimator_", model)
    model.set_params(n_jobs=arguments.n_jobs, verbose=False)
    # A model from Python may expect a DataFrame, or be set to return one.
    vars(model).pop("feature_names_in_", None)
    model.set_output(transform="default")

    name, contents = input_name(arguments), read_input(arguments, console, keep_shape=True)
    _check_suits(model, contents, name)
    if len(contents.X.shape) > 2 and model.signal_.ndim == 1:
        contents.image_shape = grid_of(model)[0]
    contents.X = reshaped(contents.X, model.signal_.shape)
    rows = describe_rows(model, contents)
    summary = _summary.describe_run(name, contents, model) | {"model": str(path)}
    summary |= {"notes": list(console.notes), "warnings": list(console.warnings)}
    if folder is not None:
        writers = row_writers(model, contents, rows, arguments.aligned)
        folder.write(writers | {"summary.json": text_writer(as_json(summary, indent=2))}, console)

    data = _summary.data_in_words(summary)
    if arguments.json:
        console.result(as_json(summary | rows | {"labels": contents.carried}))
    elif folder is not None:
        lines = {"Data": data, "Model": f"{summary['estimator']} from {path}"}
        console.result(
            aligned_lines(lines | {"Shifts": _summary.shifts_in_words(model, rows, contents.time)})
        )
    else:
        console.note(f"read {data}")
        for index, part in enumerate(shift_tables(model, contents, rows)):
            console.result(part.to_csv(index=False, header=not index, lineterminator="\n")[:-1])


def _check_suits(model: Any, contents: Contents, name: str) -> None:
    (n_samples, *shape), (grid, n_channels) = contents.X.shape, grid_of(model)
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
    if np.iscomplexobj(contents.X) and not np.iscomplexobj(model.signal_):
        raise ValueError(
            f"{name} holds complex numbers, but the model was fitted to real ones. Fit complex "
            "rows with --fit-phase."
        )
    if getattr(model, "missing", None) != "ignore":
        refuse_gaps(contents, name, "Only a model fitted with --missing ignore takes gaps.")
