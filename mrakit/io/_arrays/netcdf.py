"""Classic netCDF files, which SciPy reads. netCDF-4 is HDF5."""

from functools import partial

import numpy as np
from scipy.io import netcdf_file

from mrakit.io._arrays.conventions import with_conventions
from mrakit.io._arrays.entries import Entry, read_entries
from mrakit.io._contents import Contents, ReadOptions
from mrakit.io._limits import check_fits
from mrakit.io._source import Source


def read_netcdf(source: Source, options: ReadOptions) -> Contents:
    """Read one variable. The whole file is held in memory."""
    check_fits(2 * (source.size or 0), "the classic netCDF file", "Save it as netCDF-4.")
    with netcdf_file(source.stream, mmap=False) as file:
        entries = {
            name: with_conventions(
                Entry(each.shape, each.data.dtype, partial(np.array, each.data)),
                each._attributes,
                each.dimensions,
            )
            for name, each in file.variables.items()
        }
    return read_entries(entries, options)
