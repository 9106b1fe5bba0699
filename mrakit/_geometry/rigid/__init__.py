"""Images that turn about their centre, and then move by a bounded translation."""

from mrakit._geometry.rigid.geometry import Rigid
from mrakit._geometry.rigid.mirrored import Mirrored

__all__ = ["Mirrored", "Rigid"]
