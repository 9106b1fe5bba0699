"""Try the cures for what the residuals show, and keep those that the held-out rows bear out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from mrakit._mismatch.symptoms import MATTERS
from mrakit.estimators._search.bounds import likeliest_bound
from mrakit.estimators._search.judging import is_clear, judge
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Sample, Trial

_MOST_ROUNDS, _MOST_CLASSES = 4, 4
#: Open edges are first tried with shifts of up to this share of a row.
_FIRST_REACH = 1 / 8
#: The least harm for which a cure that may move every shift is tried.
_WORTH_TRYING = 1.1
#: Shifts with a smaller standard error, in samples, gain nothing from a prior.
_UNSURE = 0.2

#: Faults that can put every shift wrong, and that all leave much the same residuals.
_GROSS = {"signs": "fit_phase", "pattern": "fit_pattern"}
#: Faults with a symptom of their own, in the order in which they are tried.
_FINE = {
    "levels": "fit_baseline",
    "gains": "fit_gain",
    "fractions": "subsample",
    "spikes": "spikes",
    "uneven noise": "per_row",
}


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
        if self._are_just_classes():
            return self
        if is_cured:
            self._cure_gross_faults()
        self._fit_bound()
        self._try_region()
        self._cure_fine_faults()
        for _ in range(_MOST_ROUNDS):
            if not self._keep_best(self._hidden_cures()):
                break
            self._cure_fine_faults()
        self._check_bound()
        if (
            self._narrows
            and self.best.settings.max_shift is not None
            and self.best.disagreement > _UNSURE
        ):
            self._keep_best({"uneven shifts": self._with(shift_prior="learn")}, warm=True)
        return self

    def try_classes(self) -> None:
        """Add classes for as long as the rows are not explained, and that explains them."""
        while self.best.is_harmed and (count := self.best.settings.n_components) < _MOST_CLASSES:
            if not self._keep_best({"classes": self._with(n_components=count + 1, region=None)}):
                return

    @property
    def cures(self) -> list[Step]:
        """The steps that led to the best settings, and were not undone."""
        kept = [step for step in self.steps if step.is_kept]
        undone = {step.fault.removeprefix("no ") for step in kept if step.fault.startswith("no ")}
        return [step for step in kept if step.fault.removeprefix("no ") not in undone]

    def _with(self, **changes: Any) -> Settings | None:
        """Return the best settings with some changes, unless those are none or are not allowed."""
        ours, settings = self.best.settings, replace(self.best.settings, **changes)
        is_fixed = any(getattr(ours, name) != getattr(settings, name) for name in self._fixed)
        is_barred = settings.colored and settings.missing == "ignore"
        return None if is_fixed or is_barred or settings == ours else settings

    def _is_new(self, settings: Settings | None) -> bool:
        return all(settings != step.trial.settings for step in self.steps)

    def _cure_fine_faults(self) -> None:
        tried: set[str] = set()
        while fault := next(
            (f for f in _FINE if f not in tried and self._is_worth_trying(f)), None
        ):
            tried.add(fault)
            # From a warm start spikes would stay in the signal, and few rows at their whole shifts.
            is_cold = fault == "spikes" or (
                fault == "fractions" and self.best.is_spoilt_by_rounding
            )
            self._keep_best({fault: self._with(**{_FINE[fault]: True})}, warm=not is_cold)

    def _hidden_cures(self) -> dict[str, Settings | None]:
        """Return the gross cures that other faults may have hidden, or that leave no symptom."""
        best, cures = self.best, {}
        gained = any(
            s.fault == "signs" and is_clear(s.trial.gains_over(s.before)) for s in self.steps
        )
        if best.confuses_signs or (gained and any(each.matters for each in best.symptoms.values())):
            cures["signs"] = self._with(fit_phase=True)
        # A pattern takes up some of any misfit in rows that move little, so its gain is no hint.
        if best.is_pinned:
            cures["pattern"] = self._with(fit_pattern=True)
        if best.settings.region is None:
            cures["colored noise"] = self._colored(anyway=True)
        return {fault: each for fault, each in cures.items() if self._is_new(each)}

    def _check_bound(self) -> None:
        """Find the range again, now that no fault hides it or makes a row seem to stray."""
        if self.best.settings.max_shift is None:
            self._fit_bound()
            return
        for _ in range(_MOST_ROUNDS):
            best = self.best
            has_lost_rows = best.is_harmed or best.settings.per_row or best.has_rows_at_bound
            if not (has_lost_rows and self._keep_best({"bound": self._widened(is_last=True)})):
                return

    def _is_worth_trying(self, fault: str) -> bool:
        symptom = self.best.symptoms.get(fault)
        if fault == "fractions" and self._narrows and self.best.is_harmed:
            return self.best.disagreement < 1  # Another misfit hides them.
        if fault == "fractions" and self._narrows and self.best.is_spoilt_by_rounding:
            return True
        return symptom is not None and (fault != "spikes" or symptom.harm > _WORTH_TRYING)

    def _cure_gross_faults(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if not self._keep_best(self._gross_cures()):
                break
        for step in self.cures[:-1]:  # A later cure may have made an earlier one needless.
            option = (_GROSS | {"spikes": "spikes", "colored noise": "colored"}).get(step.fault)
            is_settled = any(other.fault == f"no {step.fault}" for other in self.steps)
            if option and not is_settled and (settings := self._with(**{option: False})):
                trial = Trial.run(settings, self._sample)
                is_tie = not is_clear(self.best.gains_over(trial))
                reason = "as good without it, and simpler" if is_tie else "worse without it"
                self._record(f"no {step.fault}", trial, is_tie, reason)

    def _gross_cures(self) -> dict[str, Settings | None]:
        settings, symptoms = self.best.settings, self.best.symptoms
        cures = {"colored noise": self._colored()}
        if any(each.harm > _WORTH_TRYING for name, each in symptoms.items() if name != "fractions"):
            cures |= {fault: self._with(**{option: True}) for fault, option in _GROSS.items()}
            cures["edges"] = self._opened() if settings.wrap else None
        # Spikes, and the worse of levels and gains, can pass for any of those.
        for fault in (
            "spikes",
            next((name for name in symptoms if name in ("levels", "gains")), ""),
        ):
            if fault in symptoms and symptoms[fault].harm > _WORTH_TRYING:
                cures[fault] = self._with(**{_FINE[fault]: True})
        if "bound" in symptoms:
            cures["bound"] = self._widened()
        failures = [
            step.fault for step in self.steps if not judge(step.fault, step.trial, step.before)[0]
        ]
        return {fault: each for fault, each in cures.items() if failures.count(fault) < 2}

    def _opened(self, **more: Any) -> Settings | None:
        """Return the settings with open edges, and a bound to start from."""
        settings = self.best.settings
        changes = {"wrap": False} | more
        if "levels" in self.best.symptoms:
            changes["fit_baseline"] = True
        if "max_shift" not in self._fixed and settings.max_shift is None:
            reach, found = (
                max(int(min(settings.grid) * _FIRST_REACH), 2),
                likeliest_bound(self.best),
            )
            # Edges that wrap can hold every row in place, and noise can send it anywhere.
            is_telling = found is not None and 3 < found <= min(settings.grid) // 3
            # A rhythm would find a shift for every row within one of its periods.
            least = reach if self.best.confuses_signs else 0
            changes["max_shift"] = max(found or 0, least) if is_telling else reach
        return self._with(**changes)

    def _widened(self, *, is_last: bool = False) -> Settings | None:
        """Return the settings with twice the bound. The last check adds half, or frees a circle."""
        settings = self.best.settings
        if settings.max_shift is None or (is_last and settings.wrap):
            return self._with(max_shift=None)
        bound = min(
            (1.5 if is_last else 2) * np.max(settings.max_shift) + 1, min(settings.grid) // 2
        )
        return self._with(max_shift=int(bound)) if bound > np.max(settings.max_shift) else None

    def _fit_bound(self) -> None:
        """Narrow the range, where that helps: rows that are hard to align stray in a wide one."""
        settings = self.best.settings
        widest = (
            min(settings.grid) / 3 if settings.max_shift is None else np.min(settings.max_shift)
        )
        if not self._narrows or self.best.is_pinned:
            return
        if (bound := likeliest_bound(self.best)) is not None and bound < widest:
            self._keep_best({"range": self._with(max_shift=bound)})

    def _colored(self, *, anyway: bool = False) -> Settings | None:
        """Return the settings with coloured noise, if the residuals look like that.

        They may not, if the rows were aligned by a rhythm in the noise. So a signal that is nearly
        a tone, or a misfit that nothing else has cured, is reason to try it ``anyway``.
        """
        best, symptom = self.best, self.best.symptoms.get("colored noise")
        if symptom is None or best.profile is None:
            return None
        is_noise = symptom.harm >= MATTERS and best.profile.is_stationary
        if not (is_noise or (best.is_harmed and (anyway or best.confuses_signs))):
            return None
        # A circular filter would stress the jump between a row's ends, which never moves.
        # Nor does a rhythm wrap.
        is_open = "edges" in best.symptoms or not is_noise
        return (self._opened if is_open else self._with)(colored=True)

    def _try_region(self) -> None:
        settings, profile = self.best.settings, self.best.profile
        if (
            len(settings.grid) > 1
            or settings.max_shift is None
            or settings.region
            or settings.colored
        ):
            return
        if self.best.is_harmed and profile is not None and not profile.is_stationary:
            bound = int(np.ceil(settings.max_shift))
            if (region := profile.best_region(bound)) is not None:
                self._keep_best(
                    {"varying part": self._opened(region=region, max_shift=bound)}, warm=True
                )

    def _are_just_classes(self) -> bool:
        """Take two classes under the first settings, if they explain all, and the cure less.

        More options could bend one signal to fit both, with shifts that mean nothing.
        """
        settings, symptoms = self.first.settings, self.first.symptoms
        is_varied = "shapes" in symptoms and symptoms["shapes"].harm >= MATTERS
        is_explained = self.cures and self.cures[0].fault not in ("pattern", "edges")
        if settings.n_components > 1 or not is_varied or is_explained:
            return False
        if (trial := _tried(replace(settings, n_components=2), self._sample, "auto")) is None:
            return False
        # A signal and its negative are not two classes.
        rivals = [self.best, *(step.trial for step in self.steps if step.fault == "signs")]
        if not trial.is_harmed and "fractions" in symptoms:  # A mixture allows for those too.
            rivals += filter(
                None, [_tried(replace(settings, subsample=True), self._sample, "auto")]
            )
        if trial.is_harmed or not all(is_clear(trial.gains_over(each)) for each in rivals):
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
        init = (
            best.model.signal_ if warm and is_whole else "auto"
        )  # It takes a signal, and no more.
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
