"""Shifts as tables and figures show them."""

import numpy as np

from mrakit._typing import Array
from mrakit.aligners._base import Aligner
from mrakit.aligners._projection import ProjectionAligner
from mrakit.aligners._rigid import RigidAligner
from mrakit.aligners._warp import WarpAligner


def has_angles(aligner: Aligner | None) -> bool:
    """Tell whether shifts are (down, right, degrees)."""
    return isinstance(aligner, RigidAligner)


def has_warps(aligner: Aligner | None) -> bool:
    """Tell whether a shift is only the mean of a row's displacements."""
    return isinstance(aligner, WarpAligner)


def axis_names(aligner: Aligner) -> tuple[str, ...]:
    """Return the names of the entries of a shift of images or volumes."""
    if isinstance(aligner, ProjectionAligner):
        return "down", "right", "rot", "tilt", "psi"
    if has_angles(aligner):
        return ("down", "right", "degrees", "mirrored")[: 3 + getattr(aligner, "mirror", False)]
    return ("deep", "down", "right")[-len(getattr(aligner, "shape", None) or (0, 0)) :]


def signed(aligner: Aligner, row_shape: tuple[int, ...], shifts: Array) -> Array:
    """Return shifts that wrap as the shorter way round: -1, and not 499 of 500."""
    if has_angles(aligner):
        return shifts - np.array([0, 0, 360, 0])[: shifts.shape[1]] * (shifts >= 180)
    if getattr(aligner, "max_shift", None) is not None:
        return shifts
    periods = np.array(aligner._split(row_shape)[0])
    return shifts - periods * (2 * shifts >= periods)
