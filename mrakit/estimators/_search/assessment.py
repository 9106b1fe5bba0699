"""Judge the answer of a finished fit. A misfit that leaves it right within its bars is no fault."""

from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import Batch, open_rows
from mrakit._likelihood.fitted import FittedModel
from mrakit._typing import Array, Observations
from mrakit._warning import Note
from mrakit.aligners import RigidAligner
from mrakit.estimators._search.criterion import is_clear
from mrakit.estimators._search.held_out import batch_of
from mrakit.estimators._search.screens import has_structure, may_hide_misfit
from mrakit.estimators._search.settings import Settings
from mrakit.estimators._search.trials import Trial
from mrakit.estimators._verdict import Verdict
from mrakit.exceptions import ModelMismatchWarning, WeakSignalWarning

#: Error bars fail from a fifth of the signal. At twice that, simulated fits begin to lose it.
_UNTRUSTED = 0.4
#: A value is off if it misses by so many standard errors.
_FAR = 4.0
#: The share of the rows that makes a fit doubtful if they are off, and that makes it unreliable.
_MANY, _MOST = 0.1, 0.5
#: A row matches poorly if it holds less than this share of the signal that a typical row does.
_FAINT = 0.25
#: Held-out rows share a signal if it makes a typical one so much likelier, in nats.
_EVIDENT = 8.0
#: Images are binned to about this side to look for rotations, and so many are looked at.
_SIDE, _N_IMAGES = 32, 16
_NOISES = {
    "per_row": "a noise level for each row",
    "colored": "coloured noise",
    "spikes": "stray samples",
    "poisson": "counts",
    "profile": "noise that varies along the signal",
}


class Doubt(NamedTuple):
    """A reason to distrust a fit, which says what to do next."""

    reason: str
    level: str = "doubtful"
    category: type[Warning] = ModelMismatchWarning


def assess(
    model: Any, X: Observations, trial: Trial, others: list[Trial], notes: list[Note]
) -> tuple[Verdict, type[Warning] | None]:
    """Return the verdict on a model of all rows, and the category of warning that is due.

    ``trial`` has its settings on a sample, ``others`` are all that were tried, and ``notes`` are
    the warnings that its fit held back.
    """
    settings, fitted = trial.settings, model._fitted_model()
    of_all, of_sample = fitted.along(X, n_jobs=model.n_jobs), fitted.along(trial.rows)
    with open_rows(X, n_jobs=model.n_jobs) as rows:
        sizes, errors = rows.map(_matches, of_all).T
    typical = np.nanmedian(sizes)
    is_poor = np.isnan(sizes) | ((sizes < _FAINT * typical) & (typical - sizes > _FAR * errors))
    stds = of_sample.shift_stds(batch_of(trial.rows)).reshape(len(trial.rows), -1)
    notes = [each for each in notes if not each.is_minor]
    weak = [Doubt(n.message, category=n.category) for n in notes if n.category is WeakSignalWarning]
    doubts = [Doubt(n.message) for n in notes if n.category is not WeakSignalWarning]
    doubts += _lack_of_signal(
        weak or [*_faintness(model, of_sample, trial.rows, X.shape[0])], [trial, *others]
    )
    if not any(each.level == "unreliable" for each in doubts):
        doubts += _rotation(model, trial) or _wrong_rows(is_poor, trial, stds)
    worst = max(doubts, key=lambda each: each.level == "unreliable", default=None)
    is_useful = worst is None or worst.level != "unreliable"
    verdict = Verdict(
        "reliable" if worst is None else worst.level,
        tuple(each.reason for each in doubts),
        tuple(np.flatnonzero(is_poor & is_useful).tolist()),
        _accuracy(settings, stds) if is_useful else "",
        _in_words(settings),
    )
    return verdict, worst and worst.category


