"""Both sets of kernels against brute force, and so against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from mrakit import ExpectationMaximization, MomentConstrainedAlignment
from mrakit._engine import Batch, Frame, rows_of
from mrakit._fourier import fourier_of
from mrakit._kernels import kernels
from mrakit._kernels.assignment import assign
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

# Every kind of stage of the transform, both sides of the NumPy crossover, and a prime so large
# that the Numba kernels hand it back.
LENGTHS = [2, 3, 4, 7, 8, 30, 41, 64, 105, 129, 256, 1031]


def make_batch(length, n_rows=77, dtype=np.float64):
    rng = np.random.default_rng(length)
    X = (5 + 3 * rng.standard_normal((n_rows, length))).astype(dtype)
    batch = Batch.of(X, Frame.around(X))
    return batch, batch.values(), rng.standard_normal(length)


def all_scores(rows, template):
    return rows @ np.array([np.roll(template, shift) for shift in range(len(template))]).T


def aligned_sum(rows, shifts):
    return sum(np.roll(row, -shift) for row, shift in zip(rows, shifts, strict=True))


@pytest.mark.parametrize("length", LENGTHS)
def test_summaries_and_powers_are_those_of_numpy(backend, length):
    batch, rows, _ = make_batch(length)
    sums, least, greatest = kernels().summarize(batch)
    assert_allclose(sums, batch.raw().sum(axis=0))
    assert (least, greatest) == (batch.raw().min(), batch.raw().max())
    power = np.abs(np.fft.rfft(rows)) ** 2
    expected = [power.sum(axis=0), (power**2).sum(axis=0)]
    assert_allclose(kernels().power_sums(batch, fourier_of((length,))), expected, rtol=1e-11)


@pytest.mark.parametrize("length", LENGTHS)
def test_skipping_rows_never_changes_a_shift_or_the_sum(backend, length):
    batch, rows, template = make_batch(length)
    rng = np.random.default_rng(0)
    for step in [0, 1, 0.1, 0.03, 0.01, 0.01, 1e-3, 0, 1e-5, 0.5]:
        template = template + step * rng.standard_normal(length)
        state = assign(batch, template, np.zeros(length))
        shifts = all_scores(rows, template).argmax(axis=1)
        assert_array_equal(state.shifts, shifts)
        assert_allclose(state.total, aligned_sum(rows, shifts), atol=1e-12)


def test_most_rows_are_skipped_after_a_short_step(backend):
    batch, _, template = make_batch(41, n_rows=1000)
    state = assign(batch, template, np.zeros(41))
    assert np.mean(state.expiry <= 1e-3 * np.linalg.norm(template)) < 0.1


def test_a_lead_too_small_for_float32_is_settled_rightly(backend):
    template = np.tile([3.0, 1, 0, 2, 0, 0], 2)
    template[0] += 1e-5
    shifts = np.arange(40) % 12
    X = np.array([np.roll(template, shift) for shift in shifts])
    frame = Frame.around(X)
    found = assign(Batch.of(X, frame), frame.standardize(template), np.zeros(12))
    assert_array_equal(found.shifts, shifts)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-11)])
def test_posterior_sums_weigh_every_allowed_shift(backend, length, dtype, tolerance):
    batch, rows, template = make_batch(length, n_rows=45)
    template = template.astype(dtype)
    log_prior = np.where(np.arange(length) % 3 == 2, -np.inf, 0.0)
    scores = all_scores(rows, template.astype(float)) + log_prior
    weights = softmax(scores, axis=1)
    expected = sum(weights[:, shift] @ np.roll(rows, -shift, axis=1) for shift in range(length))
    log_sum, total = kernels().posterior_sums(rows_of(rows, batch.frame), template, log_prior)
    assert log_sum == pytest.approx(logsumexp(scores, axis=1).sum(), rel=tolerance)
    assert_allclose(total, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("method", [MomentConstrainedAlignment, ExpectationMaximization])
def test_the_back_ends_give_the_same_fit(monkeypatch, method):
    pytest.importorskip("numba")
    X, _ = make_observations(make_signal("step"), 3000, 0.8, random_state=0)
    signals = []
    for name in ("numpy", "numba"):
        monkeypatch.setenv("MRAKIT_BACKEND", name)
        signals.append(method(noise_std=0.8).fit(X).signal_)
    assert nrmse(*signals) < 1e-4


def test_an_unknown_back_end_is_named(monkeypatch):
    monkeypatch.setenv("MRAKIT_BACKEND", "cuda")
    with pytest.raises(ValueError, match=r"MRAKIT_BACKEND.*'cuda'"):
        MomentConstrainedAlignment().fit(np.eye(3))


def test_tiles_cached_for_another_vector_width_are_not_used(monkeypatch):
    """A cluster moves a batch, with its cache, between workers whose registers differ."""
    pytest.importorskip("numba")
    from mrakit._kernels.numba import alignment

    batch, rows, template = make_batch(41)
    with monkeypatch.context() as other_worker:
        other_worker.setattr(alignment, "TILE_ROWS", 2 * alignment.TILE_ROWS)
        # The compiled transform knows only this host's width.
        other_worker.setattr(
            alignment, "_transform_rows", lambda *given: given[-1].fill(1) or rows[:2]
        )
        alignment._spectra(batch, template.dtype)
    data = rows_of(rows, batch.frame)
    data._batches = [batch]
    log_sum, _ = alignment.posterior_sums(data, template, np.zeros(41))
    assert_allclose(log_sum, logsumexp(all_scores(rows, template), axis=1).sum())
