"""From a batch of rows to their posteriors."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial

import numpy as np

from mrakit._engine import Batch
from mrakit._geometry.comparison import Bank
from mrakit._geometry.copies import Copies
from mrakit._geometry.quadrature import Quadrature
from mrakit._likelihood.density import Density
from mrakit._likelihood.filtered import Spectra
from mrakit._likelihood.noise.base import Aligning
from mrakit._likelihood.observed import Observed, is_live
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.state import State
from mrakit._typing import Array


class Hypothesis:
    """A state, with what every batch of a pass derives from it.

    Parameters
    ----------
    dtype : type
        The precision in which rows are compared with copies.
    has_residuals : bool
        Whether the sums include those of the rows' residuals, which only some updates need.
    is_coarse : bool
        Whether every row is left on the candidates, however sharp its posterior.
    """

    #: The place in their data set of the first of the rows at hand, if that is known.
    _first: int | None = None

    def __init__(
        self,
        state: State,
        dtype: type = np.float64,
        *,
        has_residuals: bool = False,
        is_coarse: bool = False,
    ) -> None:
        self._is_coarse = is_coarse
        self.state, self.geometry, self.model = state, state.geometry, state.model
        self.fourier, self.signals = state.geometry.row_fourier, state.signals
        self.variance = max(float(state.variance), NOISE_FLOOR)
        self.dtype, self.has_residuals = dtype, has_residuals
        self._prepared: dict[tuple, Array] = {}

    @cached_property
    def quadrature(self) -> Quadrature:
        """The rule that sums a row's density over its shift."""
        rule = self.geometry.quadrature()
        for part in self.model.parts.values():
            rule = part.quadrature(rule, self.variance)
        return rule

    @cached_property
    def log_prior(self) -> Array:
        """The log probability of each class and candidate shift."""
        prior, n_candidates = self.model.shift_prior, len(self.quadrature.shifts)
        if prior is None:
            prior = np.full((len(self.signals), n_candidates), 1 / n_candidates)
        return np.log(prior * self.model.class_weights[:, None])

    def log_prior_of(self, indices: Array) -> Array:
        """Return that of some rows of the batch at hand, with an axis of rows if they differ."""
        if (prior := self.model.parts.get("shift_prior")) is None or self._first is None:
            return self.log_prior
        if (own := prior.log_priors(self._first + indices)) is None:
            return self.log_prior
        return own[:, None] + np.log(self.model.class_weights[:, None])

    @cached_property
    def whitened(self) -> Array:
        """The signals that whitened rows are copies of."""
        return self.model.whitened(self.geometry.fourier, self.signals)

    @cached_property
    def spectra(self) -> Spectra:
        """Their transforms, for rows that have filters."""
        return Spectra(self.geometry, self.whitened)

    @cached_property
    def may_refine(self) -> bool:
        """Whether a typical row may be too sharp for the candidates."""
        return self.quadrature.may_refine(self.geometry.fourier, self.whitened, self.variance)

    def bank(self, copies: Copies, *, whitened: bool = True) -> Bank:
        """Return those copies of the whitened signals, or of the signals as they are."""
        if copies is self.quadrature.copies:
            return self._banks[not whitened]
        return self._bank(copies, whitened)

    def posteriors(self, batch: Batch) -> Iterator[Posterior]:
        """Yield the posterior of each block of a batch's rows, of those that carry weight."""
        live = np.flatnonzero(is_live(batch, self.model.ignores_constant))
        step = self._banks[0].copies.block_size(len(self.signals))
        if self.model.drift is None:
            return self._posteriors(batch, live, step)
        placed = copy(self)  # Threads share this object.
        placed._first = batch.first
        return placed._posteriors(batch, live, step)

    def _posteriors(self, batch: Batch, live: Array, step: int) -> Iterator[Posterior]:
        aligning: Aligning = self._of_rows
        for noise in self.model.noises:
            aligning = noise.aligning(self, aligning)
        for indices in (live[start : start + step] for start in range(0, len(live), step)):
            if aligning == self._of_rows:
                yield from self._of_observed(self._observed(batch, indices))
            else:
                yield from aligning(self._rows(batch, indices), indices, None)

    @cached_property
    def _banks(self) -> tuple[Bank, Bank]:
        return self._bank(self.quadrature.copies, True), self._bank(self.quadrature.copies, False)

    def _bank(self, copies: Copies, whitened: bool) -> Bank:
        signals: Array = (self.whitened if whitened else self.signals).astype(
            self.dtype, copy=False
        )
        copies = copies.for_channels(signals.shape[1] // self.geometry.fourier.grid.size)
        if (key := (type(copies), whitened)) not in self._prepared:
            self._prepared[key] = copies.prepared_signals(signals)
        bank = Bank(copies, signals, self._prepared[key])
        for noise in self.model.noises if whitened else ():
            bank.weigh(noise.precisions(self, bank))
        return bank

    def _rows(self, batch: Batch, indices: Array) -> Array:
        is_run = indices[-1] - indices[0] == len(indices) - 1
        chosen = slice(indices[0], indices[-1] + 1) if is_run else indices
        rows = batch.frame.standardize(batch.raw()[chosen])
        return rows if self.model.pattern is None else rows - self.model.pattern

    def _observed(self, batch: Batch, indices: Array) -> Observed:
        def observe(_: Batch) -> Observed:
            rows = self._rows(batch, indices)
            filters = batch.filters and batch.filters[indices]
            return Observed(self.geometry, self.model, self.dtype, rows, indices, filters=filters)

        owner, place = batch.part_of or (batch, slice(0, 0))
        key = (place.start, indices[0], len(indices), batch.frame, self.geometry, self._filters)
        return owner.cached(key, observe, weight=0.5)

    @cached_property
    def _filters(self) -> tuple:
        """All of the model that an :class:`Observed` depends on."""
        model, filters = self.model, None
        if self.whitened is not self.signals:
            filters = np.asarray(model.row_spectrum(self.fourier)).tobytes()
        pattern = None if model.pattern is None else model.pattern.tobytes()
        return self.dtype, model.free_level, model.ignores_constant, pattern, filters

    def _of_rows(self, rows: Array, indices: Array, rejected: Array | None) -> Iterator[Posterior]:
        geometry, model = self.geometry, self.model
        return self._of_observed(Observed(geometry, model, self.dtype, rows, indices, rejected))

    def _of_observed(self, observed: Observed) -> Iterator[Posterior]:
        coarse = Posterior(self, self.quadrature, observed)
        # A row's own prior may rule out the highest peak of its density.
        heights = coarse.log_density if coarse.log_prior.ndim == 2 else coarse.log_joint
        is_sharp = self.quadrature.unresolved(heights, coarse.proba)
        if self._is_coarse or not is_sharp.any():
            yield coarse
            return
        if not is_sharp.all():
            yield Posterior(self, self.quadrature, observed.take(np.flatnonzero(~is_sharp)))
        sharp = observed.take(np.flatnonzero(is_sharp))
        fine = self.quadrature.refined(heights[is_sharp], partial(self._fit, sharp))
        yield Posterior(self, fine, sharp)

    def _fit(self, observed: Observed, copies: Copies, rows: Array | None = None) -> Density:
        return Density(self, self.bank(copies), observed if rows is None else observed.take(rows))
