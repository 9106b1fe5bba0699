"""Displacements that are given at every sample: (n_rows, n_axes, *grid)."""

import numpy as np
from scipy.ndimage import map_coordinates

from mrakit._typing import Array

#: The change of an inverse, in samples, that is the last, and the most steps.
_TOLERANCE, _MOST_STEPS = 1e-3, 50


def sampled(values: Array, fields: Array) -> Array:
    """Return ``values[j + fields[j]]`` by linear interpolation. Beyond an end, the end's value."""
    grid = np.indices(fields.shape[2:])
    if len(grid) == 1:
        pairs = zip(values, fields + grid, strict=True)
        return np.array([[np.interp(at[0], grid[0], each) for each in row] for row, at in pairs])
    return np.array(
        [
            [map_coordinates(each, at, order=1, mode="nearest") for each in row]
            for row, at in zip(values, fields + grid, strict=True)
        ]
    )


def inverted(fields: Array) -> Array:
    """Return ``g`` with ``g[t] = -f(t + g[t])``: the map ``t + g[t]`` undoes ``j + f[j]``.

    Beyond its ends ``f`` is continued by its point reflection, which keeps a ramp straight.
    """
    shape = fields.shape[2:]
    pad = min(int(2 * np.abs(fields).max(initial=0)) + 1, 2 * max(shape))
    wide = np.pad(fields, [(0, 0)] * 2 + [(pad, pad)] * len(shape), "reflect", reflect_type="odd")
    places = np.indices(shape) + pad
    if len(shape) == 1:
        grid = np.arange(wide.shape[2])
        return -np.array([np.interp(places, grid + each, each) for each in wide[:, 0]])
    inverses = -fields
    for field, inverse in zip(wide, inverses, strict=True):
        for _ in range(_MOST_STEPS):  # A contraction, since the field's gradient is below 1.
            found = [map_coordinates(f, places + inverse, order=1, mode="nearest") for f in field]
            change = np.abs(inverse + found).max()
            inverse[:] = np.negative(found)
            if change < _TOLERANCE:
                break
    return inverses


def as_warps(fields: Array) -> Array:
    """Return fields as users see them: (n_rows, length), or (n_rows, height, width, 2)."""
    return fields[:, 0] if fields.shape[1] == 1 else np.moveaxis(fields, 1, -1)
