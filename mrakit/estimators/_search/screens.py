"""Cheap tests of one fit, each of which tells whether a candidate is worth a fit of its own.

A false alarm costs only time, so each is set at about three standard errors of chance.
"""

import numpy as np

from mrakit._likelihood.parts import Phases
from mrakit._mismatch.profile import Profile
from mrakit._typing import Array
from mrakit.estimators._search.held_out import batch_of
from mrakit.estimators._search.trials import Trial

_CHANCE = 3.0
#: Fewer rows hardly show how they differ from one another.
_FEW_ROWS = 8
#: A symptom that raises a variance by less than this factor is not worth a cure.
_LEAST_EFFECT = 1.1
#: Residuals that show none of these may be noise that was added to the rows.
_STRUCTURE = ("colored noise", "shapes", "pattern", "stretching")


def shows(trial: Trial, *names: str) -> bool:
    """Tell whether the residuals show one of these symptoms, with some effect."""
    return any(trial.symptoms[n].effect > _LEAST_EFFECT for n in names if n in trial.symptoms)


def has_structure(trial: Trial) -> bool:
    """Tell whether the residuals hold more than white noise."""
    return shows(trial, *_STRUCTURE)


def may_hide_misfit(trial: Trial) -> bool:
    """Tell whether there is such structure, or a noise that takes it up, or too few rows to see."""
    is_rich = bool(trial.settings.noises & {"colored", "profile"})
    return is_rich or len(trial.rows) < _FEW_ROWS or has_structure(trial)


def misses_edges(trial: Trial) -> bool:
    """Tell whether rows that are taken to wrap may leave a misfit, or be held by their ends."""
    is_misfit = may_hide_misfit(trial) or shows(trial, "noise level")
    return "edges" in trial.symptoms or is_misfit or is_pinned(trial)


def has_flipped_rows(trial: Trial) -> bool:
    """Tell whether the present signal would fit some rows better upside down."""
    fitted = trial.fitted
    model = fitted.model.with_parts(Phases(np.ones(1)))
    phases = fitted.at(fitted.state._replace(model=model)).phases(batch_of(trial.rows))
    return bool(np.mean(np.abs(phases) > np.pi / 2) > 0.02)


def is_pinned(trial: Trial) -> bool:
    """Tell whether hardly a row moves, as when something that stands still outweighs the signal."""
    return bool(np.mean(np.abs(trial.shifts - np.median(trial.shifts, axis=0)) < 0.5) > 0.75)


def has_pattern(trial: Trial) -> bool:
    """Tell whether a fixed pattern is the rows' main misfit, or may be what pins them."""
    harms = {name: trial.symptoms[name].harm for name in _STRUCTURE if shows(trial, name)}
    is_main = "pattern" in harms and harms["pattern"] == max(harms.values())
    return is_main or (is_pinned(trial) and has_structure(trial))


def has_spikes(trial: Trial) -> bool:
    """Tell whether the residuals hold spikes, or the rows do, as a fit may align rows by them."""
    rows = np.abs(trial.rows) if np.iscomplexobj(trial.rows) else trial.rows
    steps = np.diff(np.nan_to_num(rows - np.median(np.nan_to_num(rows), axis=0)))
    steps[np.isnan(np.diff(rows))] = 0
    sizes = np.abs(steps)
    # A step and its return, far beyond both the row's noise and the steps beside them.
    heights = np.minimum(sizes[..., 1:-2], sizes[..., 2:-1]) * (
        np.sign(steps[..., 1:-2]) * steps[..., 2:-1] < 0
    )
    noise = np.median(sizes, axis=-1, keepdims=True) / 0.675
    beside = np.maximum(sizes[..., :-3], sizes[..., 3:])
    return shows(trial, "spikes") or bool(
        np.any((heights > 2 * _CHANCE * noise) & (heights > 4 * beside) & (noise > 0))
    )


def are_counts(trial: Trial) -> bool:
    """Tell whether the samples are never negative, and their variance may follow the signal."""
    rows, signal = trial.rows, trial.model.signal_
    if np.iscomplexobj(rows) or np.nanmin(rows) < 0:
        return False
    are_whole = np.all(np.nan_to_num(rows) % 1 == 0) or np.mean(rows == 0) > 0.25
    return bool(are_whole and signal.max() > 2 * signal.min()) or "shot noise" in trial.symptoms


