"""Aligners: the kinds of shift that an estimator can undo."""

from mrakit.aligners._base import Aligner
from mrakit.aligners._circular import CircularAligner
from mrakit.aligners._image import ImageAligner
from mrakit.aligners._projection import ProjectionAligner
from mrakit.aligners._rigid import RigidAligner
from mrakit.aligners._subsample import SubsampleAligner
from mrakit.aligners._warp import WarpAligner
from mrakit.aligners._window import WindowAligner

__all__ = [
    "Aligner",
    "CircularAligner",
    "ImageAligner",
    "ProjectionAligner",
    "RigidAligner",
    "SubsampleAligner",
    "WarpAligner",
    "WindowAligner",
]
