"""Shifts of windows cut from something larger: records, scenes or volumes. Nothing wraps."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mrakit._engine import Batch, Frame, PerRow
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry import centering
from mrakit._geometry.averager import Averager
from mrakit._geometry.averages import Average, AverageByRegion, AverageBySample, Residuals
from mrakit._geometry.axes import Line, reported
from mrakit._geometry.base import Geometry
from mrakit._geometry.comparison import Background, Bank, Block, Comparison
from mrakit._geometry.copies import Rolled, RowCopies
from mrakit._geometry.ends import Ends, beyond_region, line_fits
from mrakit._geometry.fractions import moved_back
from mrakit._geometry.gauge import Gauge
from mrakit._geometry.lattice import Lattice, LatticeAverager, LatticeGauge
from mrakit._geometry.matching import overlap_score, refined, region_score
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus, torus_through
from mrakit._geometry.quadrature import parabola
from mrakit._geometry.support import Region, Support
from mrakit._kernels import compiled
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array


class _Prepared(NamedTuple):
    """What no template changes about some rows, and about the memory that it takes."""

    block: Block
    background: Background
    nbytes: int


@dataclass(frozen=True)
class Window(Lattice):
    """A product of lines. A copy is compared with a row only where the two overlap."""

    #: What :meth:`align` puts where a row has no sample: "edge" or "nan".
    fill: str = "edge"

    @cached_property
    def fourier(self) -> Fourier:
        return fourier_of(tuple(axis.size for axis in self.axes), self.n_channels)

    @property
    def gauge(self) -> Gauge:
        return WindowGauge(self)

    @property
    def averager(self) -> Averager:
        return WindowAverager(self)

    @property
    def support(self) -> Support:
        return WindowSupport(self)

    @property
    def has_region(self) -> bool:
        """Whether only a part of the signal decides the shifts."""
        return any(axis.region is not None for axis in self.axes)

    @property
    def whole_axes(self) -> tuple[Line, ...]:
        """The axes without that region."""
        return tuple(replace(axis, region=None) for axis in self.axes)

    def align(self, X: Array, shifts: Array) -> Array:
        shifts = self.checked(shifts, len(X)).clip(np.negative(self.shape), self.shape)
        wholes = np.round(shifts).astype(np.intp)
        if self.space.is_continuous:
            X = moved_back([replace(axis, margin=0) for axis in self.axes], X, shifts - wholes)
        aligned = self.slid(X, wholes)
        return aligned if self.fill == "edge" else np.where(self.shown(shifts), aligned, np.nan)

    def background(self, block: Block) -> Background:
        if self.has_region:
            return beyond_region
        return super().background(block) if self.axes[0].margin else Ends(self.axes, block)

    def for_row_model(self) -> Geometry:
        """Fit a record that exceeds a row by the bound at each end, which explains every sample.

        An image would have too much rim that few rows show, so there only the overlap counts.
        """
        if len(self.axes) == 1 and not self.has_region:
            return replace(self, axes=(replace(self.axes[0], margin=self.axes[0].reach),))
        return self

    def roughly(self) -> Lattice:
        """Search only whole shifts, if there are enough of them for a parabola."""
        axes = (replace(axis, steps=1) if axis.bound >= 2 else axis for axis in self.axes)
        return replace(self, axes=tuple(axes), is_rough=True)

    def middle(self, shifts: Array) -> Array:
        if not self.has_region:
            return super().middle(shifts)
        return np.sort(shifts)[len(shifts) // 2]  # The user's region is that of a typical row.

    def own_shifts(self, batch: Batch, template: Array) -> Array:
        levels, raw = self.fourier.split(template).mean(axis=1), batch.raw()
        # Continuous shifts have no ties to settle, and a large image resolves them all the same.
        is_large = len(self.axes) > 1 and len(template) >= 2**12 and self.space.is_continuous
        signals = self.fourier.centered(template)[None].astype(np.float32 if is_large else float)
        bank, distances = Bank(self.copies(), signals), np.sum(self.places**2, axis=1)
        if kernels := self.compiled(batch, template, is_short=not isinstance(bank.copies, Rolled)):
            copies = Comparison(Block(np.zeros_like(signals), 1, centered=True), bank)
            facts = np.array([copies.energy.ravel(), copies.copy_means.ravel()])
            source = (raw, float(batch.frame.restore(levels[0])), 1 / batch.frame.scale)
            return kernels.best_shifts(source, signals, facts, line_fits(self.axes[0]))[:, None]
        scorer = region_score if self.has_region else overlap_score

        def prepare(rows: slice, _: Batch) -> _Prepared:
            block = Block(batch.frame.standardize(raw[rows]), self.n_channels, centered=True)
            block = block.astype(signals.dtype.type)
            return _Prepared(block, self.background(block), 3 * block.values.nbytes)

        def of_block(rows: slice) -> Array:
            key = ("windows", rows.start, self.axes, batch.frame, is_large)
            block, background, _ = batch.cached(key, partial(prepare, rows), weight=0.5)
            found = Comparison(block := block.lowered(levels), bank)
            scores, slack, is_free = scorer(found, signals[0], background)
            best = nearest_best(scores[:, 0], slack, distances)
            if not self.space.is_continuous:
                return self.places[best]
            starts = parabola(self.axes, scores[:, 0], best)[0]
            if self.is_rough:
                return starts
            return refined(
                self.axes, block, signals, starts, is_free[np.arange(len(best)), 0, best]
            )

        return np.concatenate(
            [*map(of_block, cache_blocks(len(raw), bank.copies.width, least=FEW_ROWS))]
        )

    def compiled(
        self, batch: Batch, template: Array, *, is_short: bool = True
    ) -> ModuleType | None:
        """Return the compiled kernels, if they serve: for whole shifts of one whole channel."""
        (axis, *others), is_whole = self.axes, not self.space.is_continuous
        is_simple = not others and self.n_channels == 1 and not self.has_region and not axis.margin
        is_overlap = axis.reach == axis.bound < axis.length == len(template)
        serves = is_short and is_whole and is_simple and is_overlap
        return compiled("windows", batch.size) if serves else None

    def slid(self, X: Array, shifts: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Return each row moved back by whole shifts, with its end samples repeated."""
        grids = X.reshape(len(X), self.n_channels, *(shape or self.shape))
        for index, along in enumerate(shifts.T, start=2):
            sources = np.clip(
                np.arange(grids.shape[index]) + along[:, None], 0, grids.shape[index] - 1
            )
            others = [axis for axis in range(1, grids.ndim) if axis != index]
            grids = np.take_along_axis(grids, np.expand_dims(sources, others), axis=index)
        return grids.reshape(X.shape)

    def shown(self, shifts: Array) -> Array:
        """Tell which samples of the signal each row covers, to the nearest sample."""
        axes = [replace(axis, margin=0, region=None) for axis in self.axes]
        overlap = RowCopies(axes, self.n_channels, -np.round(shifts)[:, None]).overlap
        assert overlap is not None
        return overlap[:, 0] > 0

    def _find_shifts(self, X: Array, template: Array) -> Array:
        frame = Frame.around(template if np.ptp(template) else X)
        shifts = self.own_shifts(Batch.of(X, frame), frame.standardize(template))
        return reported(self.axes, shifts)


