"""A known filter for each row."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn.model_selection import cross_val_score

import mrakit
from mrakit import CTF, EmpiricalBayesAlignment, ExpectationMaximization
from mrakit.datasets import make_particle, make_rotated_images, make_signal
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse

SIGNAL = make_signal("step", length=20) + 1


def filters_of(n_rows):
    """Complex filters that change sign, and that differ at frequency zero."""
    generator, f = np.random.default_rng(0), np.fft.fftfreq(20)
    rates, skews, heights = generator.uniform([3, -1, 0.5], [20, 1, 1.5], (n_rows, 3)).T[..., None]
    return heights * np.cos(rates * f) * (1 + 1j * skews * np.sin(2 * np.pi * f))


@pytest.fixture(scope="module")
def rows(tools):
    generator, filters = np.random.default_rng(1), filters_of(300)
    copies = np.array([np.roll(SIGNAL, shift) for shift in generator.integers(20, size=300)])
    return generator.normal(tools.filtered(copies, filters), 0.3), filters


@pytest.fixture(scope="module")
def model(rows):
    return ExpectationMaximization().fit(rows[0], filters=rows[1])


def test_the_signal_comes_out_corrected(model, rows):
    of_known_shifts = 0.3 * np.sqrt(np.sum(1 / np.sum(abs(rows[1]) ** 2, axis=0)))
    assert nrmse(SIGNAL, model.signal_) * np.linalg.norm(SIGNAL) < 1.5 * of_known_shifts
    assert model.noise_std_ == pytest.approx(0.3, rel=0.04)


def test_the_likelihood_is_the_sum_over_filtered_copies(tools, model, rows):
    X, filters = (each[:20] for each in rows)
    copies = [tools.filtered(np.roll(model.signal_, shift)[None], filters) for shift in range(20)]
    variance = model.noise_std_**2
    logs = -np.sum((X - copies) ** 2, axis=2) / 2 / variance - 10 * np.log(2 * np.pi * variance)
    assert model.score(X, filters=filters) == pytest.approx(logsumexp(logs, 0, 1 / 20).mean())
    assert_allclose(model.shift_proba(X, filters), np.exp(logs - logsumexp(logs, 0)).T, atol=1e-8)
    assert_array_equal(model.estimate_shifts(X, filters=filters), logs.argmax(axis=0))


def test_fractional_shifts_gains_and_levels(tools):
    generator, filters, aligner = (
        np.random.default_rng(2),
        filters_of(200),
        mrakit.SubsampleAligner(),
    )
    copies = aligner.align(np.tile(SIGNAL, (200, 1)), generator.uniform(0, 20, 200))
    gains, levels = generator.uniform(0.7, 1.3, (2, 200, 1))
    gains /= gains.mean()
    X = generator.normal(gains * tools.filtered(copies, filters) + levels, 0.03)
    model = EmpiricalBayesAlignment(aligner=aligner, fit_gain=True).fit(X, filters=filters)
    assert nrmse(SIGNAL - SIGNAL.mean(), model.signal_ - model.signal_.mean(), aligner) < 0.02
    assert 0.002 < np.median(model.estimate_shift_stds(X, filters)) < 0.1
    assert np.std(model.estimate_gains(X, filters) - gains[:, 0]) < 0.04


def test_classes(tools, rows):
    X, filters = rows
    other = np.eye(20)[3] * 3 + 1
    X = np.r_[
        X[:200], np.random.default_rng(0).normal(tools.filtered(other[None], filters[200:]), 0.3)
    ]
    model = mrakit.AlignmentMixture(2, random_state=0)
    assert np.mean(model.fit_predict(X, filters=filters) == (np.arange(300) >= 200)) > 0.95
    assert nrmse(other, model.signals_[1]) < 0.06


def test_images_that_turn_are_corrected_for_an_astigmatic_ctf(tools):
    generator, particle = np.random.default_rng(0), np.pad(make_particle(18, random_state=0), 3)
    defocus = generator.uniform(1e4, 3e4, 200)
    ctf = CTF(defocus, defocus + 1500, generator.uniform(0, 180, 200), pixel_size=7)
    clean = tools.filtered(
        make_rotated_images(particle, 200, 0, random_state=0)[0], ctf.evaluate((24, 24))
    )
    aligner = mrakit.RigidAligner((24, 24))
    model = ExpectationMaximization(aligner=aligner).fit(
        generator.normal(clean + 3, 0.3), filters=ctf
    )
    assert nrmse(particle, model.signal_, aligner) < 0.1


def test_filters_travel_with_their_rows_in_batches_and_dask(model, rows):
    X, filters = rows
    lazy = pytest.importorskip("dask.array").from_array(X, chunks=(70, 20))
    other = ExpectationMaximization(batch_size=45).fit(lazy, filters=filters)
    assert nrmse(model.signal_, other.signal_) < 1e-4
    assert_allclose(model.transform(lazy, filters).compute(), model.transform(X, filters))


def test_metadata_routing_splits_a_ctf_with_its_rows(tools):
    generator, image = np.random.default_rng(0), make_particle(8, 3, random_state=0)
    ctf = CTF(generator.uniform(1e4, 4e4, 40), pixel_size=7)
    X = generator.normal(tools.filtered(image[None], ctf.evaluate((8, 8))), 0.1)
    with sklearn.config_context(enable_metadata_routing=True):
        model = ExpectationMaximization(aligner=mrakit.ImageAligner((8, 8)))
        model.set_fit_request(filters=True).set_score_request(filters=True)
        scores = cross_val_score(model, X, params={"filters": ctf}, cv=2)
    assert_allclose(scores, -32 * (1 + np.log(2 * np.pi * 0.01)) - np.log(64), atol=6)


def test_a_saved_model_still_needs_its_filters(model, rows, tmp_path):
    save_model(model, tmp_path / "model.npz")
    loaded, (X, filters) = load_model(tmp_path / "model.npz"), rows
    assert loaded.score(X, filters=filters) == model.score(X, filters=filters)
    with pytest.raises(ValueError, match="fitted to rows with filters"):
        loaded.transform(X)


@pytest.mark.parametrize(
    ("model", "change", "cause"),
    [
        (ExpectationMaximization(), lambda f: f[1:], r"shape \(300, 20\)"),
        (ExpectationMaximization(), lambda f: f * np.arange(20), "frequency zero first"),
        (ExpectationMaximization(), lambda f: f * np.nan, "NaN"),
        (ExpectationMaximization(), lambda f: 0 * f, "filters are zero"),
        (ExpectationMaximization(), lambda f: CTF(1e4, pixel_size=1), "filters images"),
        (ExpectationMaximization(aligner=mrakit.WindowAligner(2)), np.array, "shifts that wrap"),
        (ExpectationMaximization(missing="ignore"), np.array, "not with channels, gaps"),
        (mrakit.TemplateAlignment(), np.array, "takes no filters"),
    ],
)
def test_filters_that_do_not_suit_are_named(model, change, cause, rows):
    with pytest.raises(ValueError, match=cause):
        model.fit(rows[0], filters=change(rows[1]))
