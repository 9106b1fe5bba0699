"""Try the cures for what the residuals show, and keep those that the held-out rows bear out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from mrakit.estimators._search.bounds import likeliest_bound
from mrakit.estimators._search.settings import Settings, as_code
from mrakit.estimators._search.trials import Sample, Trial

#: If the simpler model is true, held-out rows favour another by this much once in 3000 times
#: (Markov's inequality for the likelihood ratio; Wasserman, Ramdas and Balakrishnan, 2020).
_CLEAR_GAIN = 8.0
#: A smaller gain for each row cannot move its shift by a standard error.
_LEAST_GAIN = 0.5
#: Weighing frequencies must bring the parts of a row this much closer together.
_CLOSER = 0.9
_MOST_ROUNDS = 4
#: Open edges are first tried with shifts of up to this share of a row.
_FIRST_REACH = 1 / 8

#: Faults that can put every shift wrong, and that all leave much the same residuals.
_GROSS = {"signs": "fit_phase", "pattern": "fit_pattern"}
#: Faults with a symptom of their own, in the order in which they are tried.
_FINE = {
    "levels": "fit_baseline",
    "gains": "fit_gain",
    "fractions": "subsample",
    "spikes": "spikes",
    "uneven noise": "per_row",
    "colored noise": "colored",
}

_COLUMNS = ("fault", "settings", "held_out_score", "gain", "disagreement", "kept", "best", "reason")


class Step(NamedTuple):
    """One trial, and what became of it."""

    fault: str
    before: Trial
    trial: Trial
    is_kept: bool
    reason: str


class Search:
    """A stepwise search from some settings. ``steps`` records it, and ``best`` is where it stands.

    Parameters
    ----------
    fixed : set of str
        The settings that must not change.
    narrows : bool
        Whether to look for a tighter bound on the shifts. A wide one is no fault.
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
            self._fixed |= {"wrap", "subsample", "max_shift"}
        self.best = self.first = Trial.run(settings, sample)
        self.steps: list[Step] = []
        self.has_classes = False

    def run(self) -> "Search":
        """Find the cures for gross faults, then for fine ones, and then the range of the shifts."""
        for index in range(_MOST_ROUNDS):
            if not self._keep_best(self._gross_cures()):
                break
            if index == 0 and self._are_just_classes():
                return self
        self._drop_needless()
        self._fit_bound()
        for _ in range(2):  # Curing one fault can bring a smaller one to light.
            for fault, option in _FINE.items():
                if fault in self.best.symptoms and not self._was_tried(fault):
                    self._keep_best({fault: self._with(**{option: True})}, warm=option != "spikes")
        return self

    @property
    def cures(self) -> list[Step]:
        """The steps that led to the best settings, and were not undone."""
        kept = [step for step in self.steps if step.is_kept]
        undone = {step.fault.removeprefix("no ") for step in kept if step.fault.startswith("no ")}
        return [step for step in kept if step.fault.removeprefix("no ") not in undone]

    @property
    def faults(self) -> list[str]:
        """The names of what they cure."""
        return list(dict.fromkeys(step.fault for step in self.cures))

    def try_classes(self) -> None:
        """Add classes for as long as the rows differ in shape, and that helps."""
        while "shapes" in self.best.symptoms and self.best.settings.n_components < 4:
            if not self._keep_best(
                {"classes": self._with(n_components=self.best.settings.n_components + 1)}
            ):
                return

    def _are_just_classes(self) -> bool:
        """Go back to the start if two classes explain all that is wrong there, and no cure does.

        More options could bend one signal to fit both, with shifts that mean nothing.
        """
        settings = self.first.settings
        if not (
            self.best.is_harmed and "shapes" in self.first.symptoms and settings.n_components == 1
        ):
            return False
        if (trial := _tried(replace(settings, n_components=2), self._sample, "auto")) is None:
            return False
        if trial.is_harmed or not _is_clear(trial.gains_over(self.best)):
            self._record("classes", trial, False, "classes do not explain the rows")
            return False
        self.steps = [
            step._replace(is_kept=False, reason="classes explain the rows better")
            for step in self.steps
        ]
        self.best, self.has_classes = self.first, True
        self._record(
            "classes", trial, False, "the rows fall into classes, which need AlignmentMixture"
        )
        return True

    def _with(self, **changes: Any) -> Settings | None:
        """Return the best settings with some changes, unless those are none or are not allowed."""
        settings = replace(self.best.settings, **changes)
        is_barred = settings.colored and settings.missing == "ignore"
        return (
            None
            if is_barred or self._fixed & changes.keys() or settings == self.best.settings
            else settings
        )

    def _gross_cures(self) -> dict[str, Settings | None]:
        settings, symptoms = self.best.settings, self.best.symptoms
        cures = {"spikes": self._with(spikes=True) if "spikes" in symptoms else None}
        if not settings.wrap and "bound" in symptoms:
            cures["bound"] = self._with(
                max_shift=self._within_overlap(2 * np.asarray(settings.max_shift))
            )
        if "levels" in symptoms and not settings.wrap:
            cures["levels"] = self._with(fit_baseline=True)
        if symptoms.keys() - {"levels"}:
            cures |= {fault: self._with(**{option: True}) for fault, option in _GROSS.items()}
            if settings.wrap:
                cures["edges"] = self._opened(levels="levels" in symptoms)
        return {fault: each for fault, each in cures.items() if not self._lost_clearly(fault)}

    def _opened(self, *, levels: bool) -> Settings | None:
        """Return the settings with open edges, and a bound to start from."""
        settings = self.best.settings
        changes: dict[str, Any] = {"wrap": False} | ({"fit_baseline": True} if levels else {})
        if "max_shift" not in self._fixed:
            reach, found = (
                max(int(min(settings.grid) * _FIRST_REACH), 2),
                likeliest_bound(self.best),
            )
            # Edges that wrap can hold every row in place, and noise can send it anywhere.
            is_telling = found is not None and 3 < found <= min(settings.grid) // 3
            changes["max_shift"] = found if is_telling else reach
        return self._with(**changes)

    def _within_overlap(self, bound: Any) -> int:
        return int(min(np.max(bound), min(self.best.settings.grid) // 2))

    def _fit_bound(self) -> None:
        """Narrow the range, where that helps: rows that are hard to align stray in a wide one."""
        if "max_shift" in self._fixed:
            return
        settings, bound = self.best.settings, likeliest_bound(self.best)
        if settings.max_shift is not None and "bound" in self.best.symptoms:
            self._keep_best(
                {
                    "bound": self._with(
                        max_shift=self._within_overlap(2 * np.asarray(settings.max_shift))
                    )
                }
            )
        elif (
            self._narrows
            and bound is not None
            and bound < np.min(settings.max_shift or min(settings.grid) / 3)
        ):
            self._keep_best({"range": self._with(max_shift=bound)})

    def _drop_needless(self) -> None:
        """Undo an earlier cure if the later ones do as well without it."""
        options = _GROSS | {"spikes": "spikes"}
        for step in [each for each in self.steps if each.is_kept][:-1]:
            if step.fault in options and (settings := self._with(**{options[step.fault]: False})):
                trial = Trial.run(settings, self._sample)
                is_tie = not _is_clear(self.best.gains_over(trial))
                reason = "as good without it, and simpler" if is_tie else "worse without it"
                self._record(f"no {step.fault}", trial, is_tie, reason)

    def _keep_best(self, cures: dict[str, Settings | None], *, warm: bool = False) -> bool:
        """Try some settings side by side, and tell whether one took the best's place."""
        init = self.best.model.signal_ if warm and self.best.settings.n_components == 1 else "auto"
        jobs = [(fault, settings) for fault, settings in cures.items() if settings is not None]
        run = Parallel(self._n_jobs if len(jobs) > 1 else 1, prefer="threads")
        trials = run(delayed(_tried)(settings, self._sample, init) for _, settings in jobs)
        judged = [
            (job[0], t, *self._judged(job[0], t)) for job, t in zip(jobs, trials, strict=True) if t
        ]
        judged.sort(key=lambda each: (each[2], each[1].gains_over(self.best).sum()))
        for entry in judged:
            fault, trial, passes, reason = entry
            is_best = entry is judged[-1]
            self._record(
                fault,
                trial,
                passes and is_best,
                reason if is_best or not passes else "another cure gains more",
            )
        return bool(judged) and judged[-1][2]

    def _judged(self, fault: str, trial: Trial) -> tuple[bool, str]:
        gains = trial.gains_over(self.best)
        if not _is_clear(gains, least=0.1 if fault == "range" else _LEAST_GAIN):
            return False, "no clear gain on held-out rows, so the simpler stays"
        # Likelier noise can still give worse shifts, if what it stresses is not shared by the rows.
        if fault == "colored noise" and not trial.disagreement < _CLOSER * self.best.disagreement:
            return False, "likelier, but the parts of a row agree no better on its shift"
        return True, "held-out rows are clearly likelier"

    def _record(self, fault: str, trial: Trial, is_kept: bool, reason: str) -> None:
        self.steps.append(Step(fault, self.best, trial, is_kept, reason))
        self.best = trial if is_kept else self.best

    def _was_tried(self, fault: str) -> bool:
        """Tell whether a cure was tried since the gross faults were cured."""
        return any(
            step.fault == fault
            and step.before.settings.wrap == self.best.settings.wrap
            and (fault != "spikes" or step.before is self.best)
            for step in self.steps
        )

    def _lost_clearly(self, fault: str) -> bool:
        """Tell whether a cure has failed twice, each time on other settings."""
        return (
            sum(
                s.fault == fault and not _is_clear(s.trial.gains_over(s.before)) for s in self.steps
            )
            >= 2
        )

    @staticmethod
    def empty_report() -> dict[str, list[Any]]:
        """Return the columns of :meth:`report`, with no line."""
        return {name: [] for name in _COLUMNS}

    def report(self) -> dict[str, list[Any]]:
        """Return the columns of a table with a line for each trial."""
        start = Step("none", self.first, self.first, True, "the start")
        steps, plain = [start, *self.steps], Settings(self.first.settings.grid)
        lines = [
            (
                fault,
                as_code(trial.settings.changes_from(plain)),
                float(np.nansum(trial.scores) / max(np.isfinite(trial.scores).sum(), 1)),
                float(trial.gains_over(before).mean()),
                trial.disagreement,
                is_kept,
                trial is self.best,
                reason,
            )
            for fault, before, trial, is_kept, reason in steps
        ]
        return dict(zip(_COLUMNS, map(list, zip(*lines, strict=True)), strict=True))


def _tried(settings: Settings, sample: Sample, init: Any) -> Trial | None:
    try:
        return Trial.run(settings, sample, init)
    except ValueError:  # Such as more classes than rows, or a bound that leaves no overlap.
        return None


def _is_clear(gains: np.ndarray[Any, Any], least: float = _LEAST_GAIN) -> bool:
    return bool(gains.sum() > _CLEAR_GAIN and gains.mean() > least)
