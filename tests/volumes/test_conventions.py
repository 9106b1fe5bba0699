"""Angles, transfer functions and the projection operator, against RELION and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from mrakit import CTF, ProjectionAligner
from mrakit._filters import check_filters
from mrakit._geometry.projection import Projection
from mrakit._geometry.projection.images import Images
from mrakit.datasets import make_projections, make_volume
from mrakit.metrics import nrmse


def test_angles_and_origins_are_relions(tools):
    """What relion_project 3.1.3 gave at these angles, for origins of 1 and -2 pixels in x and y."""
    blobs = tools.Blobs([[4, 0, 1], [-2, 3, 0], [0, -3, -4]], 24, 1.5)
    relions = [
        [0.54, 0.38, 0.05, 0.02, 0.01],
        [2.91, 2.03, 0.39, 0.52, 0.30],
        [2.67, 1.91, 1.22, 3.10, 1.73],
        [0.42, 0.56, 2.40, 4.55, 1.97],
        [0.02, 0.45, 2.97, 3.57, 0.85],
    ]
    image = blobs.images(np.array([[2, -1, 40, 70, -110]]))[0]
    assert_allclose(image[10:19:2, 7:16:2], relions, atol=0.03)


def test_the_transfer_function_is_relions():
    """The ratio of relion_project's transforms with and without --ctf."""
    options = {"voltage": 200, "amplitude_contrast": 0.07, "phase_shift": 20, "b_factor": 10}
    values = CTF(12000, 15000, 30, pixel_size=1, **options).evaluate((24, 24))[0]
    relions = [0.407, 0.8271, 0.6969, 0.4292, -0.8833, -0.5261, 0.6305, -0.1354]
    assert_allclose(
        values[[0, 0, 1, 3, -3, 5, -7, 9], [0, 1, 0, 4, 4, 1, 6, 2]], relions, atol=1e-3
    )


def test_a_ctf_is_indexed_like_its_images():
    ctf = CTF([1e4, 2e4, 3e4], pixel_size=3, phase_flipped=[False, False, True])
    assert_allclose(ctf[[2, 0]].evaluate((8, 9)), ctf.evaluate((8, 9))[[2, 0]])
    assert ctf[2].evaluate((8, 9)).min() >= 0 > ctf[1].evaluate((8, 9)).min()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pixel_size": 0}, "pixel_size of CTF must be positive"),
        ({"pixel_size": [1, 2, 3]}, "one length"),
        ({"pixel_size": 1, "amplitude_contrast": 10}, "from 0 to 1"),
        ({"pixel_size": 1, "angle": np.nan}, "angle of CTF contains NaN"),
    ],
)
def test_a_ctf_names_a_bad_parameter(options, cause):
    with pytest.raises(ValueError, match=cause):
        CTF([1e4, 2e4], **options)


@pytest.mark.parametrize("side", [20, 21])
def test_the_simulator_sums_along_lines(tools, molecule, side):
    blobs, ctf = tools.Blobs(molecule.centers, side, 1.3), CTF(2e4, 1e4, 30, pixel_size=8)
    X, shifts = make_projections(blobs.volume(), 5, 0, max_shift=1, filters=ctf, random_state=0)
    assert_allclose(X, tools.filtered(blobs.images(shifts), ctf.evaluate((side, side))), atol=0.02)


def test_made_volumes_lie_within_the_ball():
    volume = make_volume(24, random_state=3)
    assert volume[np.linalg.norm(np.indices(volume.shape) - 12, axis=0) > 12].max() < 0.02


def test_back_projection_is_the_transpose():
    projector, generator = Projection(16, 0).grid.projector, np.random.default_rng(0)
    coefficients = generator.standard_normal(projector.mask.shape) * projector.mask
    projections = projector.project(coefficients)
    others = generator.standard_normal(projections.shape)
    back = projector.back_project(others)
    assert np.vdot(projections, others) == pytest.approx(np.vdot(coefficients, back), rel=1e-4)


@pytest.mark.parametrize("side", [13, 14])
def test_the_likelihood_is_that_of_pixels(tools, molecule, side):
    """Every candidate's image is made in closed form, filtered, and compared pixel by pixel."""
    blobs, geometry = tools.Blobs(molecule.centers / 2, side, 1.2), Projection(side, 1)
    ctf = CTF([1e4, 2e4], pixel_size=12)
    filters = ctf.evaluate((side, side))
    X = tools.filtered(blobs.images(blobs.shifts(2, 1)), filters)
    X += np.random.default_rng(0).normal(3, 2, X.shape)
    search = geometry.search(blobs.volume(), 4.0)
    views, copies = search.projector.views, np.fft.fft2(blobs.images(geometry.shifts))
    prior = np.tile(views.weights.repeat(search.projector.n_angles), 9)
    expected = []
    for row, own in zip(np.fft.fft2(X), filters, strict=True):
        gains = (abs(row) ** 2 - abs(row - own * copies) ** 2).reshape(len(copies), -1)[:, 1:]
        expected.append(logsumexp(gains.sum(axis=1) / side**2 / 8, b=prior / prior.sum()))
    images = Images.of(search.projector.rings, X.reshape(2, -1), check_filters(ctf, 2, X.shape[1:]))
    assert_allclose(search.log_likelihoods(images), expected, atol=0.1)


def test_shifts_are_found_against_a_volume_of_any_scale(tools, molecule):
    blobs, aligner = tools.Blobs(molecule.centers, 20, 1.1), ProjectionAligner((20, 20), 2)
    shifts = blobs.shifts(30, 2)
    found = aligner.find_shifts(blobs.images(shifts) + 5, 1e6 * blobs.volume())
    assert np.median(tools.degrees_between(found, shifts)) < 5
    assert np.median(np.abs(found - shifts)[:, :2]) < 0.15


def test_aligning_undoes_the_translation_and_psi(molecule):
    shifts = molecule.shifts(4, 1)
    aligned = ProjectionAligner((16, 16), 1).align(molecule.images(shifts), shifts)
    assert_allclose(aligned, molecule.images(shifts * [0, 0, 1, 1, 0]), atol=0.1)


@pytest.mark.parametrize("hand", [1, -1])
def test_nrmse_allows_for_rotation_and_hand_and_with_a_bound_for_translation(tools, molecule, hand):
    molecule = tools.Blobs(0.7 * molecule.centers, 16, 1.1)
    matrix = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0] * hand
    truth, moved = molecule.volume(), molecule.volume(matrix, [0.7, 0, -0.5])
    fixed, moving = ProjectionAligner((16, 16)), ProjectionAligner((16, 16), 1)
    assert nrmse(truth, molecule.volume(matrix), fixed) < 0.02
    assert nrmse(truth, 1.5 * molecule.volume(matrix), fixed) == pytest.approx(0.5, abs=0.02)
    assert nrmse(truth, moved, moving) < 0.02 < 0.2 < nrmse(truth, moved, fixed)
