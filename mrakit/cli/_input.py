"""The options that say how to read a file, and the reading."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace

from mrakit.cli import _values
from mrakit.cli._console import Console
from mrakit.io._contents import Contents, ReadOptions, TimeAxis
from mrakit.io._reading import display_name, read_files

#: Roughly what the spectra and work arrays of a fit take for each sample of the signal.
_BYTES_PER_SAMPLE = 1000


def add_input_arguments(parser: ArgumentParser) -> None:
    """Add the file, and the options that settle what it leaves open."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="an observation in each row: .npy, .npz, .mat, HDF5, TIFF, MRC, a workbook, .ts, CSV "
        "or other text, also compressed; - reads standard input",
    )
    parser.add_argument(
        "more_files",
        metavar="FILE",
        nargs="*",
        default=[],
        help="several files, or a folder, hold one observation in each file",
    )
    add = parser.add_argument_group("reading FILE (detected unless given)").add_argument
    add("--key", metavar="NAME", help="the array, sheet, TIFF series or .ts channel to read")
    add("--transpose", action="store_true", help="the file has an observation in each column")
    add(
        "--long",
        metavar="ID,TIME,VALUE",
        type=_values.three_columns,
        help="the table has a line for each sample, in these columns, by name or from 1",
    )
    add(
        "--missing-value",
        metavar="CODE",
        type=_values.number,
        action="append",
        default=[],
        help="a number, such as -9999, that stands for a gap; may be repeated",
    )
    add(
        "--sample-interval",
        metavar="STEP",
        type=_values.interval,
        help="the time between samples, such as 0.5, 2ms or 1/360s (default: the file's time axis)",
    )
    add("--header", action=BooleanOptionalAction, help="whether the first row names the columns")
    add(
        "--columns",
        metavar="SPAN",
        help="the columns of samples, by name or from 1, ends included: 3:66, 2: or s0:s63",
    )
    add("--skip-rows", metavar="N", type=_values.whole(0), default=0, help="skip the first N lines")
    add("--delimiter", metavar="CHAR", type=_values.delimiter, help="a character, tab or space")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of text, such as cp1251")


def read_input(
    arguments: Namespace, console: Console, *, images: bool | None = False, keep_shape: bool
) -> Contents:
    """Read the file, and report what was skipped. The keywords are those of ``ReadOptions``."""
    options = ReadOptions(
        key=arguments.key,
        transpose=arguments.transpose,
        header=arguments.header,
        columns=arguments.columns,
        skip_rows=arguments.skip_rows,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        long=arguments.long,
        missing_values=tuple(arguments.missing_value),
        images=images,
        keep_shape=keep_shape,
        bytes_per_sample=0 if arguments.transpose else _BYTES_PER_SAMPLE,
    )
    contents = read_files(_paths(arguments), options)
    for note in contents.notes:
        console.note(f"{input_name(arguments)}: {note}")
    for warning in contents.warnings:
        console.warn(f"{input_name(arguments)}: {warning}")
    if arguments.sample_interval is not None:
        contents.time = TimeAxis(0.0, *arguments.sample_interval)
    return contents


def input_name(arguments: Namespace) -> str:
    """Return what messages call the file, or the files."""
    return display_name(_paths(arguments))


def _paths(arguments: Namespace) -> str | list[str]:
    return [arguments.file, *arguments.more_files] if arguments.more_files else arguments.file


def refuse_gaps(contents: Contents, name: str, advice: str) -> None:
    """Stop at the first gap, which the estimator would report without its place in the file."""
    if contents.first_gap is not None:
        raise ValueError(f"{name}: {contents.first_gap}: the value is missing (NaN). {advice}")
