"""Whether a trial takes the place of the best so far. A tie goes to the simpler."""

import numpy as np

from mrakit._mismatch.symptoms import MATTERS
from mrakit._typing import Array
from mrakit.estimators._search.trials import Trial

#: If the simpler model is true, held-out rows favour another by this much once in 3000 times
#: (Markov's inequality for the likelihood ratio; Wasserman, Ramdas and Balakrishnan, 2020).
_CLEAR_GAIN = 8.0
#: A smaller gain for each row cannot move its shift by a standard error.
_LEAST_GAIN = 0.5
#: A tighter bound costs nothing, so it needs less.
_LEAST_GAIN_OF_A_BOUND = 0.1
#: Weighing frequencies must not drive the parts of a row further apart than chance does.
_AS_CLOSE = 1.05
#: A gain of this much for each sample is what taking away 60% of the noise's variance gives.
_DECISIVE_GAIN = 0.45
#: And this is what taking away a tenth gives. Less may bring a harm below its limit by chance.
_LARGE_GAIN = 0.05
#: A region refines the shifts. If it moves more than this share of them far, it has lost its way.
_MOST_MOVED = 0.1
#: Fifty times what the model of spikes expects. More is the signal, or the noise itself.
_MOST_REJECTED = 0.05


def is_clear(gains: Array, least: float = _LEAST_GAIN) -> bool:
    """Tell whether held-out rows gain more than chance gives, and enough to matter."""
    return bool(gains.sum() > _CLEAR_GAIN and gains.mean() > least)


def judge(fault: str, trial: Trial, best: Trial) -> tuple[bool, str]:
    """Return whether a cure for a fault is borne out, and why."""
    if trial.share_of_strays > _MOST_REJECTED:
        return False, "too many samples are rejected for them to be strays"
    if fault == "signs" and trial.has_one_sign:
        return False, "no row is upside down"
    if fault == "signs" and best.has_negative_gains and trial.gains_over(best).mean() > 0:
        return True, "many gains are negative, and signs explain that better"
    if fault == "varying part":
        return _judge_region(trial, best)
    gains = trial.gains_over(best)
    if not is_clear(gains, _LEAST_GAIN_OF_A_BOUND if fault == "range" else _LEAST_GAIN):
        return _judge_tie(fault, trial, best, gains.mean())
    # A filter can whiten rows that differ in shape, but not make that variation go away.
    is_left = trial.is_amiss if fault == "colored noise" else trial.is_harmed
    if best.is_harmed and not is_left and gains.mean() > _LARGE_GAIN * best.n_numbers:
        return True, "held-out rows are clearly likelier, and no misfit that matters is left"
    doubt = _doubt(fault, trial, best, gains.mean())
    return (
        (False, f"likelier, but {doubt}") if doubt else (True, "held-out rows are clearly likelier")
    )


def _judge_tie(fault: str, trial: Trial, best: Trial, gain: float) -> tuple[bool, str]:
    """Keep the simpler, unless the shifts speak for a cure where held-out rows do not."""
    if fault == "fractions":
        is_no_worse = gain > -_LEAST_GAIN / 5
        # Fractions gain next to nothing in likelihood once errors blur the grid. The shifts decide.
        is_open = best.is_spoilt_by_rounding and (is_no_worse or best.sample.is_small)
        if is_open and not trial.has_whole_shifts:
            return True, "the rows lie between samples, and rounding would add to the shifts' error"
        if best.is_harmed and is_no_worse:
            return True, "no worse on held-out rows, and rounding would add to the shifts' error"
    # The floor under a window's noise spectrum costs likelihood where a drift dwarfs the rest.
    is_cured = best.is_harmed and not trial.is_harmed
    if fault == "colored noise" and is_cured and _agrees_far_better(trial, best):
        return True, "no misfit that matters is left, and the parts of a row agree far better"
    return False, "no clear gain on held-out rows, so the simpler stays"


def _doubt(fault: str, trial: Trial, best: Trial, gain: float) -> str:
    """Return why a likelier trial may still not give better shifts, or nothing."""
    if fault == "bound" and np.all(trial.spans <= 2 * np.asarray(best.settings.max_shift) - 1):
        return "no row needs the wider bound"
    if fault == "colored noise" and not _agrees_far_better(trial, best):
        if not (best.profile and best.profile.is_stationary):
            return "the rows vary along the signal, as added noise would not"
        # What a filter stresses may not be shared by the rows. Pinned rows agree falsely.
        if not (best.is_pinned or trial.disagreement < _AS_CLOSE * best.disagreement):
            return "the parts of a row agree less on its shift"
    if fault in ("pattern", "signs") and not best.is_pinned:
        # Either can take up a little of any misfit, by sending rows to other shifts. Half the
        # decisive gain is enough if the parts of a row also agree much better.
        agrees = trial.disagreement**2 < best.disagreement**2 / 2
        is_decisive = gain * (1 + agrees) > _DECISIVE_GAIN * best.n_numbers
        # A wrong sign on a carrier wave leaves hardly any misfit to remove.
        allowed = max(best.misfit / 2, (MATTERS - 1) * (fault == "signs"))
        if not is_decisive and trial.misfit > allowed:
            return "most of the misfit remains, so this is not its cause"
    return ""


def _agrees_far_better(trial: Trial, best: Trial) -> bool:
    """Tell whether the shifts' variance has fallen tenfold, and not by holding the rows still."""
    return not trial.is_pinned and trial.disagreement**2 < best.disagreement**2 / 10


def _judge_region(trial: Trial, best: Trial) -> tuple[bool, str]:
    """Scores on different samples cannot be compared, so the shifts alone decide."""
    if trial.share_moved_from(best, max(5 * best.disagreement, 1.5)) > _MOST_MOVED:
        return False, "the region sends too many rows far from their shifts"
    if not np.nan_to_num(trial.disagreement, nan=np.inf) < best.disagreement:
        return False, "the parts of the region agree no better on a shift"
    return True, "rows vary less in the region, and its parts agree better on a shift"
