"""Add a class to a mixture, by splitting one along a row's residual. All is in standard units."""

from dataclasses import replace

import numpy as np

from mrakit._engine import Batch, Rows, rows_of
from mrakit._likelihood.general import GeneralStep
from mrakit._likelihood.posterior import Hypothesis, is_live
from mrakit._likelihood.white import NOISE_FLOOR
from mrakit._solvers.reach import within_reach
from mrakit._typing import Array

#: A trial draws its row in proportion to such a power of how badly the row fits. Ill-fitted rows
#: find a rare class, as in k-means++. They may be mere outliers, so some trials take any row.
_POWERS = (0, 0, 1, 4, 4, 4)
_STEPS_OF_A_TRIAL = 12


def with_another_class(
    step: GeneralStep, generator: np.random.Generator, *, fit_noise: bool, n_pinned: int = 0
) -> GeneralStep:
    """Return the likeliest of a few splits, each tried by some steps of EM on a sample.

    Under bounded shifts, all classes but the first ``n_pinned`` may move to reach their rows.
    """
    sample = _live_sample(step, generator)
    few = replace(step.likelihood, rows=rows_of(sample, step.likelihood.rows.frame))
    fits = few.rows.map(_fits, few.hypothesis(step.signal, step.noise_variance))
    shortfalls = np.maximum(np.median(fits[:, 0]) - fits[:, 0], 0) + 1e-12
    trials = []
    for power in _POWERS:
        chances = (shortfalls / shortfalls.max()) ** power
        row = generator.choice(len(sample), p=chances / chances.sum())
        parent, one = int(fits[row, 1]), rows_of(sample[row : row + 1], few.rows.frame)
        split = _split(step._replace(likelihood=few), parent, one)
        split = split.improved(_STEPS_OF_A_TRIAL, fit_noise=fit_noise)
        if few.copies.is_bounded:
            changed = [each for each in (parent, len(step.signal)) if each >= n_pinned]
            split = within_reach(split, changed, fit_noise=fit_noise)
        trials.append(split)
    best = min(trials, key=lambda trial: trial.loss)
    return best._replace(likelihood=replace(best.likelihood, rows=step.likelihood.rows))


def with_classes(step: GeneralStep, classes: Array) -> GeneralStep:
    """Return the mixture of the listed classes. One that is listed twice shares its weight."""
    likelihood = replace(step.likelihood, model=step.likelihood.model.with_classes(classes))
    return step._replace(signal=step.signal[classes], likelihood=likelihood)


def _split(step: GeneralStep, parent: int, row: Rows) -> GeneralStep:
    """Copy a class, and move the copy towards a row by as much as is more than noise."""
    alone = with_classes(step, np.array([parent]))
    likelihood, variance = replace(alone.likelihood, rows=row), step.noise_variance
    residual = (likelihood.em_step(alone.signal, variance).signal - alone.signal)[0]
    variance = max(variance * likelihood.model.class_ratios[0], NOISE_FLOOR)
    size = np.sum(likelihood.whitened(residual) ** 2) / variance + 1e-12
    # Two standard deviations apart, the rows begin to choose sides and neither side is left empty.
    share = min(max(1 - row.n_features / size, 2 / size**0.5), 1)
    split = with_classes(step, np.append(np.arange(len(step.signal)), parent))
    split.signal[-1] += share * residual
    return split


def _live_sample(step: GeneralStep, generator: np.random.Generator) -> Array:
    rows = step.likelihood.rows
    live = np.flatnonzero(rows.map(is_live, step.likelihood.model.ignores_constant))
    count = min(max(2**16 // rows.n_features, 100 * (len(step.signal) + 1)), len(live))
    return rows.take(np.sort(generator.choice(live, count, replace=False)))


def _fits(batch: Batch, hypothesis: Hypothesis) -> Array:
    """Return how well each row fits, whatever its gaps, and its likeliest class."""
    fits = np.zeros((batch.n_samples, 2))
    for each in hypothesis.posteriors(batch):
        fits[each.indices, 0] = -(each.proba * each.misfit / each.counts).sum(axis=(1, 2))
        fits[each.indices, 1] = each.proba.sum(axis=2).argmax(axis=1)
    return fits
