"""What the CF conventions say of a variable in a netCDF, HDF5 or Zarr file.

xarray unpacks the values. Gaps are found here, since it ignores the valid range.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mrakit._extras import require
from mrakit._typing import Array
from mrakit.io._arrays.entries import Entry
from mrakit.io._gaps import codes_to_nan


def with_conventions(entry: Entry, attributes: Mapping[str, Any], dims: tuple[str, ...]) -> Entry:
    """Return the entry of a variable's true values, given that of its stored ones."""
    helpers = f"{_text(attributes, 'bounds')} {_text(attributes, 'coordinates')}".split()
    # A calendar's unit is written "seconds since 2020-01-01".
    unit = _text(attributes, "units").partition(" since ")[0] or None
    entry = replace(entry, dims=dims, unit=unit, helpers=tuple(helpers))
    if not entry.is_real or not (decode := _Decoder(attributes, entry.dtype)).is_needed:
        return entry
    load, open_ = entry.load, entry.open
    return replace(
        entry,
        dtype=decode.dtype,
        load=lambda: decode(load()),
        open=open_ and (lambda: _Decoded(open_(), decode)),
        # Zeros that were never written are unpacked to the offset.
        may_be_unwritten=entry.may_be_unwritten and not decode.packing.get("add_offset"),
    )


def _text(attributes: Mapping[str, Any], name: str) -> str:
    value = attributes.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(attributes: Mapping[str, Any], name: str) -> Array:
    values = np.ravel(attributes.get(name, ()))
    return values[~np.isnan(values)] if values.dtype.kind in "iuf" else np.empty(0)


class _Decoder:
    """Turns stored values into true ones, with NaN for gaps."""

    def __init__(self, attributes: Mapping[str, Any], stored: np.dtype) -> None:
        scaling = {name: _numbers(attributes, name) for name in ("scale_factor", "add_offset")}
        self.packing = {name: each[0] for name, each in scaling.items() if len(each) == 1}
        sign = _text(attributes, "_Unsigned").lower()
        is_flipped = (stored.kind, sign) in (("i", "true"), ("u", "false"))
        self._sign = {"_Unsigned": sign} if is_flipped else {}

        def numbers(name: str) -> list[float]:
            values = _numbers(attributes, name)
            if is_flipped and values.dtype.kind in "iu":  # They are stored as the values are.
                values = _unpacked(values.astype(stored), self._sign)
            return (values.astype(stored) if stored.kind == "f" else values).tolist()

        with np.errstate(over="ignore"):
            self._codes = (*numbers("_FillValue"), *numbers("missing_value"))
            ends = numbers("valid_range")
            self._range = (
                (ends[:1] if len(ends) == 2 else numbers("valid_min") or [-math.inf])[0],
                (ends[1:] if len(ends) == 2 else numbers("valid_max") or [math.inf])[0],
            )
        self._has_gaps = bool(self._codes) or any(map(math.isfinite, self._range))
        self.is_needed = bool(self.packing or self._sign) or self._has_gaps
        self.dtype = stored
        if self.packing or self._has_gaps:
            self.dtype = np.result_type(stored, np.float32, *self.packing.values())
        elif is_flipped:
            self.dtype = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")

    def __call__(self, stored: Array) -> Array:
        values = codes_to_nan(_unpacked(np.asarray(stored), self._sign), self._codes)
        if (outside := (values < self._range[0]) | (values > self._range[1])).any():
            values = np.where(outside, np.nan, values)
        if self.packing:
            values = _unpacked(values.astype(self.dtype), self.packing).astype(self.dtype)
        return values


def _unpacked(values: Array, attributes: Mapping[str, Any]) -> Array:
    if not attributes:
        return values
    xarray = require("xarray", "unpacking netCDF's scale_factor, add_offset and _Unsigned")
    flat = values.ravel().astype(values.dtype.newbyteorder("="), copy=False)
    decoded = xarray.decode_cf(xarray.Dataset({"X": ("index", flat, dict(attributes))}))
    return decoded["X"].to_numpy().reshape(values.shape)


class _Decoded:
    """An array on disk that is decoded when it is sliced."""

    def __init__(self, stored: Any, decode: _Decoder) -> None:
        self._stored, self._decode = stored, decode
        self.shape, self.dtype = stored.shape, decode.dtype

    def __getitem__(self, index: Any) -> Array:
        return self._decode(self._stored[index])