class WindowSupport(Support[Window]):
    """A signal with open ends, which may exceed a row by a margin."""

    @property
    def is_periodic(self) -> bool:
        return False

    @property
    def region(self) -> Region | None:
        if not self.geometry.has_region:
            return None
        inside = RowCopies(
            self.geometry.axes, self.geometry.n_channels, np.zeros((1, len(self.geometry.axes)))
        ).overlap
        assert inside is not None
        return Region(
            np.ravel(inside) > 0,
            partial(RowCopies, self.geometry.whole_axes, self.geometry.n_channels),
        )

    @property
    def inside(self) -> Array | None:
        margin = self.geometry.axes[0].margin
        return np.pad(np.ones(self.geometry.shape, bool), margin).ravel() if margin else None

    def visible(self, signals: Array) -> Array:
        axes = self.geometry.axes
        grids = signals.reshape(-1, *self.geometry.fourier.shape)
        middle = (slice(axis.margin, axis.margin + axis.length) for axis in axes)
        index: tuple = (..., *middle)
        return grids[index].reshape(*signals.shape[:-1], -1)

    def extended(self, signals: Array) -> Array:
        if signals.shape[-1] == self.geometry.fourier.size:
            return signals
        margins = [(0, 0), *((axis.margin,) * 2 for axis in self.geometry.axes)]
        padded = np.pad(signals.reshape(-1, *self.geometry.shape), margins, mode="edge")
        return padded.reshape(*signals.shape[:-1], -1)

    def on_signal(self, spectrum: Array) -> Array:
        ours, rows = (
            each.grid.frequencies[:, 0]
            for each in (self.geometry.fourier, self.geometry.row_fourier)
        )
        return np.concatenate(
            [np.interp(ours, rows, each) for each in self.geometry.fourier.split(spectrum)]
        )

    def trend(self, signal: Array) -> Array:
        """Return the smoothest signal that takes up the jump from each edge to the opposite one.

        A periodic prior would take the jump for a feature, which tells the rows' shifts. This is
        the smooth part of Moisan's decomposition (2011): its periodic Laplacian is the jump on the
        edges, and zero elsewhere. In one dimension that is a ramp. In an image, a ramp along each
        line would carry the noise of the edge pixels right across, where no prior could shrink it.
        """
        fourier, grids = self.geometry.fourier, signal.reshape(-1, *self.geometry.fourier.shape)
        laplacian = np.zeros_like(grids)
        for index in range(1, grids.ndim):
            lines, edges = (np.moveaxis(each, index, 0) for each in (grids, laplacian))
            jumps = (lines[-1] - lines[0]) * len(lines) / max(len(lines) - 1, 1)
            edges[0] += jumps
            edges[-1] -= jumps
        return fourier.inverse(fourier.forward(laplacian.ravel()) * fourier.inverse_laplacian)

    def row_means(self, moments: Moments) -> tuple[float, int]:
        return 0.0, 0  # A window's mean depends on its shift, and so is part of the signal.


