"""Every estimator on projections that are known in closed form."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal

import mrakit
from mrakit import CTF, EmpiricalBayesAlignment, ExpectationMaximization, ProjectionAligner
from mrakit.diagnostics import check_model, half_set_agreement
from mrakit.exceptions import WeakSignalWarning
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse

ALIGNER = ProjectionAligner((16, 16))


@pytest.fixture(scope="module")
def bayes(projections):
    return EmpiricalBayesAlignment(aligner=ALIGNER, random_state=0).fit(projections[0])


@pytest.fixture(scope="module")
def mca(projections):
    return mrakit.MomentConstrainedAlignment(aligner=ALIGNER, random_state=0).fit(projections[0])


def test_known_views_give_the_volume_in_place_and_in_its_units(molecule, projections):
    model = mrakit.OracleAverage(aligner=ALIGNER).fit(*projections)
    truth = molecule.volume()
    assert np.linalg.norm(model.signal_ - truth) < 0.17 * np.linalg.norm(truth)
    assert model.noise_std_ == pytest.approx(0.7, rel=0.03)


@pytest.mark.parametrize("kind", [ExpectationMaximization, mrakit.TemplateAlignment])
def test_a_random_start_finds_the_volume(kind, molecule, projections):
    model = kind(aligner=ALIGNER, random_state=1).fit(projections[0].reshape(400, -1))
    assert nrmse(molecule.volume(), model.signal_, ALIGNER) < 0.22
    assert model.noise_std_ == pytest.approx(0.7, rel=0.03)


def test_empirical_bayes_finds_it_with_error_bars_of_the_right_size(molecule, bayes):
    truth = molecule.volume()
    error = nrmse(truth, bayes.signal_, ALIGNER)
    assert error < 0.16
    assert 0.5 < np.linalg.norm(bayes.signal_std_) / (error * np.linalg.norm(truth)) < 2


def test_mca_stays_on_kams_manifold_which_holds_the_truth(molecule, mca):
    truth, manifold = molecule.volume(), mca.manifold_
    assert nrmse(truth, mca.signal_, ALIGNER) < 0.33
    assert manifold.contains(mca.signal_)
    assert manifold.contains(truth, rtol=0.3)
    assert not manifold.contains(np.roll(truth, 2, 0), rtol=0.3)


def test_kams_manifold_holds_rotations_and_its_own_moves(molecule):
    from mrakit.manifold import _KamManifold

    manifold, generator = _KamManifold(molecule.volume()), np.random.default_rng(0)
    assert manifold.contains(molecule.volume(np.linalg.qr(generator.normal(size=(3, 3)))[0]))
    point = manifold.random_point(0)
    assert manifold.contains(point)
    tangent = manifold.to_tangent_space(point, 0.01 * generator.normal(size=point.shape))
    assert abs(np.corrcoef(point.ravel(), tangent.ravel())[0, 1]) < 0.01
    assert manifold.contains(manifold.retraction(point, 10 * tangent))
    assert not manifold.contains(point + 10 * tangent)


def test_mca_warns_of_uneven_views(molecule):
    shifts = molecule.shifts(300)
    shifts[:200, 3] /= 6
    X = np.random.default_rng(0).normal(molecule.images(shifts), 0.7)
    with pytest.warns(UserWarning, match="views are uneven"):
        mrakit.MomentConstrainedAlignment(aligner=ALIGNER, random_state=0).fit(X)


def test_a_given_start_sets_the_orientation(tools, molecule, projections):
    X, shifts = projections
    model = ExpectationMaximization(aligner=ALIGNER, init=1e4 * molecule.volume()).fit(X)
    found, stds = model.estimate_shifts(X[:50]), model.estimate_shift_stds(X[:50])
    assert np.median(tools.degrees_between(found, shifts[:50])) < 8
    assert 1 < np.median(stds[:, 3]) < 10
    assert model.transform(X[:5]).shape == (5, 16, 16)


def test_translations_and_transfer_functions_are_undone(tools, molecule):
    generator, shifts = np.random.default_rng(1), molecule.shifts(250, 1, seed=1)
    defocus = generator.uniform(1e4, 4e4, 250)
    ctf = CTF(defocus, defocus + 2000, generator.uniform(0, 180, 250), pixel_size=8)
    X = generator.normal(tools.filtered(molecule.images(shifts), ctf.evaluate((16, 16))), 0.3)
    aligner = ProjectionAligner((16, 16), max_shift=1)
    model = EmpiricalBayesAlignment(aligner=aligner, random_state=0).fit(X, filters=ctf)
    assert nrmse(molecule.volume(), model.signal_, aligner) < 0.22
    found = model.estimate_shifts(X[:50], filters=ctf[:50])[:, :2]
    assert np.corrcoef(found.ravel(), shifts[:50, :2].ravel())[0, 1] > 0.8
    right, wrong = (model.score(X[:50], filters=each) for each in (ctf[:50], ctf[50:100]))
    assert right > wrong + 5


def test_the_score_is_near_that_of_known_shifts(bayes, projections):
    """Not knowing one of some 7000 shifts costs up to 9."""
    known = -255 / 2 * (1 + np.log(2 * np.pi * 0.7**2))
    assert known - 12 < bayes.score(projections[0]) < known


def test_a_model_is_saved_and_loaded(mca, projections, tmp_path):
    save_model(mca, tmp_path / "model.npz")
    loaded, X = load_model(tmp_path / "model.npz"), projections[0][:5]
    assert_array_equal(loaded.estimate_shifts(X), mca.estimate_shifts(X))
    assert loaded.manifold_.contains(mca.signal_)


def test_dask_and_threads_give_the_same_volume(bayes, projections):
    X = pytest.importorskip("dask.array").from_array(projections[0], chunks=(150, 16, 16))
    model = EmpiricalBayesAlignment(aligner=ALIGNER, random_state=0, n_jobs=2).fit(X)
    assert_allclose(model.signal_, bayes.signal_, atol=1e-6)


def test_half_sets_give_the_fourier_shell_correlation(projections):
    found = half_set_agreement(
        projections[0], ExpectationMaximization(aligner=ALIGNER), random_state=0
    )
    assert found.signals.shape == (2, 16, 16, 16)
    assert len(found.correlation) == 8
    assert found.correlation[:4].min() > 0.85 > found.correlation[-1]


def test_pure_noise_draws_its_warning():
    X = np.random.default_rng(0).standard_normal((100, 16, 16))
    with pytest.warns(WeakSignalWarning):
        EmpiricalBayesAlignment(aligner=ALIGNER, random_state=0).fit(X)


@pytest.mark.parametrize(
    ("model", "shape", "cause"),
    [
        (ExpectationMaximization(aligner=ProjectionAligner((16, 18))), (16, 18), "must be square"),
        (ExpectationMaximization(aligner=ALIGNER), (16, 18), r"images of shape \(16, 16\)"),
        (ExpectationMaximization(aligner=ALIGNER), (2, 16, 16), r"images of shape \(16, 16\)"),
        (ExpectationMaximization(aligner=ProjectionAligner((16, 16), 5)), (16, 16), "at most 4"),
        (ExpectationMaximization(aligner=ALIGNER, fit_gain=True), (16, 16), "fit_ options"),
        (ExpectationMaximization(aligner=ALIGNER, init="first"), (16, 16), "start a volume"),
        (ExpectationMaximization(aligner=ALIGNER, init=np.eye(16)), (16, 16), "must be a volume"),
        (mrakit.AlignmentMixture(2, aligner=ALIGNER), (16, 16), "classes"),
        (mrakit.BispectrumInversion(aligner=ALIGNER), (256,), "ProjectionAligner"),
        (mrakit.AngularSynchronization(aligner=ALIGNER), (256,), "ProjectionAligner"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, shape, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(np.random.default_rng(0).standard_normal((9, *shape)))


def test_a_box_too_large_for_the_memory_is_refused():
    model = ExpectationMaximization(aligner=ProjectionAligner((64, 64)))
    with sklearn.config_context(working_memory=100), pytest.raises(ValueError, match="Bin the"):
        model.fit(np.zeros((2, 64, 64)))


def test_what_a_volume_cannot_answer_is_refused(bayes, projections):
    for ask in bayes.shift_proba, bayes.estimate_gains, lambda X: check_model(bayes, X):
        with pytest.raises(ValueError, match="With ProjectionAligner"):
            ask(projections[0][:40])
