"""The base of the objects among which a geometry divides its work."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from mrakit._fourier import Fourier
from mrakit._geometry.copies import Copies
from mrakit._typing import Array


class Shifting(Protocol):
    """What the default parts use of a ``Geometry``, which imports them."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def n_channels(self) -> int: ...
    @property
    def row_fourier(self) -> Fourier: ...
    @property
    def fourier(self) -> Fourier: ...
    @property
    def shifts(self) -> Array: ...
    def copies(self) -> Copies: ...
    def find_shifts(self, X: Array, template: Array) -> Array: ...
    def align(self, X: Array, shifts: Array) -> Array: ...


G = TypeVar("G", bound=Shifting, covariant=True)


@dataclass(frozen=True)
class Part(Generic[G]):
    """A view of a geometry, with no state of its own."""

    geometry: G
