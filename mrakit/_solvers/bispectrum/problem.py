"""A data set as bispectrum inversion sees it, and the way from phases to a signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus
from mrakit._solvers.bispectrum.amplitudes import AmplitudeProblem
from mrakit._solvers.bispectrum.direct import frequency_marching
from mrakit._solvers.bispectrum.invariants import Invariants
from mrakit._solvers.bispectrum.phases import PhaseProblem
from mrakit._solvers.bispectrum.summary import Summary
from mrakit._solvers.bispectrum.uncertainty import phase_errors
from mrakit._solvers.fraction import best_fraction
from mrakit._solvers.noise import noise_from_moments
from mrakit._solvers.problem import Problem
from mrakit._typing import Array
from mrakit._warning import warn

#: The squared norm of a signal, in noise variances, above which single rows can be aligned.
_ALIGNABLE = 10
#: Such a signal gets a warning if its relative error is this large, and this many times what
#: aligning the rows would leave.
_LARGE_ERROR, _TIMES_WORSE = 0.08, 10


@dataclass(frozen=True, kw_only=True)
class MomentProblem(Problem):
    """A problem with the moments of all rows seen so far, of which it may hold only some."""

    summary: Summary

    @cached_property
    def invariants(self) -> Invariants:
        """The moments as the solvers take them."""
        summary, length = self.summary, self.rows.n_features
        power, are_whole = length * summary.power, self.geometry.space.is_whole
        return Invariants(summary.entries, power, length, summary.n_samples, are_whole)

    @cached_property
    def noise_variance(self) -> float:
        """The variance of one sample's noise: given, or a first guess from the moments."""
        if self.given_variance is not None:
            return self.given_variance
        moments = Moments(self.rows, self.fourier, self.summary.power_moments)
        return noise_from_moments(moments, self.summary.n_samples)

    @cached_property
    def torus(self) -> PhaseTorus:
        """The signals with amplitudes that the moments make plausible."""
        noise_power = self.rows.n_features * self.noise_variance
        return PhaseTorus(self.fourier, self.invariants.plausible_amplitudes(noise_power))

    @cached_property
    def phases(self) -> PhaseProblem:
        """What the solvers fit."""
        return PhaseProblem(self.invariants, self.torus.amplitudes)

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

    def signal_with(self, point: Array) -> tuple[Array, float]:
        """Return the signal with a point's phases, and the noise variance that goes with it."""
        length, invariants = self.rows.n_features, self.invariants
        # Up to length 4 the moments have no more equations than unknowns.
        fit_noise = self.given_variance is None and length > 4
        noise_power = None if fit_noise else length * self.noise_variance
        fit = AmplitudeProblem(invariants, point, noise_power).solve(self.torus.amplitudes)
        variance, amplitudes = max(fit.noise_power, 0) / length, np.abs(fit.amplitudes)
        signal = self.fourier.inverse(fit.amplitudes * np.fft.rfft(point))
        of_fraction, of_shape = phase_errors(invariants, amplitudes, fit.noise_power)
        self._warn_if_loose(of_shape, float(signal @ signal), variance)
        known_shifts = 2 * np.count_nonzero(amplitudes) * variance / invariants.n_samples
        # The rows at hand can do no better than an average with known shifts.
        attainable = variance / self.rows.n_samples
        if self.geometry.space.is_whole and of_fraction > max(
            (of_shape + known_shifts) / 5, attainable
        ):
            return best_fraction(self.likelihood, signal, variance, of_fraction), variance
        return signal, variance

    def _warn_if_loose(self, squared_error: float, energy: float, variance: float) -> None:
        """Warn if the moments leave the shape in doubt, though the rows themselves do not."""
        if_aligned = variance * self.rows.n_features / self.invariants.n_samples
        limit = max(_LARGE_ERROR**2 * energy, _TIMES_WORSE**2 * if_aligned)
        if squared_error > limit and energy > _ALIGNABLE * variance:
            warn(
                "The bispectrum does not tie this signal's strong frequencies together, as happens "
                "with a square wave, a narrow band or unrelated tones: expect an error of about "
                f"{min(squared_error / energy, 1) ** 0.5:.0%} in its shape. Use "
                "EmpiricalBayesAlignment or MomentConstrainedAlignment."
            )
