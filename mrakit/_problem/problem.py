"""A data set with what is known of it before a method runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from mrakit._engine import PerRow, Rows, open_rows, rows_of
from mrakit._kernels.units import standardize
from mrakit._likelihood.white import WhiteLikelihood
from mrakit._problem.bounded_start import BoundedStart, centered, recentered
from mrakit._problem.coverage import Covered
from mrakit._problem.start import Start
from mrakit._typing import Array, Observations
from mrakit._validation import NOISE_STD, check_parameter
from mrakit._warning import warn
from mrakit.aligners._base import Aligner
from mrakit.aligners._circular import resolve_aligner

#: Rows dominate if their power is as uneven as if one in so many held it all.
_MOST_CONCENTRATION = 5


class Problem:
    """A data set to be fitted. All is in its standard units, and is computed when first needed."""

    def __init__(self, rows: Rows, aligner: Aligner, noise_std: float | str) -> None:
        self.rows = rows
        self.aligner = aligner
        self.likelihood = WhiteLikelihood(rows, aligner)
        self.fourier = self.likelihood.fourier
        self.is_free = aligner._is_free(rows.n_features)
        #: Whether shifts hide part of the signal. The amplitudes, the mean and the alignment loss
        #: then depend on the shifts, and are those of the latest average.
        self.is_lossy = aligner._is_lossy(rows.n_features)
        self._is_bounded = aligner._widened(rows.n_features) is not None
        self._covered: Covered | None = None
        self._is_estimated = False  # Whether the latest average found its own shifts.
        self._noise_std = noise_std
        #: The user's noise variance, or None if it is to be estimated.
        self.given_variance = _variance(noise_std, rows)

    @cached_property
    def noise_variance(self) -> float:
        """The variance of one sample's noise, given or estimated."""
        return self.start.noise_variance if self.given_variance is None else self.given_variance

    @property
    def noise_std(self) -> float:
        """The noise's standard deviation in the user's units."""
        if isinstance(self._noise_std, str):
            return float(self.noise_variance**0.5 * self.rows.frame.scale)
        return float(self._noise_std)

    @property
    def sampling_error(self) -> float:
        """The squared error of an average with known shifts."""
        return self.noise_variance * self.rows.n_features / self.rows.n_samples

    @cached_property
    def amplitudes(self) -> Array:
        """The signal's Fourier amplitudes: the rows' mean power, less the noise's."""
        variance = self.noise_variance
        if self.is_lossy and self._covered is None:
            self.aligned_average(self.start.rough)
        return self.amplitudes_for(variance)

    @property
    def mean(self) -> float:
        """The signal's mean. It is the rows' own, unless they are windows."""
        return 0.0 if self._covered is None else float(self._covered.average.mean())

    @cached_property
    def start(self) -> Start:
        """Signals to start a fit from."""
        return BoundedStart(self) if self._is_bounded else Start(self)

    def centered(self, signal: Array) -> Array:
        """Return a start from which bounded shifts reach the rows: for others, the signal."""
        return centered(self, signal) if self._is_bounded else signal

    def recentered(self, signal: Array) -> Array:
        """Return a signal to the middle of its windows, if the rows are such and it has drifted."""
        has_windows = self._is_bounded and self.aligner._margin(self.rows.n_features)
        return recentered(self, signal) if has_windows else signal

    def widened(self) -> tuple["Problem", Array]:
        """Return a sample of the rows as a problem with a wider bound on shifts, and the sample."""
        length = self.rows.n_features
        sample, wide = self.rows.sample(max(2**19 // length, 64)), self.aligner._widened(length)
        return Problem(rows_of(sample, self.rows.frame), wide or self.aligner, "auto"), sample

    def amplitudes_at(self, signal: Array) -> Array:
        """Return the amplitudes that the rows show when they are aligned to a final signal."""
        amplitudes = self.amplitudes
        if self._is_estimated:  # The latest average may be of a start, or of a run that lost.
            own = np.abs(self.fourier.forward(signal - signal.mean()))
            if not np.allclose(own, amplitudes, rtol=0, atol=1e-9 * own.max()):
                self.aligned_average(signal)
        return self.amplitudes

    def aligned_average(self, template: Array) -> Array:
        """Return the mean of the rows, each aligned to the template. One pass."""
        if self.is_lossy:
            return self._covered_average(template, None)
        return self.rows.reduce(self.aligner._aligned_sum, template) / self.rows.n_samples

    def average_of(self, shifts: Array) -> Array:
        """Return the mean of the rows with these shifts undone."""
        given = PerRow(shifts)
        if self.is_lossy:  # The second pass measures the rows' spread about their average.
            return self._covered_average(self._covered_average(self.rows.mean_row, given), given)
        return self.rows.reduce(self.aligner._unshifted_sum, given) / self.rows.n_samples

    def alignment_loss(self, signal: Array, average: Array) -> float:
        """Return half the mean squared distance from a signal to aligned rows with this mean."""
        if self._covered is not None:
            return self._covered.squared_distance(signal) / 2
        return max(float((self.likelihood.energy + signal @ signal) / 2 - signal @ average), 0.0)

    def variance_about(self, average: Array) -> float:
        """Return the variance of one sample about the latest average, once that has settled.

        The rows' own means are not counted as noise.
        """
        n_samples, length = self.rows.n_samples, self.rows.n_features
        if self._covered is None:
            residual = 2 * self.alignment_loss(average, average) - self.likelihood.row_means[0]
            variance = max(residual, 0) / max(length - 1, 1)
        else:
            variance = self._covered.variance()
        return variance * n_samples / max(n_samples - 1, 1)

    @property
    def spread(self) -> float:
        """The variance of the samples, about the grand mean or the rows' own if that is more."""
        energy, of_means = self.likelihood.energy, self.likelihood.power_moments[0][0]
        length = self.rows.n_features
        return max(energy / length, (energy - of_means) / max(length - 1, 1))

    def warn_if_few_rows_dominate(self) -> None:
        """Warn if the rows' power varies far more than one signal in Gaussian noise lets it."""
        mean, variance = self.likelihood.power_moments
        # Under the model a power's mean square is at most twice its squared mean, or thrice if the
        # coefficient is real. It is k times that if all the power lies in one row out of k.
        most = np.where(self.fourier.is_real, 3, 2) * mean
        weighted = np.divide(variance + mean**2, most, out=np.zeros_like(mean), where=mean > 0)
        if self.fourier.multiplicity @ weighted > _MOST_CONCENTRATION * self.likelihood.energy:
            warn(
                "A few rows are far larger or noisier than the rest, and dominate the fit. Drop "
                "them, or use EmpiricalBayesAlignment or ExpectationMaximization with "
                "noise_model='per_row', which discounts them."
            )

    def warn_if_baselines_swamp_the_rows(self) -> None:
        """Warn if what the rows hold besides their means is lost in rounding their energy."""
        power = self.likelihood.power_moments[0]
        if 1e-26 * power[0] < power[1:].sum() < 1e-14 * power[0]:
            warn(
                "The rows' means differ by over ten million times as much as a row varies, so "
                "rounding spoils the fit. Subtract each row's mean first."
            )

    def warn_if_noise_exceeds_spread(self) -> None:
        """Warn if the given noise alone would vary more than the rows do."""
        n_samples, length = self.rows.n_samples, self.rows.n_features
        spread, chance = self.spread, min(4 * (2 / (n_samples * length)) ** 0.5, 1)
        if self.given_variance is not None and self.given_variance > spread * (1 + chance):
            scale = self.rows.frame.scale
            warn(
                f"noise_std={self.noise_std:.6g} exceeds the standard deviation "
                f"of the data themselves, {spread**0.5 * scale:.6g}, so little or no signal is "
                "left. Check its units, or use noise_std='auto'."
            )

    def amplitudes_for(self, noise_variance: float) -> Array:
        """Return the signal's Fourier amplitudes, were this the noise variance."""
        power = self.likelihood.power_moments[0] - noise_variance
        if self._covered is not None:
            power = self._covered.power(power, noise_variance)
        power = np.maximum(power, 0)
        power[0] = 0
        return np.sqrt(power * self.fourier.size)

    def _covered_average(self, template: Array, shifts: PerRow | None) -> Array:
        sums = self.rows.reduce(self.aligner._covered_sums, template, shifts)
        covered = self._covered = Covered(self.aligner, template, sums, self.rows.n_samples)
        self._is_estimated = shifts is None
        if self._is_estimated:
            power = self.likelihood.power_moments[0]
            covered.average = self.aligner._restrained(covered.average, power)
        vars(self).pop("amplitudes", None)
        return covered.average


@contextmanager
def open_problem(
    X: Observations,
    noise_std: float | str = "auto",
    aligner: Aligner | None = None,
    *,
    allow_nan: bool = False,
    **options: Any,
) -> Iterator[Problem]:
    """Make checked observations a problem. The options are those of ``open_rows``."""
    check_parameter("noise_std", noise_std, NOISE_STD)
    aligner = resolve_aligner(aligner, X.shape[1])
    with open_rows(X, **options) as rows:
        standardize(rows, allow_nan=allow_nan)
        yield Problem(rows, aligner._adapted(rows, _variance(noise_std, rows)), noise_std)


def _variance(noise_std: float | str, rows: Rows) -> float | None:
    if isinstance(noise_std, str):
        return None
    return min(float(noise_std) / rows.frame.scale, 1e100) ** 2
