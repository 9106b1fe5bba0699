"""The options that say how to read a file."""

from argparse import ArgumentParser, BooleanOptionalAction

from mrakit.cli import _values


def add_input_arguments(parser: ArgumentParser) -> None:
    """Add the file, and the options that settle what it leaves open."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="an observation in each row: .npy, .npz, .mat, HDF5, netCDF, Zarr, TIFF, MRC, STAR, a "
        "workbook, .ts, CSV or other text, also compressed; - reads standard input",
    )
    parser.add_argument(
        "more_files",
        metavar="FILE",
        nargs="*",
        default=[],
        help="several files, or a folder, hold one observation in each file, such as a picture",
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
    add(
        "--resample",
        action="store_true",
        help="interpolate onto one even grid, if the times are uneven or differ between files",
    )
    add("--header", action=BooleanOptionalAction, help="whether the first row names the columns")
    add(
        "--columns",
        metavar="SPAN",
        help="the columns of samples, by name or from 1, ends included: 3:66, 2: or s0:s63; "
        "a time column may be among them",
    )
    add("--skip-rows", metavar="N", type=_values.whole(0), default=0, help="skip the first N lines")
    add("--no-comments", action="store_true", help="a row's label may start with #, %%, ! or //")
    add("--delimiter", metavar="CHAR", type=_values.delimiter, help="a character, tab or space")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of text, such as cp1251")
