"""Hand a pass to the compiled kernel, where there is one for its model and its copies.

That is so for white noise of any level, gains, levels, gaps and classes, if the copies are rolls
along one axis. :mod:`mrakit._likelihood.sums` is its twin in NumPy, and serves all other cases.
"""

from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._geometry.comparison import Bank, Block
from mrakit._geometry.copies import Rolled
from mrakit._geometry.kernels import kernel_rolls, uncovered_sums
from mrakit._kernels import compiled
from mrakit._kernels.row_model import Candidates, FusedSums, Noise, Tiles
from mrakit._likelihood.density import log_normalizer
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.observed import extremes, is_live, live_rows
from mrakit._likelihood.sums import OnBank, PartSums, Sums, gathered
from mrakit._typing import Array

#: Single precision serves a batch while no row's squared norm exceeds so many noise variances.
_MOST_IN_SINGLE = 1e5
#: Lets the cache hold the masks or the ends beside the rows.
_CACHE_WEIGHT = 0.45


class RowMeans(NamedTuple):
    """Each row's posterior mean of values that are 0 in other classes: (..., n_rows, n_classes)."""

    one: Array
    #: The share of the gain's prior variance that remains, over the precision.
    unresolved: Array
    gain: Array
    #: Channels come first.
    baseline: Array


