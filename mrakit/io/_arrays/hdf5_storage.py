"""Check that an HDF5 dataset's values are there: HDF5 gives zeros for those that are not."""

import math
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mrakit._extras import require
from mrakit._foreign import count_chunks
from mrakit.io._contents import ReadError, quoted
from mrakit.io._limits import check_fits

_MAX_NESTING = 8


def checked(dataset: Any, depth: int = 0) -> Any:
    """Return a dataset, once it is sure that all of it was written and can be unpacked."""
    what = f"the array {quoted(dataset.name.lstrip('/'))}, of shape {dataset.shape},"
    if dataset.is_virtual:
        _check_sources(dataset, what, depth)
        return dataset
    if dataset.chunks is not None:
        check_fits(math.prod(dataset.chunks) * dataset.dtype.itemsize, f"one chunk of {what}")
    n_written, n_chunks = count_chunks(dataset)
    # Only a part of a virtual dataset's source may be in use.
    if n_written < n_chunks and not depth:
        raise ReadError(f"{what} claims more than the file holds: part of it was never written.")
    _check_filters(dataset, what)
    return dataset


def _check_sources(dataset: Any, what: str, depth: int) -> None:
    if depth > _MAX_NESTING:
        raise ReadError(f"{what} is a virtual dataset that is made of itself.")
    shows_gaps = dataset.dtype.kind == "f" and math.isnan(dataset.fillvalue)
    layout = dataset.id.get_create_plist()
    sources = {
        (layout.get_virtual_filename(index), layout.get_virtual_dsetname(index))
        for index in range(layout.get_virtual_count())
    }
    for file_name, name in sorted(sources):
        if "%b" in file_name + name:  # A series of files, which ends where one is absent.
            continue
        with ExitStack() as stack:
            file = _open_source_file(dataset.file, file_name.replace("%%", "%"), stack)
            source = file.get(name.replace("%%", "%")) if file else None
            if source is not None:
                checked(source, depth + 1)
            elif not shows_gaps:
                raise ReadError(
                    f"{what} is a virtual dataset, and its source {name!r} in {file_name!r} is "
                    "not found. Put that file beside this one, with neither compressed."
                )


def _open_source_file(file: Any, name: str, stack: ExitStack) -> Any:
    """Open a virtual dataset's source from where HDF5 looks for it, or return None."""
    if name == ".":
        return file
    if file.driver == "fileobj":
        return None
    path, folder = Path(name), Path(file.filename).parent
    relative = Path(path.name) if path.is_absolute() else path
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(folder), "."]
    for place in [path] * path.is_absolute() + [Path(each, relative) for each in folders]:
        with suppress(OSError):
            return stack.enter_context(type(file)(place, "r"))
    return None


def _check_filters(dataset: Any, what: str) -> None:
    """Load the plug-ins that a dataset is compressed with, or name the one that is lacking."""
    is_available = require("h5py", "reading HDF5 files").h5z.filter_avail
    layout = dataset.id.get_create_plist()
    for code, _, _, label in map(layout.get_filter, range(layout.get_nfilters())):
        if is_available(code):
            continue
        with suppress(OSError):  # The writer may have lacked the filter too, and done without.
            dataset[(0,) * dataset.ndim]
            continue
        name = f"the filter {code} {quoted(label.decode(errors='replace').partition(';')[0])}"
        require("hdf5plugin", f"HDF5 data compressed with {name}")
        if not is_available(code):
            raise ReadError(
                f"{what} is compressed with {name}, which is not installed. Set HDF5_PLUGIN_PATH "
                "to the folder of its plug-in, or save the array with gzip compression."
            )
