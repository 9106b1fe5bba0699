"""Rows that are projections of a volume."""

from mrakit._geometry.projection.geometry import Projection

__all__ = ["Projection"]
