"""What the aligners of translations share: a subclass may bring its own search."""

from abc import abstractmethod
from dataclasses import replace

from mrakit._geometry import Geometry
from mrakit._geometry.lattice import Lattice
from mrakit.aligners._built_in import BuiltInAligner


class LatticeAligner(BuiltInAligner):
    """The base of the built-in aligners that translate. Each supplies ``_lattice``."""

    @abstractmethod
    def _lattice(self, shape: tuple[int, ...], n_channels: int) -> Lattice:
        """Return the geometry that our own methods stand for."""

    def _own_geometry(self, shape: tuple[int, ...], n_channels: int) -> Geometry:
        return self._lattice(shape, n_channels)

    def _geometry(self, row_shape: tuple[int, ...]) -> Geometry:
        if self._overrides("align", "candidate_shifts"):
            return super()._geometry(row_shape)
        lattice = self._lattice(*self._split(row_shape))
        if self._overrides("find_shifts"):
            return replace(lattice, search=super()._geometry(row_shape))
        return lattice
