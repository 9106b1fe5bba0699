"""Every estimator and row model with a RigidAligner."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

from mrakit import (
    AlignmentMixture,
    AngularSynchronization,
    BispectrumInversion,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    MomentConstrainedAlignment,
    OracleAverage,
    RigidAligner,
    SemidefiniteAlignment,
    TemplateAlignment,
)
from mrakit.cli import main
from mrakit.diagnostics import detect_signal
from mrakit.exceptions import WeakSignalWarning
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse

ALIGNER = RigidAligner((24, 24))


@pytest.fixture(scope="module")
def case(images):
    """An image, 300 noisy copies of it, their shifts, and the error with those known."""
    image = images.blobs()
    X, shifts = images.copies(image, 300, 1)
    known = [ndimage.rotate(x, -s[2], reshape=False) for x, s in zip(X, shifts, strict=True)]
    return image, X, shifts, nrmse(image, np.mean(known, axis=0), ALIGNER)


@pytest.mark.parametrize(
    ("estimator", "ratio"),
    [
        (OracleAverage, 1.05),
        (ExpectationMaximization, 1.15),
        (EmpiricalBayesAlignment, 1),
        (TemplateAlignment, 1.15),
        (MomentConstrainedAlignment, 3),
    ],
)
def test_an_estimator_comes_near_known_angles_and_survives_saving(
    images, case, estimator, ratio, tmp_path
):
    image, X, shifts, least = case
    model = estimator(aligner=ALIGNER).fit(X, shifts)
    assert nrmse(image, model.signal_, ALIGNER) < ratio * least
    assert model.noise_std_ == pytest.approx(1, rel=0.02)
    assert images.angle_errors(model.estimate_shifts(X), shifts).std() < 2
    assert np.std((model.transform(X[:20]) - model.signal_)[:, 6:-6, 6:-6]) < 1
    save_model(model, tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    assert loaded.score(X[:20]) == model.score(X[:20])
    np.testing.assert_array_equal(loaded.manifold_.project(image), model.manifold_.project(image))


def test_in_strong_noise_the_likelihood_beats_templates_and_the_prior_helps(images):
    image = images.blobs()
    X, shifts = images.copies(image, 1000, 3)
    oracle, bayes, em, template = (
        nrmse(image, each(aligner=ALIGNER).fit(X, shifts).signal_, ALIGNER)
        for each in (
            OracleAverage,
            EmpiricalBayesAlignment,
            ExpectationMaximization,
            TemplateAlignment,
        )
    )
    assert bayes < em < min(template, 1.6 * oracle)


def test_mca_lies_on_a_manifold_that_holds_every_rotation_of_the_signal(images, case):
    image, X, *_ = case
    model = MomentConstrainedAlignment(aligner=ALIGNER).fit(X)
    manifold, turned = model.manifold_, ndimage.rotate(image, 40, reshape=False)
    assert manifold.contains(model.signal_)
    assert manifold.contains(manifold.random_point(0))
    assert manifold.contains(turned, rtol=0.15)
    assert not manifold.contains(images.blobs(seed=1), rtol=0.15)
    assert manifold.project(turned).shape == (24, 24)


@pytest.mark.parametrize("estimator", [ExpectationMaximization, TemplateAlignment])
def test_translations_are_found_too_and_the_signal_is_centred(images, estimator):
    image, aligner = images.blobs((21, 24)), RigidAligner((21, 24), 1)
    X, shifts = images.copies(image, 80, 0.4, max_shift=1)
    model = estimator(aligner=aligner).fit(X)
    found = model.estimate_shifts(X)
    assert nrmse(image, model.signal_, aligner) < 0.05
    assert images.angle_errors(found, shifts).std() < 1
    assert np.std(found[:, :2] - shifts[:, :2]) < 0.1


def test_a_bound_that_is_too_tight_is_reported(images):
    X = images.copies(images.blobs(), 40, 0.4, max_shift=2)[0]
    with pytest.warns(UserWarning, match="max_shift may be too small"):
        TemplateAlignment(aligner=RigidAligner((24, 24), 1), mode="fixed").fit(X)


@pytest.mark.parametrize("max_shift", [0, 1])
def test_standard_errors_are_those_of_the_shifts(images, max_shift):
    image = images.blobs()
    X, shifts = images.copies(image, 150, 1, max_shift=0.7 * max_shift)
    aligner = RigidAligner((24, 24), max_shift)
    model = ExpectationMaximization(aligner=aligner, init=image).fit(X)
    found, stds = model.estimate_shifts(X), model.estimate_shift_stds(X)
    assert 0.8 < np.std(images.angle_errors(found, shifts) / stds[:, 2]) < 1.25
    errors = (found - shifts)[:, :2].std()
    assert errors == pytest.approx(stds[:, :2].mean(), rel=0.3)


def test_the_result_keeps_the_orientation_of_a_template(case):
    image, X, *_ = case
    template = ndimage.rotate(image, 77, reshape=False)
    signal = ExpectationMaximization(aligner=ALIGNER, init=template).fit(X).signal_
    assert np.abs(signal - template).max() < 0.1 * image.max()


def test_gains_levels_noise_levels_and_gaps(images):
    image, generator = images.blobs(), np.random.default_rng(1)
    gains, levels, noise_stds = generator.uniform([0.5, -5, 0.2], [1.5, 5, 0.8], (120, 3)).T
    X = images.copies(image, 120, 0)[0].T * gains + levels
    X = (X + noise_stds * generator.standard_normal(X.shape)).T
    X[generator.random(X.shape) < 0.1] = np.nan
    options = {"fit_gain": True, "noise_model": "per_row", "missing": "ignore"}
    model = EmpiricalBayesAlignment(aligner=ALIGNER, **options).fit(X)
    assert nrmse(image * gains.mean() + levels.mean(), model.signal_, ALIGNER) < 0.15
    assert np.std(model.estimate_gains(X) - gains) < 0.05
    baselines = levels - gains / gains.mean() * levels.mean()
    assert np.std(model.estimate_baselines(X) - baselines) < 0.08
    assert np.std(model.estimate_noise_stds(X) / noise_stds) < 0.08


def test_dead_rows_and_small_batches_change_nothing(case):
    image, X = case[0], case[1][:100].copy()
    sequential = TemplateAlignment(aligner=ALIGNER, mode="sequential", batch_size=30).fit(X)
    X[::7] = 0
    with pytest.warns(UserWarning, match="carry no weight"):
        model = ExpectationMaximization(aligner=ALIGNER, fit_baseline=True, batch_size=30).fit(X)
    assert max(nrmse(image, each.signal_, ALIGNER) for each in (sequential, model)) < 0.1


def test_channels_share_the_rotation(images):
    truth = np.stack([images.blobs(), 10 * images.blobs(seed=1)])
    clean = np.stack([images.copies(each, 100, 0)[0] for each in truth], axis=1)
    X = clean + np.random.default_rng(1).standard_normal(clean.shape) * [[[0.5]], [[5]]]
    model = ExpectationMaximization(aligner=ALIGNER).fit(X)
    assert nrmse(truth, model.signal_, ALIGNER) < 0.05
    np.testing.assert_allclose(model.noise_std_, [0.5, 5], rtol=0.03)


def test_a_mixture_tells_an_image_from_its_mirror(images):
    image = images.blobs()
    X = np.vstack(
        [images.copies(x, 60, 0.7, seed=k)[0] for k, x in enumerate([image, image[::-1]])]
    )
    model = AlignmentMixture(2, aligner=ALIGNER, random_state=0).fit(X)
    assert adjusted_rand_score(np.arange(2).repeat(60), model.predict(X)) == 1
    assert min(nrmse(image, each, ALIGNER) for each in model.signals_) < 0.08


@pytest.mark.parametrize("n_fold", [2, 3])
def test_a_symmetric_image_is_right_and_its_angles_are_right_modulo_the_symmetry(images, n_fold):
    image = images.moved(images.blobs(), [[0, 0, 360 * k / n_fold] for k in range(n_fold)]).sum(0)
    X, shifts = images.copies(image / image.std(), 200, 0.5)
    model = ExpectationMaximization(aligner=ALIGNER).fit(X)
    assert nrmse(image / image.std(), model.signal_, ALIGNER) < 0.04
    assert images.angle_errors(model.estimate_shifts(X), shifts, 360 / n_fold).std() < 1.5


@pytest.mark.parametrize("estimator", [ExpectationMaximization, EmpiricalBayesAlignment])
def test_the_angles_of_a_round_image_are_said_to_be_unknown(images, estimator):
    image = np.exp(-((np.hypot(*np.indices((24, 24)) - 11.5) - 5) ** 2) / 6)
    X = images.copies(image, 600, 0.3)[0]
    model = estimator(aligner=ALIGNER).fit(X)
    assert nrmse(image, model.signal_, ALIGNER) < 0.15
    assert np.median(model.estimate_shift_stds(X)[:, 2]) > 60


def test_pure_noise_is_told_from_faint_particles(images):
    noise = np.random.default_rng(0).standard_normal((300, 24, 24))
    assert not detect_signal(noise, aligner=ALIGNER, random_state=0).detected
    faint = images.copies(images.blobs(), 300, 8)[0]
    assert detect_signal(faint, aligner=ALIGNER, random_state=0).detected
    with pytest.warns(WeakSignalWarning):
        EmpiricalBayesAlignment(aligner=ALIGNER).fit(noise)


def test_rows_may_be_flat_in_batches_on_disk_or_in_dask(case, tmp_path):
    X = case[1][:120]
    expected = ExpectationMaximization(aligner=ALIGNER).fit(X).signal_
    np.save(tmp_path / "stack.npy", X)
    lazy = pytest.importorskip("dask.array").from_array(X, chunks=(50, 24, 24))
    for rows in (X.reshape(120, -1), np.load(tmp_path / "stack.npy", mmap_mode="r"), lazy):
        model = ExpectationMaximization(aligner=ALIGNER, batch_size=50, n_jobs=2).fit(rows)
        np.testing.assert_allclose(model.signal_.reshape(24, 24), expected, atol=1e-3)
    assert model.estimate_shifts(lazy).compute().shape == (120, 3)


def test_the_command_fits_a_stack_and_applies_the_model(images, case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", case[1][:100])
    assert main(["fit", "stack.npy", "--aligner", "rigid", "--method", "em", "-o", "fit"]) == 0
    assert main(["transform", "fit/model.npz", "stack.npy", "-o", "again"]) == 0
    for folder in ("fit", "again"):
        table = pd.read_csv(f"{folder}/shifts.csv")
        found = table[["shift_down", "shift_right", "shift_degrees"]].to_numpy()
        assert images.angle_errors(found, case[2][:100]).std() < 2
        assert table["confidence"].median() > 0.8


@pytest.mark.parametrize(
    "estimator", [BispectrumInversion, AngularSynchronization, SemidefiniteAlignment]
)
def test_a_method_that_needs_rolls_names_one_that_works(case, estimator):
    with pytest.raises(ValueError, match=r"RigidAligner.*ExpectationMaximization can"):
        estimator(aligner=ALIGNER).fit(case[1][:20].reshape(20, -1))


def test_overridden_methods_are_refused(case):
    class Own(RigidAligner):
        def align(self, X, shifts):
            return X

    with pytest.raises(ValueError, match="Subclass Aligner"):
        TemplateAlignment(aligner=Own((24, 24))).fit(case[1][:20])
