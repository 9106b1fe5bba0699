"""The geometry of warps, which is a window's with more terms than the shift."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from mrakit._engine import Batch, Frame
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._fourier import Fourier
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Residuals
from mrakit._geometry.base import Geometry
from mrakit._geometry.comparison import Background, Bank, Block, Comparison, Uncovered
from mrakit._geometry.copies import Copies
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.matching import overlap_score
from mrakit._geometry.moments import Moments
from mrakit._geometry.space import ShiftSpace
from mrakit._geometry.support import Support
from mrakit._geometry.warp.basis import Basis
from mrakit._geometry.warp.copies import WarpedCopies
from mrakit._geometry.warp.denoised import Doubt
from mrakit._geometry.warp.fields import as_warps, inverted, sampled
from mrakit._geometry.warp.quadrature import WarpQuadrature
from mrakit._geometry.warp.search import Normal, Search
from mrakit._geometry.window import Window
from mrakit._typing import Array
from mrakit._validation import check_signal

#: Until it is learnt, the spread of the first term after the shift is at most these shares of the
#: bound and of the row. The second is a stretch of 14%.
_OF_BOUND, _OF_ROW = 0.25, 0.04


@dataclass(frozen=True)
class Warp(Geometry):
    """A ``window`` with continuous axes, whose rows also bend by the terms of a basis."""

    window: Window
    #: The number of the basis's functions along an axis. Two make a warp affine.
    order: int

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.window.shape

    @property
    def n_channels(self) -> int:  # type: ignore[override]
        return self.window.n_channels

    @property
    def fourier(self) -> Fourier:
        return self.window.fourier

    @property
    def shifts(self) -> Array:
        return self.window.shifts

    @property
    def gauge(self) -> Gauge:
        return WarpGauge(self)

    @property
    def averager(self) -> Averager:
        return WarpAverager(self)

    @property
    def support(self) -> Support:
        return self.window.support

    @property
    def space(self) -> ShiftSpace:
        return WarpSpace(self)

    @cached_property
    def search(self) -> Search:
        """The search under the prior that holds until one is learnt."""
        basis, axis = Basis(self.shape, self.order), self.window.axes[0]
        orders = basis.degrees
        spread = min(_OF_BOUND * axis.bound, _OF_ROW * max(self.shape))
        prior = Normal(np.zeros((1, len(orders))), spread**2 / orders**3.0)
        return Search(basis, axis.margin, axis.bound, prior)

    def copies(self) -> Copies:
        return self.window.copies()

    def quadrature(self) -> WarpQuadrature:
        return WarpQuadrature(self.window, self.search, Doubt())

    def background(self, block: Block) -> Background:
        """Give a sample beyond a warped signal the density that noise has on average."""
        of_shifts = self.window.background(block)

        def explain(comparison: Comparison, variance: Array | float) -> Uncovered:
            if not isinstance(comparison.bank.copies, WarpedCopies):
                return of_shifts(comparison, variance)
            n_uncovered = (block.counts - comparison.counts).sum(axis=0)
            return Uncovered(log_density=-n_uncovered * (1 + np.log(2 * np.pi * variance)) / 2)

        return of_shifts if self.search.margin else explain

    def widened(self) -> "Warp":
        return replace(self, window=self.window.widened())  # type: ignore[arg-type]

    def for_row_model(self) -> "Warp":
        axes = tuple(replace(axis, margin=axis.reach) for axis in self.window.axes)
        return replace(self, window=replace(self.window, axes=axes))

    def find_shifts(self, X: Array, template: Array) -> Array:
        frame = Frame.around(template if np.ptp(template) else X)
        lags = self.find_lags(frame.standardize(X), frame.standardize(template))
        return as_warps(np.clip(inverted(-lags), -self.search.bound, self.search.bound))

    def find_lags(self, rows: Array, template: Array) -> Array:
        """Return each row's displacements on its own grid, with its own gain, levels and noise."""
        search, levels = self.search, self.fourier.split(template).mean(axis=1)
        levels = levels.repeat(self.fourier.grid.size)
        bank = Bank(self.copies(), signals := (template - levels)[None])

        def of_block(some: slice) -> Array:
            block = Block(values := rows[some] - levels, self.n_channels, centered=True)
            found = Comparison(block, bank)
            scores = overlap_score(found, signals[0], self.window.background(block)).values
            peaks = search.matched(values, signals, search.starts(scores, self.window.places))
            return search.lags(peaks[:, 0])

        blocks = cache_blocks(len(rows), bank.copies.width, least=FEW_ROWS)
        return np.concatenate([*map(of_block, blocks)])

    def align(self, X: Array, shifts: Array) -> Array:
        fields = self.checked(shifts, len(X))
        blocks = cache_blocks(len(X), 16 * X.shape[1])
        aligned = np.concatenate([self.resampled(X[some], fields[some]) for some in blocks])
        return aligned.astype(X.dtype if X.dtype.kind == "f" else float, copy=False)

    def resampled(self, values: Array, fields: Array) -> Array:
        """Return ``values[i](t + fields[i, t])`` on the fields' grid. Ends repeat; a NaN moves."""
        shape = fields.shape[2:]
        places = np.indices(shape)
        last = np.reshape(shape, (-1, *[1] * len(shape))) - 1
        fields = np.clip(places + fields, 0, last) - places
        grids = values.reshape(len(values), -1, *shape).astype(float)
        if has_gaps := (gaps := np.isnan(grids)).any():
            for grid, gap in zip(grids.reshape(-1, *shape), gaps.reshape(-1, *shape), strict=True):
                nearest = distance_transform_edt(gap, return_distances=False, return_indices=True)
                grid[:] = 0 if gap.all() else grid[tuple(nearest)]
        copies = WarpedCopies(Basis(shape, self.order), 0, grids.shape[1], -fields[None])
        moved = copies.bank(grids.reshape(len(grids), -1)).reshape(grids.shape)
        if has_gaps:
            moved[sampled(gaps * 1.0, fields) >= 0.5] = np.nan
        return moved.reshape(values.shape)

    def checked(self, shifts: Any, n_rows: int) -> Array:
        """Return a user's warps or shifts as (n_rows, n_axes, *shape), or raise a ValueError."""
        n_axes = len(self.shape)
        of_shifts = (n_rows, n_axes)[: 1 + (n_axes > 1)]
        of_warps = (n_rows, *self.shape, *of_shifts[1:])
        if np.shape(shifts) not in (of_shifts, of_warps):
            raise ValueError(
                f"{self.window.name} takes warps of shape {of_warps}, or shifts of shape "
                f"{of_shifts}; got shape {np.shape(shifts)}."
            )
        values = check_signal(np.ravel(shifts), "warps").reshape(n_rows, -1, n_axes)
        fields = np.broadcast_to(values.swapaxes(1, 2), (n_rows, n_axes, prod(self.shape)))
        return fields.reshape(n_rows, n_axes, *self.shape)


