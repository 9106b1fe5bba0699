"""Shifts as tables and figures show them."""

import numpy as np

from mrakit._typing import Array
from mrakit.aligners._base import Aligner


def axis_names(aligner: Aligner) -> tuple[str, ...]:
    """Return the names of the entries of a shift of images or volumes."""
    return ("deep", "down", "right")[-len(getattr(aligner, "shape", (0, 0))) :]


def signed(aligner: Aligner, row_shape: tuple[int, ...], shifts: Array) -> Array:
    """Return shifts that wrap as the shorter way round: -1, and not 499 of 500."""
    if getattr(aligner, "max_shift", None) is not None:
        return shifts
    periods = np.array(aligner._split(row_shape)[0])
    return shifts - periods * (2 * shifts >= periods)