def has_uneven_variance(trial: Trial) -> bool:
    """Tell whether the aligned residuals are larger in some part of the signal."""
    if len(trial.rows) < _FEW_ROWS:
        return False
    return trial.residuals is not None and not Profile.of(trial.residuals).is_stationary


def are_in_order(trial: Trial) -> bool:
    """Tell whether neighbouring rows' shifts are among the closest pairs more than by chance."""
    distances = np.linalg.norm(trial.shifts[:, None] - trial.shifts, axis=2)
    pairs, steps = distances[np.triu_indices(len(distances), 1)], np.diagonal(distances, 1)
    near = np.median(pairs) / 2
    chance = np.mean(pairs < near)
    return bool(
        np.mean(steps < near) - chance > _CHANCE * np.sqrt(chance * (1 - chance) / len(steps))
    )


def has_rows_at_bound(trial: Trial) -> bool:
    """Tell whether any row has moved as far as it may."""
    space = trial.fitted.geometry.space
    return trial.settings.max_shift is not None and bool(space.is_near_bound(trial.shifts).any())


def usual_reach(trial: Trial) -> int:
    """Return a bound that holds four robust standard deviations of the shifts."""
    middle = np.median(trial.shifts, axis=0)
    spread = np.median(np.abs(trial.shifts - middle), axis=0) / 0.675
    return int(np.ceil(np.max(np.abs(middle) + 4 * spread))) + 1


def has_far_rows(trial: Trial) -> bool:
    """Tell whether a few rows lie far from the rest, where they may match another feature."""
    return bool(np.abs(trial.shifts).max() > usual_reach(trial) + 1)


def has_two_shapes(trial: Trial) -> bool:
    """Tell whether the rows fall into two clusters along their main variation.

    Two normal clusters are apart if they explain more of the variance than the 3/4 that the halves
    of a uniform distribution do.
    """
    found = trial.residuals
    if found is None or not shows(trial, "shapes"):
        return False
    aligned = np.nan_to_num(found.geometry.align(found.values, found.shifts))
    aligned -= aligned.mean(axis=0)
    powers, vectors = np.linalg.eigh(aligned @ aligned.T)
    if (
        len(powers) < _FEW_ROWS or powers[-1] < 4 * powers[-4]
    ):  # A few classes vary in a few ways only.
        return False
    scores = np.sort(vectors[:, -1])
    counts = np.arange(1, len(scores))
    explained = scores.cumsum()[:-1] ** 2 * len(scores) / (counts * counts[::-1])
    return bool(explained[3:-3].max(initial=0) > 0.8)


def has_whole_shifts(trial: Trial) -> bool:
    """Tell whether the shifts' fractions gather to within a quarter of a sample."""
    return bool(np.abs(trial.phasors).mean() > np.exp(-2 * np.pi**2 / 4**2))


def lacks_a_centre(trial: Trial) -> bool:
    """Tell whether the learnt prior on the shifts says next to nothing of a row."""
    prior = trial.fitted.model.shift_prior
    if trial.settings.shift_prior != "unimodal" or prior is None:
        return False
    return bool(np.sum(prior * np.log(prior * prior.shape[1])) < 0.25 * len(prior))


def lacks_gains(trial: Trial) -> bool:
    """Tell whether noise hides most of the spread that was learnt for the gains."""
    gains = trial.fitted.gains(batch_of(trial.rows))
    return bool(np.nanvar(gains) < np.mean(trial.model.gain_std_) ** 2 / 2)


def lacks_levels(trial: Trial) -> bool:
    """Tell whether the rows' levels differ by little more than their noise explains."""
    batch = batch_of(trial.rows)
    levels = trial.fitted.baselines(batch).reshape(len(trial.rows), -1)
    signal = np.reshape(trial.model.signal_, (levels.shape[1], -1))
    levels = levels + np.outer(trial.fitted.gains(batch) - 1, signal.mean(axis=1))
    of_noise = np.ravel(trial.model.noise_std_) ** 2 / signal.shape[1]
    return bool(np.nanvar(levels, axis=0).sum() < 2 * of_noise.sum())


def lacks_noise_levels(trial: Trial) -> bool:
    """Tell whether the rows' noise levels differ by less than a tenth."""
    stds: Array = trial.fitted.noise_stds(batch_of(trial.rows)).reshape(len(trial.rows), -1)
    return bool(np.nanstd(np.log(stds.max(axis=1))) < 0.1)
