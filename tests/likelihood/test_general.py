"""The general likelihood against densities written out in full, and against its own slopes."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy.linalg import circulant, null_space
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t

from mrakit import CircularAligner, ImageAligner, SubsampleAligner, WindowAligner
from mrakit._geometry import copies
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.gauge import gauged
from mrakit._likelihood.options import Options
from mrakit._likelihood.parts import NoiseRatios
from mrakit._likelihood.sums import batch_sums
from mrakit._opening import open_problem
from mrakit._solvers.em import em_steps

LENGTH, VARIANCE = 6, 0.07
OPTIONS = [
    {},
    {"fit_baseline": True, "missing": "ignore"},
    {"fit_gain": True, "shift_prior": "learn"},
    {"noise_model": "per_row", "missing": "ignore"},
    {"noise_model": "per_row", "missing": "ignore", "fit_gain": True},
    {"noise_model": "colored"},
    {"noise_model": "colored", "fit_gain": True},
    {"noise_model": ("colored", "per_row"), "fit_gain": True, "missing": "ignore"},
    {"shift_prior": "unimodal"},
]


class MirrorAligner(CircularAligner):
    """Shift 1 reverses a row."""

    def find_shifts(self, X, template):
        return (X @ template[::-1] > X @ template).astype(int)

    def align(self, X, shifts):
        return np.where(np.asarray(shifts)[:, None] == 1, X[:, ::-1], X)

    def candidate_shifts(self, n_features):
        return np.arange(2)


def delayed(signal, shift):
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(LENGTH) * shift)
    return np.fft.irfft(np.fft.rfft(signal) * turns)


# Each aligner, with what a row looks like at one of its shifts.
ALIGNERS = {
    "circular": (CircularAligner(), np.roll),
    "bounded": (CircularAligner(max_shift=1), np.roll),
    "subsample": (SubsampleAligner(oversampling=2), delayed),
    "window": (WindowAligner(2), lambda record, shift: record[2 - shift : 2 - shift + LENGTH]),
    "image": (ImageAligner((2, 3)), lambda x, s: np.roll(x.reshape(2, 3), s, (0, 1)).ravel()),
    "own": (MirrorAligner(), lambda signal, shift: signal[::-1] if shift else signal),
}


@pytest.fixture(params=[*ALIGNERS, "subsample by FFT", "window by FFT", "image by FFT"])
def kind(request, monkeypatch):
    if "FFT" in request.param:
        monkeypatch.setattr(copies, "_LARGEST_LIST", 0)
    copies.copies_of.cache_clear()
    yield ALIGNERS[request.param.split()[0]]
    copies.copies_of.cache_clear()


@contextmanager
def two_classes(aligner, options, shape=(LENGTH,)):
    """Yield rows, their likelihood, and a random state."""
    generator = np.random.default_rng(0)
    X = generator.standard_normal((5, *shape))
    if "missing" in options:
        X.reshape(5, -1)[[0, 3, 3], [1, 0, 4]] = np.nan
    with open_problem(X, 1.0, aligner, row_model=Options(**options), batch_size=3) as problem:
        blank = problem.blank
        model = blank.model.with_classes([0, 0]).with_parts(NoiseRatios(np.ones(2)))
        model = model.at(model.coordinates + generator.normal(0, 0.4, len(model.coordinates)))
        signals = generator.normal(0, 0.3, (2, blank.fourier.size))
        state = blank._replace(signal=signals, variance=VARIANCE, model=model)
        yield problem.rows.frame.standardize(problem.layout.flatten(X)), problem.likelihood, state


def correlation(spectrum, shape):
    if spectrum is None:
        return np.eye(LENGTH)
    if len(shape) == 1:
        return circulant(np.fft.irfft(spectrum))
    lags = np.fft.irfft2(spectrum.reshape(2, 2), shape)
    return np.array([np.roll(lags, shift, (0, 1)).ravel() for shift in np.ndindex(shape)])


def autoregressive_covariance(row, taps):
    """Return that of the samples present: each is predicted if its predecessors are all there."""
    present, order = ~np.isnan(row), len(taps) - 1
    variance = np.mean(np.abs(np.fft.fft(taps, 4096)) ** -2)
    whitening = np.eye(LENGTH) / variance**0.5
    for at in range(order, LENGTH):
        if present[at - order : at + 1].all():
            whitening[at, at - order : at + 1] = taps[::-1]
    return np.linalg.inv(whitening.T @ whitening)


def noise_of(row, state):
    colored = state.model.parts.get("colored")
    if hasattr(colored, "filters"):
        return VARIANCE * autoregressive_covariance(row, colored.filters[0, 0])
    return VARIANCE * correlation(colored and colored.power, state.geometry.shape)


def log_density(row, copy, noise, model, index):
    present = ~np.isnan(row)
    basis = np.eye(LENGTH)[present]
    if model.free_level:
        basis = null_space(np.ones((1, present.sum()))).T @ basis
    gains = 0 if model.gain_variance is None else model.gain_variance[index]
    scatter = model.class_ratios[index] * basis @ (noise + gains * np.outer(copy, copy)) @ basis.T
    residual = basis @ (np.nan_to_num(row) - copy)
    if "per_row" not in model.parts:
        return multivariate_normal.logpdf(residual, cov=scatter)
    return multivariate_t.logpdf(residual, shape=scatter, df=model.parts["per_row"].dof)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_rows_density_is_a_mixture_of_normal_or_student_densities(kind, options):
    aligner, copy_at = kind
    is_filtered = "colored" in options.get("noise_model", ()) and "missing" in options
    if is_filtered and isinstance(aligner, ImageAligner | MirrorAligner):
        pytest.skip("The dense covariance is written for filters that commute with delays")
    with two_classes(aligner, options) as (X, likelihood, state):
        hypothesis = likelihood.hypothesis(state)
        found = likelihood.rows.map(lambda batch: next(hypothesis.posteriors(batch)).log_likelihood)
    model, shifts = state.model, aligner.candidate_shifts(LENGTH)
    prior = 1 / len(shifts) if model.shift_prior is None else model.shift_prior
    for row in (0, 4):
        noise = noise_of(X[row], state)
        densities = [
            [log_density(X[row], copy_at(signal, shift), noise, model, index) for shift in shifts]
            for index, signal in enumerate(state.signal)
        ]
        weights = model.class_weights[:, None] * prior
        assert found[row] == pytest.approx(logsumexp(densities, b=weights))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_slopes_are_those_of_the_log_likelihood(kind, options):
    check_slopes(kind[0], options)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    ("aligner", "shape"),
    [
        (CircularAligner(), (2, 6)),
        (SubsampleAligner(oversampling=2), (2, 6)),
        (WindowAligner(2), (3, 6)),
        (MirrorAligner(), (2, 6)),
        (ImageAligner((3, 4), (1, 2), wrap=False), (2, 3, 4)),
        (ImageAligner((3, 2, 4), 1, wrap=False), (3, 2, 4)),
    ],
    ids=str,
)
def test_the_slopes_hold_for_channels_and_open_images(aligner, shape, options):
    check_slopes(aligner, options, shape)


def check_slopes(aligner, options, shape=(LENGTH,)):
    generator = np.random.default_rng(1)
    with two_classes(aligner, options, shape) as (_, likelihood, state):
        coordinates, found = state.model.coordinates, likelihood.expect(state)
        move, turn = (generator.normal(size=each.shape) for each in (state.signal, coordinates))

        def slope(of_signals, of_model, of_noise):
            low, high = (
                likelihood.expect(
                    state._replace(
                        signal=state.signal + step * of_signals,
                        variance=VARIANCE * np.exp(step * of_noise),
                        model=state.model.at(coordinates + step * of_model),
                    )
                ).log_likelihood
                for step in (-1e-6, 1e-6)
            )
            return pytest.approx((high - low) / 2e-6, rel=1e-5, abs=1e-7)

        assert np.vdot(found.residuals, move) / VARIANCE == slope(move, 0, 0)
        assert found.slopes @ turn == slope(0, turn, 0)
        assert found.noise_slope == slope(0, 0, 1)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_steps_of_em_never_end_below_their_start(options):
    with two_classes(CircularAligner(), options) as (_, likelihood, state):
        before = likelihood.expect(state).log_likelihood
        state = em_steps(likelihood, state, 10, fit_noise=True)
        after = likelihood.on(likelihood.rows).expect(state).log_likelihood
    assert after == pytest.approx(-state.loss)
    assert after > before + 0.5


def test_scaling_the_signals_to_the_mean_gain_changes_no_rows_density():
    with two_classes(CircularAligner(), OPTIONS[4]) as (_, likelihood, state):
        scaled = gauged(likelihood, state)
        before, after = (likelihood.expect(each).sums.log_likelihood for each in (state, scaled))
    assert scaled.signal != pytest.approx(state.signal, rel=0.01)
    assert after == pytest.approx(before)


@pytest.mark.parametrize("shape", [(LENGTH,), (3, LENGTH)])
@pytest.mark.parametrize("name", ["circular", "bounded", "subsample"])
def test_each_kernel_of_the_plain_model_agrees_with_the_general_pass(name, shape):
    X = np.random.default_rng(0).standard_normal((20, *shape))
    with open_problem(X, 1.0, ALIGNERS[name][0]) as problem:
        state = problem.blank._replace(signal=np.linspace(-0.3, 0.4, X[0].size), variance=VARIANCE)
        plain = problem.likelihood.expect(state)
        sums = problem.rows.reduce(batch_sums, problem.likelihood.hypothesis(state))
        general = Expectation(state, sums, len(X))
    for name in ("log_likelihood", "residuals", "next_variance", "noise_slope"):
        assert getattr(general, name) == pytest.approx(getattr(plain, name))
