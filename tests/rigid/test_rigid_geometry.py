"""The basis, the copies and the sums over angles, against definitions and dense matrices."""

import numpy as np
import pytest
from scipy.special import jnp_zeros, jv, logsumexp

from mrakit import RigidAligner
from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._geometry.rigid import angles
from mrakit._geometry.rigid.basis import basis_of
from mrakit._geometry.rigid.expansion import expand_rows
from mrakit._likelihood.e_step import e_step
from mrakit._likelihood.expectation import Expectation
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._opening import open_problem


@pytest.mark.parametrize("shape", [(20, 20), (21, 21), (20, 25)], ids=str)
def test_a_bessel_function_has_one_angular_frequency_and_keeps_its_norm(shape):
    basis = basis_of(shape)
    down, right = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    radial = jv(3, jnp_zeros(3, 2)[1] * np.hypot(down, right) / (min(shape) / 2 - 0.5))
    image = (radial * np.cos(3 * np.arctan2(-down, right) + 0.4)).ravel()
    coefficients = basis.expand(image)
    energy = np.abs(coefficients[basis.orders == 3]) ** 2
    assert energy.sum() == pytest.approx(image**2 @ basis.weight_image, rel=2e-3)
    assert np.angle(coefficients[basis.starts[3] + 1]) == pytest.approx(0.4, abs=0.01)
    np.testing.assert_allclose(basis.projected(np.full(basis.size, 7.0)), 7)


@pytest.mark.parametrize("shape", [(6, 6), (21, 21), (20, 25), (13, 8)], ids=str)
def test_rows_are_expanded_as_signals_are(shape):
    basis = basis_of(shape)
    images = np.random.default_rng(0).standard_normal((3, 2, basis.size))
    np.testing.assert_allclose(expand_rows(basis, images), basis.expand(images), atol=1e-5)


@pytest.mark.parametrize(("max_shift", "n_channels"), [(0, 1), (1, 2), ((0, 2), 1)], ids=str)
@pytest.mark.parametrize("at_own_shifts", [False, True])
def test_the_copies_maps_are_each_others_transposes(max_shift, n_channels, at_own_shifts):
    generator, shape = np.random.default_rng(0), (9, 12)
    copies = RigidAligner(shape, max_shift, 12)._geometry((n_channels, *shape)).copies()
    if at_own_shifts:
        copies = copies.at(generator.uniform(-1, 1, (4, 2, 5, len(copies.axes))))
    signals, rows = np.split(generator.standard_normal((6, n_channels * 108)), [2])
    bank = copies.bank(signals)
    scores = copies.correlate(rows, bank)
    weights = generator.standard_normal(scores.shape)
    total = pytest.approx(np.vdot(scores, weights))
    assert np.vdot(copies.gather(copies.spread(rows, weights)), signals) == total
    assert np.vdot(copies.combine(weights, bank), rows) == total
    by_channel = copies.correlate(rows, bank, by_channel=True)
    np.testing.assert_allclose(by_channel.sum(axis=0), scores, atol=1e-10)
    weights = generator.standard_normal(by_channel.shape)
    assert np.vdot(copies.spread(rows, weights), bank) == pytest.approx(
        np.vdot(by_channel, weights)
    )


@pytest.mark.parametrize("shape", [(24, 24), (23, 26)], ids=str)
def test_comparisons_are_those_with_a_dense_list_of_ndimages_copies(images, shape):
    image, geometry = images.blobs(shape), RigidAligner(shape, 1, 12)._geometry(shape)
    generator, weights = np.random.default_rng(0), basis_of(shape).weight_image.reshape(shape)
    rows = images.copies(image, 3, 0.5)[0].reshape(3, -1)
    rows[generator.random(rows.shape) < 0.2] = np.nan
    dense = images.moved(image, geometry.shifts).reshape(len(geometry.shifts), -1)
    overlaps = images.moved(weights, geometry.shifts * [1, 1, 0]).reshape(dense.shape)
    expected = np.nansum(overlaps * (rows[:, None] - dense) ** 2, axis=2)
    found = Comparison(
        Block(rows, 1, centered=False), Bank(geometry.copies(), image.reshape(1, -1))
    )
    np.testing.assert_allclose((found.own - 2 * found.cross + found.energy)[:, 0], expected, 0.01)


@pytest.mark.parametrize("strength", [0.1, 3, 30, 3000])
def test_the_posterior_over_angles_is_the_integral_however_sharp(strength):
    generator, m = np.random.default_rng(0), np.arange(12)
    power = strength / (1 + m) ** 2
    noise = generator.standard_normal((20, 24)).view(complex) * np.sqrt(power)
    c = power * np.exp(-1j * np.outer(generator.uniform(0, 7, 20), m)) + noise
    fine = np.arange(20_000) * 2 * np.pi / 20_000
    waves = np.exp(1j * np.outer(m, fine))
    scores = (c @ waves).real
    log_sums = logsumexp(scores, axis=1)
    log_means, turns = angles.posterior(c, 96)
    np.testing.assert_allclose(log_means, log_sums - np.log(len(fine)), atol=0.02)
    np.testing.assert_allclose(turns, np.exp(scores - log_sums[:, None]) @ waves.T, atol=0.02)
    misses = np.angle(np.exp(1j * (angles.peaks(c, 96) - fine[scores.argmax(axis=1)])))
    assert np.abs(misses).max() < 1e-3


@pytest.mark.parametrize("noise_std", [0.5, 4])
def test_the_fast_pass_agrees_with_the_general_one(images, noise_std):
    image = images.blobs()
    X = images.copies(image, 40, noise_std)[0]
    with open_problem(X, noise_std, RigidAligner((24, 24))) as problem:
        signal = problem.rows.frame.standardize(0.95 * image.ravel())
        state = problem.state_at(signal)
        fast = problem.likelihood.expect(state)
        # Without the rows' moments, the plain model's kernel declines.
        general = Expectation(state, e_step(problem.rows, Hypothesis(state)), len(X))
    assert fast.log_likelihood == pytest.approx(general.log_likelihood, abs=0.1)
    steps = [problem.geometry.support.compared(each.signal_step) for each in (fast, general)]
    assert np.linalg.norm(steps[0] - steps[1]) < 0.05 * np.linalg.norm(steps[0])
