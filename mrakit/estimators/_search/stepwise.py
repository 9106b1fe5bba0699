"""Try the cures for what the residuals show, and keep those that the held-out rows bear out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from joblib import Parallel, delayed

from mrakit._mismatch.symptoms import MATTERS
from mrakit.estimators._search.cures import FINE, GROSS, WORTH_TRYING, Cures
from mrakit.estimators._search.judging import is_clear, judge
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Sample, Trial

_MOST_ROUNDS, _MOST_CLASSES = 4, 4
#: Shifts with a smaller standard error, in samples, gain nothing from a prior.
_UNSURE = 0.2


class Step(NamedTuple):
    """One trial, and what became of it."""

    fault: str
    before: Trial
    trial: Trial
    is_kept: bool
    reason: str


class Search:
    """A stepwise search from some settings.

    Parameters
    ----------
    fixed : set of str
        The settings that must not change.
    narrows : bool
        Whether to look for a tighter bound on the shifts. A wide one is no fault.

    Attributes
    ----------
    first, best : Trial
        Where the search began, and where it stands.
    steps : list of Step
        Every other trial.
    """

    def __init__(
        self,
        settings: Settings,
        sample: Sample,
        fixed: Iterable[str],
        n_jobs: int | None,
        *,
        narrows: bool = True,
    ) -> None:
        self._sample, self._n_jobs, self._fixed, self._narrows = sample, n_jobs, set(fixed), narrows
        if settings.given is not None:
            self._fixed |= {"wrap", "subsample", "max_shift", "region"}
        self.best = self.first = Trial.run(settings, sample)
        self.steps: list[Step] = []

    def run(self) -> "Search":
        """Cure the gross faults, find the range of the shifts, and then cure the fine faults.

        Coloured noise takes up any misfit, so it is tried only if the residuals look like added
        noise. Otherwise a region is looked for.
        """
        is_cured = self._keep_best(self._gross_cures())
        is_explained = is_cured and self.cures[0].fault not in ("pattern", "edges")
        if not is_explained and self._are_just_classes():
            return self
        if is_cured:
            self._cure_gross_faults()
        self._fit_bound()
        self._keep_best({"varying part": self._offered.with_region()}, warm=True)
        self._cure_fine_faults()
        for _ in range(_MOST_ROUNDS):
            if not self._keep_best(self._hidden_cures()):
                break
            if self.cures[-1].fault == "spikes":  # All that was tried had followed them.
                self._keep_best(self._offered.gross())
            self._cure_fine_faults()
        self._check_bound()
        if self.best.is_amiss and self._are_just_classes():
            return self
        if (
            self._narrows
            and self.best.settings.max_shift is not None
            and self.best.disagreement > _UNSURE
        ):
            self._keep_best(
                {"uneven shifts": self._offered.changed(shift_prior="learn")}, warm=True
            )
        return self

    def try_classes(self) -> None:
        """Add classes for as long as the rows are not explained, and that explains them."""
        while self.best.is_harmed and (count := self.best.settings.n_components) < _MOST_CLASSES:
            more = self._offered.changed(n_components=count + 1, region=None)
            if not self._keep_best({"classes": more}):
                return

    @property
    def cures(self) -> list[Step]:
        """The steps that led to the best settings, and were not undone."""
        kept = [step for step in self.steps if step.is_kept]
        undone = {step.fault.removeprefix("no ") for step in kept if step.fault.startswith("no ")}
        return [step for step in kept if step.fault.removeprefix("no ") not in undone]

    @property
    def _offered(self) -> Cures:
        return Cures(self.best, self._fixed)

    def _is_new(self, settings: Settings | None) -> bool:
        return all(settings != step.trial.settings for step in self.steps)

    def _steps_for(self, fault: str) -> list[Step]:
        return [step for step in self.steps if step.fault == fault]

    def _cure_fine_faults(self) -> None:
        tried: set[str] = set()
        while fault := next((f for f in FINE if f not in tried and self._is_worth_trying(f)), None):
            tried.add(fault)
            # From a warm start spikes would stay in the signal, and few rows at their whole shifts.
            is_cold = fault == "spikes" or (fault == "fractions" and self._sample.is_small)
            self._keep_best({fault: self._offered.changed(**{FINE[fault]: True})}, warm=not is_cold)

    def _hidden_cures(self) -> dict[str, Settings | None]:
        gained = any(is_clear(s.trial.gains_over(s.before)) for s in self._steps_for("signs"))
        cures = self._offered.hidden(have_signs_gained=gained)
        return {fault: each for fault, each in cures.items() if self._is_new(each)}

    def _check_bound(self) -> None:
        """Find the range again, now that no fault hides it or makes a row seem to stray."""
        if self.best.settings.max_shift is None:
            self._fit_bound()
            return
        for _ in range(_MOST_ROUNDS):
            best = self.best
            has_lost_rows = best.is_harmed or best.settings.per_row or best.has_rows_at_bound
            wider = self._offered.widened(is_last=True) if has_lost_rows else None
            if not self._keep_best({"bound": wider}):
                return

    def _is_worth_trying(self, fault: str) -> bool:
        symptom = self.best.symptoms.get(fault)
        if fault == "fractions" and self._narrows and self.best.is_harmed:
            return self.best.disagreement < 1  # Another misfit hides them.
        if fault == "fractions" and self._narrows and self.best.is_spoilt_by_rounding:
            return True
        return symptom is not None and (fault != "spikes" or symptom.harm > WORTH_TRYING)

    def _cure_gross_faults(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if not self._keep_best(self._gross_cures()):
                break
        for step in self.cures[:-1]:  # A later cure may have made an earlier one needless.
            option = (GROSS | {"spikes": "spikes", "colored noise": "colored"}).get(step.fault)
            is_settled = self._steps_for(f"no {step.fault}")
            if option and not is_settled and (settings := self._offered.changed(**{option: False})):
                trial = Trial.run(settings, self._sample)
                is_tie = not is_clear(self.best.gains_over(trial))
                reason = "as good without it, and simpler" if is_tie else "worse without it"
                self._record(f"no {step.fault}", trial, is_tie, reason)

    def _gross_cures(self) -> dict[str, Settings | None]:
        failures = [
            step.fault for step in self.steps if not judge(step.fault, step.trial, step.before)[0]
        ]
        return {
            fault: each
            for fault, each in self._offered.gross().items()
            if failures.count(fault) < 2
        }

    def _fit_bound(self) -> None:
        for settings in self._offered.narrowed() if self._narrows else ():
            if self._is_new(settings):
                self._keep_best({"range": settings})

    def _are_just_classes(self) -> bool:
        """Take two classes under the first settings, if they explain all, and the cure less.

        More options could bend one signal to fit both, with shifts that mean nothing.
        """
        settings, symptoms = self.first.settings, self.first.symptoms
        is_varied = "shapes" in symptoms and symptoms["shapes"].harm >= MATTERS
        if settings.n_components > 1 or not is_varied or self._steps_for("classes"):
            return False
        if (trial := _tried(replace(settings, n_components=2), self._sample, "auto")) is None:
            return False
        # A signal and its negative are not two classes.
        rivals = [self.best, *(step.trial for step in self._steps_for("signs"))]
        is_better = not trial.is_harmed and all(is_clear(trial.gains_over(r)) for r in rivals)
        if is_better and "fractions" in symptoms:  # A mixture allows for those too.
            rival = _tried(replace(settings, subsample=True), self._sample, "auto")
            is_better = rival is None or (rival.is_harmed and is_clear(trial.gains_over(rival)))
        if not is_better:
            self._record("classes", trial, False, "classes do not explain the rows better")
            return False
        self.steps = [
            step._replace(is_kept=False, reason="classes explain the rows better")
            for step in self.steps
        ]
        self.best = self.first
        self._record("classes", trial, True, "two classes explain the rows, and no one signal does")
        return True

    def _keep_best(self, cures: dict[str, Settings | None], *, warm: bool = False) -> bool:
        """Try some settings side by side, and tell whether one took the best's place."""
        best = self.best
        is_whole = best.settings.n_components == 1 and not best.settings.fit_pattern
        init = best.model.signal_ if warm and is_whole else "auto"  # It takes only a signal.
        jobs = {fault: settings for fault, settings in cures.items() if settings is not None}
        run = Parallel(self._n_jobs if len(jobs) > 1 else 1, prefer="threads")
        found = run(delayed(_tried)(settings, self._sample, init) for settings in jobs.values())
        trials = {fault: trial for fault, trial in zip(jobs, found, strict=True) if trial}
        verdicts = {fault: judge(fault, trial, best) for fault, trial in trials.items()}
        gains = {fault: trial.gains_over(best).sum() for fault, trial in trials.items()}
        if verdicts.get("edges", (False,))[0] and "colored noise" in gains:
            # A circular filter takes the jump at the edges for colour, and then clings to it.
            gains["colored noise"] /= 1 + trials["colored noise"].settings.wrap
        ranked = sorted(trials, key=lambda fault: (verdicts[fault][0], gains[fault]))
        for fault in ranked:
            passes, reason = verdicts[fault]
            is_beaten = passes and fault != ranked[-1]
            self._record(
                fault,
                trials[fault],
                passes and not is_beaten,
                "another cure gains more" if is_beaten else reason,
            )
        return self.best is not best

    def _record(self, fault: str, trial: Trial, is_kept: bool, reason: str) -> None:
        self.steps.append(Step(fault, self.best, trial, is_kept, reason))
        self.best = trial if is_kept else self.best


def _tried(settings: Settings, sample: Sample, init: Any) -> Trial | None:
    try:
        return Trial.run(settings, sample, init)
    except ValueError:  # Such as more classes than rows, or a bound that leaves no overlap.
        return None
