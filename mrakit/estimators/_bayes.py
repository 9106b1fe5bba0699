"""Empirical Bayes: EM's likelihood, with a prior on the signal that is learnt from the data."""

from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from mrakit._detection import detect_soon
from mrakit._detection.envelope import envelope_test
from mrakit._likelihood.likelihood import negligible_gain
from mrakit._likelihood.region import beyond_region
from mrakit._likelihood.state import State
from mrakit._priors.average import average_posterior
from mrakit._priors.gauge import gauge_variance
from mrakit._priors.linearization import Linearization
from mrakit._priors.mode import are_shifts_known, climb_to_mode
from mrakit._priors.shift_distribution import sharper_mode
from mrakit._solvers.leave_one_out import leave_one_out
from mrakit._solvers.maximize import maximize
from mrakit._solvers.problem import Problem
from mrakit._solvers.volume_problem import VolumeProblem
from mrakit._typing import Seed
from mrakit._warning import is_quiet, warn
from mrakit.aligners import Aligner
from mrakit.estimators._docs import shared_docs
from mrakit.estimators._likelihood import CheckedAlignment, Estimate, survey_of, until_converged
from mrakit.exceptions import WeakSignalWarning

#: The log odds that a second mode needs. Less is within the error of the evidence.
_CLEAR_ODDS = 3.0
#: The p-value that a second test of the rows needs.
_NO_DOUBT = 1e-6
#: Where shifts are in doubt a climb is slow, so it goes on to this share of a negligible gain.
_NEAR_PEAK = 0.05


