"""Read a file as the options say."""

from argparse import Namespace

from mrakit.cli._console import Console
from mrakit.io._contents import Contents, ReadOptions, TimeAxis
from mrakit.io._reading import display_name, read_files

#: Roughly what the spectra and work arrays of a fit take for each sample of the signal.
BYTES_PER_SAMPLE = 1000


def read_input(
    arguments: Namespace,
    console: Console,
    *,
    images: bool | None = False,
    keep_shape: bool,
    needs_several: bool = False,
) -> Contents:
    """Read the file, and report what was skipped. The keywords are those of ``ReadOptions``."""
    if (step := arguments.sample_interval) and not 1e-100 <= step[0] <= 1e100:
        raise ValueError(f"--sample-interval must be from 1e-100 to 1e100; got {step[0]:g}.")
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
        resample=arguments.resample,
        comments=not arguments.no_comments,
        needs_several=needs_several,
        images=images,
        keep_shape=keep_shape,
        bytes_per_sample=0 if arguments.transpose else BYTES_PER_SAMPLE,
    )
    contents = read_files(_paths(arguments), options)
    for note in contents.notes:
        console.note(f"{input_name(arguments)}: {note}")
    if contents.uneven is not None and arguments.sample_interval is None:
        contents.warnings.append(contents.uneven.describe())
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
