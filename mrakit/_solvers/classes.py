"""Add a class to a mixture, by splitting one along a row's residual, and place the classes."""

from dataclasses import replace

import numpy as np

from mrakit._engine import Batch, Rows, rows_of
from mrakit._geometry.quadrature import COARSEST
from mrakit._likelihood.expectation import NOISE_FLOOR
from mrakit._likelihood.hypothesis import Hypothesis, is_live
from mrakit._likelihood.information import angular_frequencies
from mrakit._likelihood.likelihood import EMStep, Likelihood
from mrakit._solvers.reach import within_reach
from mrakit._typing import Array

#: A trial draws its row in proportion to such a power of how badly the row fits. Ill-fitted rows
#: find a rare class, as in k-means++. They may be mere outliers, so some trials take any row.
_POWERS = (0, 0, 1, 4, 4, 4)
_STEPS_OF_A_TRIAL = 12
#: A gain in log-likelihood that chance makes less than once in 20,000 times.
_CLEAR_GAIN = 10.0
#: Even shifts give the rows' mean this many times its expected energy less than once in 150 times.
_UNEVEN = 5.0


def with_another_class(
    step: EMStep, generator: np.random.Generator, *, fit_noise: bool, n_pinned: int = 0
) -> EMStep:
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
        if len(few.geometry.gauge.unit_lags):
            changed = [each for each in (parent, len(step.signal)) if each >= n_pinned]
            split = within_reach(split, changed, fit_noise=fit_noise)
        trials.append(split)
    best = min(trials, key=lambda trial: trial.loss)
    return best._replace(likelihood=replace(best.likelihood, rows=step.likelihood.rows))


def with_classes(step: EMStep, classes: Array) -> EMStep:
    """Return the mixture of the listed classes. One that is listed twice shares its weight."""
    likelihood = replace(step.likelihood, model=step.likelihood.model.with_classes(classes))
    return step._replace(signal=step.signal[classes], likelihood=likelihood)


def with_fractions(step: EMStep, *, fit_noise: bool) -> EMStep | None:
    """Return the mixture under continuous shifts, if its rows clearly lie between whole ones.

    Classes would otherwise be spent on one waveform's fractions of a sample.
    """
    likelihood, rows = step.likelihood, step.likelihood.rows
    if likelihood.model.shift_prior is not None or not (
        finer := likelihood.geometry.with_fractions()
    ):
        return None
    spectra = likelihood.fourier.forward(likelihood.whitened(step.signal))
    slopes = np.abs(spectra) ** 2 @ (
        likelihood.fourier.multiplicity[:, None] * angular_frequencies(likelihood.fourier) ** 2
    )
    if slopes.max() / likelihood.fourier.size < COARSEST * step.noise_variance:
        return None  # No row could tell a fraction.
    few = rows_of(rows.sample(max(2**15 // rows.n_features, 32)), rows.frame)
    whole, fractional = (
        step._replace(likelihood=replace(likelihood, rows=few, geometry=each)).improved(
            _STEPS_OF_A_TRIAL // 3, fit_noise=fit_noise
        )
        for each in (likelihood.geometry, finer)
    )
    if (whole.loss - fractional.loss) * few.n_samples < _CLEAR_GAIN:
        return None
    fractional = fractional._replace(likelihood=replace(fractional.likelihood, rows=rows))
    return fractional.improved(_STEPS_OF_A_TRIAL, fit_noise=fit_noise)


def places_of(likelihood: Likelihood, signals: Array, variance: float) -> Array:
    """Return what each class is rolled onto, where its position is free.

    That is the plain mean of its own rows, so that they stay where they are. If their shifts are
    even, it is the first class, with which it can then be compared.
    """
    if not likelihood.geometry.gauge.is_free or len(signals) == 1:
        return signals
    counts, copies = likelihood.shift_counts(signals, variance), likelihood.geometry.copies()
    means = copies.combine(np.eye(len(signals))[:, :, None] * counts, copies.bank(signals))
    # Rayleigh's test: with even shifts a mean has the energy of one signal for each row in it.
    energies = (np.sum(likelihood.fourier.centered(each) ** 2, axis=1) for each in (means, signals))
    is_uneven = next(energies) > _UNEVEN * counts.sum(axis=1) * next(energies)
    first = likelihood.rolled_onto(signals, means)[0][0] if is_uneven[0] else signals[0]
    return np.where(is_uneven[:, None], means, first)


def _split(step: EMStep, parent: int, row: Rows) -> EMStep:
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


def _live_sample(step: EMStep, generator: np.random.Generator) -> Array:
    rows = step.likelihood.rows
    live = np.flatnonzero(rows.map(is_live, step.likelihood.model.ignores_constant))
    count = min(max(2**16 // rows.n_features, 100 * (len(step.signal) + 1)), len(live))
    return rows.take(np.sort(generator.choice(live, count, replace=False)))


def _fits(batch: Batch, hypothesis: Hypothesis) -> Array:
    """Return how well each row fits, whatever its gaps, and its likeliest class."""
    fits = np.zeros((batch.n_samples, 2))
    for each in hypothesis.posteriors(batch):
        fits[each.indices, 0] = -(each.proba * each.misfit / each.block.counts.sum(axis=0)).sum(
            axis=(1, 2)
        )
        fits[each.indices, 1] = each.classes
    return fits
