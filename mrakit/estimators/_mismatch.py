"""The cheap check of a fitted estimator against a sample of its rows, and its warning."""

from typing import Any

import numpy as np

from mrakit._engine import open_rows
from mrakit._mismatch.residuals import Residuals, draw_residuals
from mrakit._mismatch.symptoms import Findings, find_symptoms
from mrakit._typing import Array, Observations
from mrakit._warning import is_quiet, warn
from mrakit.exceptions import ModelMismatchWarning

#: The numbers that the check reads, with the fewest and the most rows: at a first look, and at a
#: second if that leaves a doubt. A huge row shows its own faults, so a few of those serve.
_LOOKS = ((2**14, (8, 100)), (2**18, (16, 400)))


def sample_rows(
    X: Observations, count: int, generator: np.random.Generator, **options: Any
) -> Array:
    """Return rows at random, in their order and shape. An even stride could meet a rhythm."""
    indices = np.sort(generator.choice(X.shape[0], min(count, X.shape[0]), replace=False))
    if type(X) is np.ndarray:
        return X[indices]
    with open_rows(X, **options) as rows:
        return rows.take_raw(indices).reshape(len(indices), *X.shape[1:])


def examine(
    model: Any, sample: Array, n_rows: int, *, is_shrunk: bool = False
) -> tuple[Findings, Residuals | None]:
    """Return the symptoms of a model that was fitted to so many rows, with their residuals.

    With ``is_shrunk`` their harm is that to a signal without the frequencies that noise hides.
    """
    if (found := draw_residuals(model._fitted_model(), sample.reshape(len(sample), -1))) is None:
        return Findings([]), None
    freedom = float(found.fourier.size)
    if is_shrunk:
        power = np.mean(np.abs(found.fourier.forward(found.copies)) ** 2, axis=0) / freedom
        freedom = float(found.fourier.multiplicity @ (n_rows * power > 4))
    if (stds := getattr(model, "signal_std_", None)) is not None:
        stds = np.reshape(stds, (np.size(model.noise_std_), -1))
        levels = np.ravel(model.noise_std_)[:, None]
        counted = n_rows * np.sum(
            np.divide(stds, levels, np.zeros_like(stds), where=levels > 0) ** 2
        )
        freedom = min(freedom, float(np.nan_to_num(counted, nan=freedom)))
    return find_symptoms(found, freedom), found


def warn_of_mismatch(model: Any, X: Observations) -> None:
    """Warn if the rows contradict the fit in a way that changes the answer or its error bars."""
    if is_quiet():
        return
    counts = (np.clip(numbers // model.signal_.size, *limits) for numbers, limits in _LOOKS)
    for count in sorted({min(int(count), X.shape[0]) for count in counts}):
        sample = sample_rows(X, count, np.random.default_rng(0), n_jobs=model.n_jobs)
        findings = examine(model, sample, X.shape[0])[0]
        if (symptoms := findings.harmful) or not findings.are_suspect:
            break
    if symptoms:
        seen = "; they ".join(each.seen for each in symptoms[:3])
        warn(
            f"The rows do not obey the fitted model: they {seen}. "
            "The signal, the shifts or their error bars may be wrong. "
            "mrakit.diagnostics.check_model names the cure, and AutoAlignment finds it by itself. "
            "check_fit=False turns this check off.",
            ModelMismatchWarning,
        )
