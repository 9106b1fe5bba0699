"""Noise whose variance moves with the signal: counts, and a profile."""

import numpy as np
import pytest
from scipy import ndimage, special, stats

from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    RigidAligner,
    SubsampleAligner,
    WindowAligner,
)
from mrakit.io import load_model, save_model

TIME = np.arange(48.0)


def bump(center, width=2.0):
    return np.exp(-((TIME - center) ** 2) / (2 * width**2))


def rolled(signal, shifts):
    return np.array([np.roll(signal, each, axis=-1) for each in shifts])


def error(found, truth):
    off = found - truth
    return np.sqrt(np.mean((off - np.median(off, axis=0)) ** 2))


def with_coda(seed, n_rows=150):
    """Return rows with a quiet onset and a loud coda, their shifts, and the noise's variance."""
    rng = np.random.default_rng(seed)
    stds, shifts = 0.1 + 0.9 * bump(32, 4), rng.integers(-4, 5, n_rows)
    rows = 0.5 * bump(14) + bump(32) + stds * rng.standard_normal((n_rows, len(TIME)))
    return np.array([*map(np.roll, rows, shifts)]), shifts, stds**2


def test_the_score_of_counts_is_their_poisson_probability():
    rng = np.random.default_rng(0)
    X = rng.poisson(rolled(0.3 + 3 * bump(20), rng.integers(0, 48, 300)))
    model = ExpectationMaximization(noise_model="poisson").fit(X)
    each = stats.poisson.logpmf(X[:, None], rolled(model.signal_, range(48))).sum(axis=2)
    expected = np.mean(special.logsumexp(each, axis=1, b=1 / 48))
    # Gosper's formula is off by 0.023 at a count of 0.
    assert model.score(X) == pytest.approx(expected - 0.023 * 48 * np.mean(X == 0), abs=0.2)
    assert model.count_scale_ == pytest.approx(1, abs=0.08)


def test_the_score_under_a_profile_is_the_normal_density():
    X = with_coda(0)[0]
    model = ExpectationMaximization(noise_model="profile").fit(X)
    stds = rolled(model.noise_std_ * np.sqrt(model.noise_profile_), range(48))
    each = stats.norm.logpdf(X[:, None], rolled(model.signal_, range(48)), stds).sum(axis=2)
    assert model.score(X) == pytest.approx(np.mean(special.logsumexp(each, axis=1, b=1 / 48)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"aligner": WindowAligner(6), "fit_gain": True},
        {"aligner": SubsampleAligner(max_shift=6)},
        {"aligner": CircularAligner(6), "noise_model": ("profile", "per_row", "spikes")},
        {"aligner": WindowAligner(6), "noise_model": ("profile", "colored")},
    ],
    ids=str,
)
def test_a_profile_finds_the_coda_and_discounts_it(options):
    X, shifts, variances = with_coda(1)
    model = EmpiricalBayesAlignment(check_fit=False, **{"noise_model": "profile", **options}).fit(X)
    found = (model.estimate_shifts(X) + 24) % 48 - 24
    truth = np.roll(variances, -round(np.median(found - shifts)))
    assert error(found, shifts) < 0.45  # White noise gives 1.
    assert np.median(np.abs(np.log(model.noise_std_**2 * model.noise_profile_ / truth))) < 0.25


def test_even_noise_gets_a_flat_profile():
    rng = np.random.default_rng(0)
    X = rolled(bump(20), rng.integers(0, 48, 100)) + rng.normal(0, 0.2, (100, 48))
    assert np.ptp(EmpiricalBayesAlignment(noise_model="profile").fit(X).noise_profile_) < 0.3


@pytest.mark.parametrize("options", [{}, {"fit_gain": True}, {"aligner": SubsampleAligner()}])
def test_a_detectors_scale_and_read_noise_are_learnt(options):
    rng = np.random.default_rng(2)
    rates = rolled(np.array([1 + 40 * bump(20, 4), 3 + 9 * bump(30, 3)]), rng.integers(0, 48, 200))
    gains = rng.uniform(0.7, 1.3, (200, 1, 1)) if "fit_gain" in options else 1
    X = 4 * rng.poisson(gains * rates) + rng.normal(0, 5, rates.shape)
    model = EmpiricalBayesAlignment(noise_model="poisson", **options).fit(X)
    assert model.count_scale_ == pytest.approx(4, rel=0.12)
    assert model.extra_variance_ == pytest.approx(25, rel=0.25)
    assert model.signal_.max() == pytest.approx(164, rel=0.05)


def test_rows_without_a_count_lower_the_rate():
    rng = np.random.default_rng(0)
    X = rng.poisson(rolled(0.002 + 0.2 * bump(20), rng.integers(-1, 2, 500)))
    model = EmpiricalBayesAlignment(noise_model="poisson", aligner=CircularAligner(1)).fit(X)
    assert model.n_ignored_ == 0
    assert model.signal_.mean() == pytest.approx(X.mean(), rel=0.1)


