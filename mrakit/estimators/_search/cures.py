"""The settings that might cure what a trial's residuals show."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrakit._mismatch.symptoms import MATTERS
from mrakit.estimators._search.bounds import blind_bounds, likeliest_bound
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Trial

#: Open edges are first tried with shifts of up to this share of a row.
_FIRST_REACH = 1 / 8
#: The least harm for which a cure that may move every shift is tried.
WORTH_TRYING = 1.1

#: Faults that can put every shift wrong, and that all leave much the same residuals.
GROSS = {"signs": "fit_phase", "pattern": "fit_pattern"}
#: Faults with a symptom of their own, in the order in which they are tried.
FINE = {
    "levels": "fit_baseline",
    "gains": "fit_gain",
    "fractions": "subsample",
    "spikes": "spikes",
    "uneven noise": "per_row",
}


@dataclass(frozen=True)
class Cures:
    """Changes to a trial's settings. Each is None if it is not called for, or not allowed."""

    trial: Trial
    #: The settings that must not change.
    fixed: set[str]

    def changed(self, **changes: Any) -> Settings | None:
        """Return the settings with some changes."""
        ours, settings = self.trial.settings, replace(self.trial.settings, **changes)
        is_fixed = any(getattr(ours, name) != getattr(settings, name) for name in self.fixed)
        return None if is_fixed or settings == ours else settings

    def gross(self) -> dict[str, Settings | None]:
        """Return a cure for each fault that may have put every shift wrong."""
        settings, symptoms = self.trial.settings, self.trial.symptoms
        cures = {"colored noise": self._colored()}
        if any(each.harm > WORTH_TRYING for name, each in symptoms.items() if name != "fractions"):
            cures |= {fault: self.changed(**{option: True}) for fault, option in GROSS.items()}
            cures["edges"] = self._opened() if settings.wrap else None
        # Spikes, and the worse of levels and gains, can pass for any of those.
        worse = next((name for name in symptoms if name in ("levels", "gains")), "")
        for fault in ("spikes", worse):
            if fault in symptoms and symptoms[fault].harm > WORTH_TRYING:
                cures[fault] = self.changed(**{FINE[fault]: True})
        if "bound" in symptoms:
            cures["bound"] = self.widened()
        return cures

    def hidden(self, *, have_signs_gained: bool) -> dict[str, Settings | None]:
        """Return the gross cures that other faults may have hidden, or that leave no symptom."""
        trial, cures = self.trial, {}
        if (
            trial.confuses_signs
            or trial.has_negative_gains
            or (have_signs_gained and trial.is_amiss)
        ):
            cures["signs"] = self.changed(fit_phase=True)
        # A pattern takes up some of any misfit in rows that move little, so its gain is no hint.
        if trial.is_pinned:
            cures["pattern"] = self.changed(fit_pattern=True)
        if trial.is_a_spike:
            cures["spikes"] = self.changed(spikes=True)
        if trial.settings.region is None:
            cures["colored noise"] = self._colored(anyway=True)
        return cures

    def widened(self, *, is_last: bool = False) -> Settings | None:
        """Return the settings with twice the bound. The last check adds half, or frees a circle."""
        settings = self.trial.settings
        if settings.max_shift is None or (is_last and settings.wrap):
            return self.changed(max_shift=None)
        largest = np.max(settings.max_shift)
        bound = min((1.5 if is_last else 2) * largest + 1, min(settings.grid) // 2)
        return self.changed(max_shift=int(bound)) if bound > largest else None

    def narrowed(self) -> list[Settings | None]:
        """Return settings with tighter bounds, to try in turn: hard rows stray in a wide one."""
        settings = self.trial.settings
        if self.trial.is_pinned:
            return []
        is_free = settings.max_shift is None
        widest = min(settings.grid) / 3 if is_free else np.min(settings.max_shift)
        if (bound := likeliest_bound(self.trial)) is not None and bound < widest:
            return [self.changed(max_shift=bound)]
        return (
            [self.changed(max_shift=each) for each in blind_bounds(self.trial)] if is_free else []
        )

    def with_region(self) -> Settings | None:
        """Return the settings that match rows only where they vary least."""
        settings, profile = self.trial.settings, self.trial.profile
        is_bounded_line = len(settings.grid) == 1 and settings.max_shift is not None
        if not is_bounded_line or settings.region or settings.colored:
            return None
        if not self.trial.is_harmed or profile is None or profile.is_stationary:
            return None
        bound = int(np.ceil(settings.max_shift))
        region = profile.best_region(bound)
        return None if region is None else self._opened(region=region, max_shift=bound)

    def _opened(self, **more: Any) -> Settings | None:
        """Return the settings with open edges, and a bound to start from."""
        trial, shortest = self.trial, min(self.trial.settings.grid)
        changes = {"wrap": False} | more
        if "levels" in trial.symptoms:
            changes["fit_baseline"] = True
        if "max_shift" not in self.fixed and trial.settings.max_shift is None:
            reach, found = max(int(shortest * _FIRST_REACH), 2), likeliest_bound(trial)
            # Edges that wrap can hold every row in place, and noise can send it anywhere.
            is_telling = found is not None and 3 < found <= shortest // 3
            # A rhythm would find a shift for every row within one of its periods.
            least = reach if trial.confuses_signs else 0
            changes["max_shift"] = max(found or 0, least) if is_telling else reach
        return self.changed(**changes)

    def _colored(self, *, anyway: bool = False) -> Settings | None:
        """Return the settings with coloured noise, if the residuals look like that.

        They may not, if the rows were aligned by a rhythm in the noise. So a signal that is nearly
        a tone, or a misfit that nothing else has cured, is reason to try it ``anyway``.
        """
        trial, symptom = self.trial, self.trial.symptoms.get("colored noise")
        if symptom is None or trial.profile is None:
            return None
        is_noise = symptom.harm >= MATTERS and trial.profile.is_stationary
        if not (is_noise or (trial.is_harmed and (anyway or trial.confuses_signs))):
            return None
        # A circular filter would stress the jump between a row's ends, which never moves.
        # Nor does a rhythm wrap.
        is_open = "edges" in trial.symptoms or not is_noise
        return (self._opened if is_open else self.changed)(colored=True)
