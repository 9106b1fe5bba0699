"""How the samples of a signal relate to those of a row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrakit._geometry.copies import Copies
from mrakit._geometry.moments import Moments
from mrakit._geometry.part import G, Part
from mrakit._typing import Array


class Region(NamedTuple):
    """The part of a signal that decides the shifts."""

    mask: Array
    #: Gives the copies of the whole signal at shifts of shape (n_rows, n_classes, 1, n_axes).
    copies_at: Callable[[Array], Copies]


class Support(Part[G]):
    """By default a signal is periodic, and every row shows all of it."""

    @property
    def is_periodic(self) -> bool:
        """Whether a filter on the noise may join a row's end to its start."""
        return True

    @property
    def is_isotropic(self) -> bool:
        """Whether rows turn, so that only a round filter on the noise commutes with the shifts."""
        return False

    @property
    def region(self) -> Region | None:
        """The part of the signal that is compared with rows, unless that is all of it."""
        return None

    @property
    def inside(self) -> Array | None:
        """Which samples of a channel are :meth:`visible`, unless it has no margins."""
        return None

    def compared(self, signal: Array) -> Array:
        """Return the samples of a signal that any row is ever compared with."""
        return signal

    def visible(self, signals: Array) -> Array:
        """Crop signals to the samples of a row with no shift."""
        return signals

    def extended(self, signals: Array) -> Array:
        """Pad signals of a row's length to their full length."""
        return signals

    def on_signal(self, spectrum: Array) -> Array:
        """Resample a function of a row's frequencies at those of the signal."""
        return spectrum

    def windowed(self, signals: Array) -> Array:
        """Return what an unshifted copy shows of signals, on a ground of zero. It is symmetric."""
        return signals

    def invariant_power(self, powers: Array) -> Array:
        """Return the part of filters' ``|F|²`` that commutes with the shifts."""
        if not self.geometry.space.is_circular:  # type: ignore[attr-defined]
            raise ValueError(
                "filters act on rows as if they were periodic, so they need shifts that wrap: "
                "CircularAligner, SubsampleAligner or ImageAligner(wrap=True). RigidAligner and "
                "ProjectionAligner take them too."
            )
        return powers

    def trend(self, signal: Array) -> Array:
        """Return the smooth part of a signal that keeps it from being periodic."""
        return np.zeros_like(signal)

    def row_means(self, moments: Moments) -> tuple[float, int]:
        """Return the energy and the number of a row's means that no shift changes."""
        return moments.energy_of_means, self.geometry.n_channels
