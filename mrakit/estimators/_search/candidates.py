"""The table of what a search may change, in the order in which it is tried.

What decides which feature of the rows is the signal comes before what only weighs the samples, as
a richer noise takes up a part of any misfit.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from mrakit.estimators._search import screens
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Trial


class Candidate(NamedTuple):
    """One change of the settings."""

    name: str
    #: Tells from the present fit whether it is worth trying.
    screen: Callable[[Trial], bool]
    #: The fields of the settings that it sets, each with a value or a function of the present fit.
    changes: dict[str, Any]
    #: Whether the present signal may be of another feature altogether, and so no start for it.
    restarts: bool = False
    #: Whether it leaves fewer possibilities, and so wins a tie.
    is_simpler: bool = False

    def applied(self, trial: Trial, settings: Settings | None = None) -> Settings:
        """Return a trial's settings, or others, with the change."""
        changes = {name: v(trial) if callable(v) else v for name, v in self.changes.items()}
        return replace(settings or trial.settings, **changes)

    def undone(self, settings: Settings, before: Settings, after: Settings) -> Settings:
        """Return settings without the change, which once turned ``before`` into ``after``."""
        earlier: dict[str, Any] = {name: getattr(before, name) for name in self.changes}
        noises = settings.noises - (after.noises - before.noises)
        return replace(replace(settings, **earlier), noises=noises)


def narrow_bound(trial: Trial) -> int:
    """Return a bound with room for the rows that a sample lacks, and for a signal off centre."""
    return min(ceil(1.5 * np.abs(trial.shifts).max()) + 2, min(trial.settings.grid) // 2)


def _open_bound(trial: Trial) -> Any:
    """Return the bound, or a wide one: edges that wrap can hold every row in place."""
    if trial.settings.max_shift is not None:
        return trial.settings.max_shift
    return max(min(trial.settings.grid) // 4, narrow_bound(trial) * (len(trial.settings.grid) == 1))


def _wider_bound(trial: Trial) -> int | None:
    settings = trial.settings
    if settings.wrap or settings.max_shift is None:
        return None
    return max(min(2 * np.max(settings.max_shift) + 1, min(settings.grid) // 2), 1)


def _symptom(*names: str) -> Callable[[Trial], bool]:
    return lambda trial: screens.shows(trial, *names)


def _noise(name: str) -> dict[str, Any]:
    return {"noises": lambda trial: trial.settings.noises | {name}}


_OPEN = {"wrap": False, "max_shift": _open_bound}
_COUNTS = {"noises": lambda trial: trial.settings.noises & {"spikes"} | {"poisson"}}
_ONE_MORE = {"n_components": lambda trial: trial.settings.n_components + 1}
CANDIDATES = (
    Candidate("levels", _symptom("levels"), {"fit_baseline": True}),
    Candidate("counts", screens.are_counts, _COUNTS),
    Candidate("spikes", screens.has_spikes, _noise("spikes"), restarts=True),
    Candidate("signs", screens.has_flipped_rows, {"fit_phase": True}, restarts=True),
    Candidate("edges", screens.misses_edges, _OPEN, restarts=True),
    Candidate("pattern", screens.has_pattern, {"fit_pattern": True}, restarts=True),
    Candidate("bound", screens.has_rows_at_bound, {"max_shift": _wider_bound}),
    Candidate(
        "far rows", screens.has_far_rows, {"max_shift": screens.usual_reach}, is_simpler=True
    ),
    Candidate("drift", screens.are_in_order, _OPEN | {"shift_prior": "drift"}, restarts=True),
    Candidate("gains", _symptom("gains"), {"fit_gain": True}),
    Candidate("fractions", _symptom("fractions"), {"subsample": True}),
    Candidate("uneven noise", _symptom("uneven noise"), _noise("per_row")),
    Candidate("classes", screens.has_two_shapes, _ONE_MORE),
    Candidate("stretching", _symptom("stretching"), _OPEN | {"warp": "smooth"}),
    Candidate("colored noise", _symptom("colored noise"), _noise("colored"), restarts=True),
    Candidate("varying part", screens.has_uneven_variance, _noise("profile")),
)

BY_NAME = {each.name: each for each in CANDIDATES}
#: The automatic search learns these from the start, and drops those that shrink to nothing.
UNUSED = (
    Candidate("gains", screens.lacks_gains, {"fit_gain": False}),
    Candidate("levels", screens.lacks_levels, {"fit_baseline": False}),
    Candidate("centre", screens.lacks_a_centre, {"shift_prior": "uniform"}),
    Candidate(
        "uneven noise",
        screens.lacks_noise_levels,
        {"noises": lambda trial: trial.settings.noises - {"per_row"}},
    ),
)
