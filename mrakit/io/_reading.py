"""One way in for every format."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mrakit._typing import Observations
from mrakit.io._arrays.hdf5 import read_hdf5
from mrakit.io._arrays.matlab import read_mat
from mrakit.io._arrays.numpy_files import read_npy, read_npz
from mrakit.io._contents import Contents, ReadError, ReadOptions
from mrakit.io._source import Source, open_source
from mrakit.io._tables.excel import read_xlsx
from mrakit.io._tables.text import read_text

_READERS: dict[str, Callable[[Source, ReadOptions], Contents]] = {
    "npy": read_npy,
    "npz": read_npz,
    "model": read_npz,
    "mat": read_mat,
    "mat73": read_hdf5,
    "hdf5": read_hdf5,
    "xlsx": read_xlsx,
    "text": read_text,
}

_logger = logging.getLogger("mrakit.io")


def read_observations(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    transpose: bool = False,
    header: bool | None = None,
    columns: str | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observations:
    r"""Read a file of repeated measurements, with one observation in each row.

    The format is told from the content: .npy, .npz, MATLAB, HDF5, .xlsx, delimited text or the
    UCR layouts, each also compressed. Titles, comments, headers and columns of labels, dates or
    identifiers are left out, and reported as warnings of the ``mrakit.io`` logger. Nothing is
    ever unpickled.

    Parameters
    ----------
    path : str or path-like
        The file, or ``"-"`` for standard input.
    key : str, optional
        The array, sheet or .ts channel to read. By default the only matrix, or the one named ``X``.
    transpose : bool, default=False
        Whether the file has an observation in each column.
    header : bool, optional
        Whether the table's first row names its columns. By default this is detected.
    columns : str, optional
        The columns that hold samples, by name or by number from 1, with both ends included:
        ``"3:66"``, ``"2:"``, ``"s0:s63"``. By default they are detected.
    skip_rows : int, default=0
        How many lines to skip at the top of a table.
    delimiter : str, optional
        The character between cells; a space stands for any run of white space.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of text, where it is neither UTF-8, UTF-16, UTF-32 nor Windows-1252.

    Returns
    -------
    X : array of shape (n_samples, n_features)
        Gaps are NaN. A .npy or HDF5 array above 64 MiB stays on disk, as an object that is sliced
        like an array and that every estimator reads in batches.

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
    options = ReadOptions(key, transpose, header, columns, skip_rows, delimiter, decimal, encoding)
    contents = read_file(path, options)
    if contents.first_gap is not None:
        contents.notes.append(f"read gaps as NaN, the first at {contents.first_gap}")
    for note in contents.notes:
        _logger.warning("%s: %s", display_name(path), note)
    return contents.X


def read_file(path: str | os.PathLike[str], options: ReadOptions) -> Contents:
    """Read the observations in a file, with their labels and an account of what was skipped."""
    with blaming(path), open_source(os.fspath(path)) as source:
        if source.format == "model" and not options.template:
            raise ReadError("this is a saved model, not observations.")
        is_table = source.format in ("text", "xlsx")
        if not is_table and (options.columns or options.skip_rows or options.header):
            raise ReadError(
                "--columns, --header and --skip-rows apply to tables, and this file holds arrays."
            )
        return _READERS[source.format](source, options)


def display_name(path: str | os.PathLike[str]) -> str:
    """Return what messages call a file."""
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong while reading into a one-line ValueError that names the file."""
    name = display_name(path)
    try:
        yield
    except ReadError as error:
        raise ValueError(f"{name}: {error}") from None
    except (ImportError, FileNotFoundError, IsADirectoryError, PermissionError, BlockingIOError):
        raise
    except MemoryError as error:
        raise ValueError(f"{name}: the file claims more than memory can hold.") from error
    except Exception as error:
        # The libraries behind the formats raise a dozen unrelated types for a damaged file.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{name}: the file is damaged or cut off ({detail}).") from error
