"""Class averages of images that turn: all classes at once, from coarse rings to fine.

Splitting one class after another costs many passes, each with every angle and translation. On a few
rings of the images' transforms, both are few.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mrakit._engine import Rows, sample_of_rows
from mrakit._geometry.isotropy import round_part
from mrakit._geometry.projection.ball import MOST_CYCLES
from mrakit._geometry.projection.search import Grid
from mrakit._geometry.projection.survey import Survey
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import NOISE_FLOOR, ClassWeights
from mrakit._likelihood.state import State
from mrakit._solvers.marching import SHARPEST, sample_images
from mrakit._solvers.ring_classes import Classes, Stage
from mrakit._solvers.row_problem import RowProblem
from mrakit._typing import Array

#: Each stage's share of an image's energy, its most steps, and its rows for each class. The first
#: has no translations, so that each class lies in the middle of its rows.
_STAGES = ((0.6, 6, 80), (0.7, 20, 120), (0.85, 8, 400))
#: The most steps on all rows, and on all rings that hold signal.
_LAST_STEPS = 3
#: So many classes are started in all. Of several tries, the likeliest goes beyond the second stage.
_N_STARTED = 16
#: The grid of shifts blurs a class by about this share of its energy.
_BLUR = 0.005
#: A step is the last if its square is below the sampling error's, or this share of the signals'.
_OF_SIGNAL = 1e-5
#: The rows on which the noise level is measured, if no pass on all of them follows.
_N_MEASURED = 100


def class_steps(
    problem: RowProblem, seed: State, generator: np.random.Generator
) -> Iterator[State]:
    """Yield states from random classes on, under a normal prior with the classes' own spectrum.

    ``seed`` has the model. If noise limits the classes more than the rings and their grid do, those
    give the answer. Otherwise steps of EM on the whole likelihood follow.
    """
    likelihood, rows = problem.likelihood, problem.rows if problem.rows.filters else problem.clean
    side, bound, mirror = seed.geometry.space.turning_grid or (0, 0, False)
    grid = Grid(side, bound, min(side // 2, MOST_CYCLES))
    survey = Survey(rows, grid.projector)
    last, classes = _on_rings(rows, grid, survey, len(seed.signal), generator, mirror)
    signals = np.array(
        [seed.geometry.gauge.center(problem.moments, x) for x in last.images(classes)]
    )
    if rows.filters:  # The ground is zero, and not the images' mean.
        signals -= signals[:, :1]
    model = seed.model.with_parts(ClassWeights(classes.weights))
    state = State(seed.geometry, signals, problem.given_variance or survey.noise_variance, model)
    found = likelihood.on(sample_of_rows(problem.rows, _N_MEASURED)).expect(state)
    is_particle = abs(np.log(found.next_variance / survey.noise_variance + 1e-30)) < 0.1
    is_whole = survey.n_rings < grid.n_rings or grid.n_rings == side // 2
    is_plain = model.parts.keys() <= {"weights", "noise_ratios"}
    variance = found.next_variance if problem.fits_noise else state.variance
    state = state._replace(variance=variance, loss=-found.log_likelihood)
    if is_particle and is_whole and is_plain and classes.error > _BLUR:
        return iter([state])
    return _wiener_steps(likelihood, state, fit_noise=problem.fits_noise)


def _on_rings(
    rows: Rows,
    grid: Grid,
    survey: Survey,
    n_classes: int,
    generator: np.random.Generator,
    mirror: bool,
) -> tuple[Stage, Classes]:
    """March from few rings to all. Return the last stage, and its classes."""
    energies = survey.seen_energies.cumsum()
    variance = max(survey.noise_variance, energies[-1] / SHARPEST)
    # Ring q has about 2πq numbers that are not zero on a disc.
    ridge = variance * 2 * np.pi * np.arange(1, grid.n_rings + 1) / survey.ring_energies
    pool = sample_images(
        rows, grid.projector.rings, min(_STAGES[-1][2] * n_classes, rows.n_samples)
    )

    def fitted(index: int, classes: Classes | None) -> Classes:
        share, most_steps, count = _STAGES[index]
        n_rings = int(np.clip(np.searchsorted(energies, share * energies[-1]) + 1, 3, grid.n_rings))
        stage = Stage(
            Grid(grid.side, grid.bound * (index > 0), n_rings), variance, ridge[:n_rings], mirror
        )
        images = pool.take(slice(count * n_classes))
        classes = classes or stage.seeds(images, n_classes, generator)
        return stage.fitted(classes, partial(stage.sums, images), most_steps)

    tries = (fitted(1, fitted(0, None)) for _ in range(max(_N_STARTED // n_classes, 1)))
    classes = fitted(2, max(tries, key=lambda each: each.gain))
    n_rings = max(survey.n_rings, classes.templates.shape[2])
    ridge = ridge[:n_rings] * survey.noise_variance / variance
    last = Stage(
        replace(grid, n_rings=n_rings), max(survey.noise_variance, variance / 100), ridge, mirror
    )
    return last, last.fitted(classes, partial(rows.reduce, last.batch_sums), _LAST_STEPS)


def _wiener_steps(likelihood: Likelihood, state: State, *, fit_noise: bool) -> Iterator[State]:
    """Yield states of EM under a normal prior on the classes, until a step is lost in their error.

    The prior has the round power spectrum that the classes share, so each is Wiener-filtered.
    """
    fourier, gauge = state.fourier, state.geometry.gauge
    while True:
        found = likelihood.expect(state, for_em=True)
        following = found.stepped(fit_noise=fit_noise)
        signals = np.array([gauge.center(likelihood.moments, each) for each in following.signal])
        grounds = signals[:, :1]
        spectra = fourier.forward(signals - grounds)
        shares, errors = _wiener(found, spectra)
        before, state = (
            state,
            following._replace(signal=fourier.inverse(shares * spectra) + grounds),
        )
        yield state
        steps = np.abs(
            fourier.forward(state.geometry.support.windowed(state.signal - before.signal))
        )
        step, size = (
            np.sum(each**2 / errors @ fourier.multiplicity) for each in (steps, abs(spectra))
        )
        if step <= max(np.sum(shares @ fourier.multiplicity), _OF_SIGNAL * size):
            return


def _wiener(found: Expectation, spectra: Array) -> tuple[Array, Array]:
    """Return the share of each coefficient that is signal, and the variance of its error."""
    state, fourier = found.state, found.state.fourier
    n_pixels = len(state.geometry.support.compared(state.signal[0]))
    precisions = found.n_samples * found.information * np.ones(spectra.shape)
    errors = n_pixels * max(state.variance, NOISE_FLOOR) / precisions
    excess = np.sum(precisions * (np.abs(spectra) ** 2 - errors), axis=0)
    power = round_part(fourier, excess / precisions.sum(axis=0))
    return np.where(fourier.is_mean, 1, power / (power + errors)), errors