class FusedPass:
    """A hypothesis, laid out for the kernel."""

    def __init__(self, hypothesis: Hypothesis, rolls: Rolled) -> None:
        model, is_coarse = hypothesis.model, hypothesis.dtype is np.float32
        self._hypothesis, self._rolls, self._is_coarse = hypothesis, rolls, is_coarse
        self._bank, self._n_classes = Bank(rolls, hypothesis.signals), len(hypothesis.signals)
        self._noise = Noise(
            float(hypothesis.variance),
            float(model.parts["per_row"].dof if "per_row" in model.parts else 0),
            model.gain_variance is not None,
            bool(model.free_level),
        )
        # Most batches need these. Threads that each laid them out would wait for one another.
        usual = (np.float32 if is_coarse else np.float64, False)
        self._candidates: dict[tuple[Any, bool], Candidates] = {usual: self._laid_out(*usual)}

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> "FusedPass | None":
        """Return the pass, or None if the kernel does not know the model or the copies."""
        model = hypothesis.model
        if hypothesis.has_residuals or not all(each.is_compiled for each in model.parts.values()):
            return None
        rolls, module = kernel_rolls(hypothesis.geometry), compiled("row_model")
        if rolls is None or module is None or not module.suits(rolls.period):
            return None
        is_known = not model.is_filtered and (rolls.overlap is None or model.is_plain)
        return cls(hypothesis, rolls) if is_known and not hypothesis.may_refine else None

    def sums(self, rows: Rows) -> Sums:
        """Make the pass."""
        found, repeats = rows.reduce(_batch_sums, self)
        return self._finished(found, repeats) if repeats.any() else Sums()

    def batch_sums(self, batch: Batch) -> tuple[FusedSums, Array]:
        """Return the kernel's sums, and the number of rows of each dimension."""
        if not (survey := self._survey(batch)).live.any():
            return FusedSums(), survey.repeats
        return _kernels().fused_sums(*self._arguments(batch)), survey.repeats

    def row_means(self, batch: Batch) -> tuple[RowMeans, RowMeans]:
        """Return the means for the rows that carry weight: as they are, and times gauge weights."""
        levels = self._survey(batch).levels
        found = np.zeros((self._n_classes, 1, 2, 3 + len(levels), 0))
        if n_rows := levels.shape[1]:
            found = _kernels().row_means(*self._arguments(batch))[..., :n_rows]
        shape = (self._n_classes, -1 if n_rows else 1, 2, 3 + len(levels), n_rows)
        plain, weighted = (
            RowMeans(each[0], each[1], each[2], levels[..., None] * each[0] - each[3:])
            for each in np.moveaxis(found.reshape(shape).sum(axis=1), 0, -1)
        )
        return plain, weighted

    def _finished(self, found: FusedSums, repeats: Array) -> Sums:
        """Return the sums of the general pass, given those of the kernel over all batches."""
        hypothesis, model = self._hypothesis, self._hypothesis.model
        counts = self._unsorted(found.counts)
        by_class = found.by_template.reshape(8, self._n_classes, -1).sum(axis=2)
        weights, misfits, dimensions, weighted, extras, squares, resolved, log_excess = by_class
        sizes = np.flatnonzero(repeats)
        parts = PartSums(dict.fromkeys(model.parts, 0.0))
        if model.gain_variance is not None:
            parts["gains"] = np.array([squares / model.gain_variance - resolved, resolved]) / 2
        if "noise_ratios" in parts:
            parts["noise_ratios"] = np.array([misfits - dimensions, dimensions]) / 2
        if "per_row" in parts:
            rest = weights @ model.class_ratios + log_excess.sum()
            parts["per_row"] = model.parts["per_row"].slopes(sizes, repeats[sizes], rest)
        return gathered(self._bank, self._on_bank(found))._replace(
            n_rows=int(repeats.sum()),
            log_likelihood=found.log_likelihood
            + repeats[sizes] @ log_normalizer(model, hypothesis.variance, sizes),
            counts=counts,
            weights=weights,
            misfit=misfits.sum(),
            weighted_dimension=weighted @ model.class_ratios,
            dimension=dimensions.sum(),
            extra_gains=extras,
            parts=parts,
        )

    def _on_bank(self, found: FusedSums) -> OnBank:
        rolls, shape = self._rolls, self._bank.values.shape
        rows, weights, levels = np.fft.irfft(found.spectra, rolls.period).reshape(3, *shape)
        # The kernel has spread the masks of the batches that have gaps.
        quadratic = self._unsorted(found.quadratic)[None]
        weights = weights + rolls.spread_ones(quadratic)
        if self._noise.free_level:
            levels = levels + rolls.spread_ones(quadratic * self._copy_means)
        return OnBank(rows, weights, levels)

    def _unsorted(self, values: Array) -> Array:
        result = np.empty((self._n_classes, len(self._rolls.order)))
        result[:, self._rolls.order] = values.reshape(result.shape)
        return result

    @cached_property
    def _copy_means(self) -> Array:
        return self._rolls.totals(self._bank.shown) / self._hypothesis.fourier.grid.size

    def _arguments(self, batch: Batch) -> tuple[Tiles, Candidates, Noise]:
        survey, variance = self._survey(batch), self._noise.variance
        is_single = self._is_coarse and survey.facts[:, 1].max() < _MOST_IN_SINGLE * variance
        dtype = np.float32 if is_single else np.float64
        if (key := (dtype, survey.has_gaps)) not in self._candidates:
            self._candidates[key] = self._laid_out(*key)
        return self._tiles(batch, survey, dtype), self._candidates[key], self._noise

    def _laid_out(self, dtype: Any, has_gaps: bool) -> Candidates:
        model, rolls, bank = self._hypothesis.model, self._rolls, self._bank
        n_channels, ones = rolls.n_channels, np.ones(self._n_classes)
        means = getattr(model.parts.get("gains"), "means", None)
        means = ones if means is None else means
        spreads = 0 * ones if model.gain_variance is None else model.gain_variance
        constants = np.zeros((4 + n_channels, *self._hypothesis.log_prior.shape))
        constants[0] = self._hypothesis.log_prior
        if not has_gaps:
            energies, freedom = (
                rolls.totals(bank.squares).sum(axis=0),
                spreads / self._noise.variance,
            )
            if model.free_level:
                constants[4:] = self._copy_means
                of_levels = self._hypothesis.fourier.grid.size * np.sum(constants[4:] ** 2, axis=0)
                energies = np.maximum(energies - of_levels, 0)
            shares = 1 / (1 + freedom[:, None] * energies)
            constants[0] += np.log(shares) / 2
            constants[1:4] = means[:, None] * energies, freedom[:, None] * shares, shares

        def spectra(values: Array) -> Array:
            halves = np.fft.rfft(values.reshape(-1, rolls.period)) / rolls.period
            return np.stack([halves.real, halves.imag], axis=1, dtype=dtype).reshape(
                2 * len(halves), -1
            )

        n_variants, shown = bank.values.shape[1], spectra(bank.shown)
        starts, steps = _by_template(rolls, n_variants, self._n_classes)
        classes = np.array([means, spreads, model.class_ratios * ones], dtype).T
        return Candidates(
            starts=starts,
            rolls=steps,
            spectra=shown,
            squares=spectra(bank.squares) if has_gaps else shown,
            constants=np.ascontiguousarray(
                constants[..., rolls.order].reshape(len(constants), -1), dtype
            ),
            classes=classes.repeat(n_variants, axis=0),
        )

    def _block(self, batch: Batch, live: Array) -> Block:
        return Block(
            live_rows(batch, live), self._rolls.n_channels, centered=self._noise.free_level
        )

    def _survey(self, batch: Batch) -> "_Survey":
        model = self._hypothesis.model
        key = ("survey", model.ignores_constant, model.free_level, batch.frame)
        if key not in batch.memo:
            live = is_live(batch, model.ignores_constant)
            block = self._block(batch, live)
            counts = np.broadcast_to(block.counts, block.means.shape)[:, :, 0, 0]
            dimensions = counts.sum(axis=0) - model.free_level * np.count_nonzero(counts, axis=0)
            squares = np.einsum("ij,ij->i", block.values, block.values)
            batch.memo[key] = _Survey(
                live=live,
                has_gaps=bool((extremes(batch)[2, live] < batch.n_features).any()),
                facts=np.column_stack([np.ones_like(squares), squares, dimensions, *counts]),
                levels=block.means[:, :, 0, 0],
                repeats=np.bincount(dimensions.astype(np.intp), minlength=batch.n_features + 1),
            )
        return batch.memo[key]

    def _tiles(self, batch: Batch, survey: "_Survey", dtype: Any) -> Tiles:
        model, rolls, kernels = self._hypothesis.model, self._rolls, _kernels()
        key = (rolls.axes, model.ignores_constant, model.free_level, batch.frame, dtype)
        blocks: list[Block] = []

        def block() -> Block:
            blocks[:] = blocks or [self._block(batch, survey.live)]
            return blocks[0]

        def spectra(values: Array) -> Array:
            shape = (len(survey.facts), rolls.n_channels, values.shape[1] // rolls.n_channels)
            channels = np.broadcast_to(values.reshape(-1, *shape[1:]), shape)
            return kernels.as_spectra(channels, rolls.period, dtype)

        def ends(_: Batch) -> Array:
            table = uncovered_sums(self._hypothesis.geometry, block())[:, rolls.order]
            return kernels.as_lanes(table.reshape(len(table), -1), dtype)

        cached = partial(batch.cached, weight=_CACHE_WEIGHT)
        rows = cached(("rows", key), lambda _: spectra(block().values))
        masks = uncovered = np.zeros((len(rows), 0, rows.shape[2]), dtype)
        if survey.has_gaps:
            masks = cached(("masks", key), lambda _: spectra(block().mask))
        if rolls.overlap is not None:
            uncovered = cached(("ends", key), ends)
        facts = cached(("facts", key), lambda _: kernels.as_lanes(survey.facts, dtype))
        return Tiles(rows, masks, facts, uncovered)


class _Survey(NamedTuple):
    """What no signal changes about the rows of a batch that carry weight."""

    live: Array
    has_gaps: bool
    #: As in ``Tiles``, but with a row for each row.
    facts: Array
    levels: Array
    #: The number of rows of each dimension.
    repeats: Array


@lru_cache(maxsize=4)
def _by_template(rolls: Rolled, n_variants: int, n_classes: int) -> tuple[Array, Array]:
    """Return where each template's candidates start, and each candidate's roll."""
    variants, steps = np.divmod(rolls.places[rolls.order], rolls.period)
    sizes = np.tile(np.bincount(variants, minlength=n_variants), n_classes)
    return np.append(0, sizes.cumsum()), np.tile(steps, n_classes)


def _batch_sums(batch: Batch, fused: FusedPass) -> tuple[FusedSums, Array]:
    return fused.batch_sums(batch)


def _kernels() -> Any:
    return compiled("row_model", needed=True)
