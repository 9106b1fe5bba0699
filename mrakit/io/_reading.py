"""One way in for every format."""

import errno
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mrakit._ctf import CTF
from mrakit._typing import Observations
from mrakit._warning import warn
from mrakit.io._arrays.hdf5 import read_hdf5
from mrakit.io._arrays.matlab import read_mat
from mrakit.io._arrays.mrc import read_mrc
from mrakit.io._arrays.netcdf import read_netcdf
from mrakit.io._arrays.numpy_files import read_npy, read_npz
from mrakit.io._arrays.pictures import read_picture
from mrakit.io._arrays.tiff import read_tiff
from mrakit.io._arrays.zarr_stores import is_zarr, read_zarr
from mrakit.io._contents import Contents, ReadError, ReadOptions
from mrakit.io._folders import as_single, in_natural_order, list_folder, read_each
from mrakit.io._grid import on_one_grid
from mrakit.io._limits import check_fits
from mrakit.io._source import Source, open_source
from mrakit.io._star import Particles, read_star
from mrakit.io._tables.excel import read_workbook
from mrakit.io._tables.text import read_text

FilePath: TypeAlias = str | os.PathLike[str]

_WORKBOOKS = ("xlsx", "xls", "ods")
_READERS: dict[str, Callable[[Source, ReadOptions], Contents]] = {
    "npy": read_npy,
    "npz": read_npz,
    "model": read_npz,
    "mat": read_mat,
    "mat73": read_hdf5,
    "hdf5": read_hdf5,
    "tiff": read_tiff,
    "mrc": read_mrc,
    "netcdf": read_netcdf,
    "picture": read_picture,
    "star": read_star,
    "text": read_text,
    **dict.fromkeys(_WORKBOOKS, read_workbook),
}

_NO_MEMORY = (
    "the file claims more than memory can hold, or than ulimit -v lets it map. Save it as HDF5, "
    "which is read in batches."
)

_logger = logging.getLogger("mrakit.io")


