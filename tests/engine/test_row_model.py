"""The fused pass against its NumPy twin, which is tested against densities written out in full."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from mrakit import CircularAligner, SubsampleAligner, WindowAligner
from mrakit._geometry.kernels import kernel_rolls
from mrakit._likelihood import gauge
from mrakit._likelihood.expectation import LastPass
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.options import Options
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
        likelihood = problem.likelihood
        if options:
            model = replace(likelihood.model.with_classes([0, 0]), noise_ratios=np.ones(2))
            likelihood = replace(likelihood, model=model)
            nuisance = likelihood.nuisance + generator.normal(0, 0.4, len(likelihood.nuisance))
            likelihood = likelihood.with_nuisance(nuisance)
        signals = generator.normal(0.1, 0.2, (1 + bool(options), likelihood.fourier.size))
        yield problem.rows.frame.standardize(X), signals, likelihood


def assert_same(found, expected, rounding):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.abs(ours - theirs).max() <= rounding * (1 + np.abs(theirs).max())


@pytest.mark.parametrize("shape", [(12,), (2, 9)], ids=str)
@pytest.mark.parametrize("aligner", ALIGNERS, ids=repr)
@pytest.mark.parametrize(
    "options",
    [None, {"fit_gain": True, "shift_prior": "learn"}, {"missing": "ignore"}, EVERYTHING],
    ids=str,
)
def test_the_fused_pass_has_the_sums_of_the_numpy_pass(aligner, options, shape):
    with random_model(aligner, options, shape) as (_, signals, likelihood):
        hypothesis, rows = likelihood.hypothesis(signals, VARIANCE), likelihood.rows
        if kernel_rolls(likelihood.geometry) is None:
            return
        expected = rows.reduce(batch_sums, hypothesis)
        for is_coarse, rounding in ((False, 1e-11), (True, 1e-4)):
            assert_same(
                FusedPass.of(hypothesis, is_coarse=is_coarse).sums(rows), expected, rounding
            )
        if likelihood.model.free_level:
            fused, means = FusedPass.of(hypothesis), np.ones(likelihood.fourier.n_channels)
            expected = rows.reduce(gauge._sums, hypothesis)
            assert_same(rows.reduce(gauge._fused_sums, fused), expected, 1e-11)
            found = (rows.reduce(gauge_prior._sums, hypothesis, f, means) for f in (fused, None))
            assert_same(*found, 1e-11)


def test_the_fused_likelihood_is_a_mixture_of_student_densities():
    with random_model(CircularAligner(), EVERYTHING, (5,)) as (X, signals, likelihood):
        found = FusedPass.of(likelihood.hypothesis(signals, VARIANCE)).sums(likelihood.rows)
    model, expected = likelihood.model, 0.0
    for row in X[(~np.isnan(X)).sum(axis=1) > 1]:
        basis = null_space(np.ones((1, np.sum(~np.isnan(row))))).T @ np.eye(5)[~np.isnan(row)]
        terms = []
        for index, shift in np.ndindex(2, 5):
            copy = basis @ np.roll(signals[index], shift)
            scatter = VARIANCE * np.eye(len(copy)) + model.gain_variance[index] * np.outer(
                copy, copy
            )
            student = multivariate_t(copy, model.noise_ratios[index] * scatter, model.dof)
            terms.append(
                student.logpdf(basis @ np.nan_to_num(row)) + np.log(model.weights[index] / 5)
            )
        expected += logsumexp(terms)
    assert found.log_likelihood == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("length", [12, 13])
@pytest.mark.parametrize("max_shift", [None, 0.4, 2.3])
def test_fractions_have_the_same_plain_pass_on_both_back_ends(length, max_shift, monkeypatch):
    with random_model(SubsampleAligner(max_shift, oversampling=4), None, (length,)) as found:
        _, (signal,), likelihood = found
        compiled = likelihood.expect(signal, VARIANCE)
        monkeypatch.setenv("MRAKIT_BACKEND", "numpy")
        again = replace(likelihood, last_pass=LastPass())
        assert_same(compiled[:4], again.expect(signal, VARIANCE)[:4], 1e-11)
