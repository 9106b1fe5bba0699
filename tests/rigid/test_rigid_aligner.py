"""The aligner's own methods against scipy.ndimage."""

import numpy as np
import pytest
from scipy import ndimage

from mrakit import RigidAligner
from mrakit.datasets import make_particle, make_rotated_images
from mrakit.metrics import nrmse

SHAPES = [(24, 24), (25, 25), (24, 31), (29, 24), (24, 30)]
SHIFTS = np.array([[1.5, -0.25, 30.4], [-2, 0.7, 271.9], [0, 0, 359.3], [0.3, 2, 90]])


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("max_shift", [0, 2, (2, 0)], ids=str)
def test_shifts_have_the_signs_axes_and_centre_of_ndimage(images, shape, max_shift):
    image, aligner = images.blobs(shape), RigidAligner(shape, max_shift)
    shifts = SHIFTS * np.append(np.broadcast_to(max_shift, 2) > 0, 1)
    X = images.moved(image, shifts)
    assert (np.abs(aligner.find_shifts(X, image) - shifts) < [0.02, 0.02, 0.15]).all()
    radii = np.hypot(*np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2)
    assert np.abs(aligner.align(X, shifts) - image)[:, radii < 9.5].max() < 0.03 * image.max()


def test_a_lopsided_images_turn_is_not_taken_for_a_translation(images):
    down, right = np.indices((32, 32))
    image = np.exp(-((down - 12) ** 2) / 8 - (right - 19) ** 2 / 18)
    X, shifts = images.copies(image, 20, 0, max_shift=2)
    errors = RigidAligner((32, 32), 2).find_shifts(X, image) - shifts
    assert (np.abs(errors) < [0.05, 0.05, 0.5]).all()


def test_shifts_ignore_units_flattening_and_the_number_of_candidates(images):
    image = images.blobs()
    X = images.moved(image, SHIFTS)
    expected = RigidAligner((24, 24), 2).find_shifts(X, image)
    found = RigidAligner((24, 24), 2, 12).find_shifts(1e6 * X.reshape(4, -1) + 1e9, image - 5)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_gap_moves_with_its_pixel():
    X = np.ones((1, 9, 9))
    X[0, 2, 4] = np.nan
    aligned = RigidAligner((9, 9)).align(X, [[0, 0, 90]])[0]
    np.testing.assert_allclose(aligned, np.rot90(X[0], -1))


def test_candidates_are_whole_translations_and_even_angles():
    candidates = RigidAligner((12, 12), (1, 0), 12).candidate_shifts(144)
    expected = [[down, 0, 30 * step] for down in (-1, 0, 1) for step in range(12)]
    np.testing.assert_allclose(candidates, expected)


def test_nrmse_ignores_the_rotation_and_the_corners_but_not_a_mirror(images):
    image, aligner = images.blobs((32, 32)), RigidAligner((32, 32), 2)
    assert nrmse(image, image, aligner) < 1e-6
    for copy in images.moved(image, SHIFTS):
        copy[:2, :2] = 3
        assert nrmse(image, copy, aligner) < 0.015
    assert nrmse(image, 1.1 * np.rot90(image), aligner) == pytest.approx(0.1, abs=1e-3)
    assert nrmse(image, image[::-1], aligner) > 0.3


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"shape": (24, 24, 1)}, "shape"),
        ({"shape": (4, 144)}, "at least 6"),
        ({"shape": (20, 20)}, "400 pixels"),
        ({"max_shift": 1.5}, "max_shift"),
        ({"max_shift": 7}, "at most 6"),
        ({"n_angles": 3}, "n_angles"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    aligner = RigidAligner(**{"shape": (24, 24)} | parameters)
    with pytest.raises(ValueError, match=message):
        aligner.find_shifts(np.ones((2, 24, 24)), np.ones((24, 24)))


def test_shifts_need_all_three_entries():
    with pytest.raises(ValueError, match="down, right and degrees"):
        RigidAligner((8, 8)).align(np.ones((2, 8, 8)), [10, 20])


def test_images_whose_basis_would_not_fit_in_memory_are_refused():
    with pytest.raises(ValueError, match="Bin or crop"):
        RigidAligner((512, 512)).candidate_shifts(512**2)


def test_the_simulator_follows_the_convention():
    image = make_particle(24, random_state=0)
    X, shifts = make_rotated_images(image, 5, 0, max_shift=2, random_state=0)
    assert 1 < np.abs(shifts[:, :2]).max() <= 2
    for row, (*move, degrees) in zip(X, shifts, strict=True):
        expected = ndimage.shift(ndimage.rotate(image, degrees, reshape=False), move)
        np.testing.assert_allclose(row[4:-4, 4:-4], expected[4:-4, 4:-4], atol=0.01)
    noisy = make_rotated_images(image, 5, 3, max_shift=2, random_state=0)[0]
    assert np.std(noisy - X) == pytest.approx(3, rel=0.05)
    with pytest.raises(ValueError, match="height, width"):
        make_rotated_images(np.ones(9))
