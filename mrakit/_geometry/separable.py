"""Copies of large images and volumes at each row's own shifts, compared without being made.

A shift multiplies the signal's spectrum by a product of one factor for each axis, and an overlap
is such a product too. So once a row is transformed, its inner product with a copy at any shift is a
small matrix product (Guizar-Sicairos, Thurman and Fienup, 2008). A copy's energy is that of the
overlap with the signal's square, which has twice the bandwidth and so needs a finer grid.
"""

import weakref
from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np
import scipy.fft

from mrakit._geometry.axes import Axis
from mrakit._geometry.comparison import Bank, Block, Metric
from mrakit._geometry.copies import Copies, RowCopies
from mrakit._geometry.peaks import advances
from mrakit._typing import Array

#: Smaller grids are sooner compared with copies that are made.
_SMALLEST = 1024
#: Copies within so many samples of their mean are gathered as one, blurred to second order.
_NARROW = 0.1


def row_copies(
    axes: Sequence[Axis], n_channels: int, shifts: Array, anchors: Array | None = None
) -> RowCopies:
    """Return copies at shifts that differ from row to row, in the faster form."""
    is_large = len(axes) > 1 and prod(axis.length for axis in axes) >= _SMALLEST
    is_separable = (
        is_large and axes[0].is_continuous and (anchors is not None or shifts.shape[2] == 1)
    )
    return (Separable if is_separable else RowCopies)(axes, n_channels, shifts, anchors)


def bank_of(copies: Copies, signals: Array, metric: Metric = np.asarray) -> Bank:
    """Return the bank of some signals, in the faster form."""
    if isinstance(copies, Separable) and metric is np.asarray:
        return SeparableBank(copies, signals)
    return Bank(copies, signals, metric)