class WindowGauge(LatticeGauge[Window]):
    """The signal belongs in the middle of its windows."""

    def move(self, signal: Array, lag: Array) -> Array:
        """Move a signal by whole samples. It does not wrap: its ends are repeated."""
        return self.geometry.slid(
            signal[None], -np.reshape(lag, (1, -1)), self.geometry.fourier.shape
        )[0]

    def center(self, moments: Moments, signal: Array) -> Array:
        """Slide a signal back to the middle of its windows. The end that this uncovers is averaged.

        Under a generous bound, the likelihood gains by sliding towards the busier end of the rows.
        """
        if (wide := self.geometry.widened()) is None:
            return signal
        few, rough = centering.sample_of(moments), self.geometry.roughly()
        if np.abs(few.rows.map(rough.averager.best_shifts, signal).mean(axis=0)).max() < 1:
            return signal
        shifts = few.rows.map(wide.averager.best_shifts, signal)
        offset = np.round(self.geometry.middle(shifts)).astype(np.intp)
        kept, moved = self.geometry.shown(-offset.reshape(1, -1))[0], self.move(signal, offset)
        moved = np.where(kept, moved, wide.averager.average_at(few, shifts - offset).signal)
        return np.where(kept, moved, self.geometry.averager.average(moments, moved).signal)

    def project(self, signals: Array, gradients: Array) -> Array:
        """Remove the component along dx/dt in a region, under which the signal would slide."""
        if (region := self.geometry.support.region) is None:
            return gradients
        slides = np.gradient(self.geometry.fourier.split(signals), axis=-1).reshape(signals.shape)
        slides *= region.mask
        slides /= np.linalg.norm(slides, axis=-1, keepdims=True) + 1e-300
        return gradients - slides * np.sum(slides * gradients, axis=-1, keepdims=True)


