"""What other libraries' arrays and frames lose or disguise when NumPy converts them."""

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
