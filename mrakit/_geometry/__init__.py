"""What a shift is. Nothing outside this package knows which kind it has.

A :class:`Geometry` is the linear map from a signal to its shifted copies. ``Torus`` and ``Window``
are products of ``axes`` that wrap or are open, ``Rigid`` rotates images, and ``Adapter`` follows a
user's own aligner. Each divides the rest of its work among a ``Gauge``, an ``Averager``, a
``Support`` and a ``ShiftSpace``, and ``kernels`` picks its fused pass, if it has one.
"""

from mrakit._geometry.base import Geometry
from mrakit._geometry.rigid.invariants import Rings
from mrakit._geometry.torus import every_roll

__all__ = ["Geometry", "Rings", "every_roll"]
