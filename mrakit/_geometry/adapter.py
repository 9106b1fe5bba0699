"""The geometry of a user's own aligner, known only through its three public methods."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from mrakit._geometry.averager import Averager, UnitaryAverager
from mrakit._geometry.axes import Circle
from mrakit._geometry.base import Geometry, flat_probe, reachable_rolls
from mrakit._geometry.copies import Copies, Matrices
from mrakit._geometry.quadrature import Quadrature
from mrakit._geometry.space import ShiftSpace
from mrakit._typing import Array


class Adapter(Geometry):
    """A copy is the transpose of the aligner's ``align``, which sees one channel at a time."""

    def __init__(self, aligner: Any, shape: tuple[int, ...], n_channels: int) -> None:
        self.aligner, self.shape, self.n_channels = aligner, shape, n_channels
        self._name = type(aligner).__name__

    @cached_property
    def shifts(self) -> Array:
        return np.asarray(self.aligner.candidate_shifts(self.row_fourier.grid.size))

    @property
    def averager(self) -> Averager:
        return UnitaryAverager(self)

    @cached_property
    def space(self) -> ShiftSpace:
        return _ProbedSpace(self)

    def find_shifts(self, X: Array, template: Array) -> Array:
        if self.n_channels > 1:
            template = template.reshape(self.n_channels, *self.shape)
            X = X.reshape(len(X), *template.shape)
        return self._one_each(self.aligner.find_shifts(X, template), len(X))

    def align(self, X: Array, shifts: Array) -> Array:
        shifts = self._one_each(shifts, len(X)).repeat(self.n_channels, axis=0)
        return self._aligned(X.reshape(len(shifts), -1), shifts).reshape(X.shape)

    def copies(self) -> Copies:
        return self._copies

    def quadrature(self) -> Quadrature:
        wraps = self.shifts.ndim == 1 and self._one_channel.space.is_delay
        return Quadrature(self._copies, self.shifts, [Circle(self.shape[0])] if wraps else [])

    @property
    def _one_channel(self) -> "Adapter":
        return self if self.n_channels == 1 else Adapter(self.aligner, self.shape, 1)

    @cached_property
    def _copies(self) -> Copies:
        """The matrices of ``align``, transposed, from what it does to impulses."""
        impulses = np.eye(self.row_fourier.grid.size)
        each = (self._aligned(impulses, np.repeat([s], len(impulses), axis=0)) for s in self.shifts)
        matrix = sparse.vstack([sparse.csr_matrix(matrix) for matrix in each], format="csr")
        return Matrices(matrix, self.shifts.reshape(len(self.shifts), -1), self.n_channels)

    def _aligned(self, rows: Array, shifts: Array) -> Array:
        aligned = np.asarray(self.aligner.align(rows, shifts))
        if aligned.shape != rows.shape:
            raise ValueError(
                f"{self._name}.align must return shape {rows.shape}; got {aligned.shape}."
            )
        return aligned

    def _one_each(self, shifts: Any, n_rows: int) -> Array:
        if np.shape(shifts)[:1] != (n_rows,):
            raise ValueError(
                f"{self._name}.find_shifts must return a shift for each of the {n_rows} rows; "
                f"got shape {np.shape(shifts)}."
            )
        return np.asarray(shifts)


class _ProbedSpace(ShiftSpace[Adapter]):
    """Finds the kind of the shifts by aligning a test signal."""

    @cached_property
    def is_delay(self) -> bool:
        """Whether a probe's phases turn in proportion to their frequencies."""
        if not len(self.geometry.shape) == self.geometry.n_channels == 1:
            return False
        probe, shifts = flat_probe(self.geometry.shape[0]), self._some_shifts
        aligned = self.geometry.align(np.tile(probe, (len(shifts), 1)), shifts)
        turning = np.arange(1, (len(probe) + 1) // 2)
        turns = np.fft.rfft(aligned)[:, turning] / np.fft.rfft(probe)[turning]
        return np.allclose(turns, np.exp(1j * np.angle(turns[:, :1]) * turning), atol=1e-2)

    @cached_property
    def is_whole(self) -> bool:
        # A grid of whole candidates does not make the shifts that are found whole.
        probe = flat_probe(self.geometry.shape[0])
        between = self.geometry.fourier.delay(probe, 0.3)[None]
        found = np.append(self._some_shifts, self.geometry.find_shifts(between, probe))
        return bool((found == np.round(found)).all())

    def between_rows(self) -> Geometry | None:
        if (max_shift := self.geometry.aligner.get_params().get("max_shift")) is not None:
            return Adapter(
                clone(self.geometry.aligner).set_params(max_shift=2 * max_shift),
                self.geometry.shape,
                1,
            )
        rolls, length = np.flatnonzero(reachable_rolls(self.geometry)), self.geometry.shape[0]
        is_closed = np.array_equal(rolls, np.arange(0, length, np.gcd.reduce([*rolls, length])))
        return self.geometry if is_closed else None

    @property
    def _some_shifts(self) -> Array:
        return self.geometry.shifts[
            np.random.default_rng(0).permutation(len(self.geometry.shifts))[:16]
        ]
