"""The fused pass against its NumPy twin, which is tested against densities written out in full."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from mrakit import CircularAligner, SubsampleAligner, WindowAligner
from mrakit._geometry.kernels import kernel_rolls
from mrakit._likelihood import gauge
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.options import Options
from mrakit._likelihood.parts import NoiseRatios
from mrakit._likelihood.sums import batch_sums
from mrakit._opening import open_problem
from mrakit._priors import gauge as gauge_prior

pytest.importorskip("numba")

VARIANCE = 0.03
EVERYTHING = {"fit_gain": True, "noise_model": "per_row", "missing": "ignore"}
ALIGNERS = [CircularAligner(), SubsampleAligner(2.4, oversampling=3), WindowAligner(3)]


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    monkeypatch.setenv("MRAKIT_BACKEND", "numba")


@contextmanager
def random_model(aligner, options, shape):
    generator = np.random.default_rng(0)
    X = generator.standard_normal((90, *shape)) * generator.lognormal(0, 0.5, (90, *shape[:-1], 1))
    if options and "missing" in options:  # A batch with gaps, one without, and one with no row.
        X[:40][generator.random(X[:40].shape) < 0.2], X[80:] = np.nan, np.nan
    row_model = options and Options(**options)
    with open_problem(X, 1.0, aligner, row_model=row_model, batch_size=40) as problem:
        model = problem.blank.model
        if options:
            model = model.with_classes([0, 0]).with_parts(NoiseRatios(np.ones(2)))
            model = model.at(model.coordinates + generator.normal(0, 0.4, len(model.coordinates)))
        signals = generator.normal(0.1, 0.2, (1 + bool(options), problem.blank.fourier.size))
        state = problem.blank._replace(signal=signals, variance=VARIANCE, model=model)
        yield problem.rows.frame.standardize(X), problem.likelihood, state


def assert_same(found, expected, rounding):
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(theirs, dict):
            assert_same([ours[name] for name in theirs], theirs.values(), rounding)
            continue
        assert np.abs(ours - theirs).max() <= rounding * (1 + np.abs(theirs).max())


@pytest.mark.parametrize("shape", [(12,), (2, 9)], ids=str)
@pytest.mark.parametrize("aligner", ALIGNERS, ids=repr)
@pytest.mark.parametrize(
    "options",
    [None, {"fit_gain": True, "shift_prior": "learn"}, {"missing": "ignore"}, EVERYTHING],
    ids=str,
)
def test_the_fused_pass_has_the_sums_of_the_numpy_pass(aligner, options, shape):
    with random_model(aligner, options, shape) as (_, likelihood, state):
        hypothesis, rows = Hypothesis(state), likelihood.rows
        if kernel_rolls(state.geometry) is None:
            return
        expected = rows.reduce(batch_sums, hypothesis)
        for dtype, rounding in ((np.float64, 1e-11), (np.float32, 1e-4)):
            assert_same(FusedPass.of(Hypothesis(state, dtype)).sums(rows), expected, rounding)
            assert_same(rows.reduce(batch_sums, Hypothesis(state, dtype)), expected, rounding)
        if state.model.free_level:
            fused, means = FusedPass.of(hypothesis), np.ones(state.fourier.n_channels)
            expected = rows.reduce(gauge._sums, hypothesis)
            assert_same(rows.reduce(gauge._fused_sums, fused), expected, 1e-11)
            found = (rows.reduce(gauge_prior._sums, hypothesis, f, means) for f in (fused, None))
            assert_same(*found, 1e-11)


def test_the_fused_likelihood_is_a_mixture_of_student_densities():
    with random_model(CircularAligner(), EVERYTHING, (5,)) as (X, likelihood, state):
        found = FusedPass.of(Hypothesis(state)).sums(likelihood.rows)
    model, signals, expected = state.model, state.signal, 0.0
    for row in X[(~np.isnan(X)).sum(axis=1) > 1]:
        basis = null_space(np.ones((1, np.sum(~np.isnan(row))))).T @ np.eye(5)[~np.isnan(row)]
        terms = []
        for index, shift in np.ndindex(2, 5):
            copy = basis @ np.roll(signals[index], shift)
            scatter = VARIANCE * np.eye(len(copy)) + model.gain_variance[index] * np.outer(
                copy, copy
            )
            student = multivariate_t(
                copy, model.class_ratios[index] * scatter, model.parts["per_row"].dof
            )
            terms.append(
                student.logpdf(basis @ np.nan_to_num(row)) + np.log(model.class_weights[index] / 5)
            )
        expected += logsumexp(terms)
    assert found.log_likelihood == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("length", [12, 13])
@pytest.mark.parametrize("max_shift", [None, 0.4, 2.3])
def test_fractions_have_the_same_plain_pass_on_both_back_ends(length, max_shift, monkeypatch):
    with random_model(SubsampleAligner(max_shift, oversampling=4), None, (length,)) as found:
        _, likelihood, state = found
        state = state._replace(signal=state.signal[0])
        compiled = likelihood.expect(state)
        monkeypatch.setenv("MRAKIT_BACKEND", "numpy")
        general = likelihood.on(likelihood.rows).expect(state)
    for name in ("log_likelihood", "residuals", "next_variance", "noise_slope"):
        assert_same([getattr(compiled, name)], [getattr(general, name)], 1e-11)
