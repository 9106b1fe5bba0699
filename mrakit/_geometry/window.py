"""Shifts of windows cut from something larger: records, scenes or volumes. Nothing wraps."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType

import numpy as np

from mrakit._engine import Batch, Frame, PerRow
from mrakit._engine.batch import FEW_ROWS, cache_blocks
from mrakit._fourier import Fourier, fourier_of
from mrakit._geometry import centering
from mrakit._geometry.averages import Average, AverageByRegion, AverageBySample, Residuals
from mrakit._geometry.axes import reported
from mrakit._geometry.base import Geometry, Region
from mrakit._geometry.comparison import Background, Bank, Block, Comparison
from mrakit._geometry.copies import Rolled, RowCopies
from mrakit._geometry.ends import Ends, beyond_region, line_fits
from mrakit._geometry.fractions import moved_back
from mrakit._geometry.lattice import PartialLattice
from mrakit._geometry.matching import overlap_score, region_score
from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus, torus_through
from mrakit._geometry.separable import bank_of, row_copies
from mrakit._kernels import compiled
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._typing import Array


@dataclass(frozen=True)
class Window(PartialLattice):
    """A product of lines. Each sample of the signal averages the rows that show it."""

    #: What :meth:`align` puts where a row has no sample: "edge" or "nan".
    fill: str = "edge"

    @cached_property
    def fourier(self) -> Fourier:
        return fourier_of(tuple(axis.size for axis in self.axes), self.n_channels)

    def align(self, X: Array, shifts: Array) -> Array:
        shifts = self._checked(shifts, len(X)).clip(np.negative(self.shape), self.shape)
        wholes = np.round(shifts).astype(np.intp)
        if self.absorbs_fractions:
            X = moved_back([replace(axis, margin=0) for axis in self.axes], X, shifts - wholes)
        aligned = self._slid(X, wholes)
        return aligned if self.fill == "edge" else np.where(self._shown(shifts), aligned, np.nan)

    def matched(self, estimate: Array, truth: Array) -> tuple[Array, Array]:
        shifts = self.find_shifts(estimate[None], truth)
        shown = self._shown(self._checked(shifts, 1))[0]
        return self.align(estimate[None], shifts)[0, shown], truth[shown]

    def background(self, block: Block) -> Background:
        if self.region is not None:
            return beyond_region
        return super().background(block) if self.axes[0].margin else Ends(self.axes, block)

    @property
    def rolls(self) -> Rolled | None:
        is_simple = self.region is None and (self.axes[0].margin or self.n_channels == 1)
        return super().rolls if is_simple else None

    def uncovered(self, block: Block) -> Array:
        overlap = self.axes[0].overlap(self.shifts)
        inside = (block.values**2 @ overlap.T)[..., None]
        return np.concatenate([inside, Ends(self.axes, block).table(self.shifts)], axis=2)

    @property
    def filters_wrap(self) -> bool:
        return False

    def row_means(self, moments: Moments) -> tuple[float, int]:
        return 0.0, 0  # A window's mean depends on its shift, and so is part of the signal.

    def for_row_model(self) -> Geometry:
        """Fit a record that exceeds a row by the bound at each end, which explains every sample.

        An image would have too much rim that few rows show, so there only the overlap counts.
        """
        if len(self.axes) == 1 and self.region is None:
            return replace(self, axes=(replace(self.axes[0], margin=self.axes[0].reach),))
        return self

    @cached_property
    def region(self) -> Region | None:
        if self._whole is self:
            return None
        inside = RowCopies(self.axes, self.n_channels, np.zeros((1, len(self.axes)))).overlap
        assert inside is not None
        return Region(np.ravel(inside) > 0, partial(RowCopies, self._whole.axes, self.n_channels))

    def visible(self, signals: Array) -> Array:
        margin, channels = self.axes[0].margin, self.fourier.split(signals)
        return channels[..., margin : channels.shape[-1] - margin].reshape(*signals.shape[:-1], -1)

    def extended(self, signals: Array) -> Array:
        channels = self.fourier.split(signals)
        extra = (self.fourier.grid.size - channels.shape[-1]) // 2
        padded = np.pad(channels, [(0, 0)] * signals.ndim + [(extra, extra)], mode="edge")
        return padded.reshape(*signals.shape[:-1], -1)

    def on_signal(self, spectrum: Array) -> Array:
        ours, rows = (each.grid.frequencies[:, 0] for each in (self.fourier, self.row_fourier))
        return np.concatenate(
            [np.interp(ours, rows, each) for each in self.fourier.split(spectrum)]
        )

    def rolled(self, signal: Array, lag: Array) -> Array:
        """Move a signal by whole samples. It does not wrap: its ends are repeated."""
        return self._slid(signal[None], -np.reshape(lag, (1, -1)), self.fourier.shape)[0]

    def pinned(self, signals: Array, gradients: Array) -> Array:
        """Keep a signal from sliding under its region, towards the part that rows share best."""
        if self.region is None:
            return gradients
        slides = np.gradient(self.fourier.split(signals), axis=-1).reshape(signals.shape)
        slides *= self.region.mask
        slides /= np.linalg.norm(slides, axis=-1, keepdims=True) + 1e-300
        return gradients - slides * np.sum(slides * gradients, axis=-1, keepdims=True)

    def recentered(self, moments: Moments, signal: Array) -> Array:
        """Slide a signal back to the middle of its windows. The end that this uncovers is averaged.

        Under a generous bound, the likelihood gains by sliding towards the busier end of the rows.
        """
        if (wide := self.widened()) is None:
            return signal
        few, rough = centering.sample_of(moments), replace(self, is_rough=True)
        if np.abs(few.rows.map(rough.best_shifts, signal).mean(axis=0)).max() < 1:
            return signal
        shifts = few.rows.map(wide.best_shifts, signal)
        offset = np.round(self._middle(shifts)).astype(np.intp)
        kept, moved = self._shown(-offset.reshape(1, -1))[0], self.rolled(signal, offset)
        moved = np.where(kept, moved, wide.average_at(few, shifts - offset).signal)
        return np.where(kept, moved, self.average(moments, moved).signal)

    def torus_about(self, moments: Moments, signal: Array, noise_variance: float) -> PhaseTorus:
        """Interpolation distorts the rows' spread near their edges, so fractions leave that out."""
        if self.absorbs_fractions:
            return torus_through(self.row_fourier, signal)
        return super().torus_about(moments, signal, noise_variance)

    def noise_ceiling(self, moments: Moments, signal: Array) -> float:
        # The likelihood of windows takes a wandering baseline for noise. The best shifts do not,
        # but choosing among K of them takes up as much noise as 2 log K samples hold, at most.
        kept = 1 - 2 * np.log(np.prod(2 * self.bounds + 1)) / self.row_fourier.size
        if self.search is not None or kept <= 0.5:
            return np.inf
        return float(self.average(moments, signal).noise_variance / kept)

    def trend(self, signal: Array) -> Array:
        """Return the smoothest signal that takes up the jump from each edge to the opposite one.

        A periodic prior would take the jump for a feature, which tells the rows' shifts. This is
        the smooth part of Moisan's decomposition (2011): its periodic Laplacian is the jump on the
        edges, and zero elsewhere. In one dimension that is a ramp. In an image, a ramp along each
        line would carry the noise of the edge pixels right across, where no prior could shrink it.
        """
        fourier, grids = self.fourier, signal.reshape(-1, *self.fourier.shape)
        laplacian = np.zeros_like(grids)
        for index in range(1, grids.ndim):
            lines, edges = (np.moveaxis(each, index, 0) for each in (grids, laplacian))
            jumps = (lines[-1] - lines[0]) * len(lines) / max(len(lines) - 1, 1)
            edges[0] += jumps
            edges[-1] -= jumps
        return fourier.inverse(fourier.forward(laplacian.ravel()) * fourier.inverse_laplacian)

    @property
    def _whole(self) -> "Window":
        if all(axis.region is None for axis in self.axes):
            return self
        return replace(self, axes=tuple(replace(axis, region=None) for axis in self.axes))

    def _middle(self, shifts: Array) -> Array:
        if self.region is None:
            return super()._middle(shifts)
        return np.sort(shifts)[len(shifts) // 2]  # The user's region is that of a typical row.

    def _find_shifts(self, X: Array, template: Array) -> Array:
        frame = Frame.around(template if np.ptp(template) else X)
        shifts = self._best_shifts(Batch.of(X, frame), frame.standardize(template))
        return reported(self.axes, shifts)

    def _best_shifts(self, batch: Batch, template: Array) -> Array:
        levels = self.fourier.split(template).mean(axis=1).repeat(self.fourier.grid.size)
        signals, raw = (template - levels)[None], batch.raw()
        bank, distances = Bank(self.copies(), signals), np.sum(self.places**2, axis=1)
        if kernels := self._kernels(batch, template, is_short=not isinstance(bank.copies, Rolled)):
            copies = Comparison(Block(np.zeros_like(signals), 1, centered=True), bank)
            facts = np.array([copies.energy.ravel(), copies.copy_means.ravel()])
            source = (raw, float(batch.frame.restore(levels[0])), 1 / batch.frame.scale)
            return kernels.best_shifts(source, signals, facts, line_fits(self.axes[0]))[:, None]
        scorer = overlap_score if self.region is None else region_score

        def of_block(rows: slice) -> Array:
            block = Block(
                batch.frame.standardize(raw[rows]) - levels, self.n_channels, centered=True
            )
            found = Comparison(block, bank)
            score, slack = scorer(found, signals[0], self.background(block))
            scores = score(found)[:, 0]
            best = nearest_best(scores, slack, distances)
            return self._climbed(
                scores, best, lambda at: score(Comparison(block, bank_of(at, signals)))
            )

        return np.concatenate(
            [*map(of_block, cache_blocks(len(raw), bank.copies.width, least=FEW_ROWS))]
        )

    def _average(self, moments: Moments, template: Array, shifts: PerRow | None) -> Average:
        residuals = moments.rows.reduce(self._residuals, template, shifts)
        if shifts is None:
            residuals = residuals._replace(total=self.pinned(template, residuals.total))
        return (AverageBySample if self.region is None else AverageByRegion)(
            moments, template, residuals
        )

    def _compare(self, batch: Batch, rows: slice, template: Array, shifts: Array) -> Residuals:
        if kernels := self._kernels(batch, template):
            return self._compiled_compare(kernels, batch, rows, template, shifts)
        fourier, values = self.fourier, batch.frame.standardize(batch.raw()[rows])
        copies = row_copies(self._whole.axes, self.n_channels, shifts[:, None, None])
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
        parts = self.fourier.forward(misses).view(float)
        power = np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)
        return Residuals(total, coverage, distance, coverage.sum(), of_means, power)

    def _kernels(
        self, batch: Batch, template: Array, *, is_short: bool = True
    ) -> ModuleType | None:
        """Return the compiled kernels, if they serve: for whole shifts of one whole channel."""
        (axis, *others), is_whole = self.axes, not self.absorbs_fractions
        is_simple = not others and self.n_channels == 1 and self.region is None and not axis.margin
        is_overlap = axis.reach == axis.bound < axis.length == len(template)
        serves = is_short and is_whole and is_simple and is_overlap
        return compiled("windows", batch.size) if serves else None

    def _slid(self, X: Array, shifts: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Return each row moved back by whole shifts, with its end samples repeated."""
        grids = X.reshape(len(X), self.n_channels, *(shape or self.shape))
        for index, along in enumerate(shifts.T, start=2):
            sources = np.clip(
                np.arange(grids.shape[index]) + along[:, None], 0, grids.shape[index] - 1
            )
            others = [axis for axis in range(1, grids.ndim) if axis != index]
            grids = np.take_along_axis(grids, np.expand_dims(sources, others), axis=index)
        return grids.reshape(X.shape)

    def _shown(self, shifts: Array) -> Array:
        """Tell which samples of the signal each row covers, to the nearest sample."""
        axes = [replace(axis, margin=0, region=None) for axis in self.axes]
        overlap = RowCopies(axes, self.n_channels, -np.round(shifts)[:, None]).overlap
        assert overlap is not None
        return overlap[:, 0] > 0
