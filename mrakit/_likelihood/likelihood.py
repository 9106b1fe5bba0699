"""The likelihood of some rows, as a function of the state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrakit._engine import Rows
from mrakit._geometry.kernels import has_exact_kernel, white_kernel
from mrakit._geometry.moments import Moments
from mrakit._likelihood.e_step import e_step
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.margins import with_margin_prior
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._typing import Array

#: How far a row's log-likelihood may be missed where its peak, phase or spikes are searched for.
_SEARCH_ERROR = 0.02
#: Float32 does not pay for fewer samples than this.
_FEWEST_IN_SINGLE = 50_000


@dataclass(frozen=True)
class Likelihood:
    """Rows, and the passes over them. Rows that carry no weight add nothing."""

    rows: Rows
    #: Those of the rows or, under a model with options, of the cleaned rows.
    moments: Moments
    #: The most passes of any one stage before a climb. A fit that only ranks models takes fewer.
    most_passes: int = 30
    #: The latest two passes. One stage of a fit often begins at the better of them.
    _last: list[Any] = field(default_factory=list, compare=False, repr=False)

    def on(self, rows: Rows) -> "Likelihood":
        """Return the likelihood of other rows like these."""
        return Likelihood(rows, self.moments, self.most_passes)

    def expect(self, state: State, *, exact: bool = False, for_em: bool = False) -> Expectation:
        """Make one pass. With ``exact`` it is in float64, and ``for_em`` lets every part update."""
        state = state._replace(
            signal=state.signal.copy(), variance=max(state.variance, NOISE_FLOOR)
        )
        for_em = for_em and _needs_residuals(state)
        hypothesis = self.hypothesis(state, exact=exact, has_residuals=for_em)
        for before, found in self._last:
            if _is_same(before, hypothesis):
                return found
        sums = e_step(self.rows, hypothesis, self.moments)
        sums = with_margin_prior(sums, hypothesis, self._share)
        found = Expectation(state, sums, self.rows.n_samples)
        self._last[:] = (hypothesis, found), *self._last[:1]
        return found

    @property
    def _share(self) -> float:
        """The share of the data set that these rows are."""
        return min(self.rows.n_samples / self.moments.rows.n_samples, 1)

    def hypothesis(self, state: State, *, exact: bool = False, **options: Any) -> Hypothesis:
        """Return what a pass needs to know of a state."""
        dtype = np.float64 if exact or not self.is_coarse(state) else np.float32
        return Hypothesis(state, dtype, **options)

    @property
    def latest(self) -> Expectation | None:
        """What the latest pass found, if there was one."""
        return self._last[0][1] if self._last else None

    def shift_counts(self, state: State) -> Array:
        """Return the expected number of rows in each class at each shift. One pass."""
        if not _has_kernel(state):  # Then it may be the latest.
            return self.expect(state).sums.counts
        if not state.model.is_plain:  # Its pass counts them, and may have been made.
            return self.expect(state).sums.counts
        return e_step(self.rows, self.hypothesis(state)).counts

    def is_coarse(self, state: State) -> bool:
        """Tell whether there are enough rows for float32 to pay, and enough noise to hide it."""
        if self.moments.rows.n_samples * self.rows.n_features <= _FEWEST_IN_SINGLE:
            return False
        most = 1e5 if _has_kernel(state) else max(1e4, 300 * self.rows.n_features)
        return self.moments.energy < most * state.variance

    def resolution(self, state: State, *, exact: bool = False) -> float:
        """Return how far rounding may move the mean log-likelihood."""
        rounding = 1e-15
        if not exact and self.is_coarse(state):
            rounding = 2e-8 if _has_kernel(state) else 2e-7
        return rounding * (
            self.moments.energy / max(state.variance, NOISE_FLOOR) + state.signal.size
        )

    def loss_error(self, state: State) -> float:
        """Return how far else a change in that may be from what its slopes say."""
        geometry = state.geometry
        if _has_kernel(state):
            return 0.0 if has_exact_kernel(geometry) else _SEARCH_ERROR
        is_exact = all(each.is_exact for each in state.model.parts.values())
        is_exact &= geometry.support.region is None  # A region's gradient is projected.
        return 0.0 if is_exact and not self.hypothesis(state).may_refine else _SEARCH_ERROR

    def row_means(self, state: State) -> tuple[float, int]:
        """Return the energy and number of a row's means, which are no noise in the plain model."""
        support = state.geometry.support
        return support.row_means(self.moments) if state.model.is_plain else (0.0, 0)

    def noise_terms(self, found: Expectation) -> tuple[float, float]:
        """Return what a fit of the noise adds to the loss, and its slope in the log variance.

        The rows' means take no part, since users often remove them, or they wander.
        """
        (of_means, n_means), variance = self.row_means(found.state), found.state.variance
        slope = (of_means / variance - n_means) / 2 - found.noise_slope
        return -(of_means / variance + n_means * np.log(variance)) / 2, slope


def negligible_gain(signal: Array) -> float:
    """Return what a step of a tenth of a standard error in every sample gains over all rows."""
    return max(signal.size / 200, 0.02)


def _has_kernel(state: State) -> bool:
    return state.model.is_plain and white_kernel(state.geometry) is not None


def _needs_residuals(state: State) -> bool:
    parts: Any = state.model.parts.values()
    return any(each.needs_residuals for each in parts)


def _is_same(before: Hypothesis, now: Hypothesis) -> bool:
    return (
        before.variance == now.variance
        and before.model is now.model
        and before.geometry is now.geometry
        and before.dtype is now.dtype
        and before.has_residuals >= now.has_residuals
        and np.array_equal(before.state.signal, now.state.signal)
    )