class WindowAverager(LatticeAverager[Window]):
    """Each sample of the signal is the mean of the rows that cover it."""

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        shifts = self.geometry.find_shifts(estimate[None], truth)
        shown = self.geometry.shown(self.geometry.checked(shifts, 1))[0]
        return self.geometry.align(estimate[None], shifts)[0, shown], truth[shown]

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> PhaseTorus:
        """Interpolation distorts the rows' spread near their edges, so fractions leave that out."""
        if self.geometry.space.is_continuous:
            return torus_through(self.geometry.row_fourier, signal)
        return super().torus_about(moments, signal, noise_variance)

    def rough_average(self, moments: Moments, shifts: Array, signal: Array) -> Array:
        """Add up the rows at their nearest whole shifts."""
        total, coverage = moments.rows.reduce(self._slid_sums, PerRow(shifts))
        return np.divide(total, coverage, out=signal.copy(), where=coverage > 0)

    def _slid_sums(self, batch: Batch, shifts: Array) -> tuple[Array, Array]:
        axes, shifts = self.geometry.whole_axes, shifts.reshape(len(shifts), 1, 1, -1)
        copies = RowCopies(axes, self.geometry.n_channels, shifts)
        total = copies.coverage(batch.values()[:, None, None])
        return total[0], copies.coverage(np.ones((1, 1, 1, batch.n_features), np.float32))[0]

    def noise_ceiling(self, moments: Moments, signal: Array) -> float:
        # The likelihood of windows takes a wandering baseline for noise. The best shifts do not,
        # but choosing among K of them takes up as much noise as 2 log K samples hold, at most.
        kept = (
            1 - 2 * np.log(np.prod(2 * self.geometry.bounds + 1)) / self.geometry.row_fourier.size
        )
        if self.geometry.search is not None or kept <= 0.5:
            return np.inf
        return float(self.average(moments, signal).noise_variance / kept)

    def _average(self, moments: Moments, template: Array, shifts: PerRow | None) -> Average:
        residuals = moments.rows.reduce(self._residuals, template, shifts)
        if shifts is None:
            residuals = residuals._replace(
                total=self.geometry.gauge.project(template, residuals.total)
            )
        return (AverageByRegion if self.geometry.has_region else AverageBySample)(
            moments, template, residuals
        )

    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        if kernels := self.geometry.compiled(batch, template):
            return self._compiled_compare(kernels, batch, rows, template, shifts)
        fourier, values = self.geometry.fourier, batch.frame.standardize(batch.raw()[rows])
        copies = RowCopies(
            self.geometry.whole_axes, self.geometry.n_channels, shifts[:, None, None]
        )
        assert copies.overlap is not None
        misses = values[:, None, None] - copies.bank(template[None])
        shown, overlap = fourier.split(copies.shown(misses)), fourier.split(copies.overlap)
        counts = overlap.sum(axis=-1, keepdims=True)
        means = shown.sum(axis=-1, keepdims=True) / np.maximum(counts, 1)
        # Cut off where the row ends, a wandering baseline would pass for power at every frequency.
        spectra = fourier.forward((shown - means * overlap).reshape(len(values), -1))
        return Residuals(
            total=copies.gather(shown.reshape(misses.shape))[0],
            coverage=copies.covered(np.ones((len(values), 1, 1)))[0],
            distance=np.vdot(shown, misses),
            n_compared=counts.sum(),
            of_means=np.vdot(counts, means**2),
            power=(spectra.real**2 + spectra.imag**2).sum(axis=0),
        )

    def _compiled_compare(
        self, kernels: ModuleType, batch: Batch, rows: slice, template: Array, shifts: Array
    ) -> Residuals:
        source = (batch.raw()[rows], batch.frame.center, 1 / batch.frame.scale)
        misses = np.zeros(source[0].shape)
        total, coverage, distance, of_means = kernels.residual_sums(
            source, np.array(template, float), shifts.flatten(), misses
        )
        parts = self.geometry.fourier.forward(misses).view(float)
        power = np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)
        return Residuals(total, coverage, distance, coverage.sum(), of_means, power)
