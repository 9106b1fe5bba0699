"""A data set as bispectrum inversion sees it, and the way from phases to a signal."""

from functools import cached_property

import numpy as np

from mrakit._likelihood.white import WhiteLikelihood
from mrakit._problem import Problem
from mrakit._solvers.bispectrum.amplitudes import AmplitudeProblem
from mrakit._solvers.bispectrum.direct import frequency_marching
from mrakit._solvers.bispectrum.invariants import Invariants
from mrakit._solvers.bispectrum.phases import PhaseProblem
from mrakit._solvers.bispectrum.summary import Summary
from mrakit._solvers.bispectrum.uncertainty import phase_errors
from mrakit._solvers.fraction import best_fraction
from mrakit._solvers.noise import noise_from_moments
from mrakit._typing import Array
from mrakit._warning import warn
from mrakit.aligners import CircularAligner

#: The squared norm of a signal, in noise variances, above which single rows can be aligned.
_ALIGNABLE = 10
#: Such a signal gets a warning if its relative error is this large, and this many times what
#: aligning the rows would leave.
_LARGE_ERROR, _TIMES_WORSE = 0.08, 10


class MomentProblem(Problem):
    """A problem with the moments of all rows seen so far, of which it may hold only some.

    ``whole_shifts`` tells whether the rows are shifted by whole samples only.
    """

    def __init__(self, problem: Problem, summary: Summary, whole_shifts: bool) -> None:
        noise_std = "auto" if problem.given_variance is None else problem.noise_std
        super().__init__(problem.rows, problem.aligner, noise_std)
        self.likelihood, self.whole_shifts = problem.likelihood, whole_shifts
        length, n_samples, power = self.rows.n_features, summary.n_samples, summary.power
        self.invariants = Invariants(
            summary.entries, length * power, length, n_samples, whole_shifts
        )
        if self.given_variance is None:
            moments = summary.power_moments
            self.noise_variance = noise_from_moments(*moments, self.fourier.is_real, n_samples)
        self.amplitudes = self.invariants.plausible_amplitudes(length * self.noise_variance)
        self.phases = PhaseProblem(self.invariants, self.amplitudes)

    @cached_property
    def marched(self) -> Array:
        """The point that frequency marching gives."""
        return frequency_marching(self.phases)

    def is_explained_by(self, point: Array) -> bool:
        """Tell whether noise could account for a point's misfit."""
        invariants, noise_power = self.invariants, self.rows.n_features * self.noise_variance
        n_entries = invariants.multiplicity @ np.count_nonzero(invariants.weights, axis=1) / 12
        expected = n_entries / 2 * noise_power**2 / invariants.n_samples
        return (
            self.phases.loss(self.phases.agreement(point)) <= 3 * expected + self.phases.resolution
        )

    def signal_with(self, point: Array) -> Array:
        """Return the signal with a point's phases. This settles the amplitudes and the noise."""
        length, invariants = self.rows.n_features, self.invariants
        noise_power = length * self.noise_variance
        # Up to length 4 the moments have no more equations than unknowns.
        fit_noise = self.given_variance is None and length > 4
        fit = AmplitudeProblem(invariants, point, None if fit_noise else noise_power).solve(
            self.amplitudes
        )
        self.noise_variance = max(fit.noise_power, 0) / length
        self.amplitudes = np.abs(fit.amplitudes)
        signal = self.fourier.inverse(fit.amplitudes * np.fft.rfft(point))
        of_fraction, of_shape = phase_errors(invariants, self.amplitudes, fit.noise_power)
        self._warn_if_loose(of_shape, float(signal @ signal))
        n_unknowns = 2 * np.count_nonzero(self.amplitudes)
        known_shifts = n_unknowns * self.noise_variance / invariants.n_samples
        # The rows at hand can do no better than an average with known shifts.
        attainable = self.noise_variance / self.rows.n_samples
        if self.whole_shifts and of_fraction > max((of_shape + known_shifts) / 5, attainable):
            # The signal may lie beyond the reach of bounded shifts, so allow every roll.
            rolled = self.likelihood
            if not self.is_free:
                rolled = WhiteLikelihood(self.rows, CircularAligner())
            return best_fraction(rolled, signal, self.noise_variance, of_fraction)
        return signal

    def _warn_if_loose(self, squared_error: float, energy: float) -> None:
        """Warn if the moments leave the shape in doubt, though the rows themselves do not."""
        if_aligned = self.noise_variance * self.rows.n_features / self.invariants.n_samples
        limit = max(_LARGE_ERROR**2 * energy, _TIMES_WORSE**2 * if_aligned)
        if squared_error > limit and energy > _ALIGNABLE * self.noise_variance:
            warn(
                "The bispectrum does not tie this signal's strong frequencies together, as happens "
                "with a square wave, a narrow band or unrelated tones: expect an error of about "
                f"{min(squared_error / energy, 1) ** 0.5:.0%} in its shape. Use "
                "EmpiricalBayesAlignment or MomentConstrainedAlignment."
            )