@pytest.mark.parametrize("noise_model", ["poisson", "profile"])
def test_each_class_has_its_own_variances(noise_model):
    rng = np.random.default_rng(3)
    rates = np.array([0.5 + 12 * bump(20), 0.5 + 8 * bump(14) + 8 * bump(26)])
    classes = rng.integers(0, 2, 200)
    X = rng.poisson([*map(np.roll, rates[classes], rng.integers(0, 48, 200))])
    model = AlignmentMixture(2, noise_model=noise_model, random_state=0).fit(X)
    assert abs(np.mean(model.predict(X) == classes) - 0.5) > 0.48
    if noise_model == "profile":
        for signal, profile in zip(model.signals_, model.noise_profile_, strict=True):
            assert np.corrcoef(signal, profile)[0, 1] > 0.9


@pytest.mark.parametrize("noise_model", ["poisson", "profile"])
def test_open_frames_of_few_photons_are_aligned(noise_model):
    rng = np.random.default_rng(4)
    scene = ndimage.gaussian_filter(1.0 * (rng.random((40, 40)) < 0.02), 1) * 20 + 0.05
    shifts = rng.integers(-3, 4, (40, 2))
    X = rng.poisson([scene[4 - a : 36 - a, 4 - b : 36 - b] for a, b in shifts])
    aligner = ImageAligner((32, 32), max_shift=4, wrap=False)
    model = EmpiricalBayesAlignment(noise_model=noise_model, aligner=aligner, check_fit=False).fit(
        X
    )
    assert error(model.estimate_shifts(X), shifts) < 0.12


@pytest.mark.parametrize("noise_model", ["poisson", "profile"])
def test_turned_images_of_counts_are_aligned(noise_model):
    rng, (y, x) = np.random.default_rng(5), np.indices((17, 17)) - 8
    image = 20 * np.exp(-((y - 3) ** 2 + x**2) / 4) + 9 * np.exp(-(y**2 + (x - 4) ** 2) / 4) + 0.5
    turns = rng.integers(0, 4, 40)
    X = rng.poisson([np.rot90(image, each) for each in turns])
    model = ExpectationMaximization(noise_model=noise_model, aligner=RigidAligner((17, 17))).fit(X)
    angles = np.radians(model.estimate_shifts(X)[:, 2])
    agreement = (abs(np.mean(np.exp(1j * (angles + s * turns * np.pi / 2)))) for s in (1, -1))
    assert max(agreement) > 0.99


@pytest.mark.parametrize("noise_model", ["poisson", "profile"])
def test_a_saved_model_scores_alike(noise_model, tmp_path):
    rng = np.random.default_rng(6)
    X = rng.poisson(rolled(np.array([1 + 9 * bump(20), 2 + bump(9)]), rng.integers(-3, 4, 60)))
    model = ExpectationMaximization(noise_model=noise_model, aligner=WindowAligner(4)).fit(X)
    save_model(model, tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").score(X) == model.score(X)


@pytest.mark.parametrize("noise_model", ["spikes", ("poisson", "spikes")])
def test_sparse_counts_are_not_strays(noise_model):
    rng = np.random.default_rng(7)
    rates = np.array([0.01, 0.05, 0.2])[:, None] * (1 + 9 * bump(20))
    X = rng.poisson(rolled(rates, rng.integers(-3, 4, 40)))
    X[3, 1, 5] = 40
    model = EmpiricalBayesAlignment(noise_model=noise_model, check_fit=False).fit(X)
    rejected = model.rejected_samples(X)
    assert rejected[3, 1, 5]
    assert rejected.sum() < 0.05 * np.count_nonzero(X)


@pytest.mark.parametrize("spoil", [lambda X: X - X.mean(), lambda X: np.where(X > 5, -999, X)])
def test_negative_counts_are_refused(spoil):
    X = spoil(np.random.default_rng(0).poisson(0.2 + 4 * bump(20), (30, 48)))
    with pytest.raises(ValueError, match="read noise does not explain"):
        EmpiricalBayesAlignment(noise_model="poisson").fit(X)


def test_counts_have_no_colour():
    with pytest.raises(ValueError, match="does not combine with 'colored'"):
        EmpiricalBayesAlignment(noise_model=("poisson", "colored")).fit(np.eye(5))


def test_a_noisy_row_does_not_hide_in_the_loud_part_of_a_profile():
    rng, shifts = np.random.default_rng(8), np.arange(80) % 5 - 2
    time = np.arange(96) - shifts[:, None]
    noise = np.where(time < 50, 0.05, 1) * rng.standard_normal(time.shape)
    X = 2 * np.exp(-((time - 40) ** 2) / 8) + noise
    X[0] += rng.normal(0, 0.4, 96)
    model = EmpiricalBayesAlignment(
        noise_model="profile", aligner=WindowAligner(40), check_fit=False
    )
    assert error(model.fit(X).estimate_shifts(X), shifts) < 0.2
