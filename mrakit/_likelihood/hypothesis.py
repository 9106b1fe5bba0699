"""From a batch of rows to their posteriors. All is in standard units."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mrakit._engine import Batch
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank, Metric
from mrakit._geometry.copies import Copies
from mrakit._geometry.separable import bank_of
from mrakit._likelihood.autoregression import prediction_errors
from mrakit._likelihood.density import Density, Observed, Setting
from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.model import Model
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.spikes import CLIPPED, despiked, running_median
from mrakit._typing import Array

#: How often a row is aligned again because other samples were rejected.
_MOST_ROUNDS = 4
#: And how often if it is clipped: its gain then grows a little with each filling of its peak.
_MOST_ROUNDS_IF_CLIPPED = 24


class Hypothesis:
    """Signals, a noise variance and a model, in the form that a pass needs."""

    def __init__(self, geometry: Geometry, model: Model, signals: Array, variance: float) -> None:
        self.geometry, self.fourier, self.model = geometry, geometry.row_fourier, model
        self.signals, self.variance = signals, max(variance, NOISE_FLOOR)
        self.spectrum, log_determinant = model.spectrum, 0.0
        if self.spectrum is not None:
            self.spectrum = np.where(model.free_level & self.fourier.is_mean, 1, self.spectrum)
            log_determinant = float(self.fourier.multiplicity @ np.log(self.spectrum))
        #: Multiplies rows by the inverse of the noise's circular correlation matrix.
        self.metric: Metric = np.asarray
        if self.spectrum is not None:
            self.metric = partial(_filtered, self.fourier, self.spectrum)
        self.quadrature = geometry.quadrature(filtered=self.spectrum is not None)
        shape = (len(signals), len(self.quadrature.shifts))
        prior = np.full(shape, 1 / shape[1]) if model.shift_prior is None else model.shift_prior
        self.log_prior = np.log(prior if model.weights is None else prior * model.weights[:, None])
        self.setting = Setting(model, self.variance, log_determinant, self.log_prior)
        self._whitened = signals
        if model.autoregression is not None:
            self._whitened = prediction_errors(
                geometry.fourier, model.autoregression, signals, pad=True
            )

    @cached_property
    def banks(self) -> tuple[Bank, Bank]:
        """The copies at the candidates: of the whitened signals, and of the signals."""
        return self._banks(self.quadrature.copies)

    def posteriors(self, batch: Batch) -> Iterator[Posterior]:
        """Yield the posterior of each block of a batch's rows, of those that carry weight."""
        raw = batch.raw()
        live = np.flatnonzero(is_live(batch, self.model.ignores_constant))
        step = self.quadrature.copies.block_size(len(self.signals))
        of_rows = self._of_rows if self.model.spikes is None else self._without_spikes
        for start in range(0, len(live), step):
            indices = live[start : start + step]
            rows = batch.frame.standardize(raw[indices])
            yield from of_rows(
                rows if self.model.pattern is None else rows - self.model.pattern, indices
            )

    def _of_rows(
        self, rows: Array, indices: Array, rejected: Array | None = None
    ) -> Iterator[Posterior]:
        def observe(chosen: Array | slice) -> Observed:
            own = None if rejected is None else rejected[chosen]
            return Observed(self.geometry, self.model, rows[chosen], own)

        coarse = Posterior(self.setting, self.quadrature, self.banks, observe(slice(None)), indices)
        is_sharp = self.quadrature.unresolved(coarse.log_density, coarse.proba)
        if not is_sharp.any():
            yield coarse
            return
        if not is_sharp.all():
            yield Posterior(
                self.setting, self.quadrature, self.banks, observe(~is_sharp), indices[~is_sharp]
            )
        sharp = coarse.observed if is_sharp.all() else observe(is_sharp)

        def density_at(copies: Copies) -> Array:
            return Density(
                self.setting, bank_of(copies, self._whitened, self.metric), sharp
            ).log_density

        fine = self.quadrature.refined(coarse.log_density[is_sharp], density_at)
        yield Posterior(self.setting, fine, self._banks(fine.copies), sharp, indices[is_sharp])

    def _without_spikes(self, rows: Array, indices: Array) -> Iterator[Posterior]:
        """Align rows and reject what then stands out, in turn, until the same samples do."""
        spikes, pattern, fourier = self.model.spikes, self.model.pattern, self.fourier
        assert spikes is not None
        raw = rows if pattern is None else rows + pattern
        cleaned, rejected = despiked(fourier, rows, self.geometry.support.visible(self.signals))
        for count in range(1, _MOST_ROUNDS_IF_CLIPPED + 1):
            found = list(self._of_rows(cleaned, indices, rejected))
            if count >= _MOST_ROUNDS and np.sum(rejected == CLIPPED) <= 2 * fourier.n_channels:
                break
            misses, variances = np.zeros_like(rows), np.ones((len(rows), 1))
            for each in found:
                places = np.searchsorted(indices, each.indices)
                misses[places] = each.residuals
                variances[places, 0] = self.variance / each.mean_of(each.precision)
            residuals = np.nan_to_num(misses + rows - cleaned)
            before, rejected = rejected, spikes.rejected(fourier, raw, residuals, variances)
            if (before == rejected).all() and not np.any(misses[rejected > 0] ** 2 > self.variance):
                break
            if self.model.is_colored:  # The noise of the neighbours carries on under a spike.
                residuals = residuals - running_median(
                    fourier, np.where(rejected, misses, residuals)
                )
            cleaned = rows - (rejected > 0) * residuals
        yield from found

    def _banks(self, copies: Copies) -> tuple[Bank, Bank]:
        """Return the copies of the whitened signals, which decide shifts, and of the signals."""
        bank = bank_of(copies, self.signals, self.metric)
        return bank if self._whitened is self.signals else bank_of(copies, self._whitened), bank


def _filtered(fourier: Fourier, spectrum: Array, rows: Array) -> Array:
    return fourier.inverse(fourier.forward(rows) / spectrum)


def extremes(batch: Batch) -> Array:
    """Return each row's least and greatest value, NaN if it has none, and its number of values."""
    if "extremes" not in batch.memo:
        raw, found = batch.raw(), np.full((3, batch.n_samples), float(batch.n_features))
        for rows in batch.blocks():
            # Along short rows NumPy would start a new loop for each.
            columns = raw[rows].T.copy() if batch.n_features < 256 else raw[rows].T
            found[:2, rows] = np.fmin.reduce(columns), np.fmax.reduce(columns)
            if (gaps := np.isnan(columns)).any():
                found[2, rows] -= gaps.sum(axis=0)
        batch.memo["extremes"] = found
    return batch.memo["extremes"]


def is_live(batch: Batch, ignores_constant: bool) -> Array:
    """Tell which rows carry weight."""
    least, greatest, counts = extremes(batch)
    return (counts == 1) | (least < greatest) if ignores_constant else counts > 0


def live_rows(batch: Batch, live: Array) -> Array:
    """Return those rows, in standard units."""
    return batch.frame.standardize(batch.raw() if live.all() else batch.raw()[live])
