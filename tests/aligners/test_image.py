import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from mrakit import (
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
    TemplateAlignment,
)
from mrakit.datasets import load_cell_image, make_observations
from mrakit.metrics import nrmse

IMAGE = np.random.default_rng(0).standard_normal((5, 8))
ALIGNER = ImageAligner(IMAGE.shape)


def copies(image, shifts):
    return np.array([np.roll(image, shift, axis=(0, 1)).ravel() for shift in shifts])


@pytest.mark.parametrize("shape", [(5, 8), (8, 5), (1, 7), (6, 1), (1, 1), (2, 2)])
def test_shifts_follow_the_axis_order_of_roll(shape):
    image = np.random.default_rng(1).standard_normal(shape)
    shifts = np.array(list(np.ndindex(shape)))
    X, aligner = copies(image, shifts), ImageAligner(shape)
    assert np.array_equal(aligner.find_shifts(X, image), shifts)
    assert np.array_equal(aligner.candidate_shifts(image.size), shifts)
    for equivalent in (shifts, shifts - 3 * np.array(shape)):
        assert (aligner.align(X, equivalent) == image.ravel()).all()


@pytest.mark.parametrize("max_shift", [None, 0, 1, 3])
def test_noisy_rows_get_the_best_shift_within_the_bound(max_shift):
    X, _ = make_observations(IMAGE, 200, noise_std=3.0, random_state=0)
    aligner = ImageAligner(IMAGE.shape, max_shift)
    candidates = aligner.candidate_shifts(IMAGE.size)
    assert len(candidates) == {None: 40, 0: 1, 1: 9, 3: 35}[max_shift]
    best = candidates[(X @ copies(IMAGE, candidates).T).argmax(axis=1)]
    assert np.array_equal(aligner.find_shifts(X + 1e7, IMAGE.ravel() * 1e-9), best)


def test_tied_shifts_go_to_the_one_nearest_to_zero():
    stripes = np.tile([3.0, 1, 0], (4, 3))
    found = ImageAligner(stripes.shape).find_shifts(copies(stripes, [(0, 0), (3, 4)]), stripes)
    assert found.tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("max_shift", [None, 1])
def test_score_and_posterior_match_brute_force(max_shift):
    X, _ = make_observations(IMAGE, 50, noise_std=2.0, random_state=0)
    aligner = ImageAligner(IMAGE.shape, max_shift)
    model = ExpectationMaximization(noise_std=2.0, aligner=aligner, tol=1e-9).fit(X)
    candidates = aligner.candidate_shifts(IMAGE.size)
    means = copies(model.signal_.reshape(IMAGE.shape), candidates)
    logs = -((X[:, None] - means) ** 2 / 8 + np.log(8 * np.pi) / 2).sum(axis=2)
    assert model.score(X) == pytest.approx(logsumexp(logs, axis=1, b=1 / len(means)).mean())
    assert model.shift_proba(X) == pytest.approx(softmax(logs, axis=1), abs=1e-9)
    sums = softmax(logs, axis=1).T @ X
    assert model.signal_ == pytest.approx(aligner.align(sums, candidates).sum(0) / 50, abs=1e-6)


# Where the cell has no power, MCA's amplitudes keep (0.4 * sqrt(N)) ** 0.5 = 2.8 times the noise.
@pytest.mark.parametrize(
    ("method", "ratio"),
    [
        (MomentConstrainedAlignment, 3),
        (TemplateAlignment, 1.5),
        (ExpectationMaximization, 1.5),
        (EmpiricalBayesAlignment, 1),
    ],
)
def test_the_cell_comes_back_from_copies_with_as_much_noise_as_contrast(method, ratio):
    cell = load_cell_image()[4:60:2, ::2]
    X, shifts = make_observations(cell, 400, noise_std=cell.std(), random_state=0)
    aligner = ImageAligner(cell.shape)
    model, oracle = method(aligner=aligner).fit(X), OracleAverage(aligner=aligner).fit(X, shifts)
    assert nrmse(cell.ravel(), model.signal_, aligner) < ratio * nrmse(
        cell.ravel(), oracle.signal_, aligner
    )
    assert model.noise_std_ == pytest.approx(cell.std(), rel=0.01)
    assert model.manifold_.shape == cell.shape


def test_mca_keeps_the_two_dimensional_power_spectrum_and_the_orientation_of_init():
    X, shifts = make_observations(IMAGE, 100, noise_std=0.2, random_state=0)
    model = MomentConstrainedAlignment(noise_std=0.2, aligner=ALIGNER, init=IMAGE).fit(X)
    power = (np.abs(np.fft.fft2(X.reshape(-1, 5, 8))) ** 2).mean(axis=0) - IMAGE.size * 0.2**2
    found = np.abs(np.fft.fft2(model.signal_.reshape(5, 8))) ** 2
    assert found.ravel()[1:] == pytest.approx(np.maximum(power, 0).ravel()[1:], abs=1e-8)
    assert np.array_equal(model.estimate_shifts(X), shifts)


@pytest.mark.parametrize("shape", [40, (40,), (5, 8, 1, 1), (5.0, 8), (-5, -8), "58"])
def test_a_bad_shape_is_named(shape):
    with pytest.raises(ValueError, match="shape of ImageAligner must be a pair"):
        OracleAverage(aligner=ImageAligner(shape)).fit(np.ones((2, 40)), np.zeros((2, 2)))


def test_rows_and_shifts_that_do_not_suit_the_shape_are_named():
    with pytest.raises(ValueError, match=r"\(5, 8\) has 40 pixels, but the rows have 41"):
        MomentConstrainedAlignment(aligner=ALIGNER).fit(np.ones((3, 41)))
    with pytest.raises(ValueError, match=r"down and to the right"):
        OracleAverage(aligner=ALIGNER).fit(np.ones((2, 40)), [1, 2])
    with pytest.raises(ValueError, match=r"whole samples; got 0\.5"):
        ALIGNER.align(np.ones((1, 40)), [[1, 0.5]])