def _lack_of_signal(weak: list[Doubt], trials: list[Trial]) -> list[Doubt]:
    """Settle doubts of a signal by how much likelier it makes rows than noise of any colour does.

    Moments are blind to a signal in few rows, and take what random walks share by chance for one.
    """
    if not (weak or any("colored" in each.settings.noises for each in trials)):
        return []
    rows, noises = trials[0].rows, frozenset({"per_row", "colored"})
    null = Settings(trials[0].settings.grid, max_shift=0, fit_baseline=True, noises=noises)
    # Rows with random signs have the same noise, and no signal in common.
    signs = np.random.default_rng(0).permutation(np.resize([1, -1], len(rows)))
    try:
        noise = Trial.run(null, (rows.T * signs).T) if np.isrealobj(rows) else None
    except ValueError:
        noise = None
    if noise is not None:
        gains = max((each.gains_over(noise) for each in trials), key=np.sum)
        if np.median(gains) > _EVIDENT:
            return []
        if not (weak or is_clear(gains)):
            reason = "The rows are as likely to be noise that wanders as copies of one signal."
            weak = [Doubt(f"{reason} Add rows, or give max_shift.", category=WeakSignalWarning)]
    return [each._replace(level="unreliable") for each in weak[:1]]


def _matches(batch: Batch, fitted: FittedModel) -> Array:
    """Return each row's least-squares gain and its standard error."""
    found = np.full((batch.n_samples, 2), np.nan)
    for each in fitted.posteriors(batch.raw(), batch.first):
        products = each.comparison
        energy = each.mean_of(products.energy) + 1e-300
        noise = fitted.variance / each.mean_of(each.precision)
        left = each.mean_of(each.misfit) * fitted.variance
        own = each.mean_of(products.own)
        # Where gains are 1, <y, x> follows from |y - x|² = |y|² - 2 <y, x> + |x|² at any phase.
        size = (
            each.mean_of(each.gain) if np.ndim(each.gain) else (own - left + energy) / (2 * energy)
        )
        found[each.indices] = np.c_[size, np.sqrt(noise / energy)]
    return found


def _wrong_rows(is_poor: Array, trial: Trial, stds: Array) -> Iterator[Doubt]:
    if (share := is_poor.mean()) >= _MANY:
        yield Doubt(
            f"{share:.0%} of the rows hardly hold the signal, so their shifts mean little. Drop "
            "them and fit again, or use AlignmentMixture if they are of another kind.",
            "unreliable" if share >= _MOST else "doubtful",
        )
    # In white noise, shifts in doubt do not keep the signal from being right.
    if not may_hide_misfit(trial):
        return
    if (error := np.sqrt(np.nanmean(stds**2))) > max(1, np.std(trial.shifts, axis=0).max() / 2):
        yield Doubt(
            f"The shifts are uncertain by {error:.2g} samples, which is most of their spread. Give "
            "the largest plausible max_shift, or cut the rows down to the feature that matters."
        )
        return
    noises = trial.settings.noises
    if "colored" in noises and not ("profile" in noises or has_structure(trial)):
        return  # The model holds, and its filter makes too much of the cuts between a row's parts.
    distances, own = trial.held_out.disagreements
    is_off = (distances > np.maximum(1, _FAR * np.maximum(own, 2 * stds))).any(axis=1)
    if (share := is_off.mean()) >= _MANY and is_off.sum() > 1:
        yield Doubt(
            f"In {share:.0%} of the rows, different parts call for different shifts, so a feature "
            "may have been matched to the wrong one. Give the largest plausible max_shift, or cut "
            "the rows down to the feature that matters.",
            "unreliable" if share >= _MOST else "doubtful",
        )


def _faintness(model: Any, fitted: FittedModel, rows: Array, n_rows: int) -> Iterator[Doubt]:
    """Compare the error bars of the signal's shape with its size."""
    variance = np.mean(getattr(model, "signal_std_", 0.0) ** 2)
    if fitted.model.free_level:  # Less that of the signal's level.
        variance -= np.nanvar(fitted.baselines(batch_of(rows)), axis=0).mean() / n_rows
    spread = np.mean(np.var(np.reshape(model.signal_, (np.size(model.noise_std_), -1)), axis=1))
    if (error := np.sqrt(np.fmax(variance, 0) / (spread + 1e-300))) > _UNTRUSTED:
        yield Doubt(
            f"The signal's error bars are {error:.0%} of its size, so it may be drawn from the "
            "noise, and its shifts with it. Add rows, or give max_shift.",
            "unreliable",
            WeakSignalWarning,
        )


