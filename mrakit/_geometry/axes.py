"""One axis along which rows move: it wraps or is open, is bounded or free, whole or continuous."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil, floor

import numpy as np
import scipy.fft
from scipy import sparse

from mrakit._geometry.grid import steps_within
from mrakit._typing import Array

#: Samples over which an open signal is led smoothly from its end back to its start.
_BRIDGE = 16
#: How far beyond its end, in samples, a signal is still compared with rows.
_EXTRAPOLATED = 0.5


@dataclass(frozen=True)
class Axis(ABC):
    """A copy at shift ``s`` holds ``signal(j - s)`` at place ``j``, by Fourier interpolation.

    ``values`` has shape (..., n_lines, n_samples). ``shifts`` broadcast against its lines, and
    ``places`` are whole numbers: by default the samples of a row.
    """

    #: The number of samples in a row.
    length: int
    max_shift: float | None = None
    #: The number of candidate shifts to a sample.
    steps: int = 1
    is_continuous: bool = False

    @property
    def size(self) -> int:
        """The number of samples in the signal."""
        return self.length

    @property
    def origin(self) -> int:
        """The sample of the signal that an unshifted row starts at."""
        return (self.size - self.length) // 2

    @property
    def period(self) -> int:
        """The number of samples on which a shift by a fraction is a circular delay."""
        return self.size

    def periodic(self, values: Array) -> Array:
        """Continue signals to that period."""
        return values

    def folded(self, values: Array) -> Array:
        """Apply the transpose of :meth:`periodic`."""
        return values

    @property
    @abstractmethod
    def candidates(self) -> Array:
        """The shifts that a likelihood sums over, in ascending order."""

    @property
    @abstractmethod
    def canvas(self) -> Array:
        """The places of a period on which each candidate is a roll. Place 0 comes first."""

    @abstractmethod
    def shifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        """Return copies of signals."""

    @abstractmethod
    def unshifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        """Apply the transpose of :meth:`shifted`."""

    @abstractmethod
    def overlap(self, shifts: Array, places: Array | None = None) -> Array | None:
        """Return the validity mask in [0, 1], zero outside the signal, or None if all is 1."""

    @abstractmethod
    def difference(self, shifts: Array) -> Array:
        """Return the shifts nearest to zero that move a signal as these do."""

    @abstractmethod
    def widened(self) -> "Axis":
        """Return an axis that reaches twice as far, if it can."""

    @property
    def bound(self) -> float:
        """The largest shift in either direction, which may be infinite."""
        return np.inf if self.max_shift is None else self.max_shift


@dataclass(frozen=True)
class Circle(Axis):
    """An axis that wraps. A fraction ``s`` multiplies the Nyquist coefficient by ``cos(πs)``."""

    @property
    def bound(self) -> float:
        reach = self.length * self.steps // 2 / self.steps
        return np.inf if self.max_shift is None or self.max_shift >= reach else self.max_shift

    @property
    def candidates(self) -> Array:
        bound = None if self.max_shift is None else floor(self.max_shift * self.steps)
        steps = steps_within(self.length * self.steps, bound)
        return steps / self.steps if self.is_continuous else steps

    @property
    def canvas(self) -> Array:
        return np.arange(self.length)

    def shifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        return delayed(values, shifts)

    def unshifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        return delayed(values, -shifts)

    def overlap(self, shifts: Array, places: Array | None = None) -> None:
        return None

    def difference(self, shifts: Array) -> Array:
        return shifts - self.length * np.ceil(shifts / self.length - 0.5).astype(shifts.dtype)

    def widened(self) -> Axis:
        return self if self.max_shift is None else replace(self, max_shift=2 * self.max_shift)


@dataclass(frozen=True)
class Line(Axis):
    """An open axis. A copy is valid only at the places that the signal reaches.

    That weight falls from 1 to 0 just beyond each end, so that it is continuous in the
    shift. To be interpolated, the signal is made periodic by blending the point reflections of its
    two ends, which keeps its slope continuous.
    """

    #: How many samples the signal exceeds a row by, at each end.
    margin: int = 0
    #: The part of the signal that is compared with rows, if not all of it.
    region: tuple[int, int] | None = None

    @property
    def size(self) -> int:
        return self.length + 2 * self.margin

    @property
    def period(self) -> int:
        return int(self._extension.shape[0])

    def periodic(self, values: Array) -> Array:
        return _apply(self._extension, values)

    def folded(self, values: Array) -> Array:
        return _apply(self._extension.T, values)

    @property
    def reach(self) -> int:
        """The bound, rounded up."""
        return ceil(self.bound)

    @property
    def candidates(self) -> Array:
        most = floor(self.bound * self.steps)
        steps = np.arange(-most, most + 1)
        return steps / self.steps if self.is_continuous else steps

    @cached_property
    def canvas(self) -> Array:
        least = self.length + self.margin + self.reach + 1
        unit = 16 if 64 < least <= 256 else 1  # Stages of four are the fastest.
        period = unit * scipy.fft.next_fast_len(-(-least // unit), real=True)
        return (np.arange(period) + self.margin) % period - self.margin

    def shifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        if not shifts.any():
            return delayed(_apply(self._selection(places)[0], values), shifts)
        if _has_many_lines(values, shifts):
            return values @ self._matrices(shifts, places)
        periodic = delayed(self.periodic(values), shifts)
        return periodic.take(self._indices(places), axis=-1)

    def unshifted(self, values: Array, shifts: Array, places: Array | None = None) -> Array:
        if not shifts.any():
            return delayed(_apply(self._selection(places)[1], values), shifts)
        if _has_many_lines(values, shifts):
            return values @ self._matrices(shifts, places).swapaxes(-1, -2)
        indices, period = self._indices(places), self._extension.shape[0]
        entries = (np.ones(len(indices)), indices, np.arange(len(indices) + 1))
        placing = sparse.csc_matrix(entries, shape=(period, len(indices)))
        return self.folded(delayed(_apply(placing, values), -shifts))

    def overlap(self, shifts: Array, places: Array | None = None) -> Array | None:
        if self.margin:  # The signal reaches every place of every row.
            return None
        start, stop = self.region or (0, self.length)
        sources = (np.arange(self.length) if places is None else places) - shifts[..., None]
        beyond = np.maximum(start - sources, sources - (stop - 1))
        return np.clip(1 - beyond / (1.0 if self.region else _EXTRAPOLATED), 0, 1)

    def n_uncovered(self, shifts: Array) -> Array:
        """Return how many samples of a row each shift leaves uncovered, with the shift's sign."""
        if not self.is_continuous:
            return shifts
        fractions, wholes = np.modf(shifts)
        return wholes + np.clip(fractions / _EXTRAPOLATED, -1, 1)

    def difference(self, shifts: Array) -> Array:
        return shifts

    def widened(self) -> Axis:
        return replace(self, max_shift=min(2 * self.bound, max(self.bound, self.length * 3 // 4)))

    def _matrices(self, shifts: Array, places: Array | None) -> Array:
        """Return the copies of each impulse: (..., size, n_places)."""
        period, extension = self._extension.shape[0], _bridge(self.size, self.is_continuous)
        kernels = delayed(np.eye(1, period)[0], shifts[..., 0])
        rolls = kernels.take(self._indices(places) - np.arange(period)[:, None], axis=-1)
        return rolls[..., : self.size, :] + extension.T @ rolls[..., self.size :, :]

    def _selection(self, places: Array | None) -> tuple[sparse.csr_matrix, ...]:
        return _selection(
            self.size, self.is_continuous, self._indices(places).astype(np.intp).tobytes()
        )

    def _indices(self, places: Array | None) -> Array:
        places = np.arange(self.length) if places is None else places
        return (places + self.margin) % self._extension.shape[0]

    @property
    def _extension(self) -> sparse.csr_matrix:
        return _extension(self.size, self.is_continuous)


def differences(axes: Sequence[Axis], shifts: Array) -> Array:
    """Return the shifts nearest to zero that move a signal as these do. Axes come last."""
    if not axes:
        return shifts
    return np.stack([axis.difference(shifts[..., at]) for at, axis in enumerate(axes)], axis=-1)


def reported(axes: Sequence[Axis], shifts: Array) -> Array:
    """Return shifts of shape (n_rows, n_axes) as users see them: from 0 up if there is no bound."""
    if shifts.dtype.kind == "f":  # Or a shift of zero could come out as the length less 1e-16.
        shifts = np.where(np.abs(shifts - shifts.round()) < 1e-9, shifts.round(), shifts) + 0.0
    columns = [
        along % axis.length if axis.max_shift is None else axis.difference(along)
        for axis, along in zip(axes, shifts.T, strict=True)
    ]
    return columns[0] if len(axes) == 1 else np.stack(columns, axis=1)


@lru_cache(maxsize=16)
def _extension(size: int, is_continuous: bool) -> sparse.csr_matrix:
    """Return the matrix that continues an open signal to a whole period."""
    if not is_continuous:
        return sparse.eye(scipy.fft.next_fast_len(size + 1, real=True), size, format="csr")
    period = scipy.fft.next_fast_len(size + _BRIDGE)
    while period % 2 == 0:  # An odd period has no Nyquist coefficient for a shift to hide.
        period = scipy.fft.next_fast_len(period + 1)
    identity, steps = sparse.eye(size, format="csr"), np.arange(1, period - size + 1)
    # Each end is continued for a short way only, so a long bridge is mostly zeros.
    weights = sparse.diags(np.cos(np.pi / 2 * np.minimum(steps / (_BRIDGE + 1), 1)) ** 2)
    inward, ends = np.minimum(steps, size - 1), np.zeros_like(steps)
    before = weights @ (2 * identity[ends] - identity[inward])
    after = weights @ (2 * identity[size - 1 - ends] - identity[size - 1 - inward])
    return sparse.vstack([identity, after + before.tocsr()[::-1]], format="csr")


@lru_cache(maxsize=16)
def _selection(size: int, is_continuous: bool, indices: bytes) -> tuple[sparse.csr_matrix, ...]:
    """Return some rows of that matrix, which make the copy with no shift, and their transpose."""
    rows = _extension(size, is_continuous)[np.frombuffer(indices, np.intp)]
    return rows, rows.T.tocsr()


@lru_cache(maxsize=16)
def _bridge(size: int, is_continuous: bool) -> Array:
    """Return the rows of that matrix which lie beyond the signal."""
    return _extension(size, is_continuous)[size:].toarray()


def advances(shifts: Array, length: int) -> Array:
    """Return ``exp(2πiks / length)``, which undoes shift ``s``: (n_shifts, length // 2 + 1)."""
    factors = np.empty((length // 2 + 1, len(shifts)), complex)
    factors[0], power, done = 1, np.exp(2j * np.pi / length * shifts), 1
    # Doubling the powers of one exponential is ten times faster than an exponential for each.
    while done < len(factors):
        more = min(done, len(factors) - done)
        np.multiply(factors[:more], power, out=factors[done : done + more])
        power, done = power * power, done + more
    return factors.T


def delayed(values: Array, shifts: Array) -> Array:
    """Roll along the last axis by real shifts, which broadcast against the other axes."""
    period = values.shape[-1]
    if not shifts.any():
        shape = np.broadcast(values, shifts[..., None]).shape
        return values if shape == values.shape else np.broadcast_to(values, shape)
    turns = advances(-shifts.ravel(), period).reshape(*shifts.shape, -1)
    return scipy.fft.irfft(scipy.fft.rfft(values) * turns, period)


def _has_many_lines(values: Array, shifts: Array) -> bool:
    """Tell whether short lines share each shift, so that a matrix product beats the FFT."""
    return (
        shifts.shape[-1] == 1
        and max(16, values.shape[-1] // 2) <= values.shape[-2]
        and values.shape[-1] <= 256
    )


def _apply(matrix: sparse.spmatrix, values: Array) -> Array:
    """Multiply along the last axis."""
    return (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)
