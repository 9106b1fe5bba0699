"""Go down the table of candidates, each from the best fit so far, then drop what is needless."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrakit._likelihood.fitted import FittedModel
from mrakit._typing import Array
from mrakit.estimators._search.candidates import (
    BY_NAME,
    CANDIDATES,
    UNUSED,
    Candidate,
    narrow_bound,
)
from mrakit.estimators._search.criterion import is_clear, judge
from mrakit.estimators._search.screens import has_structure, has_whole_shifts
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Trial

#: One fault can hide another, so the table is gone through again if the shifts have changed.
_MOST_SWEEPS = 3
#: A candidate is tried again once this share of the rows has moved since its last trial.
_MOVED = 0.25
#: The log odds that shifts must have of being whole, which those of real rows never are.
_WHOLE_GAIN = 2.0
#: The candidate shifts to a sample. A row that is too sharp for them is refined between them.
_STEPS = 4
_ALIGNER = {"wrap", "subsample", "warp", "max_shift"}


class Step(NamedTuple):
    """One trial, and what became of it."""

    fault: str
    before: Trial
    trial: Trial
    is_kept: bool
    reason: str

    @property
    def gain(self) -> float:
        """The log-likelihood that a held-out row gained."""
        return float(self.trial.gains_over(self.before).mean())


class Search:
    """A search on a sample of the rows.

    Parameters
    ----------
    fixed : set of str
        The settings that must not change.
    progress : callable
        Is told the name of each trial as it begins.

    Attributes
    ----------
    best : Trial
        Where the search stands.
    steps : list of Step
        Every trial, in order.
    cures : dict of str to Step
        The candidates that the best settings have, by name.
    """

    def __init__(
        self,
        settings: Settings,
        rows: Array,
        fixed: Iterable[str] = (),
        progress: Callable[[str], object] = len,
    ) -> None:
        self._rows, self._progress = rows, progress
        self._fixed = set(fixed) | (_ALIGNER if settings.given is not None else set())
        progress("the start")
        self.best = self.first = Trial.run(settings, rows)
        self.steps = [Step("none", self.first, self.first, True, "the start")]
        self.cures: dict[str, Step] = {}

    def automatic(self) -> "Search":
        """Learn all that is continuous, compare all that is discrete, and keep the simplest tie."""
        first = self.first.settings
        learnt = replace(first, fit_gain=True, fit_baseline=True, noises=frozenset({"per_row"}))
        still = self._trial("no alignment", replace(learnt, max_shift=0), fixed=())
        start = max(
            self.first, still or self.first, key=lambda each: each.gains_over(self.first).sum()
        )
        learnt = replace(learnt, subsample=True, oversampling=_STEPS, shift_prior="unimodal")
        if trial := self._trial("continuous", learnt, start.fitted):
            self._record("continuous", trial, True, "their spreads are learnt, and may be nothing")
        self.cure()
        self._narrow_range()
        if not has_structure(self.best):
            self._drop_unused()
        if still is not None and is_clear(self.best.gains_over(still)):
            self._record("no alignment", still, False, "shifts gain much")
        else:
            unmoved = replace(self.best.settings, max_shift=0, shift_prior="uniform")
            self._simplify("no alignment", replace(unmoved, wrap=True, subsample=False, warp=None))
        if not self.cures and not is_clear(self.best.gains_over(self.first)):
            self._record("plain", self.first, True, "nothing gains clearly on the plain model")
        return self

    def cure(self) -> "Search":
        """Try each candidate that passes its screen, and undo those that a later one replaces."""
        for _ in range(_MOST_SWEEPS):
            if not sum(map(self._try, CANDIDATES)):
                break
        for name, step in list(self.cures.items()):
            later = self.steps[self.steps.index(step) + 1 :]
            least = step.gain if has_structure(self.best) else -np.inf
            gains = [each.gain for each in later if each.is_kept and each.fault in self.cures]
            # A new class may only have finished the rough fit before it.
            is_in_doubt = max(gains, default=least) > least or name == "classes"
            if is_in_doubt and not BY_NAME[name].is_simpler:
                change = step.before.settings, step.trial.settings
                if self._simplify(f"no {name}", BY_NAME[name].undone(self.best.settings, *change)):
                    del self.cures[name]
        return self

    def _try(self, candidate: Candidate) -> bool:
        best, name = self.best, candidate.name
        earlier = [step for step in self.steps if step.fault == name and not step.is_kept]
        if earlier and best.share_moved_from(earlier[-1].before) < _MOVED:
            return False
        if (settings := candidate.applied(best)) == best.settings or not candidate.screen(best):
            return False
        if candidate.is_simpler:
            self._simplify(name, settings)
        elif trial := self._trial(name, settings, None if candidate.restarts else best.fitted):
            self._record(name, trial, *judge(trial, best))
        if self.best is not best:
            self.cures.setdefault(name, self.steps[-1])
        return self.best is not best

    def _narrow_range(self) -> None:
        """Bound the shifts to what the rows need, unless they fill much of a circle."""
        settings, bound = self.best.settings, narrow_bound(self.best)
        widest = min(settings.grid) // 3 if settings.max_shift is None else settings.max_shift
        if "max_shift" not in self._fixed and bound <= widest:
            self.best = self.best.with_settings(
                replace(settings, max_shift=bound, oversampling="auto")
            )

    def _drop_unused(self) -> None:
        """Drop what the fit shrank to nothing."""
        best = self.best
        settings = best.settings
        for each in UNUSED:
            settings = each.applied(best, settings) if each.screen(best) else settings
        if settings != best.settings:
            self._simplify("unused options", settings)
        best, whole = self.best, replace(self.best.settings, subsample=False)
        may_be_whole = best.settings.subsample and not whole.warp and has_whole_shifts(best)
        if may_be_whole and (trial := self._trial("whole shifts", whole, best.on_grid())):
            # Rounding can cost much and gain little, so here a tie is not enough.
            is_likelier = bool(trial.gains_over(best).sum() > _WHOLE_GAIN)
            self._record(
                "whole shifts", trial, is_likelier, "likelier" if is_likelier else "less likely"
            )

    def _simplify(self, name: str, simpler: Settings) -> bool:
        """Take simpler settings unless the present ones are better."""
        if simpler == self.best.settings or not (
            trial := self._trial(name, simpler, self.best.fitted)
        ):
            return False
        is_worse, reason = judge(self.best, trial)
        self._record(name, trial, not is_worse, reason)
        return not is_worse

    def _trial(
        self,
        name: str,
        settings: Settings,
        earlier: FittedModel | None = None,
        fixed: Iterable[str] | None = None,
    ) -> Trial | None:
        """Return a trial, or None if the settings are ruled out or do not suit the rows."""
        first = self.first.settings
        if any(
            getattr(settings, n) != getattr(first, n)
            for n in (self._fixed if fixed is None else fixed)
        ):
            return None
        self._progress(name)
        try:
            return Trial.run(settings, self._rows, earlier)
        except ValueError:  # Such as more classes than rows, or a bound that leaves no overlap.
            return None

    def _record(self, name: str, trial: Trial, is_kept: bool, reason: str) -> None:
        self.steps.append(Step(name, self.best, trial, is_kept, reason))
        self.best = trial if is_kept else self.best
