"""The options of ``mrakit transform``."""

from argparse import ArgumentParser
from pathlib import Path

from mrakit.cli._arguments.methods import (
    add_jobs_argument,
)
from mrakit.cli._arguments.output import add_output_arguments
from mrakit.cli._arguments.reading import add_input_arguments

SUMMARY = "align new rows to the signal of a saved model"
USAGE = "MODEL FILE... [-o DIR] [--shifts FILE] [--json] [options]"
EXAMPLES = """
  mrakit transform results/model.npz new.csv              print each row's shift as CSV
  mrakit transform results new.csv -o new                 write the shifts and the aligned rows
  mrakit transform results new.h5 -o new --aligned npy    the aligned rows as .npy
  mrakit transform green red.tif --shifts green -o red --aligned tif
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="a saved model, or a folder of mrakit fit -o"
    )
    parser.add_argument(
        "--shifts",
        metavar="FILE",
        type=Path,
        help="apply the shifts in this shifts.csv, or folder, which were found on another file of "
        "the same rows, such as another channel",
    )
    add_jobs_argument(parser.add_argument)
    add_output_arguments(parser, written="the aligned rows, their shifts and a summary")
    add_input_arguments(parser)