def read_observations(
    path: FilePath | Iterable[FilePath],
    *,
    key: str | None = None,
    transpose: bool = False,
    header: bool | None = None,
    columns: str | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    long: Sequence[str | int] | None = None,
    missing_value: float | Sequence[float] | None = None,
    resample: bool = False,
    comments: bool = True,
) -> Observations:
    r"""Read a file of repeated measurements, with one observation in each row.

    The format is told from the content: .npy, .npz, MATLAB, HDF5, netCDF, Zarr, TIFF, MRC, PNG,
    JPEG, a workbook, delimited text or the UCR layouts, each also compressed. Titles, comments,
    headers and columns of labels, dates or identifiers are left out, and reported as warnings of
    the ``mrakit.io`` logger. Nothing is ever unpickled. A RELION particle file (STAR) gives the
    images that it names, which stay in their stacks.

    Parameters
    ----------
    path : str, path-like, or list of them
        The file, or ``"-"`` for standard input. A folder or a list of files holds one observation
        in each file, and is read in natural order: shot2 comes before shot10. Files that each have
        their own uneven axis are interpolated onto one grid.
    key : str, optional
        The array, sheet, TIFF series or .ts channel to read. By default the only matrix, or the
        one named ``X``.
    transpose : bool, default=False
        Whether the file has an observation in each column.
    header : bool, optional
        Whether the table's first row names its columns. By default this is detected.
    columns : str, optional
        The columns that hold samples, by name or by number from 1, with both ends included:
        ``"3:66"``, ``"2:"``, ``"s0:s63"``. By default they are detected. Where samples run down
        the columns, the time axis may be among them.
    skip_rows : int, default=0
        How many lines to skip at the top of a table.
    delimiter : str, optional
        The character between cells; a space stands for any run of white space.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of text, where it is neither UTF-8, UTF-16, UTF-32 nor Windows-1252.
    long : (id, time, value), optional
        For a table with a line for each sample, three columns by name or by number from 1. Each
        identifier becomes an observation, in order of appearance, and absent cells become gaps.
    missing_value : float or list of float, optional
        Codes, such as -9999, that stand for gaps.
    resample : bool, default=False
        Whether to interpolate onto one even grid, over the range that all observations cover,
        also where they share an uneven axis or have even ones that start or end differently.
    comments : bool, default=True
        Whether a line that starts with #, %, ! or // is a comment even if it has a row's numbers.

    Returns
    -------
    X : array of shape (n_samples, n_features) or (n_samples, ...)
        Gaps are NaN. Observations with several axes, such as images or channels, keep their shape;
        those of a single channel are flat. A .npy, HDF5, Zarr, TIFF or MRC array above 64 MiB
        stays on disk, as an object that is sliced like an array and that every estimator reads in
        batches. Complex arrays stay complex.

    Warns
    -----
    UserWarning
        If the file looks misread: a time axis runs down it, it is a long table, it holds codes
        for missing values, or some rows seem never to have been written.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large. The message gives the place, and the
        option that settles it in its command-line spelling: ``--skip-rows`` is ``skip_rows``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mrakit.io import read_observations
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "beats.csv")
    ...     _ = path.write_text("id;s1;s2;s3\nfirst;0,5;2;0\nsecond;0;0,5;2\n")
    ...     read_observations(path)
    array([[0.5, 2. , 0. ],
           [0. , 0.5, 2. ]])
    """
    options = ReadOptions(
        *(key, transpose, header, columns, skip_rows, delimiter, decimal, encoding),
        long=tuple(long) if isinstance(long, list) else long,  # type: ignore[arg-type]
        missing_values=_as_codes(missing_value),
        resample=resample,
        comments=comments,
        keep_shape=True,
    )
    paths = path if isinstance(path, str | os.PathLike) else list(path)
    contents = read_files(paths, options)
    if contents.first_gap is not None:
        contents.notes.append(f"read gaps as NaN, the first at {contents.first_gap}")
    if contents.uneven is not None and contents.uneven.describe() not in contents.warnings:
        contents.notes.append(contents.uneven.describe())
    for note in contents.notes:
        _logger.warning("%s: %s", display_name(paths), note)
    for warning in contents.warnings:
        warn(f"{display_name(paths)}: {warning}")
    return contents.X


def read_ctf(path: FilePath) -> CTF:
    r"""Read the transfer function of each image that a RELION particle file names.

    Both the old layout and optics groups are read. Beam tilt and higher aberrations are not.

    Parameters
    ----------
    path : str or path-like
        The STAR file, which :func:`read_observations` gives the images of.

    Raises
    ------
    ValueError
        If a column is missing or holds something else than numbers.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mrakit.io import read_ctf
    >>> labels = "DefocusU DefocusV DefocusAngle Voltage SphericalAberration AmplitudeContrast"
    >>> head = "".join(f"_rln{label}\n" for label in [*labels.split(), "ImagePixelSize"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "particles.star")
    ...     _ = path.write_text(f"data_\nloop_\n{head}15000 14000 30 300 2.7 0.1 1.2\n")
    ...     read_ctf(path).defocus_v
    array([14000.])
    """
    with blaming(path), open_source(os.fspath(path)) as source:
        if source.format != "star":
            raise ReadError("this is not a STAR file.")
        return Particles.read(source).ctf()


def read_files(paths: FilePath | Sequence[FilePath], options: ReadOptions) -> Contents:
    """Read a file of observations, or a folder or a list of files that hold one each."""
    if not isinstance(paths, str | os.PathLike):
        if not paths:
            raise ValueError("the list of files is empty.")
        contents = _read_several(in_natural_order(map(Path, paths)), paths, options)
    elif (folder := _folder(paths)) and not is_zarr(folder):
        with blaming(paths):
            files, notes = list_folder(folder)
        contents = _read_several(files, paths, options)
        contents.notes += notes
    else:
        contents = read_file(paths, options)
    if options.resample:
        with blaming(paths):
            _resample(contents)
    return contents


