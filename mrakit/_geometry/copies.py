"""The copies of signals at some shifts, as a linear map with its transpose.

Signals have shape (n_classes, size), and rows (n_rows, n_features). A *bank* holds all copies, in
a form of the map's choosing, such that a product of banks is the bank of their copies' products.
Scores and weights have shape (n_rows, n_classes, n_shifts), after an axis of channels if each
channel has its own. Results have the precision of the rows or the bank.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from math import log2, prod

import numpy as np
import scipy.fft
from scipy import sparse

from mrakit._fourier import Fourier
from mrakit._geometry.axes import Axis
from mrakit._typing import Array

#: The most numbers that are spent on listing copies which a transform could reach instead.
_LARGEST_LIST = 2**17
#: Up to so many rolls along an axis, a product with rows of the DFT's matrix beats its FFT.
_FEW_ROLLS = 64


class Copies(ABC):
    """The three steps of a pass are ``correlate``, a weighing, and ``gather(spread(...))``."""

    #: Each copy's shift along each axis. It broadcasts to (n_rows, n_classes, n_shifts, n_axes).
    shifts: Array
    n_channels: int
    #: A bank of validity masks in [0, 1], zero outside the signal, or None if all is 1.
    overlap: Array | None = None
    #: About how many numbers it takes to score one row against one class.
    width: int

    @property
    def anchors(self) -> Array:
        """The shifts that decide the overlap."""
        return self.shifts

    @property
    def is_partial(self) -> bool:
        """Whether there is an overlap."""
        return self.overlap is not None

    def for_channels(self, n_channels: int) -> "Copies":
        """Return the same map for signals with another number of channels."""
        if n_channels != self.n_channels:
            raise NotImplementedError
        return self

    def prepared_signals(self, signals: Array) -> Array:
        """Return signals in the form that :meth:`bank` takes fastest, whatever the shifts."""
        return signals

    def prepared_rows(self, rows: Array) -> Array:
        """Return rows in the form that :meth:`correlate` and :meth:`spread` take fastest."""
        return rows

    def prepared_bank(self, bank: Array) -> Array:
        """Return a bank in the form that :meth:`correlate` takes fastest."""
        return bank

    @abstractmethod
    def bank(self, signals: Array) -> Array:
        """Return the bank of some signals."""

    @abstractmethod
    def gather(self, bank: Array) -> Array:
        """Apply the transpose of :meth:`bank`."""

    @abstractmethod
    def coverage(self, bank: Array) -> Array:
        """Add up weights on the copies' samples at the signal's samples that they come from."""

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        """Return each row's inner product with each copy."""
        n_parts = self.n_channels if by_channel else 1
        copies = bank.reshape(-1, n_parts, bank.shape[2] // n_parts).transpose(1, 2, 0)
        scores = _by_part(rows, n_parts) @ copies
        return scores.reshape(*[n_parts] * by_channel, len(rows), *bank.shape[:2])

    def spread(self, rows: Array, weights: Array) -> Array:
        """Return the gradient, in the bank, of the weighted sum of those products."""
        n_parts, weights = len(weights) if weights.ndim == 4 else 1, _for_rows(rows, weights)
        sums = weights.reshape(n_parts, len(rows), -1).swapaxes(1, 2) @ _by_part(rows, n_parts)
        return sums.swapaxes(0, 1).reshape(*weights.shape[-2:], -1)

    def combine(self, weights: Array, bank: Array) -> Array:
        """Return the weighted sum of the copies for each row: ``correlate`` transposed in rows."""
        return weights.reshape(len(weights), -1) @ bank.reshape(-1, bank.shape[2])

    def power(self, fourier: Fourier, weights: Array, bank: Array) -> Array:
        """Return the weighted sum of the copies' power spectra, where rows wrap."""
        weights = self.spread(np.ones((1, bank.shape[-1]), bank.dtype), weights)[..., :1]
        power = weights * np.abs(fourier.forward(bank)) ** 2
        return power.reshape(-1, power.shape[-1]).sum(axis=0, dtype=float)

    def jacobian(self, signals: Array) -> Array:
        """Return the derivative of each row's and class's one copy: (..., n_axes, n_features)."""
        raise NotImplementedError

    def tangent_products(self, jacobian: Array, values: Array) -> Array:
        """Return ``Jᵀv``, for values of one copy's shape: (n_rows, n_classes, n_parameters)."""
        return (jacobian @ values.swapaxes(2, 3))[..., 0]

    def tangent_sums(self, jacobian: Array) -> Array:
        """Return each channel's ``Jᵀ1``. Channels come first."""
        channels = jacobian.reshape(*jacobian.shape[:3], self.n_channels, -1)
        return np.moveaxis(channels.sum(axis=4), 3, 0)

    def tangent_gram(self, weighted: Array, jacobian: Array) -> Array:
        """Return ``JᵀWJ``, given the Jacobian with and without those weights on its samples."""
        return weighted @ jacobian.swapaxes(2, 3)

    def overlapped(self, rows: Array, *, by_channel: bool = False) -> Array:
        """Return each row's sum over the overlap of each copy."""
        assert self.overlap is not None
        return self.correlate(
            rows, self.overlap.astype(rows.dtype, copy=False), by_channel=by_channel
        )

    def block_size(self, n_classes: int) -> int:
        """Return how many rows are best compared with a bank at once."""
        width = max(n_classes * len(self.shifts), self.width)
        return max(2**17 // width, min(8, 2**19 // width), 1)

    def shown(self, bank: Array) -> Array:
        """Return a bank weighted by the overlap."""
        return bank if self.overlap is None else bank * self.overlap.astype(bank.dtype, copy=False)


class Matrices(Copies):
    """Copies that sparse matrices make of each channel: one for each shift, stacked."""

    def __init__(self, matrix: sparse.csr_matrix, shifts: Array, n_channels: int) -> None:
        self._matrix, self.shifts, self.n_channels = matrix, shifts, n_channels
        self.width = max(len(shifts), matrix.shape[0] // len(shifts) * n_channels)

    def for_channels(self, n_channels: int) -> Copies:
        return Matrices(self._matrix, self.shifts, n_channels)

    def bank(self, signals: Array) -> Array:
        listed = self._matrix @ signals.reshape(len(signals) * self.n_channels, -1).T
        listed = listed.reshape(len(self.shifts), -1, len(signals), self.n_channels)
        return listed.transpose(2, 0, 3, 1).reshape(len(signals), len(self.shifts), -1)

    def gather(self, bank: Array) -> Array:
        return self._transposed(self._matrix, bank)

    def coverage(self, bank: Array) -> Array:
        return self._transposed(self._matrix.power(2), bank)

    def _transposed(self, matrix: sparse.csr_matrix, bank: Array) -> Array:
        listed = bank.reshape(*bank.shape[:2], self.n_channels, -1).transpose(1, 3, 0, 2)
        return (matrix.T @ listed.reshape(matrix.shape[0], -1)).T.reshape(len(bank), -1)


class Shifted(Copies):
    """Copies made along one axis after another, at shifts of shape (..., n_shifts, n_axes).

    ``places`` has those that a copy holds along each axis. By default they are a row's.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        n_channels: int,
        shifts: Array,
        places: Sequence[Array] | None = None,
    ) -> None:
        self.axes, self.n_channels, self.shifts = axes, n_channels, shifts
        self.places = places or [np.arange(axis.length) for axis in axes]
        self._shifts = shifts.astype(float)
        self.width = shifts.shape[-2] * n_channels * prod(map(len, self.places))
        weights = (a.overlap(self.anchors[..., at], self.places[at]) for at, a in enumerate(axes))
        self._overlaps = [each for each in weights if each is not None]

    @property
    def is_partial(self) -> bool:
        return bool(self._overlaps)

    @cached_property
    def overlap(self) -> Array | None:  # type: ignore[override]
        if not self._overlaps:
            return None
        product = reduce(_outer, self._overlaps)
        return product if self.n_channels == 1 else np.tile(product, self.n_channels)

    def bank(self, signals: Array) -> Array:
        values = signals.reshape(len(signals), 1, self.n_channels, *(a.size for a in self.axes))
        for index, axis in enumerate(self.axes):
            values = self._move(axis.shifted, values, index, self._shifts[..., index])
        return values.reshape(*values.shape[: -1 - len(self.axes)], -1)

    def gather(self, bank: Array) -> Array:
        return self._gathered(bank, self.axes)

    def coverage(self, bank: Array) -> Array:
        whole = [replace(axis, is_continuous=False) for axis in self.axes]
        return np.maximum(self._gathered(bank, whole, rounded=True), 0)

    def _gathered(self, bank: Array, axes: Sequence[Axis], rounded: bool = False) -> Array:
        values = bank.reshape(*bank.shape[:-1], self.n_channels, *map(len, self.places))
        for index, axis in enumerate(axes):
            shifts = self._shifts[..., index]
            values = self._move(
                axis.unshifted, values, index, shifts.round() if rounded else shifts
            )
        values = values.reshape(-1, *bank.shape[-3:-1], prod(values.shape[-1 - len(axes) :]))
        return values.sum(axis=(0, 2))

    def _move(self, move: Callable[..., Array], values: Array, index: int, shifts: Array) -> Array:
        """Move along the grid's first axis, and put it last. Doing so for each restores them."""
        lines, n_own = np.moveaxis(values, -len(self.axes), -1), len(self.axes) + 1
        flat = lines.reshape(*lines.shape[:-n_own], -1, lines.shape[-1])
        moved = move(flat, shifts[..., None], self.places[index])
        return moved.reshape(*moved.shape[:-2], *lines.shape[-n_own:-1], -1)


class OwnCopies(Copies):
    """Each row has copies of its own: a bank is (n_rows, n_classes, n_shifts, n_features)."""

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        n_parts = self.n_channels if by_channel else 1
        copies = bank.reshape(*bank.shape[:3], n_parts, 1, -1)
        scores = (copies @ rows.reshape(len(rows), 1, 1, n_parts, -1, 1))[..., 0, 0]
        return np.moveaxis(scores, 3, 0) if by_channel else scores[..., 0]

    def spread(self, rows: Array, weights: Array) -> Array:
        weights = np.moveaxis(weights, 0, -1) if weights.ndim == 4 else weights[..., None]
        parts = rows.reshape(len(rows), 1, 1, weights.shape[-1], -1)
        bank = weights[..., None].astype(rows.dtype, copy=False) * parts
        return bank.reshape(*bank.shape[:3], -1)

    def combine(self, weights: Array, bank: Array) -> Array:
        return np.einsum("ikr,ikrf->if", weights, bank)


class RowCopies(OwnCopies, Shifted):
    """Copies at shifts that differ from row to row: (n_rows, n_classes, n_shifts, n_axes).

    A copy is the inverse DFT of the signal's spectrum times ``exp(-iω·s)``. With ``anchors``, all
    of a row's copies in a class have the overlap of one shift. Samples that enter and leave would
    otherwise tilt the peak that the copies are meant to locate.
    """

    def __init__(
        self, axes: Sequence[Axis], n_channels: int, shifts: Array, anchors: Array | None = None
    ) -> None:
        self._anchors = shifts if anchors is None else anchors
        super().__init__(axes, n_channels, shifts)
        if anchors is not None:  # They are quarters of a sample, so this is exact.
            self._overlaps = [each.astype(np.float32) for each in self._overlaps]
        self._grid = tuple(axis.length for axis in axes)
        self._periods, self._last = tuple(a.period for a in axes), tuple(range(-len(axes), 0))
        self._turns: dict[tuple, Array] = {}
        #: Some spectra after all moves but the last, which a copy shares with one of its slopes.
        self._moved: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    @property
    def anchors(self) -> Array:
        return self._anchors

    def for_channels(self, n_channels: int) -> Copies:
        if n_channels == self.n_channels:
            return self
        return RowCopies(self.axes, n_channels, self.shifts, self._anchors)

    def prepared_signals(self, signals: Array) -> Array:
        if np.iscomplexobj(signals):
            return signals
        grids = signals.reshape(len(signals), 1, self.n_channels, *(a.size for a in self.axes))
        for axis in self.axes:  # Doing so for each axis restores their order.
            grids = axis.periodic(np.moveaxis(grids, 3, -1))
        return scipy.fft.rfftn(grids.astype(signals.dtype), axes=self._last)

    def bank(self, signals: Array) -> Array:
        return self._copies(self._turned(self.prepared_signals(signals)), None)

    def jacobian(self, signals: Array) -> Array:
        spectra = self.prepared_signals(signals)
        slopes = [self._copies(self._turned(spectra, at), at) for at in range(len(self.axes))]
        return slopes[0] if len(slopes) == 1 else np.concatenate(slopes, axis=2)

    def second_derivative(self, signals: Array, weights: Array) -> Array:
        """Return ``Σ weights[a, b] ∂a ∂b`` of each signal. Each class has its weights."""
        rates = np.stack(np.meshgrid(*self._rates, indexing="ij"), axis=-1)
        factors = np.array([-np.einsum("...a,...a", rates @ each, rates) for each in weights])
        spectra = self.prepared_signals(signals)[:, 0] * factors[:, None]
        grids = scipy.fft.irfftn(spectra, self._periods, self._last)
        return grids[(..., *(slice(axis.size) for axis in self.axes))].reshape(len(grids), -1)

    def gather(self, bank: Array) -> Array:
        grids = bank.reshape(*bank.shape[:3], self.n_channels, *self._grid)
        spectra = scipy.fft.rfftn(grids, self._periods, self._last)
        for at in range(len(self.axes)):
            spectra *= self._factors(at, spectra.dtype).conj()
        grids = scipy.fft.irfftn(spectra.sum(axis=(0, 2)), self._periods, self._last)
        for axis in self.axes:
            grids = axis.folded(np.moveaxis(grids, 2, -1))
        return grids.reshape(len(grids), -1)

    def coverage(self, bank: Array) -> Array:
        """Add each copy's weights at its nearest whole shift, one distinct shift at a time."""
        n_classes, sizes = self.shifts.shape[1], [axis.size for axis in self.axes]
        classes = np.broadcast_to(np.arange(n_classes)[:, None, None], (*self.shifts.shape[:3], 1))
        keys = np.append(classes, np.rint(self.shifts).astype(np.intp), axis=3)
        keys = keys.reshape(-1, 1 + len(sizes))
        order = np.lexsort(keys.T)
        firsts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
        weights = np.broadcast_to(bank, (*self.shifts.shape[:3], bank.shape[3]))
        weights = weights.reshape(len(keys), self.n_channels, *self._grid)
        total = np.zeros((n_classes, self.n_channels, *sizes), bank.dtype)
        shifts = keys[order[firsts], 1:]
        starts = [axis.origin for axis in self.axes] - shifts
        lows, highs = np.clip([starts, starts + self._grid], 0, sizes)
        spans = np.stack([shifts, lows, highs, lows - starts, highs - starts], axis=1).tolist()
        bounds = pairwise([*firsts.tolist(), len(order)])
        for (first, last), (shift, *ends) in zip(bounds, spans, strict=True):
            index, summed = keys[order[first], 0], weights[order[first]]
            if last - first > 1:
                summed = weights[order[first:last]].sum(axis=0)
            if self._periods == self._grid:
                total[index] += np.roll(summed, np.negative(shift), self._last)
            else:
                total[(index, ..., *map(slice, *ends[:2]))] += summed[(..., *map(slice, *ends[2:]))]
        return total.reshape(n_classes, -1)

    def covered(self, weights: Array) -> Array:
        """Return the coverage by copies that each have a weight."""
        ones = np.ones((1, self.width // self.shifts.shape[-2]))
        return self.coverage(self.shown(weights[..., None] * ones))

    @cached_property
    def _rates(self) -> list[Array]:
        """The angular frequencies ``ω`` along each axis. The last has half a spectrum."""
        return _rates_of(self._periods)

    def _factors(self, at: int, dtype: np.dtype, *, of_slope: bool = False) -> Array:
        """Return ``exp(-iωs)`` along an axis, or its slope in ``s``, shaped to multiply spectra.

        A Nyquist coefficient takes the real part.
        """
        axis, rates = self.axes[at], self._rates[at]
        if (key := (at, dtype)) not in self._turns:
            real = np.finfo(dtype).dtype
            angles = (axis.origin - self._shifts[..., at, None]).astype(real) * rates.astype(real)
            turns = self._turns[key] = np.empty(angles.shape, dtype)
            turns.real, turns.imag = np.cos(angles), np.sin(angles)
        factors = self._turns[key] * (-1j * rates).astype(dtype) if of_slope else self._turns[key]
        if axis.period % 2 == 0:
            factors = np.where(np.arange(len(rates)) == axis.period // 2, factors.real, factors)
        after = len(self.axes) - 1 - at
        return factors.reshape(*factors.shape[:3], *[1] * (at + 1), -1, *[1] * after)

    def _turned(self, spectra: Array, slope: int | None = None) -> Array:
        """Move along every axis but the last, which stays a spectrum. One may take its slope."""
        if slope == len(self.axes) - 1:
            slope = None
        if slope is None and self._moved[0] is spectra:
            return self._moved[1]
        moved = spectra
        for at, length in enumerate(self._grid[:-1]):
            moved = moved * self._factors(at, spectra.dtype, of_slope=at == slope)
            moved = scipy.fft.ifft(moved, axis=4 + at, overwrite_x=True)
            moved = moved[(*[slice(None)] * (4 + at), slice(length))]
        if slope is None:
            self._moved = spectra, moved
        return moved

    def _copies(self, moved: Array, slope: int | None) -> Array:
        last = len(self.axes) - 1
        moved = moved * self._factors(last, moved.dtype, of_slope=slope == last)
        grids = scipy.fft.irfft(moved, self._periods[-1], overwrite_x=True)[..., : self._grid[-1]]
        return grids.reshape(*grids.shape[:3], -1)


class _Variants(Copies):
    """Candidates that are whole rolls of a few variants: the signal, moved by each fraction."""

    def __init__(self, axes: Sequence[Axis], n_channels: int, shifts: Array) -> None:
        self.axes, self.shifts, self.n_channels = tuple(axes), shifts, n_channels
        self._whole = np.floor(shifts + 1e-9).astype(np.intp)
        fractions, kinds = np.unique(np.round(shifts - self._whole, 9), axis=0, return_inverse=True)
        self._variants = Shifted(axes, n_channels, fractions, [axis.canvas for axis in axes])
        self._grid = tuple(axis.length for axis in axes)
        self._canvas = tuple(len(axis.canvas) for axis in axes)
        self._starts = kinds.ravel() * prod(self._canvas)
        self._n_variants = len(fractions)

    def for_channels(self, n_channels: int) -> Copies:
        return self if n_channels == self.n_channels else copies_of(self.axes, n_channels)


class Listed(_Variants):
    """The bank lists every copy, so that scores are a matrix product."""

    def __init__(self, axes: Sequence[Axis], n_channels: int, shifts: Array) -> None:
        super().__init__(axes, n_channels, shifts)
        sources = np.indices(self._grid).reshape(len(axes), 1, -1) - self._whole.T[:, :, None]
        places = np.ravel_multi_index(tuple(sources), self._canvas, mode="wrap")
        places = (places + self._starts[:, None]).ravel()
        entries = (np.ones(len(places)), places, np.arange(len(places) + 1))
        shape = (len(places), self._n_variants * prod(self._canvas))
        self._rolls = Matrices(sparse.csr_matrix(entries, shape=shape), shifts, n_channels)
        self.width = self._rolls.width
        if self._variants.overlap is not None:
            self.overlap = self._rolled(self._variants.overlap[None])

    def bank(self, signals: Array) -> Array:
        return self._rolled(self._variants.bank(signals))

    def gather(self, bank: Array) -> Array:
        return self._variants.gather(self._unrolled(bank))

    def coverage(self, bank: Array) -> Array:
        return self._variants.coverage(self._unrolled(bank))

    def _rolled(self, variants: Array) -> Array:
        split = variants.reshape(len(variants), self._n_variants, self.n_channels, -1)
        return self._rolls.bank(split.swapaxes(1, 2).reshape(len(variants), -1))

    def _unrolled(self, bank: Array) -> Array:
        split = self._rolls.gather(bank).reshape(len(bank), self.n_channels, self._n_variants, -1)
        return split.swapaxes(1, 2).reshape(len(bank), self._n_variants, -1)


class Rolled(_Variants):
    """The bank holds only the variants, and an FFT reaches their rolls."""

    def __init__(self, axes: Sequence[Axis], n_channels: int, shifts: Array) -> None:
        super().__init__(axes, n_channels, shifts)
        rolls = np.ravel_multi_index(tuple(self._whole.T), self._canvas, mode="wrap")
        self._axes, self.period = tuple(range(-len(axes), 0)), prod(self._canvas)
        #: Each candidate's variant times the period, plus its roll, and what sorts those.
        self.places = self._starts + rolls
        self.order = np.argsort(self.places)
        self.width = max(self._n_variants, n_channels // 8) * prod(self._canvas)
        if self._variants.overlap is not None:
            self.overlap = self._variants.overlap[None]

    def bank(self, signals: Array) -> Array:
        if not self._is_small:
            return self._variants.bank(signals)
        variants = signals.reshape(len(signals), 1, self.n_channels, -1) @ self._matrices[0]
        return variants.reshape(len(signals), self._n_variants, -1)

    def gather(self, bank: Array) -> Array:
        return self._transposed(bank, 0) if self._is_small else self._variants.gather(bank)

    def coverage(self, bank: Array) -> Array:
        if self._is_small:
            return np.maximum(self._transposed(bank, 1), 0)
        return self._variants.coverage(bank)

    @cached_property
    def _is_small(self) -> bool:
        """Whether dense matrices beat the overhead of transforms."""
        return len(self.axes) == 1 and self.period * self._n_variants * self.period <= 2**16

    @cached_property
    def _matrices(self) -> tuple[Array, ...]:
        """The variants of each impulse, and those at whole shifts: (n_variants, size, period)."""
        (axis,), fractions = self.axes, self._variants.shifts
        pairs = (axis, fractions), (replace(axis, is_continuous=False), fractions.round())
        banks = (Shifted([a], 1, s, [axis.canvas]).bank(np.eye(axis.size)) for a, s in pairs)
        shape = (axis.size, self._n_variants, self.period)
        return tuple(np.broadcast_to(bank, shape).swapaxes(0, 1).copy() for bank in banks)

    @cached_property
    def _variant_of(self) -> Array:
        return (self.places[:, None] // self.period == np.arange(self._n_variants)) * 1.0

    @cached_property
    def _windows(self) -> Array:
        """Which places of the variants each candidate shows: (n_variants, period, n_shifts)."""
        variants, rolls = np.divmod(self.places, self.period)
        is_shown = (np.arange(self.period)[:, None] + rolls) % self.period < self._grid[0]
        return is_shown * (variants == np.arange(self._n_variants)[:, None, None]) * 1.0

    def _transposed(self, bank: Array, which: int) -> Array:
        variants = bank.reshape(len(bank), self._n_variants, self.n_channels, -1)
        return (variants @ self._matrices[which].swapaxes(1, 2)).sum(axis=1).reshape(len(bank), -1)

    def prepared_rows(self, rows: Array) -> Array:
        if np.iscomplexobj(rows):
            return rows
        return self._forward(rows.reshape(len(rows), self.n_channels, *self._grid))

    def prepared_bank(self, bank: Array) -> Array:
        if np.iscomplexobj(bank):
            return bank
        return self._forward(bank.reshape(*bank.shape[:2], self.n_channels, *self._canvas)).conj()

    def correlate(self, rows: Array, bank: Array, *, by_channel: bool = False) -> Array:
        spectra, copies = self.prepared_rows(rows), self.prepared_bank(bank)
        if by_channel or self.n_channels == 1:
            products = np.moveaxis(spectra[:, None, None] * copies, 3, 0)
        else:
            products = np.einsum("ic...,kvc...->ikv...", spectra, copies)[None]
        scores = self._scores(products)
        return scores if by_channel else scores[0]

    def spread(self, rows: Array, weights: Array) -> Array:
        weights = _for_rows(rows, weights if weights.ndim == 4 else weights[None])
        turns, spectra = self._turns(weights).conj(), self.prepared_rows(rows)
        sums = self._inverse(np.einsum("ic...,cikv...->kvc...", spectra, turns))
        return sums.reshape(*sums.shape[:2], -1)

    def combine(self, weights: Array, bank: Array) -> Array:
        copies = self.prepared_bank(bank).conj()
        sums = self._inverse(np.einsum("ikv...,kvc...->ic...", self._turns(weights), copies))
        return sums[(slice(None), slice(None), *map(slice, self._grid))].reshape(len(weights), -1)

    def overlapped(self, rows: Array, *, by_channel: bool = False) -> Array:
        if len(self.axes) == 1:
            return super().overlapped(rows, by_channel=by_channel)
        # The overlap is a product over the axes, and so are the candidates.
        sums: Array = rows.reshape(len(rows) * self.n_channels, -1)
        for axis in self.axes:
            sums = sums.reshape(len(sums), axis.length, -1).swapaxes(1, 2)
            sums = sums @ np.asarray(axis.overlap(axis.candidates), sums.dtype).T
        sums = sums.reshape(len(rows), self.n_channels, 1, -1).swapaxes(0, 1)
        return sums if by_channel else sums.sum(axis=0)

    def totals(self, bank: Array) -> Array:
        """Return each channel's sum in each copy: (n_channels, n_classes, n_shifts)."""
        if self._canvas != self._grid and self._is_small:
            variants = bank.reshape(*bank.shape[:2], self.n_channels, -1)
            return (variants @ self._windows).sum(axis=1).swapaxes(0, 1)
        if self._canvas != self._grid:
            ones = np.ones((1, self.n_channels * prod(self._grid)))
            return self.correlate(ones, bank, by_channel=True)[:, 0]
        sums = bank.reshape(*bank.shape[:2], self.n_channels, -1).sum(axis=3)
        return sums.transpose(2, 0, 1)[..., self.places // self.period]

    def spread_ones(self, weights: Array) -> Array:
        """Apply the transpose of :meth:`totals`. The channels may share their weights."""
        if self._canvas != self._grid and self._is_small:
            sums = weights.swapaxes(0, 1)[:, None] @ self._windows.swapaxes(1, 2)
            return np.tile(sums.reshape(*sums.shape[:2], -1), self.n_channels // len(weights))
        if self._canvas != self._grid:
            return self.spread(np.ones((1, self.n_channels * prod(self._grid))), weights[:, None])
        sums = weights @ self._variant_of
        return sums.transpose(1, 2, 0).repeat(self.n_channels * self.period // len(sums), axis=2)

    @cached_property
    def _waves(self) -> list[Array] | None:
        """``exp(iωr)`` for the rolls ``r`` along each axis of an image, if they are few."""
        if len(self.axes) == 1 or max(len(axis.candidates) for axis in self.axes) > _FEW_ROLLS:
            return None
        pairs = zip(self.axes, _rates_of(self._canvas), strict=True)
        return [np.exp(1j * np.outer(axis.candidates, each)) for axis, each in pairs]

    def _scores(self, products: Array) -> Array:
        """Invert spectra at the candidates only: (..., n_variants, *frequencies) to (..., n)."""
        leading = products.shape[: -1 - len(self.axes)]
        if self._waves is None:
            return self._inverse(products).reshape(*leading, -1).take(self.places, axis=-1)
        (*others, last), size = self._waves, prod(products.shape[-len(self.axes) :])
        for waves in others:
            size //= waves.shape[1]
            products = waves.astype(products.dtype) @ products.reshape(-1, waves.shape[1], size)
        counts = np.where(2 * np.arange(last.shape[1]) % self._canvas[-1], 2, 1) / self.period
        lines = products.reshape(-1, last.shape[1]) @ (last * counts).T.astype(products.dtype)
        return np.ascontiguousarray(lines.real).reshape(*leading, -1)

    def _turns(self, weights: Array) -> Array:
        """Return the transform of the weights on each variant's rolls."""
        leading = weights.shape[:-1]
        if self._waves is None:
            every = np.zeros((*leading, self._n_variants * self.period), weights.dtype)
            every[..., self.places] = weights
            return self._forward(every.reshape(*leading, -1, *self._canvas))
        dtype, size = np.result_type(weights, np.complex64), 1
        for waves in reversed(self._waves):
            lines, matrix = weights.reshape(-1, len(waves), size), waves.conj().astype(dtype)
            weights = matrix.T @ lines if size > 1 else lines[..., 0] @ matrix
            size *= waves.shape[1]
        return weights.reshape(*leading, 1, *(each.shape[1] for each in self._waves))

    def _forward(self, values: Array) -> Array:
        if len(self._canvas) == 1:  # With a third of the overhead.
            return (np.fft if values.size < 4096 else scipy.fft).rfft(values, self.period)
        return scipy.fft.rfftn(values, self._canvas, self._axes)

    def _inverse(self, spectra: Array) -> Array:
        if len(self._canvas) == 1:
            return (np.fft if spectra.size < 4096 else scipy.fft).irfft(spectra, self.period)
        return scipy.fft.irfftn(spectra, self._canvas, self._axes)


def candidates_of(axes: Sequence[Axis]) -> Array:
    """Return every combination of the axes' candidate shifts, in C order: (n_shifts, n_axes)."""
    mesh = np.meshgrid(*(axis.candidates for axis in axes), indexing="ij")
    return np.stack(mesh, axis=-1).reshape(-1, len(axes))


@lru_cache(maxsize=8)
def copies_of(axes: tuple[Axis, ...], n_channels: int) -> Copies:
    """Return the copies at every candidate, in the faster form."""
    shifts, size = candidates_of(axes), prod(axis.length for axis in axes)
    is_short = len(shifts) <= 24 * prod(axis.steps for axis in axes) * log2(size + 1)
    is_small = len(shifts) * size * n_channels <= _LARGEST_LIST
    return (Listed if is_short and is_small else Rolled)(axes, n_channels, shifts)


@lru_cache(maxsize=4)
def rolls_of(axes: tuple[Axis, ...], n_channels: int) -> Rolled:
    """Return the copies at every candidate as rolls, however few they are."""
    return Rolled(axes, n_channels, candidates_of(axes))


@lru_cache(maxsize=16)
def _rates_of(periods: tuple[int, ...]) -> list[Array]:
    *others, last = periods
    return [2 * np.pi * each for each in (*map(np.fft.fftfreq, others), np.fft.rfftfreq(last))]


def _for_rows(rows: Array, weights: Array) -> Array:
    """Add up the weights of all rows if a single row stands for them."""
    return weights.sum(axis=-3, keepdims=True) if len(rows) == 1 else weights


def _by_part(rows: Array, n_parts: int) -> Array:
    return rows.reshape(len(rows), n_parts, -1).swapaxes(0, 1)


def _outer(left: Array, right: Array) -> Array:
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)
