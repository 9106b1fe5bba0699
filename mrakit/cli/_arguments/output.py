"""The options that say where results go."""

from argparse import ArgumentParser
from pathlib import Path

ALIGNED_FORMATS = ("csv", "npy", "tif")


def add_output_arguments(parser: ArgumentParser, *, written: str, aligned: bool = True) -> None:
    """Add the options of output. ``written`` says what goes into the folder."""
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="DIR", type=Path, help=f"write {written} into this folder")
    if aligned:
        add(
            "--aligned",
            nargs="?",
            const="csv",
            choices=ALIGNED_FORMATS,
            help="also write the aligned rows, as csv (the default), npy or, for images, tif",
        )
    add("--force", action="store_true", help="replace files that are already in the folder")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("-q", "--quiet", action="store_true", help="show no notes and no progress")
    add("-v", "--verbose", action="store_true", help="show progress even when not on a terminal")
