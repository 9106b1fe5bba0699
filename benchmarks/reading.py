"""Time and memory of reading files of 10 and 100 MB, each in a process of its own.

    python benchmarks/reading.py [--formats npy csv ...]

Reading includes one pass over the rows, so that arrays which stay on disk are counted fairly.
Time is processor time; memory is how far the process's peak resident size rises. It needs Linux or
macOS.
"""

import argparse
import gzip
import logging
import multiprocessing
import resource
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

LENGTH = 64
SIZES = (10, 100)
#: Rows that are made once and written again and again. They outlast what gzip can remember.
BLOCK = np.random.default_rng(0).standard_normal((200, LENGTH)).round(6)
LINES = [",".join(map(str, row)) for row in BLOCK.tolist()]


def write_text(path, n_blocks, lines=LINES, header="", opener=open):
    """Write the lines again and again, below a header."""
    with opener(path, "wt") as file:
        file.write(header)
        file.writelines(["\n".join(lines) + "\n"] * n_blocks)


def write_spreadsheet_csv(path, n_blocks):
    """Write a header, an identifier, semicolons and decimal commas."""
    header = ";".join(["id", *(f"s{j}" for j in range(LENGTH))]) + "\n"
    lines = [f"row {i};" + line.replace(",", ";").replace(".", ",") for i, line in enumerate(LINES)]
    write_text(path, n_blocks, lines, header)


def write_gaps(path, n_blocks):
    """Write a CSV file with an empty cell in every row."""
    cells = [line.split(",") for line in LINES]
    lines = [",".join([*row[: 1 + i % 60], "", *row[2 + i % 60 :]]) for i, row in enumerate(cells)]
    write_text(path, n_blocks, lines)


def write_hdf5(path, n_blocks):
    """Write one contiguous dataset."""
    import h5py

    with h5py.File(path, "w") as file:
        file["X"] = np.tile(BLOCK, (n_blocks, 1))


def write_mat(path, n_blocks):
    """Write version 5, uncompressed."""
    from scipy.io import savemat

    savemat(path, {"X": np.tile(BLOCK, (n_blocks, 1))})


def write_xlsx(path, n_blocks):
    """Put rows into an empty workbook's sheet, which is far quicker than openpyxl's writer."""
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    Workbook().save(empty := path.with_name("empty.xlsx"))
    letters = [get_column_letter(j + 1) for j in range(LENGTH)]
    cells = (zip(letters, line.split(","), strict=True) for line in LINES)
    # Spreadsheets write each cell's place.
    lines = ["".join(f'<c r="{j}#"><v>{value}</v></c>' for j, value in row) for row in cells]
    rows = (
        f'<row r="#">{line}</row>'.replace("#", str(number)).encode()
        for number, line in enumerate(lines * n_blocks, start=1)
    )
    with zipfile.ZipFile(empty) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name in source.namelist():
            before, found, after = source.read(name).partition(b"<sheetData>")
            with book.open(name, "w") as member:
                member.writelines([before, found, *(rows if found else ()), after])


WRITERS = {
    "npy": lambda path, n: np.save(path, np.tile(BLOCK, (n, 1))),
    "npz": lambda path, n: np.savez(path, X=np.tile(BLOCK, (n, 1))),
    "h5": write_hdf5,
    "mat": write_mat,
    "csv": write_text,
    "semicolons.csv": write_spreadsheet_csv,
    "gaps.csv": write_gaps,
    "csv.gz": lambda path, n: write_text(path, n, opener=partial(gzip.open, compresslevel=1)),
    "ts": lambda path, n: write_text(
        path, n, [f"{line}:a" for line in LINES], "@classLabel true a\n@data\n"
    ),
    "xlsx": write_xlsx,
}


def write(name, path, megabytes):
    """Write a file of about this size on disk, and return its number of rows."""
    WRITERS[name](path, 10)
    n_blocks = round(10 * megabytes * 1e6 / path.stat().st_size)
    WRITERS[name](path, n_blocks)
    return n_blocks * len(BLOCK)


def peak_megabytes():
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def read(path, n_rows):
    """Return the seconds and megabytes that reading takes."""
    import h5py  # noqa: F401  Imports are no part of the cost.
    import python_calamine  # noqa: F401

    from mrakit.io import read_observations

    logging.disable()
    memory, start = peak_megabytes(), time.process_time()
    X = read_observations(path)
    for first in range(0, len(X), 4096):
        X[first : first + 4096].sum()
    cost = time.process_time() - start, peak_megabytes() - memory
    assert X.shape == (n_rows, LENGTH)
    return cost


def main():
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    formats = parser.parse_args().formats
    print(
        "| Format | Seconds, 10 MB | 100 MB | Memory in MB, 10 MB | 100 MB |\n" + "|---" * 5 + "|"
    )
    context = multiprocessing.get_context("spawn")
    with context.Pool(1, maxtasksperchild=1) as pool:
        for name in formats:
            costs = []
            for megabytes in SIZES:
                with tempfile.TemporaryDirectory() as folder:
                    path = Path(folder, f"rows.{name}")
                    n_rows = pool.apply(write, (name, path, megabytes))
                    costs.append(pool.apply(read, (path, n_rows)))
            seconds, memory = zip(*costs, strict=True)
            cells = [name, *map("{:.3g}".format, seconds), *map("{:.0f}".format, memory)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