@shared_docs
class EmpiricalBayesAlignment(CheckedAlignment):
    """Estimate the signal by its posterior mean, under a prior that is learnt from the data.

    The recommended estimator. It has EM's likelihood, and weighs several kinds of prior by their
    evidence: a smooth power spectrum, and a few spikes, pulses, steps or changes of slope. There is
    nothing to tune. It gives error bars, and a :class:`~mrakit.exceptions.WeakSignalWarning` when
    the rows cannot be told from noise.

    A fit runs EM, and climbs on under a prior if the shifts are uncertain. The loss is minus the
    mean log-likelihood of a row, and jumps where the prior's share is added to it.

    Parameters
    ----------
    max_iter : int, default=10000
        The most iterations from one start.
    tol : float, default=1e-6
        Stop when a step of EM would move the centred signal by less than this fraction.
    <model_parameters>
    <check_parameters>
    <start_parameters>
    <shared_parameters>

    Attributes
    ----------
    signal_std_ : ndarray of shape ``X.shape[1:]``
        The posterior standard deviation of each sample of ``signal_``, once the common shift that
        the aligner allows is undone. ``signal_ ± 1.645 * signal_std_`` is a 90% band. It includes
        the sampling error of the rows' mean baseline and gain, and any scatter of the rows beyond
        what the model states. It errs on the wide side for very
        smooth signals, and is not to be trusted once the error exceeds about a fifth of the signal.
    <shared_attributes>
    <model_attributes>
    <iteration_attributes>

    Examples
    --------
    >>> from mrakit import EmpiricalBayesAlignment
    >>> from mrakit.datasets import make_observations, make_signal
    >>> from mrakit.metrics import nrmse
    >>> signal = make_signal("step", length=41)
    >>> X, shifts = make_observations(signal, n_samples=2000, noise_std=0.5, random_state=0)
    >>> model = EmpiricalBayesAlignment().fit(X)
    >>> nrmse(signal, model.signal_) < 0.01
    True
    >>> model.signal_std_.shape
    (41,)
    """

    def __init__(
        self,
        *,
        noise_std: float | str = "auto",
        aligner: Aligner | None = None,
        fit_gain: bool = False,
        fit_baseline: bool = False,
        fit_phase: bool = False,
        fit_pattern: bool = False,
        noise_model: str | tuple[str, ...] = "white",
        shift_prior: str = "uniform",
        missing: str = "raise",
        check_fit: bool = True,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 10_000,
        tol: float = 1e-6,
        random_state: Seed = None,
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        verbose: bool | int = False,
    ) -> None:
        self.noise_std = noise_std
        self.aligner = aligner
        self.fit_gain = fit_gain
        self.fit_baseline = fit_baseline
        self.fit_phase = fit_phase
        self.fit_pattern = fit_pattern
        self.noise_model = noise_model
        self.shift_prior = shift_prior
        self.missing = missing
        self.check_fit = check_fit
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.verbose = verbose

    def _climb(
        self, problem: Problem, start: State, generator: np.random.Generator
    ) -> Iterator[Estimate]:
        if isinstance(problem, VolumeProblem):
            yield from until_converged(problem.climb(start, self.tol, learn_prior=True))
            return
        last = Estimate(start)
        if not start.is_cross_validated:  # The maximum would hold each row by its own noise.
            for peak in self._to_peak(problem, start):
                yield Estimate(peak)
            last = Estimate(_without_overfit(problem, peak))
        for state, rival in climb_to_mode(problem, last.state):
            yield (last := Estimate(state, rival=rival))
        yield last._replace(converged=True)

    def _to_peak(self, problem: Problem, start: State) -> Iterator[State]:
        before, is_final, negligible = np.inf, False, negligible_gain(start.signal)
        options = {"fit_noise": problem.fits_noise, "tol": self.tol, "exact": self.tol < 1e-6}
        for peak in maximize(problem.likelihood, start, **options):
            yield peak
            gain, before = problem.rows.n_samples * (before - peak.loss), peak.loss
            if gain < negligible and (is_final := is_final or are_shifts_known(peak)):
                if not (peak.model.is_plain or options["exact"]):
                    return
            elif gain < _NEAR_PEAK * negligible:  # A peak that will be left need not be exact.
                return

    def _describe(self, problem: Problem, estimate: Estimate) -> dict[str, Any]:
        likelihood, state = problem.likelihood, estimate.state
        if not is_quiet():
            _warn_if_weak(problem, state.model.parts)
        if isinstance(problem, VolumeProblem):
            std = problem.layout.restore(problem.voxel_stds(state) * problem.rows.frame.scale)
            return super()._describe(problem, estimate) | {"signal_std_": std}
        posterior = average_posterior(Linearization.stabilized(likelihood, state), estimate.rival)
        other = sharper_mode(problem, state)
        if other is not None and other[0].log_evidence > posterior.log_evidence + _CLEAR_ODDS:
            posterior, state = other
        mean, outside = beyond_region(likelihood, state._replace(signal=posterior.mean))
        survey = survey_of(problem, state := state._replace(signal=mean))
        whole, visible = posterior.whole, state.geometry.support.visible
        inside = survey.signal_variance(posterior.variance, whole.known, whole.coverage)
        variance = np.where(np.isnan(visible(outside)), inside, visible(outside))
        std = np.sqrt(variance + visible(gauge_variance(whole, mean) + np.zeros_like(mean)))
        std = np.abs(problem.layout.restore(std * problem.rows.frame.scale, offset=False))
        if problem.given_variance is None and problem.plain.rows.n_samples == 1:
            warn(
                "One row cannot tell its noise from its signal, so noise_std_ means nothing and "
                "signal_std_ is NaN. Give noise_std, or more rows."
            )
            std = np.full_like(std, np.nan)
        estimate = estimate._replace(state=state, survey=survey)
        return super()._describe(problem, estimate) | {"signal_std_": std}


def _without_overfit(problem: Problem, peak: State) -> State:
    """Undo what the likelihood's maximum has gained by fitting the noise of few rows.

    The signal has taken up one row's worth of it, which only the plain model's start allows for.
    With N rows of L samples, that bias of ``1 / N`` matters once it exceeds the variance's standard
    error, ``sqrt(2 / (N L))``. And fractional shifts have crept to where the rows' noise agrees:
    whole ones cannot.
    """
    n_rows = problem.plain.rows.n_samples
    if problem.fits_noise and problem.fourier.size > 2 * n_rows:
        peak = peak._replace(variance=peak.variance * n_rows / max(n_rows - 1, 1))
    return leave_one_out(problem.likelihood, peak) if peak.geometry.space.is_continuous else peak


def _warn_if_weak(problem: Problem, parts: Container[str]) -> None:
    # The rows as they came: cleaning them can make noise look steadier than it is.
    if (verdict := detect_soon(problem.rows, problem.fourier)).detected:
        return
    # But spikes and phases can hide a signal, which must then be beyond doubt without them.
    if "spikes" in parts and detect_soon(problem.plain.rows, problem.fourier).pvalue < _NO_DOUBT:
        return
    if "phases" in parts and envelope_test(problem.plain.rows, problem.fourier) < _NO_DOUBT:
        return
    warn(verdict.message, WeakSignalWarning)
