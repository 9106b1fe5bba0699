"""Images that turn: classes in strong noise, mirror images, and coloured noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

import mrakit
from mrakit import CTF, AlignmentMixture, ExpectationMaximization, RigidAligner
from mrakit.datasets import make_rotated_images
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse


@pytest.fixture(scope="module")
def views(tools, molecule):
    angles = np.array([[0, 0, 0, 0, 0], [0, 0, 0, 90, 0], [0, 0, 90, 90, 0]])
    return tools.Blobs(molecule.centers, 21, 1.1).images(angles)


def copies(image, n, noise_std, bound=0, seed=0):
    """Every second one is of the mirror image."""
    X, shifts = make_rotated_images(image, n, noise_std, max_shift=bound, random_state=seed)
    X[::2] = make_rotated_images(image[:, ::-1], n, noise_std, max_shift=bound, random_state=seed)[
        0
    ][::2]
    return X, np.c_[shifts, np.arange(n) % 2 == 0]


@pytest.mark.parametrize("mirror", [False, True])
def test_noisy_classes_with_translations_and_a_ctf(tools, views, mirror):
    """Each average must be nearer to its view than the views are to one another."""
    generator, make = np.random.default_rng(0), copies if mirror else make_rotated_images
    options = {"bound": 1} if mirror else {"max_shift": 1, "random_state": 0}
    clean = np.vstack([make(view, 60, 0, **options)[0] for view in views])
    ctf = CTF(generator.uniform(1e4, 3e4, 180), pixel_size=6)
    X = generator.normal(tools.filtered(clean, ctf.evaluate((21, 21))), 0.9)
    aligner = RigidAligner((21, 21), max_shift=1, mirror=mirror)
    model = AlignmentMixture(3, aligner=aligner, random_state=0).fit(X, filters=ctf)
    assert adjusted_rand_score(np.arange(0, 180, 9) // 60, model.predict(X[::9], ctf[::9])) > 0.8
    errors = [min(nrmse(view, each, aligner) for each in model.signals_) for view in views]
    assert max(errors) < min(nrmse(views[at], views[at - 1], aligner) for at in range(3))
    assert model.noise_std_ == pytest.approx(0.9, rel=0.05)


def test_the_fourth_entry_of_a_shift_tells_a_mirror_image(views):
    (X, shifts), aligner = copies(views[0], 6, 0, 1), RigidAligner((21, 21), 1, mirror=True)
    assert_allclose(aligner.find_shifts(X, views[0]), shifts, atol=0.3)
    assert_allclose(aligner.align(X, shifts), np.tile(views[0], (6, 1, 1)), atol=0.15)
    assert nrmse(views[0], views[0][::-1], aligner) < 0.01


@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        (ExpectationMaximization, 0),
        (mrakit.EmpiricalBayesAlignment, 1),
        (mrakit.MomentConstrainedAlignment, 0),
    ],
)
def test_both_hands_go_into_one_signal(views, kind, bound, tmp_path):
    (X, shifts), aligner = (
        copies(views[0], 24, 0.2, bound),
        RigidAligner((21, 21), bound, mirror=True),
    )
    model = kind(aligner=aligner).fit(X)
    assert nrmse(views[0], model.signal_, aligner) < 0.15
    save_model(model, tmp_path / "model.npz")
    hands = load_model(tmp_path / "model.npz").estimate_shifts(X)[:, 3]
    assert_array_equal(hands == hands[0], shifts[:, 3])


def test_a_mirror_costs_an_unmirrored_row_the_log_of_two(views):
    X = make_rotated_images(views[0], 20, 0.3, random_state=0)[0]
    model = ExpectationMaximization(aligner=RigidAligner((21, 21)), fit_gain=True).fit(X)
    one = model.score(X)
    model.aligner_ = RigidAligner((21, 21), mirror=True)
    assert model.score(X) == pytest.approx(one - np.log(2), abs=0.01)
    assert model.estimate_shift_stds(X)[:, 3].max() < 0.01


def test_coloured_noise_is_learnt_and_improves_the_angles(views):
    generator, aligner = np.random.default_rng(0), RigidAligner((21, 21))
    X, shifts = make_rotated_images(views[0], 100, 0.2, random_state=0)
    X += 9 * ndimage.gaussian_filter(generator.standard_normal(X.shape), (0, 2, 2), mode="wrap")
    errors = {}
    for kind in "white", "colored":
        model = ExpectationMaximization(aligner=aligner, noise_model=kind, init=views[0]).fit(X)
        turns = np.exp(1j * np.radians(model.estimate_shifts(X)[:, 2] - shifts[:, 2]))
        errors[kind] = np.median(np.abs(np.angle(turns / turns.mean())))
    assert errors["colored"] < 0.6 * errors["white"]
    spectrum = model.noise_spectrum_.reshape(21, 11)
    assert spectrum[0, 1] > 30 * spectrum[0, 8]
    assert model.noise_std_ == pytest.approx(np.hypot(0.2, 9 / (4 * np.pi**0.5)), rel=0.15)