def read_file(path: FilePath, options: ReadOptions) -> Contents:
    """Read the observations in a file, with their labels and an account of what was skipped."""
    with blaming(path):
        if (folder := _folder(path)) and is_zarr(folder):
            _refuse_options_of_tables(options)
            return read_zarr(folder, options)
        with open_source(os.fspath(path)) as source:
            if source.format == "model" and not options.template:
                raise ReadError("this is a saved model, not observations.")
            if source.format not in ("text", *_WORKBOOKS):
                _refuse_options_of_tables(options)
            elif options.single:
                # One observation nearly always runs down a column, and a row reads the same so.
                options = replace(options, transpose=True)
            return _READERS[source.format](source, options)


def _folder(path: FilePath) -> Path | None:
    folder = Path(path).expanduser()
    return folder if path != "-" and os.fspath(path) and folder.is_dir() else None


def _refuse_options_of_tables(options: ReadOptions) -> None:
    if options.columns or options.skip_rows or options.header or options.long:
        raise ReadError(
            "--columns, --header, --long and --skip-rows apply to tables, and this file holds "
            "arrays."
        )


def _read_several(
    files: list[Path], paths: FilePath | Sequence[FilePath], options: ReadOptions
) -> Contents:
    if options.long:
        raise ValueError("--long reads one table, and not a folder or several files.")
    files = [each.expanduser() for each in files]
    options = replace(options, single=True, files=frozenset(each.absolute() for each in files))
    read = partial(_read_single, options=options)
    return read_each(files, read, partial(blaming, paths), resample=options.resample)


def _resample(contents: Contents) -> None:
    """Interpolate rows that share an uneven axis onto an even one."""
    if (uneven := contents.uneven) is not None:
        check_fits(8 * math.prod(contents.X.shape), "resampling the rows", "Split them.")
        rows, axis, note = on_one_grid([uneven.times], [np.asarray(contents.X)], uneven.unit)
        contents.X = rows[0]
        contents.set_axis(axis)
        contents.notes.append(note)
        contents.warnings = [each for each in contents.warnings if each != uneven.describe()]
    elif contents.time is None:
        raise ReadError("--resample needs the time of each sample, and no such axis is found.")


def display_name(paths: FilePath | Sequence[FilePath]) -> str:
    """Return what messages call a file, or several."""
    if isinstance(paths, str | os.PathLike):
        return "standard input" if paths == "-" else os.fspath(paths)
    return os.fspath(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)


def _read_single(path: Path, options: ReadOptions) -> Contents:
    contents = read_file(path, options)
    with blaming(path):
        return as_single(contents)


def _as_codes(missing_value: Any) -> tuple[float, ...]:
    codes = np.array([] if missing_value is None else missing_value, dtype=object).ravel()
    if not all(isinstance(code, Real) for code in codes):
        raise ValueError(
            f"missing_value must be a number or a list of them; got {missing_value!r}."
        )
    return tuple(map(float, codes))


@contextmanager
def blaming(path: FilePath | Sequence[FilePath]) -> Iterator[None]:
    """Turn whatever goes wrong while reading into a one-line ValueError that names the file."""
    name = display_name(path)
    try:
        yield
    except ReadError as error:
        raise ValueError(f"{name}: {error}") from None
    except (ImportError, FileNotFoundError, IsADirectoryError, PermissionError, BlockingIOError):
        raise
    except MemoryError as error:
        raise ValueError(f"{name}: {_NO_MEMORY}") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise ValueError(f"{name}: {_NO_MEMORY}") from error
        # The libraries behind the formats raise a dozen unrelated types for a damaged file.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{name}: the file is damaged or cut off ({detail}).") from error