def _rotation(model: Any, trial: Trial) -> list[Doubt]:
    """Tell whether turning some images would at least halve what the signal leaves of them."""
    settings = trial.settings
    is_misfit = settings.n_components > 1 or may_hide_misfit(trial)
    if len(settings.grid) != 2 or min(settings.grid) < 12 or not is_misfit:
        return []
    rows = trial.rows[:: -(-len(trial.rows) // _N_IMAGES)]
    images = _binned(model.transform(rows))  # The first is the template: turns blur the signal.
    bound = min(images.shape[-2:]) // 5
    aligner = RigidAligner(images.shape[-2:], bound)
    shifts = aligner.find_shifts(images[1:], images[0])
    disc = np.hypot(*(np.indices(aligner.shape).T - np.subtract(aligner.shape, 1) / 2).T)
    disc = disc < min(aligner.shape) / 2 - bound / 2

    def left(aligned: Array) -> Array:
        values = np.vstack([images[:1], aligned])[..., disc].reshape(len(images), -1)
        return 1 - np.corrcoef(values)[0, 1:].clip(0) ** 2

    is_turned = np.abs((shifts[:, 2] + 180) % 360 - 180) > 2
    with np.errstate(invalid="ignore", divide="ignore"):
        is_turned &= left(aligner.align(images[1:], shifts)) < left(images[1:]) / 2
    if is_turned.mean() < _MANY:
        return []
    reason = (
        f"About {is_turned.mean():.0%} of the images are turned, which no shift undoes. Use "
        f"EmpiricalBayesAlignment(aligner=RigidAligner({settings.grid}, max_shift=2))."
    )
    return [Doubt(reason)]


def _binned(images: Array) -> Array:
    images = np.abs(images) if np.iscomplexobj(images) else images
    images = np.where(np.isnan(images), np.nanmean(images), images)
    size = max(min(images.shape[-2:]) // _SIDE, 1)
    height, width = (side // size for side in images.shape[-2:])
    blocks = images[..., : height * size, : width * size]
    return blocks.reshape(len(images), prod(images.shape[1:-2]), height, size, width, size).mean(
        (3, 5)
    )


def _accuracy(settings: Settings, stds: Array) -> str:
    unit = "sample" if len(settings.grid) == 1 else "pixel"
    if settings.is_still:
        return "The rows are aligned already."
    error = float(np.nanmedian(stds.max(axis=1)))
    if error < 0.1 and not (settings.subsample or settings.warp):
        return f"Shifts are whole {unit}s, and most are beyond doubt."
    rounded = float(f"{max(error, 1e-6):.1g}")
    return f"Shifts are good to about {rounded:g} {unit}{'s' * (rounded > 1)}."


def _in_words(settings: Settings) -> str:
    if settings.is_still:
        motion = ["no shifts"]
    elif settings.warp:
        motion = ["open edges", f"{settings.warp} warps"]
    else:
        motion = ["edges that wrap" if settings.wrap else "open edges"]
        motion += ["sub-sample shifts" if settings.subsample else "whole shifts"]
    words = {
        "a drift from row to row": settings.shift_prior == "drift",
        f"{settings.n_components} classes": settings.n_components > 1,
        "a gain for each row": settings.fit_gain,
        "a level for each row": settings.fit_baseline and not settings.fit_gain,
        "a sign or phase for each row": settings.fit_phase,
        "a fixed pattern": settings.fit_pattern,
    } | {words: name in settings.noises for name, words in _NOISES.items()}
    return ", ".join([*motion, *(each for each, is_used in words.items() if is_used)])
