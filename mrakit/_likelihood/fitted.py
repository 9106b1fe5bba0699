"""What a fitted observation model says of each row, in the user's units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._kernels.numpy.alignment import nearest_best
from mrakit._likelihood.copies import Copies
from mrakit._likelihood.model import Model
from mrakit._likelihood.posterior import Hypothesis, Posterior
from mrakit._typing import Array
from mrakit._validation import check_finite
from mrakit.aligners import Aligner


class FittedModel:
    """Signals with their observation model. Each public method is a pure function of a batch.

    A row that carries no weight has shift 0, the prior's probabilities, and NaN for the rest.

    Parameters
    ----------
    signals : ndarray of shape (n_classes, length)
        With their margins, under windows.
    level : pair of floats, optional
        The mean and standard deviation of the rows' means, which score a free level.
    """

    def __init__(
        self,
        aligner: Aligner,
        n_features: int,
        signals: Array,
        noise_std: float,
        model: Model,
        level: Array | None = None,
        *,
        allow_nan: bool = False,
    ) -> None:
        copies = Copies(aligner, n_features, filtered=model.spectrum is not None)
        scale = max(float(np.ptp(signals, axis=1).max()), noise_std)
        self._frame = frame = Frame(float(signals.mean()), scale or Frame.around(signals).scale)
        variance = (noise_std / frame.scale) ** 2
        self._hypothesis = Hypothesis(copies, model, frame.standardize(signals), variance)
        self._level, self._allow_nan = level, allow_nan and model.spectrum is None
        self._shifts, self._signal_size = copies.shifts, signals.size
        self._period = n_features if aligner._is_free(n_features) else None
        self._is_continuous = aligner._is_periodic(n_features) and self._shifts.dtype.kind == "f"
        # Of tied shifts, the one nearest to zero wins.
        distances = np.abs(copies.shifts).reshape(len(copies.shifts), -1)
        if aligner._is_periodic(n_features):
            distances = np.minimum(distances, copies.fourier.shape - distances)
        self._distances = distances.sum(axis=1)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, but for the noise levels."""
        model, n_classes = self._hypothesis.model, len(self._hypothesis.bank)
        count = self._signal_size + len(replace(model, noise_ratios=None).coordinates())
        # Probabilities add up to one, and the spectrum averages one.
        count -= (model.weights is not None) + (model.spectrum is not None)
        count -= n_classes * (model.shift_prior is not None)
        # Free levels hide each signal's mean, and have a mean and a spread of their own.
        return count + model.free_level * (2 - n_classes)

    def shift_proba(self, batch: Batch) -> Array:
        """Return the probability of each candidate shift, whatever the class."""
        prior = np.exp(self._hypothesis.log_prior).sum(axis=0)
        return self._each_row(batch, lambda posterior: posterior.proba.sum(axis=1), prior)

    def class_proba(self, batch: Batch) -> Array:
        """Return the probability of each class."""
        prior = np.exp(self._hypothesis.log_prior).sum(axis=1)
        return self._each_row(batch, lambda posterior: posterior.proba.sum(axis=2), prior)

    def classes(self, batch: Batch) -> Array:
        """Return the likeliest class."""
        return self.class_proba(batch).argmax(axis=1)

    def shifts(self, batch: Batch) -> Array:
        """Return the likeliest shift in the likeliest class."""
        return self._each_row(batch, self._best_shifts, self._shifts[self._distances.argmin()])

    def gains(self, batch: Batch) -> Array:
        """Return the posterior mean of the gain."""
        return self._means(batch, lambda posterior: posterior.gain)

    def baselines(self, batch: Batch) -> Array:
        """Return the posterior mean of what is added to the gain times the shifted signal."""
        frame, is_free = self._frame, self._hypothesis.model.free_level
        return is_free * self._means(
            batch, lambda each: each.baseline * frame.scale + (1 - each.gain) * frame.center
        )

    def noise_stds(self, batch: Batch) -> Array:
        """Return the noise level at the posterior mean of its precision."""
        precisions = self._means(batch, lambda posterior: posterior.precision)
        return np.sqrt(self._hypothesis.variance / precisions) * self._frame.scale

    def log_likelihoods(self, batch: Batch) -> Array:
        """Return the log density of the samples that are present."""
        return self._each_row(batch, self._log_densities, np.nan)

    def score_sums(self, batch: Batch) -> tuple[float, int]:
        """Return the sum of those, and the number of rows that carry weight."""
        values = self.log_likelihoods(batch)
        return float(np.nansum(values)), int(np.sum(~np.isnan(values)))

    def _each_row(
        self, batch: Batch, describe: Callable[[Posterior], Array], default: Array | float
    ) -> Array:
        check_finite(batch.raw(), batch.start, allow_nan=self._allow_nan)
        results = np.repeat([default], batch.n_samples, axis=0)
        for posterior in self._hypothesis.posteriors(Batch.of(batch.raw(), self._frame)):
            results[posterior.indices] = describe(posterior)
        return results

    def _means(self, batch: Batch, value: Callable[[Posterior], Array | float]) -> Array:
        return self._each_row(batch, lambda p: (p.proba * value(p)).sum(axis=(1, 2)), np.nan)

    def _log_densities(self, posterior: Posterior) -> Array:
        counts = posterior.counts.ravel()
        densities = posterior.log_likelihood - counts * np.log(self._frame.scale)
        if self._level is None:
            return densities
        # The mean is the one direction that a free level leaves out. Noise alone spreads it.
        spread = counts * (self._level[1] / self._frame.scale) ** 2
        variances = np.maximum(spread, self._hypothesis.variance)
        squares = counts * (posterior.means.ravel() - self._frame.standardize(self._level[0])) ** 2
        return densities - (squares / variances + np.log(2 * np.pi * variances)) / 2

    def _best_shifts(self, posterior: Posterior) -> Array:
        rows, classes = np.arange(len(posterior.proba)), posterior.proba.sum(axis=2).argmax(axis=1)
        densities = posterior.log_density[rows, classes]
        scores = densities + self._hypothesis.log_prior[classes]
        rounding = 1e-14 * np.max(posterior.magnitude * posterior.precision, axis=(1, 2))
        if (dof := self._hypothesis.model.dof) is not None:  # The density is logarithmic in it.
            half = (dof + posterior.dimension.ravel()) / 2
            rounding = half * np.log1p(rounding / half)
        best = nearest_best(scores, rounding, self._distances)
        return self._between(scores, best) if self._is_continuous else self._shifts[best]

    def _between(self, scores: Array, best: Array) -> Array:
        """Return the peak of the parabola through each row's best candidate and its neighbours."""
        shifts, count = self._shifts, len(self._shifts)
        if count < 3:
            return shifts[best]
        middle = best if self._period else np.clip(best, 1, count - 2)
        around = np.take_along_axis(scores, (middle[:, None] + [-1, 0, 1]) % count, axis=1)
        slope, bend = (around[:, 2] - around[:, 0]) / 2, around @ [-1, 2, -1]
        offsets = np.divide(slope, bend, out=(best - middle) * 1.0, where=bend > 0)
        peaks = shifts[middle] + np.clip(offsets, -1, 1) * (shifts[1] - shifts[0])
        return np.round(peaks, 12) % self._period if self._period else peaks
