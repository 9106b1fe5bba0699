"""What the aligners of translations share: a subclass may bring its own search."""

from abc import abstractmethod
from dataclasses import replace

from mrakit._geometry import Geometry
from mrakit._geometry.lattice import Lattice
from mrakit.aligners._built_in import BuiltInAligner


class LatticeAligner(BuiltInAligner):
    """The base of the built-in aligners that translate."""

    @abstractmethod
    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Lattice: ...

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        geometry = super()._geometry(row_shape)
        if self._overrides("find_shifts") and not self._overrides("align", "candidate_shifts"):
            return replace(self._own_geometry(*self._split(row_shape)), search=geometry)
        return geometry
