"""Move whole images by interpolation. Images are (n_rows, n_channels, height, width)."""

from typing import Any

import numpy as np
from scipy import ndimage

from mrakit._typing import Array


def moved_back(images: Array, shifts: Array, center: Any = None) -> Array:
    """Undo shifts (down, right, degrees) by cubic splines, with the nearest pixel beyond the edges.

    Images turn about ``center``, by default their middle. A NaN moves to the nearest pixel.
    """
    center = (np.array(images.shape[2:]) - 1) / 2 if center is None else np.full(2, center)
    moved = np.empty_like(images)
    for source, target, shift in zip(images, moved, shifts, strict=True):
        cos, sin = np.cos(np.radians(shift[2])), np.sin(np.radians(shift[2]))
        matrix = np.array([[cos, -sin], [sin, cos]])
        move = {"matrix": matrix, "offset": center + shift[:2] - matrix @ center, "mode": "nearest"}
        for image, result in zip(source, target, strict=True):
            gaps = np.isnan(image)
            if has_gaps := gaps.any():
                image = np.where(gaps, 0 if gaps.all() else image[~gaps].mean(), image)
            ndimage.affine_transform(image, output=result, **move)
            if has_gaps:
                result[ndimage.affine_transform(gaps, order=0, **move)] = np.nan
    return moved


def translated_back(images: Array, shifts: Array) -> Array:
    """Undo translations (down, right) by band-limited interpolation, which keeps noise white.

    Images are mirrored at their edges.
    """
    down, right = (_delays(side, -shifts[:, axis]) for axis, side in enumerate(images.shape[2:]))
    return down[:, None] @ images @ right[:, None].swapaxes(2, 3)


def _delays(length: int, shifts: Array) -> Array:
    """Return the matrix that delays the even extension of a line, for each shift."""
    kernels = np.fft.irfft(np.exp(-2j * np.pi * np.outer(shifts, np.fft.rfftfreq(2 * length))))
    places = np.arange(length)
    return kernels[:, places[:, None] - places] + kernels[:, places[:, None] + places + 1]
