"""Warnings about rows that a fit cannot serve as it should."""

import numpy as np

from mrakit._engine import sample_of_rows
from mrakit._geometry.projection.averages import VolumeAverage
from mrakit._geometry.projection.views import unevenness
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.observed import is_live
from mrakit._likelihood.state import State
from mrakit._solvers.pattern import unsplit_share
from mrakit._solvers.problem import Problem
from mrakit._solvers.row_problem import RowProblem
from mrakit._warning import is_quiet, warn

#: Rows dominate if their power is as uneven as if one in so many held it all.
_MOST_CONCENTRATION = 5
#: A wider bound must gain this much log-likelihood. If the bound is right, the chance of that is
#: below ``exp(-10)``, by Markov's inequality for the likelihood ratio.
_CLEAR_GAIN = 10.0
#: The least share of rows at the bound that is worth a warning.
_MANY = 0.05
#: In simulation, views that are more uneven cost MCA over 0.02 in correlation with the truth.
_MOST_RIPPLE = 0.5


def warn_if_few_rows_dominate(problem: Problem) -> None:
    """Warn if the rows' power varies far more than one signal in Gaussian noise lets it."""
    if "per_row" in problem.blank.model.parts:  # The model discounts such rows.
        return
    mean, variance = problem.moments.power, problem.moments.power_variance
    # Under the model a power's mean square is at most twice its squared mean, or thrice if the
    # coefficient is real. It is k times that if all the power lies in one row out of k.
    most = np.where(problem.fourier.is_real, 3, 2) * mean
    weighted = np.divide(variance + mean**2, most, out=np.zeros_like(mean), where=mean > 0)
    if problem.fourier.multiplicity @ weighted > _MOST_CONCENTRATION * problem.moments.energy:
        warn(
            "A few rows are far larger or noisier than the rest, and dominate the fit. Drop "
            "them, or use EmpiricalBayesAlignment or ExpectationMaximization with "
            "noise_model='per_row', which discounts them."
        )


def warn_if_baselines_swamp_the_rows(problem: Problem) -> None:
    """Warn if what the rows hold besides their means is lost in rounding their energy."""
    of_means, rest = (
        problem.moments.energy_of_means,
        problem.moments.power[~problem.fourier.is_mean],
    )
    if 1e-26 * of_means < rest.sum() < 1e-14 * of_means:
        warn(
            "The rows' means differ by over ten million times as much as a row varies, so "
            "rounding spoils the fit. Subtract each row's mean first."
        )


def warn_if_noise_exceeds_spread(problem: Problem) -> None:
    """Warn if the given noise alone would vary more than the rows do."""
    if (given := problem.given_variance) is None:
        return
    rows, spread = problem.rows, problem.spread
    if given > spread * (1 + min(4 * (2 / (rows.n_samples * rows.n_features)) ** 0.5, 1)):
        noise, own = (
            np.mean(problem.layout.restore_level(v**0.5 * rows.frame.scale))
            for v in (given, spread)
        )
        warn(
            f"noise_std={noise:.6g} exceeds the standard deviation of the data themselves, "
            f"{own:.6g}, so little or no signal is left. Check its units, or use noise_std='auto'."
        )


def warn_if_bound_is_tight(problem: Problem, state: State) -> None:
    """Warn if many rows sit at ``max_shift``, and a wider bound would clearly fit them better."""
    geometry = problem.geometry
    if is_quiet() or (wide := geometry.widened()) is None:
        return
    track = None if state.model.drift is None else state.model.drift.track
    if track is not None and not geometry.space.is_near_bound(track.path).any():
        return
    if (latest := problem.likelihood.latest) and _is_clear_of_bound(latest):
        return
    rows, model = problem.rows, state.model.with_shift_prior(None)
    few = sample_of_rows(rows, max(2**13 // rows.n_features, 32))
    if not few.reduce(is_live, model.ignores_constant).any():
        return
    likelihood = problem.likelihood.on(few)
    ours = State(geometry, state.signals, state.variance, model)
    at_bound = likelihood.shift_counts(ours) @ geometry.space.is_at_bound
    if (share := at_bound.sum() / few.n_samples) < _MANY:
        return
    # What the fit leaves unexplained counts as noise, so that no other misfit passes for this one.
    ours = ours._replace(variance=max(state.variance, likelihood.expect(ours).next_variance))
    states = ours, ours._replace(geometry=wide)
    before, after = (likelihood.expect(each).log_likelihood for each in states)
    if few.n_samples * (after - before) > _CLEAR_GAIN:
        warn(
            f"About {share:.0%} of the rows sit at max_shift, and larger shifts would fit better, "
            "so max_shift may be too small. Raise it."
        )


def _is_clear_of_bound(found: Expectation) -> bool:
    """Tell whether a pass under even shifts has already found few rows at the bound."""
    counts, state = found.sums.counts, found.state
    if not np.ndim(counts) or state.model.shift_prior is not None:
        return False
    return bool(np.sum(counts @ state.geometry.space.is_at_bound) < _MANY / 2 * found.sums.n_rows)


def warn_if_views_are_uneven(average: VolumeAverage) -> None:
    """Warn if the views that were found are too uneven for Kam's moments."""
    if (ripple := unevenness(average.shifts[:, 2:4])) > _MOST_RIPPLE:
        warn(
            f"The views are uneven: their density varies by {ripple:.0%} of its mean. Kam's "
            "moments assume even views, so this volume is distorted. Use EmpiricalBayesAlignment."
        )


def warn_if_pattern_is_unsplit(likelihood: Likelihood, state: State) -> None:
    """Warn if the rows move too little for a pattern to be told from most of the signal."""
    if state.model.pattern is not None and unsplit_share(likelihood, state) > 0.5:
        warn(
            "The rows move too little to tell a fixed pattern from the signal. By convention, what "
            "the shifts cannot split goes to signal_, and pattern_ is zero there."
        )


def warn_of_ignored_rows(problem: RowProblem) -> None:
    """Count the rows that carry no weight in a warning, if there are any."""
    counts = {"all NaN": problem.clean.n_empty, "constant (dead)": problem.clean.n_constant}
    if total := sum(counts.values()):
        causes = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
        n_rows = problem.rows.n_samples
        warn(f"{total} of {n_rows} rows carry no weight in the fit: {causes}.", is_minor=True)


def warn_of_unseen_samples(problem: RowProblem, state: State) -> None:
    """Count the samples of the signal that the gaps hide in a warning, if there are any."""
    if not problem.clean.has_gaps:
        return
    found = problem.likelihood.expect(state)
    weights, counts = state.geometry.support.visible(found.weights), found.sums.counts.sum(axis=1)
    shares = weights / (weights.max(axis=1, keepdims=True) + 1e-300)
    if count := int(np.sum((shares * counts[:, None] < 0.01) & (counts[:, None] > 0.5))):
        warn(
            f"{count} sample(s) of the signal fall in a gap of every row, so their fitted "
            "values mean nothing."
        )
