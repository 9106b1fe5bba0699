"""Channels, volumes and complex values, brought into forms that one pair of axes can show."""

from math import prod
from typing import Any

import numpy as np

from mrakit._typing import Array

_MAX_PLANES = 16


def form_of(row_shape: tuple[int, ...], grid: Any = None) -> tuple[int, ...]:
    """Return (n_channels, *grid) for rows whose last axes hold the grid, flattened or not.

    Without a grid only the last axis shifts.
    """
    row_shape = tuple(row_shape)
    if grid is None:
        return prod(row_shape[:-1]), row_shape[-1]
    grid = tuple(grid)
    is_held = row_shape[-1] == prod(grid) or row_shape[-len(grid) :] == grid
    if len(grid) not in (2, 3) or not is_held:
        size = f"length {row_shape[0]}" if len(row_shape) == 1 else f"shape {row_shape}"
        raise ValueError(f"Rows of {size} are not images of shape {grid}.")
    return prod(row_shape) // prod(grid), *grid


def grid_of(model: Any) -> Any:
    """Return the shape of a fitted model's images or volumes, or None if one axis shifts."""
    return getattr(getattr(model, "aligner_", None), "shape", None)


def shown(values: Any) -> tuple[Array, str]:
    """Return what a colour can show of real or complex values, and its name."""
    values = np.asarray(values)
    if np.iscomplexobj(values):
        return np.abs(values).astype(float), "Magnitude"
    return values.astype(float), "Value"


def montage(signal: Array) -> tuple[Array, str]:
    """Lay out (n_channels, *grid) as one picture, and say how if it has several tiles."""
    if signal.ndim == 3:
        return tiled(signal), f"{len(signal)} channels" if len(signal) > 1 else ""
    if len(signal) > 1:
        return tiled(middle_planes(signal)), f"middle planes of {len(signal)} channels"
    stride = -(-signal.shape[1] // _MAX_PLANES)
    return tiled(signal[0, ::stride]), "planes" if stride == 1 else f"one plane in {stride}"


def middle_planes(volumes: Array) -> Array:
    """Return the middle plane of each volume on the last three axes."""
    return volumes[..., volumes.shape[-3] // 2, :, :]


def tiled(images: Array) -> Array:
    """Lay images out on a nearly square grid, with blank lines between them."""
    n_columns = int(np.ceil(np.sqrt(len(images))))
    gap = 1 + max(images.shape[1:]) // 32
    padding = [(0, -len(images) % n_columns), (0, gap), (0, gap)]
    tiles = np.pad(images, padding, constant_values=np.nan)
    lines = [np.hstack(list(line)) for line in np.split(tiles, len(tiles) // n_columns)]
    return np.vstack(lines)[:-gap, :-gap]
