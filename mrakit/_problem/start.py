"""Where a fit starts: a signal from a few passes, and the noise level that goes with it."""

from functools import cached_property
from typing import TYPE_CHECKING
from weakref import proxy

import numpy as np

from mrakit._fourier import unit_phases
from mrakit._solvers.maximize import climb, settle
from mrakit._solvers.noise import noise_from_moments, refine_noise
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._problem.problem import Problem

_ROWS_TO_CHOOSE_FROM = 15


class Start:
    """The starts of a problem, in its standard units. Each is computed when first needed."""

    def __init__(self, problem: "Problem") -> None:
        # The problem holds us. A cycle would keep its batches alive after the fit.
        self._problem: Problem = proxy(problem)

    @cached_property
    def first_row(self) -> Array:
        """The first observation."""
        return self._problem.rows.take(np.zeros(1, np.intp))[0]

    @property
    def reference(self) -> Array:
        """What a result is rolled onto by default: the plain mean, unless that is flat."""
        mean_row = self._problem.rows.mean_row
        return mean_row if np.ptp(mean_row) > 1e-7 else self.first_row

    @cached_property
    def typical_row(self) -> Array:
        """The first observation that is neither dead nor wild, to judge by its spread."""
        rows = self._problem.rows
        few = rows.take(np.arange(min(rows.n_samples, _ROWS_TO_CHOOSE_FROM)))
        spreads = few.std(axis=1)
        live = np.sort(spreads[spreads >= 1e-6 * spreads.max()])
        usual = live[(len(live) - 1) // 2]
        return few[np.argmax((usual / 2 <= spreads) & (spreads <= 2 * usual))]

    @cached_property
    def rough(self) -> Array:
        """A signal that costs a few passes."""
        return self._with_noise[0] if self._problem.given_variance is None else self._aligned[0]

    @cached_property
    def repeatable(self) -> Array:
        """A signal that does not depend on rounding errors, for methods that pick best shifts.

        One shift decided differently can lead them to another fixed point, so they would amplify
        the last bits of a float32 pass, which vary with the units, batches and back end.
        """
        problem = self._problem
        if problem.is_free and not problem.is_lossy:
            is_exact = problem.given_variance is not None or self.is_clear
            return self.rough if is_exact else self._aligned_for(self.noise_variance)[0]
        signal = self.rough
        if problem.given_variance is not None and not self.is_clear:
            steps = climb(problem.likelihood, signal, problem.given_variance)
            signal = settle(problem.likelihood, steps, most_passes=10).signal
        grain = np.abs(signal).max() / 256
        return np.round(signal / grain) * grain if grain else signal

    @property
    def is_clear(self) -> bool:
        """Whether the noise is too low to misalign rows, so that the rough start is a good one."""
        return self._aligned[1]

    @property
    def noise_variance(self) -> float:
        """The estimated variance of one sample's noise."""
        return self._with_noise[1]

    @cached_property
    def _rough_variance(self) -> float:
        problem = self._problem
        if problem.given_variance is not None:
            return problem.given_variance
        moments = problem.likelihood.power_moments
        return noise_from_moments(*moments, problem.fourier.is_real, problem.rows.n_samples)

    @cached_property
    def _aligned(self) -> tuple[Array, bool]:
        """A signal from aligning and averaging, and whether the case is clear."""
        return self._aligned_for(self._rough_variance)

    def _aligned_for(self, variance: float) -> tuple[Array, bool]:
        problem, fourier = self._problem, self._problem.fourier
        amplitudes = problem.amplitudes_for(variance)
        # Of one row's phases, trust those that stand out of its noise.
        trust = amplitudes**2 / (amplitudes**2 + fourier.size * variance + 1e-300)
        # A user's aligner may bound the shifts, and then only a centred template reaches all rows.
        row = self.typical_row if problem.is_free else problem.rows.mean_row
        spectrum = trust * amplitudes * unit_phases(fourier.forward(row))
        average = problem.aligned_average(fourier.inverse(spectrum))
        signal = fourier.inverse(amplitudes * unit_phases(fourier.forward(average)))
        # A wrong shift scores less by a gap, with a variance of twice the gap times the noise's.
        scores = fourier.inverse(amplitudes**2)
        gap = scores[0] - scores[1:].max(initial=-np.inf)
        return signal, bool(gap > 2 * 5**2 * variance)

    @cached_property
    def _with_noise(self) -> tuple[Array, float]:
        problem = self._problem
        if problem.rows.n_features == 1:
            return problem.rows.mean_row, self._rough_variance
        if self.is_clear and problem.is_free and not problem.is_lossy:
            average = problem.aligned_average(self._aligned[0])
            return average, problem.variance_about(average)
        return refine_noise(problem.likelihood, self._aligned[0], self._rough_variance)
