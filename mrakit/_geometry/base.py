"""The interface through which every method reaches shifts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._engine import Batch, Frame, PerRow, Rows
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry.averages import Average, WholeAverage
from mrakit._geometry.comparison import Background, Block, Uncovered
from mrakit._geometry.copies import Copies, Rolled
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus
from mrakit._geometry.quadrature import Quadrature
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


def by_batch(sums: Callable[[Batch, Array, float], PosteriorSums]) -> WhiteKernel:
    """Return the kernel that adds up a function's sums for each batch."""
    return lambda rows, template, variance: rows.reduce(sums, template, variance)


class Region(NamedTuple):
    """The part of a signal that decides the shifts."""

    mask: Array
    #: Gives the copies of the whole signal at shifts of shape (n_rows, n_classes, 1, n_axes).
    copies_at: Callable[[Array], Copies]


class Geometry(ABC):
    """The linear map from a signal to its shifted copies. An aligner makes one for a row's shape.

    Rows and signals are flat, one channel after another, and in standard units unless a method
    says otherwise. The defaults assume only that a shift keeps the whole signal, so a new geometry
    needs no more than the abstract members.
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
    def copies(self, *, filtered: bool = False) -> Copies:
        """Return the map to every candidate. With ``filtered``, rows' filters fit its bank."""

    @cached_property
    def row_fourier(self) -> Fourier:
        """The transform of a row."""
        return fourier_of(self.shape, self.n_channels)

    @property
    def fourier(self) -> Fourier:
        """The transform of a signal, which may be longer than a row."""
        return self.row_fourier

    # One shift for each row.

    def best_shifts(self, batch: Batch, template: Array) -> Array:
        """Return the shift of each row of a batch."""
        return self.find_shifts(batch.raw().astype(np.float64), batch.frame.restore(template))

    def average(self, moments: Moments, template: Array) -> Average:
        """Align each row to a template, and average. One pass."""
        total = moments.rows.reduce(self._aligned_sum, template)
        return WholeAverage(moments, total / moments.rows.n_samples)

    def average_at(self, moments: Moments, shifts: Array) -> Average:
        """Undo given shifts, and average."""
        total = moments.rows.reduce(self._unshifted_sum, PerRow(shifts))
        return WholeAverage(moments, total / moments.rows.n_samples)

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Average:
        """Undo given shifts and average in one pass, from a signal that is near the result."""
        return self.average_at(moments, shifts)

    def average_about(self, moments: Moments, signal: Array) -> Average:
        """Return what the rows show if a signal is their average. A pass, where shifts matter."""
        return WholeAverage(moments, signal)

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> PhaseTorus:
        """Return the signals with the power spectrum that rows aligned to a signal show."""
        return self.average_about(moments, signal).torus(noise_variance)

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        """Return an estimate moved onto the truth, and the part of the truth that it meets."""
        return self.align(estimate[None], self.find_shifts(estimate[None], truth))[0], truth

    def compared(self, signal: Array) -> Array:
        """Return the samples of a signal that any row is ever compared with."""
        return signal

    def _aligned_sum(self, batch: Batch, template: Array) -> Array:
        return self._unshifted_sum(batch, self.best_shifts(batch, template))

    def _unshifted_sum(self, batch: Batch, shifts: Array) -> Array:
        raw, total = batch.raw(), np.zeros(batch.n_features)
        for rows in batch.blocks():
            aligned = self.align(raw[rows].astype(np.float64, copy=False), shifts[rows])
            total += batch.frame.standardize(aligned).sum(axis=0)
        return total

    # A posterior for each row.

    @property
    def white_kernel(self) -> WhiteKernel | None:
        """A pass of the plain model that is faster than the general one, if there is one."""
        return None

    @property
    def rolls(self) -> Rolled | None:
        """The candidates as rolls along one axis, if the sum over them is the whole likelihood."""
        return None

    def uncovered(self, block: Block) -> Array:
        """Return what :meth:`background` needs of rows at each of those rolls, if they overlap.

        That is the row's sum of squares where the copy speaks, and the sum of squares, number and
        scatter of the rest: (n_rows, n_candidates, 4).
        """
        raise NotImplementedError

    @property
    def has_exact_kernel(self) -> bool:
        """Whether that pass is exact in the sense of a :class:`Quadrature`."""
        return True

    @property
    def keeps_spectrum(self) -> bool:
        """Whether shifts commute with filters, so that a row has the signal's power spectrum."""
        return False

    @property
    def filters_wrap(self) -> bool:
        """Whether a filter on the noise may join a row's end to its start."""
        return True

    def with_fractions(self) -> "Geometry | None":
        """Return the geometry with the shifts between these whole ones too, if there is one."""
        return None

    def nearest_candidates(self, shifts: Array) -> Array:
        """Return the index of the candidate that is nearest to each shift of that geometry."""
        raise NotImplementedError

    def quadrature(self, *, filtered: bool = False) -> Quadrature:
        """Return the rule that sums a row's density over its shift."""
        return Quadrature(self.copies(filtered=filtered), self.shifts)

    def background(self, block: Block) -> Background:
        """Return what explains the samples of some rows that a copy does not speak for."""
        return lambda comparison, variance: Uncovered()

    def row_means(self, moments: Moments) -> tuple[float, int]:
        """Return the energy and the number of a row's means that no shift changes."""
        return moments.energy_of_means, self.n_channels

    def for_row_model(self) -> "Geometry":
        """Return the geometry under which gains, levels, gaps or noise models are fitted."""
        return self

    @property
    def region(self) -> Region | None:
        """The part of the signal that is compared with rows, unless that is all of it."""
        return None

    def visible(self, signals: Array) -> Array:
        """Return the part of signals that a row with no shift sees."""
        return signals

    def extended(self, signals: Array) -> Array:
        """Continue signals of a row's length to their full length."""
        return signals

    def on_signal(self, spectrum: Array) -> Array:
        """Return a function of a row's frequencies at those of the signal."""
        return spectrum

    # The position of the signal, which the rows may leave open.

    @property
    def is_group(self) -> bool:
        """Whether the shifts are every roll, so that each roll of a signal fits equally well."""
        return False

    def pinned(self, signals: Array, gradients: Array) -> Array:
        """Take out of gradients any move of the signals that a fit must not make."""
        return gradients

    def without_idle_move(self, signal: Array, step: Array, variance: float) -> Array:
        """Take out of a step of EM any move of the signal that would fit only noise.

        ``variance`` is that of a sample of the signal, were the shifts known.
        """
        return step

    def recenter(self, signal: Array, reference: Array, squared_error: float) -> Array:
        """Move a signal onto a reference where that is free, changing it by less than its error."""
        return signal

    def lags_onto(self, signals: Array, reference: Array) -> Array:
        """Return the whole lag by which each signal follows a reference, if moves are free."""
        return np.zeros((len(signals), len(self.shape)), np.intp)

    def rolled(self, signal: Array, lag: Array) -> Array:
        """Move a signal by whole samples."""
        grids = signal.reshape(-1, *self.fourier.shape)
        return np.roll(grids, lag, tuple(range(1, grids.ndim))).ravel()

    def delayed(self, values: Array, lag: Array) -> Array:
        """Move each candidate's value to the candidate a lag of :meth:`lags_onto` later."""
        return values

    @property
    def moves(self) -> Array:
        """The least lags by which a signal may have to move for its shifts to reach all rows."""
        return np.zeros((0, len(self.shape)), np.intp)

    def widened(self) -> "Geometry | None":
        """Return a geometry that reaches twice as far, or None if there is no bound to widen."""
        return None

    def own_start(self, moments: Moments, row: Array) -> tuple[Array, bool] | None:
        """Return a start from one row, if the rows' Fourier amplitudes cannot give one.

        With it comes whether the noise is too low to misalign rows.
        """
        return None

    def centered(self, moments: Moments, signal: Array) -> Array:
        """Return a start from which the shifts reach the rows, given any rough signal."""
        return signal

    def recentered(self, moments: Moments, signal: Array) -> Array:
        """Return a fitted signal to the middle of the rows, if a fit can make it drift."""
        return signal

    @property
    def is_at_bound(self) -> Array:
        """Whether each candidate is the last before the bound of some axis."""
        return np.zeros(len(self.shifts), bool)

    def is_near_bound(self, shifts: Array) -> Array:
        """Tell which shifts are nearest to such a candidate."""
        return np.zeros(len(shifts), bool)

    def distances_from(self, weights: Array) -> Array:
        """Return how far each candidate lies from their weighted middle, on the furthest axis."""
        return np.zeros(len(self.shifts))

    @property
    def prior_spread(self) -> float:
        """The standard deviation of the candidates, along a typical axis."""
        return float(np.median(np.std(self.shifts, axis=0)))

    def noise_ceiling(self, moments: Moments, signal: Array) -> float:
        """Return the most noise variance that the rows' best shifts leave room for."""
        return np.inf

    # What the priors on the signal, which are periodic, must allow for.

    @property
    def absorbs_fractions(self) -> bool:
        """Whether a move of the signal by part of a sample is a shift rather than an error."""
        return False

    def trend(self, signal: Array) -> Array:
        """Return the smooth part of a signal that keeps it from being periodic."""
        return np.zeros_like(signal)

    def roll_probabilities(self, probabilities: Array | None) -> Array | None:
        """Return the chance of each whole roll, given each candidate's. None stands for equal."""
        return None

    # For methods that hold only if rows are circular delays of one channel.

    @property
    def are_delays(self) -> bool:
        """Whether the rows are such."""
        return False

    @property
    def are_whole(self) -> bool:
        """Whether the delays are whole samples."""
        return not self.absorbs_fractions

    def between_rows(self) -> "Geometry | None":
        """Return the geometry of one row against another, or None if their shifts have none."""
        return None

    def reachable_rolls(self) -> Array:
        """Tell which delays by whole samples are undone."""
        length = self.row_fourier.size
        probe = flat_probe(length) if length > 2 else np.eye(length)[0]
        rolls = probe[np.arange(length) - np.arange(length)[:, None]]
        return np.abs(self.align(rolls, self.find_shifts(rolls, probe)) - probe).max(axis=1) < 0.05


def in_own_units(X: Array, template: Array) -> tuple[Batch, Array]:
    """Standardise rows and a template apart, for shifts that ignore their offsets and scales."""
    return Batch.of(X, Frame.around(X)), Frame.around(template).standardize(template)


def flat_probe(length: int) -> Array:
    """Return a signal with a flat spectrum but for the real coefficients, which cannot turn."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(0).random(length // 2 + 1))
    spectrum[0] = spectrum[(length + 1) // 2 :] = 0
    return np.fft.irfft(spectrum, length) * length**0.5