class WarpSpace(ShiftSpace[Warp]):
    """A row's shift, to the rest of the library, is its whole warp."""

    @property
    def axes(self) -> tuple[Any, ...]:
        return self.geometry.window.axes

    @property
    def bending(self) -> Array:
        return self.geometry.search.prior.variances

    def declining(self, variances: Array) -> Array:
        """Raise each term's variance to the mean of the next order's: no smooth warp skips one."""
        orders, variances = self.geometry.search.basis.degrees, variances.copy()
        for order in range(orders.max() - 1, 0, -1):
            least = variances[orders == order + 1].mean()
            variances[(orders == order) & (variances < least)] = least
        return variances

    def typical(self, shifts: Array) -> Array:
        return shifts.mean(axis=tuple(range(1, 1 + len(self.axes))))

    def warps(self, shifts: Array) -> Array:
        return shifts

    def differences(self, shifts: Array) -> Array:
        return shifts

    def is_near_bound(self, shifts: Array) -> Array:
        return np.abs(shifts).reshape(len(shifts), -1).max(axis=1) > self.axes[0].bound - 0.5

    def nearest_candidates(self, shifts: Array) -> Array:
        shifts = shifts if shifts.ndim == self.geometry.shifts.ndim else self.typical(shifts)
        return self.geometry.window.space.nearest_candidates(shifts)

    def roll_probabilities(self, probabilities: Array | None) -> Array | None:
        return self.geometry.window.space.roll_probabilities(probabilities)


class WarpGauge(Gauge[Warp]):
    """The signal belongs where the rows' mean warp is the identity."""

    def center(self, moments: Moments, signal: Array) -> Array:
        total = moments.rows.reduce(self._warp_sum, signal)
        return self.bent(signal[None], total[None] / moments.rows.n_samples)[0]

    def bent(self, signals: Array, warps: Array) -> Array:
        """Return each signal as a row with its warp would show it."""
        fields, margin = self.geometry.checked(warps, len(warps)), self.geometry.search.margin
        wide = np.pad(fields, [(0, 0)] * 2 + [(margin, margin)] * fields.shape[1], "edge")
        return self.geometry.resampled(signals, inverted(wide))

    def terms(self, warps: Array) -> Array:
        """Return the coefficients after the shift that are nearest to some small warps."""
        basis = self.geometry.search.basis
        products = basis.products(self.geometry.checked(warps, len(warps)))
        return products[:, len(basis.shape) :] / np.prod(basis.shape)

    def _warp_sum(self, batch: Batch, signal: Array) -> Array:
        return self.geometry.averager.best_shifts(batch, signal).sum(axis=0)


class WarpAverager(Averager[Warp]):
    """Each sample of the signal is fitted to the rows that cover it."""

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        geometry = self.geometry
        warps = geometry.find_shifts(estimate[None], truth)
        lags = -geometry.checked(warps, 1)[None]
        overlap = WarpedCopies(geometry.search.basis, 0, geometry.n_channels, lags).overlap
        assert overlap is not None
        shown = overlap.ravel() > 0
        return geometry.align(estimate[None], warps)[0, shown], truth[shown]

    def centered_start(self, moments: Moments, signal: Array) -> Array:
        return self.geometry.window.averager.centered_start(moments, signal)

    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        geometry, values = self.geometry, batch.frame.standardize(batch.raw()[rows])
        fields = geometry.checked(shifts, len(values))
        for axis in range(fields.shape[1]):
            if np.diff(fields[:, axis], axis=axis + 1).min() <= -1:
                raise ValueError("A warp folds: t + warps[i, t] must increase along each axis.")
        lags = -inverted(fields)[:, None]
        copies = WarpedCopies(geometry.search.basis, 0, geometry.n_channels, lags)
        assert copies.overlap is not None
        shown = copies.shown(values[:, None, None] - copies.bank(template[None]))
        sums, counts = (geometry.row_fourier.split(a).sum(-1) for a in (shown, copies.overlap))
        return Residuals(
            total=copies.gather(shown)[0],
            coverage=copies.coverage(copies.overlap)[0],
            distance=float(np.vdot(shown, shown)),
            n_compared=counts.sum(dtype=float),
            of_means=np.sum(sums**2 / np.maximum(counts, 1)),
        )
