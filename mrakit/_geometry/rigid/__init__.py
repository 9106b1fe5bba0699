"""Images that turn about their centre, and then move by a bounded translation."""

from mrakit._geometry.rigid.geometry import Rigid

__all__ = ["Rigid"]
