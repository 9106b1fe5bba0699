"""What other libraries' arrays and frames lose or disguise when NumPy converts them."""

import math
import re
from typing import Any

import numpy as np

# How pandas, Arrow and polars spell their types for dates, times and spans of time.
_TEMPORAL_TYPE = re.compile(r"date|time|duration|period", re.IGNORECASE)


def unmasked(values: Any) -> Any:
    """Turn masked entries into NaN: converting the array would silently bring them back."""
    if isinstance(values, list | tuple):
        is_plain = not any(map(_may_hide_a_mask, set(map(type, values))))
        return values if is_plain else [unmasked(item) for item in values]
    if hasattr(values, "dask") and np.ma.isMaskedArray(getattr(values, "_meta", None)):
        return values.map_blocks(unmasked, meta=unmasked(values._meta))
    if hasattr(values, "set_auto_mask"):  # A netCDF4 variable, which masks what is sliced from it.
        values = values[...]
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biufc":
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float64)), np.nan)
    return values


def _may_hide_a_mask(kind: type) -> bool:
    return issubclass(kind, np.ma.MaskedArray | list | tuple) or hasattr(kind, "set_auto_mask")


def count_chunks(X: Any) -> tuple[int, int]:
    """Return how many chunks of a Zarr array or an HDF5 dataset are stored, and how many it has."""
    if hasattr(X, "nchunks_initialized"):
        return X.nchunks_initialized, X.nchunks
    if X.chunks is None:
        return int(X.id.get_storage_size() > 0), 1
    sizes = zip(X.shape, X.chunks, strict=True)
    return X.id.get_num_chunks(), math.prod(-(-size // chunk) for size, chunk in sizes)


def absent_chunks(X: Any, gap: Any = None) -> str | None:
    """Warn of a Zarr array or an HDF5 dataset that gives a number for what was never written.

    ``gap`` is a value that the caller reads as NaN.
    """
    is_hdf5 = hasattr(type(X), "fillvalue") and not X.is_virtual
    if not (is_hdf5 or hasattr(type(X), "nchunks_initialized")) or X.dtype.kind not in "biufc":
        return None
    filling = X.fillvalue if is_hdf5 else X.fill_value or 0
    n_written, n_chunks = (0, 0) if np.isnan(filling) or filling == gap else count_chunks(X)
    if n_written >= n_chunks:
        return None
    return (
        f"{n_chunks - n_written} of the array's {n_chunks} chunks are not stored, and read as "
        f"{filling:g}. Unless all their values are {filling:g}, it was only partly written: take "
        "the finished rows alone."
    )


def refuse_dates(X: Any) -> None:
    """Refuse a frame with columns of dates, which some libraries convert to counts of ticks."""
    if hasattr(X, "dtypes") and hasattr(X, "columns"):
        columns = zip(X.columns, X.dtypes, strict=True)
    elif hasattr(X, "column_names") and hasattr(X, "schema"):  # An Arrow table.
        columns = zip(X.column_names, X.schema.types, strict=True)
    else:
        return
    for name, dtype in columns:
        if _TEMPORAL_TYPE.match(str(dtype)):
            raise ValueError(
                f"X must hold real numbers, but some columns do not: {name!r} holds dates or "
                f"times ({dtype}). Drop that column."
            )
