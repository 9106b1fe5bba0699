"""``mrakit transform``: align new rows with a saved model."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from mrakit.cli import _summary
from mrakit.cli._console import Console, as_json
from mrakit.cli._input import add_input_arguments, input_name, read_input, refuse_gaps
from mrakit.cli._methods import add_jobs_argument
from mrakit.cli._output import add_output_arguments, aligned_lines, open_folder, text_writer
from mrakit.cli._rows import describe_rows, row_writers, shift_tables
from mrakit.io import load_model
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
    model = load_model(path).set_params(n_jobs=arguments.n_jobs, verbose=False)
    # A model from Python may expect a DataFrame, or be set to return one.
    vars(model).pop("feature_names_in_", None)
    model.set_output(transform="default")

    name, shape = input_name(arguments), model.aligner_._split(model.signal_.shape)[0]
    contents = read_input(arguments, console, images=len(shape) == 2)
    _check_suits(model, shape, contents, name)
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
            aligned_lines(lines | {"Shifts": _summary.shifts_in_words(rows, contents.time)})
        )
    else:
        console.note(f"read {data}")
        for index, part in enumerate(shift_tables(contents, rows)):
            console.result(part.to_csv(index=False, header=not index, lineterminator="\n")[:-1])


def _check_suits(model: Any, shape: tuple[int, ...], contents: Contents, name: str) -> None:
    n_samples, length = contents.X.shape
    if length != model.n_features_in_:
        advice = " Is --transpose wrong?" if n_samples == model.n_features_in_ else ""
        raise ValueError(
            f"{name}: its rows have length {length}, but the model was fitted to rows of length "
            f"{model.n_features_in_}.{advice}"
        )
    if contents.image_shape not in (None, shape):
        raise ValueError(
            f"{name}: its images have shape {contents.image_shape}, but the model's have {shape}."
        )
    if getattr(model, "missing", None) != "ignore":
        refuse_gaps(contents, name, "Only a model fitted with --missing ignore takes gaps.")
