"""The set of shifts that a geometry allows: its kind, its bounds and its candidates."""

from typing import Any

import numpy as np

from mrakit._geometry.axes import Axis, differences
from mrakit._geometry.part import G, Part
from mrakit._typing import Array


class ShiftSpace(Part[G]):
    """All follows from the axes along which rows are translated. By default there are none."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the first entries of a shift."""
        return ()

    @property
    def is_circular(self) -> bool:
        """Whether shifts commute with filters, so that a row has the signal's power spectrum."""
        return False

    @property
    def is_delay(self) -> bool:
        """Whether rows are circular delays of one channel."""
        return self.is_circular and len(self.axes) == self.geometry.n_channels == 1

    @property
    def is_continuous(self) -> bool:
        """Whether a move of the signal by part of a sample is a shift rather than an error."""
        return any(axis.is_continuous for axis in self.axes)

    @property
    def is_whole(self) -> bool:
        """Whether every shift that is found is a whole number of samples."""
        return not self.is_continuous

    @property
    def bending(self) -> Array:
        """A first guess at the variances of a warp's terms after its shift. There may be none."""
        return np.zeros(0)

    def typical(self, shifts: Array) -> Array:
        """Return the shifts that users see, given all that ``Geometry.align`` undoes."""
        return shifts

    def warps(self, shifts: Array) -> Array:
        """Return a value for each sample of the signal, given signed shifts or their errors."""
        shape = self.geometry.shape
        if shifts[0].size != len(shape):
            raise ValueError(
                "Warps describe shifts and WarpAligner's displacements, but these rows also "
                "turn. Use estimate_shifts."
            )
        each = shifts.reshape(len(shifts), *[1] * len(shape), *shifts.shape[1:])
        return np.broadcast_to(each, (len(shifts), *shape, *shifts.shape[1:])).astype(float)

    @property
    def turning_grid(self) -> tuple[int, int, bool] | None:
        """The side, the bound and whether they may be mirrored, if rows are squares that turn."""
        return None

    def between_rows(self) -> Any:
        """Return the geometry of one row against another, or None if their shifts have none."""
        return None

    @property
    def prior_spread(self) -> float:
        """The standard deviation of the candidates, along a typical axis."""
        return float(np.median(np.std(self.geometry.shifts, axis=0)))

    @property
    def is_at_bound(self) -> Array:
        """Whether each candidate is the last before the bound of some axis."""
        sizes, bounds = np.abs(self._translations(self.geometry.shifts)), self._bounds
        is_limited = (bounds > 0) & (bounds < np.inf)
        return np.asarray(((sizes == sizes.max(axis=0)) & is_limited).any(axis=1))

    def is_near_bound(self, shifts: Array) -> Array:
        """Tell which shifts are nearest to such a candidate."""
        reach = [axis.bound - 0.5 / axis.steps if axis.bound else np.inf for axis in self.axes]
        return np.asarray((np.abs(self._translations(shifts)) > reach).any(axis=1))

    def nearest_candidates(self, shifts: Array) -> Array:
        """Return the index of the candidate that is nearest to each shift."""
        places = self.geometry.shifts.reshape(len(self.geometry.shifts), -1)
        return np.argmin((places**2).sum(1) - 2 * shifts.reshape(len(shifts), -1) @ places.T, 1)

    def differences(self, shifts: Array) -> Array:
        """Return the shifts nearest to zero that do the same. Entries past the axes are degrees."""
        entries, n_axes = shifts.reshape(len(shifts), -1).astype(float), len(self.axes)
        entries[:, :n_axes] = differences(self.axes, entries[:, :n_axes])
        if n_axes:
            entries[:, n_axes:] = (entries[:, n_axes:] + 180) % 360 - 180
        return entries.reshape(shifts.shape)

    def roll_probabilities(self, probabilities: Array | None) -> Array | None:
        """Return the chance of each whole roll, given each candidate's. None stands for equal."""
        return None

    @property
    def _bounds(self) -> Array:
        return np.array([axis.bound for axis in self.axes], float)

    def _translations(self, shifts: Array) -> Array:
        return shifts.reshape(len(shifts), -1)[:, : len(self.axes)]
