"""Where a fit starts: a signal from a few passes, and the noise level that goes with it."""

from functools import cached_property

import numpy as np

from mrakit._fourier import unit_phases
from mrakit._geometry import Geometry
from mrakit._geometry.centering import FEWEST_IN_A_SAMPLE, sample_of
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.state import State
from mrakit._solvers.leave_one_out import leave_one_out, needs_leaving_out
from mrakit._solvers.maximize import maximize, settle
from mrakit._solvers.noise import noise_from_moments, refine_noise
from mrakit._solvers.relaxation import over_relax
from mrakit._typing import Array

_ROWS_TO_CHOOSE_FROM = 15
#: In a row of so many samples, a fitted shift takes up less than a thousandth of the noise.
_LONG = 2**12


class Start:
    """The starts under a plain likelihood, each computed when first needed. In standard units."""

    def __init__(
        self, likelihood: Likelihood, geometry: Geometry, given_variance: float | None
    ) -> None:
        self._likelihood, self._given = likelihood, given_variance
        self._rows, self._moments = likelihood.rows, likelihood.moments
        self._geometry = geometry
        # In the paper's model the moments do not depend on the shifts, which allows short cuts.
        self._is_textbook = geometry.gauge.is_free and geometry.space.is_whole

    def resume(self, earlier: State) -> None:
        """Take an earlier fit's signal and noise for the rough ones, before any start is made."""
        self._centered, self._aligned = earlier.signal, (earlier.signal, False)
        self.is_settled = False
        self.rough_variance = earlier.variance if self._given is None else self._given

    def has_made(self, state: State) -> bool:
        """Tell whether a state is this start, and so already has the rows' size."""
        return state is vars(self).get("state")

    @cached_property
    def first_row(self) -> Array:
        """The first observation."""
        return self._rows.take(np.zeros(1, np.intp))[0]

    @property
    def reference(self) -> Array:
        """What a result is rolled onto by default: the plain mean, unless that is flat."""
        mean_row = self._rows.mean_row
        return mean_row if np.ptp(mean_row) > 1e-7 else self.first_row

    @cached_property
    def typical_row(self) -> Array:
        """The first observation that is neither dead nor wild, to judge by its spread."""
        rows = self._rows
        few = rows.take(np.arange(min(rows.n_samples, _ROWS_TO_CHOOSE_FROM)))
        spreads = few.std(axis=1)
        live = np.sort(spreads[spreads >= 1e-6 * spreads.max()])
        usual = live[(len(live) - 1) // 2]
        return few[np.argmax((usual / 2 <= spreads) & (spreads <= 2 * usual))]

    @property
    def seed(self) -> Array:
        """A signal from a few rounds of aligning and averaging."""
        return self._centered if self._is_bounded else self._aligned[0]

    @cached_property
    def rough(self) -> Array:
        """A signal that costs a few passes."""
        if self.is_settled:
            return self._centered
        signal = self._with_noise.signal if self._given is None else self._aligned[0]
        return self._geometry.gauge.center(self._moments, signal)

    @cached_property
    def state(self) -> State:
        """That signal, with the noise variance."""
        if self._given is not None:
            return State(self._geometry, self.rough, self._given)
        return self._with_noise._replace(signal=self.rough, variance=self.noise_variance)

    @cached_property
    def repeatable(self) -> Array:
        """A signal that does not depend on rounding errors, for methods that pick best shifts.

        One shift decided differently can lead them to another fixed point, so they would amplify
        the last bits of a float32 pass, which vary with the units, batches and back end.
        """
        if self._is_textbook:
            is_exact = self._given is not None or self._is_clear
            return self.rough if is_exact else self._from_a_row(self.noise_variance)[0]
        signal = self.rough
        if self._given is not None and not (self.is_settled or self._is_clear):
            steps = maximize(self._likelihood, self.state)
            signal = settle(self._likelihood, steps, most_passes=10).signal
        grain = np.abs(signal).max() / 256
        return np.round(signal / grain) * grain if grain else signal

    def near_fixed_point(self, noise_variance: float, negligible: float) -> Array:
        """Return the repeatable start, brought close to where aligning and averaging would end."""
        if not self._is_textbook or self._is_clear:
            return self.repeatable
        return over_relax(
            self._geometry, self._moments, noise_variance, self.repeatable, negligible
        )

    @cached_property
    def noise_variance(self) -> float:
        """The estimated variance of one sample's noise."""
        _, signal, variance, *_ = state = self._with_noise
        if self.is_settled or state.is_cross_validated:
            return variance
        return min(variance, self._geometry.averager.noise_ceiling(self._moments, signal))

    @property
    def _is_clear(self) -> bool:
        """Whether the noise is too low to misalign rows, so that the rough start is a good one."""
        return self._aligned[1]

    @cached_property
    def rough_variance(self) -> float:
        """The noise variance: given, or a first guess from the moments."""
        if self._given is not None:
            return self._given
        return noise_from_moments(self._moments, self._rows.n_samples)

    @cached_property
    def _aligned(self) -> tuple[Array, bool]:
        """A signal from aligning and averaging, and whether the case is clear."""
        if self._own is not None:
            return self._own
        if not self._is_bounded:
            return self._from_a_row(self.rough_variance)
        error = self.rough_variance * self._rows.n_features / self._rows.n_samples
        signal = self._geometry.averager.average(self._moments, self._centered).signal
        return signal, bool(np.sum((signal - self._centered) ** 2) <= error)

    @cached_property
    def _is_bounded(self) -> bool:
        return self._own is None and self._geometry.widened() is not None

    @cached_property
    def _own(self) -> tuple[Array, bool] | None:
        return self._geometry.averager.start_from_row(self._moments, self.typical_row)

    def _from_a_row(self, variance: float) -> tuple[Array, bool]:
        moments, fourier = self._moments, self._moments.fourier
        amplitudes = moments.amplitudes(moments.power - variance)
        # Of one row's phases, trust those that stand out of its noise.
        trust = amplitudes**2 / (amplitudes**2 + fourier.size * variance + 1e-300)
        # A user's aligner may bound the shifts, and then only a centred template reaches all rows.
        row = self.typical_row if self._geometry.gauge.is_free else self._rows.mean_row
        spectrum = trust * amplitudes * unit_phases(fourier.forward(row))
        template = fourier.inverse(spectrum)
        state = State(self._geometry, template, variance)
        if self._likelihood.is_coarse(state) and self._geometry.space.is_continuous:
            # A step of EM serves as well, and need not find each row's peak.
            average = self._likelihood.expect(state).stepped().signal
        else:
            average = self._geometry.averager.average(moments, template).signal
        signal = fourier.inverse(amplitudes * unit_phases(fourier.forward(average)))
        return signal, self._has_clear_gap(amplitudes**2, variance)

    def _has_clear_gap(self, power: Array, variance: float) -> bool:
        """Tell whether a signal of this power beats every wrong roll by 5 standard deviations."""
        # A wrong shift scores less by a gap, with a variance of twice the gap times the noise's.
        scores = self._moments.fourier.correlation(power)
        return bool(scores[0] - scores[1:].max(initial=-np.inf) > 2 * 5**2 * variance)

    @cached_property
    def _centered(self) -> Array:
        """A signal from which bounded shifts reach the rows."""
        # The plain mean is the better start in heavy noise, and a row where the mean cancels.
        rows, geometry, moments = self._rows, self._geometry, self._moments
        start, variance = (
            geometry.averager.centered_start(moments, rows.mean_row),
            self.rough_variance,
        )
        if not self._is_unmistakable(start):
            other = geometry.averager.centered_start(moments, self.typical_row)
            if np.sum((other - start) ** 2) > variance * rows.n_features / rows.n_samples:
                states = (State(geometry, each, variance) for each in (start, other))
                few = self._likelihood.on(sample_of(moments).rows)
                start = max(states, key=lambda x: few.expect(x).log_likelihood).signal
        return start

    def _is_unmistakable(self, signal: Array) -> bool:
        """Tell whether a signal holds all that the rows share, and leaves no shift in doubt.

        The rows must also be so long that fitting their shifts takes up none of their noise.
        """
        fourier, variance = self._moments.fourier, self.rough_variance
        if fourier.size < _LONG or signal @ signal < 0.9 * (
            self._moments.energy - fourier.size * variance
        ):
            return False
        power = np.abs(fourier.forward(signal - self._geometry.support.trend(signal))) ** 2
        of_noise = 4 * fourier.size * variance / min(self._rows.n_samples, FEWEST_IN_A_SAMPLE)
        return self._has_clear_gap(power - of_noise, variance)

    @cached_property
    def is_settled(self) -> bool:
        """Whether the start from the middle already gives the signal's place and its noise."""
        return self._is_bounded and self._is_unmistakable(self._centered)

    @cached_property
    def _with_noise(self) -> State:
        geometry, likelihood = self._geometry, self._likelihood
        if self._moments.fourier.grid.size == 1:
            return State(geometry, self._rows.mean_row, self.rough_variance)
        if self.is_settled:
            few = sample_of(self._moments, 2**20, 4)
            variance = geometry.averager.average(few, self._centered).noise_variance
            return State(geometry, self._centered, variance)
        if (self._is_textbook or self._own is not None) and self._is_clear:
            average = geometry.averager.average(self._moments, self._aligned[0])
            return State(geometry, average.signal, average.noise_variance)
        signal = self._centered if self._is_bounded else self._aligned[0]
        state = State(geometry, signal, self.rough_variance)
        if needs_leaving_out(likelihood, state):
            state = likelihood.expect(state).stepped()
            if (left_out := leave_one_out(likelihood, state, fit_noise=True)) is not state:
                return left_out
        return refine_noise(likelihood, state)
