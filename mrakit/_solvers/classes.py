"""Add a class to a mixture, by splitting one along a row's residual, and place the classes."""

import numpy as np

from mrakit._engine import Batch, sample_of_rows, some_rows
from mrakit._geometry.quadrature import COARSEST
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.information import angular_frequencies
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.observed import is_live
from mrakit._likelihood.parts import NOISE_FLOOR
from mrakit._likelihood.state import State
from mrakit._solvers.em import em_steps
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
    likelihood: Likelihood,
    state: State,
    generator: np.random.Generator,
    *,
    fit_noise: bool,
    n_pinned: int = 0,
) -> State:
    """Return the likeliest of a few splits, each tried by some steps of EM on a sample.

    All classes but the first ``n_pinned`` may move to where their rows lie.
    """
    few = likelihood.on(some_rows(likelihood.rows, _live_sample(likelihood, state, generator)))
    fits = few.rows.map(_fits, few.hypothesis(state))
    shortfalls = np.maximum(np.median(fits[:, 0]) - fits[:, 0], 0) + 1e-12
    trials = []
    for power in _POWERS:
        chances = (shortfalls / shortfalls.max()) ** power
        row = generator.choice(len(fits), p=chances / chances.sum())
        parent, one = int(fits[row, 1]), likelihood.on(some_rows(few.rows, np.array([row])))
        split = em_steps(few, _split(one, state, parent), _STEPS_OF_A_TRIAL, fit_noise=fit_noise)
        trials.append((split, [each for each in (parent, len(state.signal)) if each >= n_pinned]))
    if state.geometry.gauge.is_free:  # No move reaches more rows, so only the best needs to try.
        trials = [min(trials, key=lambda trial: trial[0].loss)]
    moved = (within_reach(few, *trial, fit_noise=fit_noise) for trial in trials)
    return min(moved, key=lambda each: each.loss)


def with_fractions(likelihood: Likelihood, state: State, *, fit_noise: bool) -> State | None:
    """Return the mixture under continuous shifts, if its rows clearly lie between whole ones.

    Classes would otherwise be spent on one waveform's fractions of a sample.
    """
    rows, fourier = likelihood.rows, state.fourier
    if not (finer := state.geometry.with_fractions()) or not (model := state.model.on(finer)):
        return None
    power = np.abs(fourier.forward(state.whitened(state.signal))) ** 2
    slopes = power @ (fourier.multiplicity[:, None] * angular_frequencies(fourier) ** 2)
    if slopes.max() / fourier.size < COARSEST * state.variance:
        return None  # No row could tell a fraction.
    few = likelihood.on(sample_of_rows(rows, max(2**15 // rows.n_features, 32)))
    whole, fractional = (
        em_steps(few, each, _STEPS_OF_A_TRIAL // 3, fit_noise=fit_noise)
        for each in (state, state._replace(geometry=finer, model=model))
    )
    if (whole.loss - fractional.loss) * few.rows.n_samples < _CLEAR_GAIN:
        return None
    return em_steps(likelihood, fractional, _STEPS_OF_A_TRIAL, fit_noise=fit_noise)


def places_of(likelihood: Likelihood, state: State) -> Array:
    """Return what each class is rolled onto, where its position is free.

    That is the plain mean of its own rows, so that they stay where they are. If their shifts are
    even, it is the first class, with which it can then be compared.
    """
    signals = state.signals
    if not state.geometry.gauge.is_free or len(signals) == 1:
        return signals
    counts, copies = likelihood.shift_counts(state), state.geometry.copies()
    means = copies.combine(np.eye(len(signals))[:, :, None] * counts, copies.bank(signals))
    # Rayleigh's test: with even shifts a mean has the energy of one signal for each row in it.
    energies = (np.sum(state.fourier.centered(each) ** 2, axis=1) for each in (means, signals))
    is_uneven = next(energies) > _UNEVEN * counts.sum(axis=1) * next(energies)
    first = state.registered(means).signal[0] if is_uneven[0] else signals[0]
    return np.where(is_uneven[:, None], means, first)


def _split(row: Likelihood, state: State, parent: int) -> State:
    """Copy a class, and move the copy towards a row by as much as is more than noise."""
    alone = state.with_classes(np.array([parent]))
    residual = (row.expect(alone, for_em=True).stepped().signal - alone.signal)[0]
    variance = max(state.variance * alone.model.class_ratios[0], NOISE_FLOOR)
    size = np.sum(state.whitened(residual) ** 2) / variance + 1e-12
    # Two standard deviations apart, the rows begin to choose sides and neither side is left empty.
    share = min(max(1 - row.rows.n_features / size, 2 / size**0.5), 1)
    split = state.with_classes(np.append(np.arange(len(state.signal)), parent))
    split.signal[-1] += share * residual
    return split


def _live_sample(likelihood: Likelihood, state: State, generator: np.random.Generator) -> Array:
    rows = likelihood.rows
    live = np.flatnonzero(rows.map(is_live, state.model.ignores_constant))
    count = min(max(2**16 // rows.n_features, 100 * (len(state.signal) + 1)), len(live))
    return np.sort(generator.choice(live, count, replace=False))


def _fits(batch: Batch, hypothesis: Hypothesis) -> Array:
    """Return how well each row fits, whatever its gaps, and its likeliest class."""
    fits = np.zeros((batch.n_samples, 2))
    for each in hypothesis.posteriors(batch):
        fits[each.indices, 0] = -each.mean_of(each.misfit / each.raw.counts.sum(axis=0))
        fits[each.indices, 1] = each.classes
    return fits