class Spectra:
    """The half spectra of signals, made periodic: (n_classes, n_channels, *frequencies)."""

    _living: dict[tuple, "Spectra"] = {}  # noqa: RUF012

    def __init__(self, axes: Sequence[Axis], n_channels: int, signals: Array) -> None:
        grids = signals.reshape(len(signals), n_channels, *(axis.size for axis in axes))
        for axis in axes:  # Doing so for each axis restores their order.
            grids = axis.periodic(np.moveaxis(grids, 2, -1))
        self._periods, self._axes = grids.shape[2:], tuple(range(2, grids.ndim))
        self.values = scipy.fft.rfftn(grids, axes=self._axes)

    @classmethod
    def of(cls, axes: Sequence[Axis], n_channels: int, signals: Array) -> "Spectra":
        """Return those of an array that does not change, and keep them while it lives."""
        key = (id(signals), *axes)
        if (found := cls._living.get(key)) is None:
            found = cls._living[key] = cls(axes, n_channels, signals)
            weakref.finalize(signals, cls._living.pop, key, None)
        return found

    @cached_property
    def squares(self) -> Array:
        """The Fourier series of the channels' summed squares. The periods must be odd."""
        fine = [2 * period for period in self._periods]
        wide = np.zeros((*self.values.shape[:2], *fine[:-1], fine[-1] // 2 + 1), complex)
        places = [_frequencies(period, is_half=False) for period in self._periods[:-1]]
        index: tuple = (..., *np.ix_(*places, np.arange(self.values.shape[-1])))
        wide[index] = self.values
        grids = scipy.fft.irfftn(wide, fine, self._axes) * 2 ** len(fine)
        squares = np.sum(grids**2, axis=1, keepdims=True)
        return scipy.fft.rfftn(squares, axes=self._axes) / prod(fine)


class Separable(RowCopies):
    """Copies whose overlap is the same for all of a row's shifts in a class."""

    @cached_property
    def periods(self) -> tuple[int, ...]:
        """The grid on which a shift is a roll."""
        return tuple(axis.period for axis in self.axes)

    @cached_property
    def factors(self) -> list[Array]:
        """The overlap along each axis: (n_rows, n_classes, 1, length)."""
        shape = (*self.anchors.shape[:2], 1)
        found = (axis.overlap(self.anchors[..., at]) for at, axis in enumerate(self.axes))
        pairs = zip(found, self.axes, strict=True)
        return [np.ones((*shape, axis.length)) if each is None else each for each, axis in pairs]

    def bank(self, signals: Array) -> Array:
        if self.shifts.shape[2] > 1:
            return super().bank(signals)
        return self.mixed(signals, self.turns(self._shifts))[:, :, None]

    def gather(self, bank: Array) -> Array:
        if self.shifts.shape[2] > 1:
            return super().gather(bank)
        return self.unmixed(bank[:, :, 0], self.turns(self._shifts))

    def covered(self, weights: Array) -> Array:
        moved = []
        for at, (axis, factor) in enumerate(zip(self.axes, self.factors, strict=True)):
            places = np.arange(axis.length) + np.round(self._shifts[..., at, None]).astype(np.intp)
            shown = np.take_along_axis(factor, places % axis.length, axis=3)
            moved.append(shown * ((places >= 0) & (places < axis.length) | (not self.is_partial)))
        moved[0] = moved[0] * weights[..., None]
        by_class = [
            each.swapaxes(0, 1).reshape(1, each.shape[1], -1, each.shape[3]) for each in moved
        ]
        return np.tile(_outer_sums(by_class).reshape(weights.shape[1], -1), self.n_channels)

    def overlapped(self, rows: Array, *, by_channel: bool = False) -> Array:
        grids = rows.reshape(len(rows), 1, self.n_channels, *(axis.length for axis in self.axes))
        sums = _contracted(grids, self.factors)
        return sums if by_channel else sums.sum(axis=0)

    def turns(self, shifts: Array, *, is_doubled: bool = False) -> list[Array]:
        """Return what each shift multiplies the frequencies of each axis by."""
        turns = []
        for at, period in enumerate(self.periods):
            frequencies = _frequencies(period * (1 + is_doubled), is_half=at == len(self.axes) - 1)
            half = advances(-shifts[..., at].ravel() * (1 + is_doubled), period * (1 + is_doubled))
            each = half[:, np.abs(frequencies)].reshape(*shifts.shape[:-1], -1)
            np.conjugate(each, out=each, where=frequencies < 0)
            if period % 2 == 0:
                each[..., period // 2] = each[..., period // 2].real
            turns.append(each)
        return turns

    def transformed(self, rows: Array) -> Array:
        """Return the spectra of rows of shape (n_rows, n_classes, n_features)."""
        grids = rows.reshape(*rows.shape[:2], self.n_channels, *(a.length for a in self.axes))
        return scipy.fft.rfftn(grids, self.periods, tuple(range(3, grids.ndim)))

    def mixed(self, signals: Array, turns: list[Array]) -> Array:
        """Sum each row's copies, given their turns: (n_rows, n_classes, n_features)."""
        spectra = (
            _outer_sums(turns)[:, :, None] * Spectra.of(self.axes, self.n_channels, signals).values
        )
        grids = scipy.fft.irfftn(
            spectra, self.periods, tuple(range(3, spectra.ndim)), overwrite_x=True
        )
        return grids[(..., *(slice(a.length) for a in self.axes))].reshape(*grids.shape[:2], -1)

    def unmixed(self, rows: Array, turns: list[Array]) -> Array:
        """Apply the transpose of :meth:`mixed`."""
        spectra = self.transformed(rows)
        spectra *= _outer_sums([each.conj() for each in turns])[:, :, None]
        grids = scipy.fft.irfftn(
            spectra.sum(axis=0), self.periods, tuple(range(2, spectra.ndim - 1))
        )
        for axis in self.axes:
            grids = axis.folded(np.moveaxis(grids, 2, -1))
        return grids.reshape(len(grids), -1)


class SeparableBank(Bank):
    """It makes the copies only for rows with gaps, and for posteriors that are wide."""

    copies: Separable

    def cross(self, block: Block, weighted: Array) -> Array:
        copies = self.copies
        key = (self._spectra, copies.anchors.tobytes())
        if key not in block.memo:
            products = copies.transformed(copies.shown(weighted[:, None, None])[:, :, 0])
            np.conjugate(products, out=products)
            products = products * self._spectra.values
            block.memo[key] = products if copies.n_channels == 1 else products.sum(2, keepdims=True)
        return self._series(block.memo[key], self._turns)[0] / prod(copies.periods)

    def energies(self, block: Block) -> Array:
        copies = self.copies
        if (factors := self._compared(block)) is None:
            return super().energies(block)
        if block.is_whole and not copies.is_partial:
            power = np.sum(np.abs(self._spectra.values) ** 2, axis=1, keepdims=True)
            shares = [np.abs(each) ** 2 for each in self._turns]
            return self._series(power[None], shares)[0] / prod(copies.periods)
        turns = self._over_overlap(copies.turns(copies.shifts, is_doubled=True), factors, 2)
        return self._series(self._spectra.squares[None], turns, is_doubled=True)[0]

    def sums(self, block: Block) -> Array:
        if (factors := self._compared(block)) is None:
            return super().sums(block)
        turns = self._over_overlap(self._turns, factors, 1)
        return self._series(self._spectra.values[None], turns) / prod(self.copies.periods)

    def narrow_residuals(
        self, block: Block, linear: Array, quadratic: Array, levels: Array | float
    ) -> tuple[Array, Array] | None:
        copies, shifts, shares = self.copies, self.copies.shifts, quadratic + 1e-300
        shares = (shares / shares.sum(axis=2, keepdims=True))[..., None]
        mean = np.sum(shares * shifts, axis=2, keepdims=True)
        if not block.is_whole or np.abs(shifts - mean).max() > _NARROW:
            return None
        # The rows come back blurred and the signal must not, so its copy is sharpened as much.
        weights = quadratic.sum(axis=2)[..., None, None] * np.append(
            shares, -2 + 0 * mean[..., :1], 2
        )
        first, *others = copies.turns(np.append(shifts, mean, axis=2))
        misses = copies.mixed(self.signals, [first * weights, *others])
        misses += linear.sum(axis=2)[..., None] * block.values[:, None]
        if isinstance(levels, np.ndarray):
            offsets = np.moveaxis(levels.sum(axis=3), 0, 2)
            misses += offsets.repeat(misses.shape[2] // offsets.shape[2], axis=2)
        turns = [self._turns[0] * shares, *self._turns[1:]]
        shown = copies.shown(misses[:, :, None])[:, :, 0]
        return copies.unmixed(shown, turns), copies.covered(quadratic)

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra.of(self.copies.axes, self.copies.n_channels, self.signals)

    @cached_property
    def _turns(self) -> list[Array]:
        return self.copies.turns(self.copies.shifts)

    def _compared(self, block: Block) -> list[Array] | None:
        """Return the weight on the samples along each axis, if they are a product of those.

        They still are if all rows lack whole lines, as a filter's first outputs.
        """
        copies = self.copies
        if block.is_whole:
            return copies.factors
        if len(block.mask) > 1 or not copies.is_partial:
            return None
        mask = block.mask.reshape(-1, *(axis.length for axis in copies.axes))
        lines = [
            mask.max(axis=(*range(at), *range(at + 1, mask.ndim))) for at in range(1, mask.ndim)
        ]
        if mask.sum() < len(mask) * prod(each.sum() for each in lines):
            return None
        return [factor * line for factor, line in zip(copies.factors, lines, strict=True)]

    def _over_overlap(
        self, turns: list[Array], factors: list[Array], n_periods: int
    ) -> list[Array]:
        """Return turns times the sums of their waves over those samples."""
        pairs = zip(factors, self.copies.periods, strict=True)
        waves = (
            np.tile(scipy.fft.fft(factor, period).conj(), n_periods) for factor, period in pairs
        )
        return [each * wave[..., : each.shape[3]] for each, wave in zip(turns, waves, strict=True)]

    def _series(self, halves: Array, factors: list[Array], *, is_doubled: bool = False) -> Array:
        """Sum whole spectra times factors: (n_channels, n_rows, n_classes, n_shifts)."""
        counts = np.full(halves.shape[-1], 2.0)
        counts[0], counts[-1] = 1, 1 + (not is_doubled and self.copies.periods[-1] % 2)
        return _contracted(halves, [*factors[:-1], factors[-1] * counts]).real


def _contracted(grids: Array, factors: list[Array]) -> Array:
    """Sum grids times a product of factors, one for each axis.

    Grids broadcast to (n_rows, n_classes, n_channels, *shape), and a factor has shape (n_rows,
    n_classes, n_shifts, length). The result is (n_channels, n_rows, n_classes, n_shifts).
    """
    *others, last = factors
    lines = grids.reshape(*grids.shape[:2], -1, grids.shape[-1]).swapaxes(2, 3)
    if len(grids) == 1:  # One large product is faster than one for each row.
        sums = last.swapaxes(0, 1).reshape(last.shape[1], -1, last.shape[3]) @ lines[0]
        sums = sums.reshape(last.shape[1], len(last), last.shape[2], -1).swapaxes(0, 1)
    else:
        sums = last @ lines
    for factor in reversed(others):
        sums = (sums.reshape(*sums.shape[:3], -1, factor.shape[3]) @ factor[..., None])[..., 0]
    return np.moveaxis(sums, 3, 0)


def _outer_sums(factors: list[Array]) -> Array:
    """Return the sum over shifts of the factors' outer products: (n_rows, n_classes, *shape)."""
    leading = reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:3], -1), factors[:-1]
    )
    multiply = np.multiply if leading.shape[2] == 1 else np.matmul
    sums = multiply(leading.swapaxes(2, 3), factors[-1])
    return sums.reshape(*sums.shape[:2], *(factor.shape[3] for factor in factors))


def _frequencies(period: int, *, is_half: bool) -> Array:
    every = np.arange(period)
    return every[: period // 2 + 1] if is_half else every - period * (every > period // 2)
