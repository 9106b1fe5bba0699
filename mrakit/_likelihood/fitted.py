"""What a fitted observation model says of each row, in the user's units."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from mrakit._engine import Batch, Frame, open_rows
from mrakit._engine.layout import Layout
from mrakit._filters import Filters
from mrakit._geometry import Geometry
from mrakit._likelihood.errors.shifts import Scatter, shift_variances, without_own_noise
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.model import Model
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.state import State
from mrakit._likelihood.tracking import tracked
from mrakit._typing import Array, Observations
from mrakit._validation import check_finite

#: Rows of so many samples are compared in float32, if their noise hides its rounding.
_LONG = 2**14


class FittedModel:
    """Signals with their observation model. Each public method is a pure function of a batch.

    A row that carries no weight has shift 0, the prior's probabilities, and NaN for the rest.

    Parameters
    ----------
    signals : ndarray of shape (n_classes, length)
        As long as the geometry has them. They and ``noise_std`` are in the layout's flat units.
    model_in : callable
        Returns the row model in some standard units.
    level : pair of floats, optional
        The mean and standard deviation of the rows' means, which score a free level.
    has_fractions : bool
        Whether rows lie between the geometry's whole shifts, though only those are reported.
    """

    #: How the rows of the fit scattered about it.
    scatter = Scatter()

    def __init__(
        self,
        geometry: Geometry,
        layout: Layout,
        signals: Array,
        noise_std: float,
        model_in: Callable[[Frame], Model] = lambda _: Model(),
        level: Array | None = None,
        *,
        turns_about_zero: bool = False,
        has_fractions: bool = False,
    ) -> None:
        scale = max(float(np.ptp(signals, axis=1).max()), noise_std)
        self.frame = frame = Frame(
            0.0 if turns_about_zero else float(signals.mean()), scale or Frame.around(signals).scale
        )
        variance, model = (noise_std / frame.scale) ** 2, model_in(frame)
        self._reported = geometry
        if has_fractions and (finer := geometry.with_fractions()):
            geometry, model = finer, model.on(finer) or model
        self.state = State(geometry, frame.standardize(signals), variance, model)
        energy = np.sum(self.state.signal**2, axis=1).max()
        is_coarse = (
            geometry.row_fourier.size >= _LONG and energy < 300 * signals.shape[1] * variance
        )
        self._hypothesis = Hypothesis(self.state, np.float32 if is_coarse else np.float64)
        self._level, self.layout, self.n_channels = level, layout, geometry.n_channels

        self.geometry, self.model, self.variance = geometry, model, self._hypothesis.variance
        self.signals = self._hypothesis.signals

    def at(self, state: State) -> "FittedModel":
        """Return the model with another state, in the same units."""
        other = copy(self)
        other.state, other.model, other.signals = state, state.model, state.signals
        other._hypothesis = Hypothesis(state, self._hypothesis.dtype)
        return other

    @property
    def hypothesis(self) -> Hypothesis:
        """The state, as a pass takes it."""
        return self._hypothesis

    def along(self, X: Observations, **options: Any) -> "FittedModel":
        """Return the model for the batches of these rows. Under a drift that takes a pass."""
        if self.model.drift is None:
            return self
        with open_rows(X, **options) as rows:
            return self.at(tracked(rows, self.state, self._hypothesis.dtype, self._standard))

    def posteriors(
        self, rows: Array, first: int | None = None, filters: Filters | None = None
    ) -> Iterator[Posterior]:
        """Yield the posteriors of flat rows in the user's units, of those that carry weight.

        ``first`` is their place among the rows of :meth:`along`. Without that they drift alone.
        """
        if self.model.is_filtered and filters is None:
            raise ValueError("This needs a model that was fitted without filters.")
        if (drift := self.model.drift) is not None and drift.track is None:
            return self.along(rows).posteriors(rows, 0)
        return self._hypothesis.posteriors(
            Batch.of(self.layout.flatten(rows), self.frame, first, filters)
        )

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, but for the noise levels."""
        model, n_classes = self._hypothesis.model, len(self._hypothesis.signals)
        count = self.signals.size + sum(each.n_parameters for each in model.parts.values())
        # Free levels hide each signal's mean, and have a mean and a spread of their own.
        return count + model.free_level * (2 - n_classes * self.n_channels)

    def shift_proba(self, batch: Batch) -> Array:
        """Return the probability of each candidate shift, whatever the class."""
        prior = np.exp(self._hypothesis.log_prior).sum(axis=0)
        proba = self._each_row(
            batch, lambda p: p.quadrature.on_candidates(p.proba).sum(axis=1), prior
        )
        if self._reported is self._hypothesis.geometry:
            return proba
        nearest = self._reported.space.nearest_candidates(self._hypothesis.geometry.shifts)
        return proba @ sparse.eye(len(self._reported.shifts), format="csr")[nearest]

    def class_proba(self, batch: Batch) -> Array:
        """Return the probability of each class."""
        prior = np.exp(self._hypothesis.log_prior).sum(axis=1)
        return self._each_row(batch, lambda posterior: posterior.proba.sum(axis=2), prior)

    def classes(self, batch: Batch) -> Array:
        """Return the likeliest class."""
        return self.class_proba(batch).argmax(axis=1)

    def shifts(self, batch: Batch) -> Array:
        """Return the likeliest shift in the likeliest class."""
        shifts = self._each_row(
            batch, lambda each: each.shifts, self._hypothesis.quadrature.no_shift
        )
        if self._reported is self._hypothesis.geometry:
            return shifts
        return self._reported.shifts[self._reported.space.nearest_candidates(shifts)]

    def shift_stds(self, batch: Batch) -> Array:
        """Return the root-mean-square error of that shift, given the rows' scatter."""
        state, space = without_own_noise(self.state, self.scatter.n_rows), self.geometry.space
        clear = self if state is None else self.at(state)

        def of_rows(each: Posterior) -> Array:
            return np.stack([each.shifts, shift_variances(each, self.scatter)], axis=1)

        blank = np.full((2, *np.shape(self._hypothesis.quadrature.no_shift)), np.nan)
        modes, variances = clear._each_row(batch, of_rows, blank).swapaxes(0, 1)
        # A model of an earlier version has no scatter, and answers as it did.
        is_rounded = self._reported is not self.geometry and self.scatter != Scatter()
        if state is not None or is_rounded:
            variances = variances + space.differences(self.shifts(batch) - modes) ** 2
        return np.sqrt(variances + self.scatter.rounding)

    def gains(self, batch: Batch) -> Array:
        """Return the posterior mean of the gain."""
        return self._means(batch, lambda posterior: posterior.gain)

    def phases(self, batch: Batch) -> Array:
        """Return the angle of the posterior mean of the sign or phase."""
        return self._each_row(batch, lambda each: np.angle(each.mean_of(each.phase)), np.nan)

    def baselines(self, batch: Batch) -> Array:
        """Return the posterior mean of what is added to the gain times the shifted signal."""
        frame, layout, is_free = self.frame, self.layout, self._hypothesis.model.free_level
        zeros = layout.restore(np.full(self._hypothesis.fourier.size, frame.center))
        zeros = zeros.reshape(*layout.channel_shape, -1)[..., 0]

        def of_rows(each: Posterior) -> Array:
            flat = layout.by_channel(each.mean_of(each.baseline).T[..., None] * frame.scale)
            baselines = layout.joined(flat).reshape(-1, *layout.channel_shape)
            return is_free * (
                baselines + np.multiply.outer(1 - each.mean_of(each.gain * each.phase), zeros)
            )

        return self._each_row(batch, of_rows, zeros * np.nan)

    def rejected(self, batch: Batch) -> Array:
        """Tell which samples the model replaced."""

        def of_rows(each: Posterior) -> Array:
            flat = each.observed.rejected
            flat = np.zeros(each.raw.values.shape) if flat is None else flat * 1.0
            return self.layout.restore(flat, offset=False) != 0

        return self._each_row(batch, of_rows, np.zeros(self.layout.shape, bool))

    def noise_stds(self, batch: Batch) -> Array:
        """Return the noise level at the posterior mean of its precision."""
        precisions = self._means(batch, lambda posterior: posterior.precision)
        stds = np.sqrt(self._hypothesis.variance / precisions) * self.frame.scale
        return self.layout.restore_level(stds)

    def log_likelihoods(self, batch: Batch) -> Array:
        """Return the log density of the samples that are present."""
        return self._each_row(batch, self.log_densities, np.nan)

    def score_sums(self, batch: Batch) -> tuple[float, int]:
        """Return the sum of those, and the number of rows that carry weight."""
        values = self.log_likelihoods(batch)
        return float(np.nansum(values)), int(np.sum(~np.isnan(values)))

    def _standard(self, batch: Batch) -> Batch:
        check_finite(batch.raw(), batch.start, allow_nan=self.model.allows_gaps)
        return Batch.of(self.layout.flatten(batch.raw()), self.frame)

    def _each_row(
        self, batch: Batch, describe: Callable[[Posterior], Array], default: Array | float
    ) -> Array:
        check_finite(batch.raw(), batch.start, allow_nan=self._hypothesis.model.allows_gaps)
        results = np.repeat([default], batch.n_samples, axis=0)
        for posterior in self.posteriors(batch.raw(), batch.first, batch.filters):
            results[posterior.indices] = describe(posterior)
        return results

    def _means(self, batch: Batch, value: Callable[[Posterior], Array | float]) -> Array:
        return self._each_row(batch, lambda each: each.mean_of(value(each)), np.nan)

    def log_densities(self, posterior: Posterior) -> Array:
        """Return the log density of a posterior's rows."""
        counts, means = posterior.raw.counts[:, :, 0, 0], posterior.raw.means[:, :, 0, 0]
        densities = (
            posterior.log_likelihood - (np.log(self.frame.scale) + self.layout.log_scales) @ counts
        )
        if self._level is None:
            return densities
        # A free level leaves out each channel's mean. Noise alone spreads it.
        spread = counts * (self._level[1] / self.frame.scale) ** 2
        variances = np.maximum(spread, self._hypothesis.variance)
        squares = counts * (means - self.frame.standardize(self._level[0])) ** 2
        terms = (squares / variances + np.log(2 * np.pi * variances)) * (counts > 0)
        return densities - terms.sum(axis=0) / 2
