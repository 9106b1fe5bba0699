"""The interface through which every method reaches shifts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._engine import Batch, Frame, Rows
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry.averager import Averager
from mrakit._geometry.comparison import Background, Block, Uncovered
from mrakit._geometry.copies import Copies
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.quadrature import Quadrature
from mrakit._geometry.space import ShiftSpace
from mrakit._geometry.support import Support
from mrakit._typing import Array


class PosteriorSums(NamedTuple):
    """Sums over rows of what a step of EM needs under the plain model, in standard units."""

    #: The log of the mean over candidate shifts of ``exp(<aligned row, template>)``.
    log_evidence: float
    #: The aligned row, averaged over the candidates with those weights.
    aligned: Array
    #: What ``|row|² + |signal|² - 2 <aligned, signal>`` lacks of the squared residual.
    excess: float = 0.0


#: Takes rows, the signal over the noise variance in the precision needed, and that variance.
WhiteKernel = Callable[[Rows, Array, float], PosteriorSums]


class Geometry(ABC):
    """The linear map from a signal to its shifted copies. An aligner makes one for a row's shape.

    Rows and signals are flat, one channel after another, and in standard units unless a method
    says otherwise. A new geometry needs no more than the abstract members.
    """

    #: The grid that each channel of a row lies on.
    shape: tuple[int, ...]
    n_channels: int

    @property
    @abstractmethod
    def shifts(self) -> Array:
        """The candidates that a likelihood sums over, as users see them."""

    @abstractmethod
    def find_shifts(self, X: Array, template: Array) -> Array:
        """Return the shift of each row against a template, both in any units."""

    @abstractmethod
    def align(self, X: Array, shifts: Array) -> Array:
        """Return rows, in any units, with their shifts undone."""

    @abstractmethod
    def copies(self) -> Copies:
        """Return the map to every candidate."""

    @cached_property
    def row_fourier(self) -> Fourier:
        """The transform of a row."""
        return fourier_of(self.shape, self.n_channels)

    @property
    def fourier(self) -> Fourier:
        """The transform of a signal, whose grid may differ from a row's."""
        return self.row_fourier

    def quadrature(self) -> Quadrature:
        """Return the rule that sums a row's density over its shift."""
        return Quadrature(self.copies(), self.shifts)

    def background(self, block: Block) -> Background:
        """Return the model of the samples of some rows that lie outside a copy's overlap."""
        return lambda comparison, variance: Uncovered()

    @property
    def gauge(self) -> Gauge:
        """The position of the signal, which the rows may leave open."""
        return Gauge(self)

    @property
    def averager(self) -> Averager:
        """The average of rows at one shift each."""
        return Averager(self)

    @property
    def support(self) -> Support:
        """How the signal's samples relate to a row's."""
        return Support(self)

    @property
    def space(self) -> ShiftSpace:
        """The kind and the bounds of the shifts."""
        return ShiftSpace(self)

    def widened(self) -> "Geometry | None":
        """Return a geometry that reaches twice as far, or None if there is no bound to widen."""
        return None

    def with_fractions(self) -> "Geometry | None":
        """Return the geometry with the shifts between these whole ones too, if there is one."""
        return None

    def for_row_model(self) -> "Geometry":
        """Return the geometry under which gains, levels, gaps or noise models are fitted."""
        return self


def in_own_units(X: Array, template: Array) -> tuple[Batch, Array]:
    """Standardise rows and a template apart, for shifts that ignore their offsets and scales."""
    return Batch.of(X, Frame.around(X)), Frame.around(template).standardize(template)


def flat_probe(length: int) -> Array:
    """Return a signal with a flat spectrum but for the real coefficients, which cannot turn."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(0).random(length // 2 + 1))
    spectrum[0] = spectrum[(length + 1) // 2 :] = 0
    return np.fft.irfft(spectrum, length) * length**0.5


def reachable_rolls(geometry: Geometry) -> Array:
    """Tell which circular delays by whole samples a geometry of one channel undoes."""
    length = geometry.row_fourier.size
    probe = flat_probe(length) if length > 2 else np.eye(length)[0]
    rolls = probe[np.arange(length) - np.arange(length)[:, None]]
    aligned = geometry.align(rolls, geometry.find_shifts(rolls, probe))
    return np.abs(aligned - probe).max(axis=1) < 0.05
