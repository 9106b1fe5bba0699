import numpy as np
import pytest
from scipy.special import logsumexp

from mrakit import (
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    MomentConstrainedAlignment,
    OracleAverage,
    SubsampleAligner,
    TemplateAlignment,
)
from mrakit.metrics import nrmse

ALIGNER = SubsampleAligner()
METHODS = [
    MomentConstrainedAlignment,
    TemplateAlignment,
    ExpectationMaximization,
    EmpiricalBayesAlignment,
    OracleAverage,
]
ZIGZAG = np.random.default_rng(0).standard_normal(12) + (-1) ** np.arange(12)


def delayed(signal, shifts):
    """Sample the real trigonometric polynomial through a signal at earlier times."""
    turns = np.outer(shifts, np.fft.fftfreq(len(signal)))
    return np.fft.ifft(np.fft.fft(signal) * np.exp(-2j * np.pi * turns)).real


def observe(signal, n_samples, noise_std, low=0, high=None):
    generator = np.random.default_rng(1)
    shifts = generator.uniform(low, high or len(signal), n_samples)
    return delayed(signal, shifts) + generator.normal(
        0, noise_std, (n_samples, len(signal))
    ), shifts


def pulse(time):
    return np.exp(-((time - 20) ** 2) / 12) + np.exp(-((time - 26) ** 2) / 8) / 2


@pytest.mark.parametrize("method", METHODS)
def test_shifts_of_a_smooth_pulse_reach_the_cramer_rao_bound(method):
    time, generator = np.arange(48), np.random.default_rng(0)
    shifts = generator.uniform(-8, 8, 400)
    X = pulse(time - shifts[:, None]) + generator.normal(0, 0.02, (400, 48))
    bound = 0.02 / np.linalg.norm((pulse(time + 1e-5) - pulse(time - 1e-5)) / 2e-5)
    found = method(aligner=ALIGNER).fit(X, shifts).estimate_shifts(X)
    assert 0.85 * bound < np.std((found - shifts + 24) % 48) < 1.2 * bound


@pytest.mark.parametrize("max_shift", [None, 0, 0.1, 1.3, 50])
@pytest.mark.parametrize("length", [3, 4, 9, 16])
def test_no_shift_on_a_fine_grid_correlates_better_with_pure_noise(length, max_shift):
    template, *X = np.random.default_rng(length).standard_normal((200, length))
    reach = length / 2 if max_shift is None else min(max_shift, length / 2)

    def unit_copies(shifts):
        copies = delayed(template - template.mean(), shifts)
        return copies / np.linalg.norm(copies, axis=1, keepdims=True)

    found = SubsampleAligner(max_shift).find_shifts(X, template)
    best = (X @ unit_copies(np.linspace(-reach, reach, 2001)).T).max(axis=1)
    assert np.all((X * unit_copies(found)).sum(axis=1) > best - 1e-6)
    assert np.all((found >= 0) & (found < length) if max_shift is None else abs(found) <= reach)


def test_shifts_are_exact_with_energy_at_nyquist_whatever_the_units():
    shifts = np.array([0, 0.25, 0.5, 3, 7.5, 11.9])
    X = delayed(ZIGZAG, shifts)
    assert ALIGNER.find_shifts(X, ZIGZAG) == pytest.approx(shifts, abs=1e-7)
    assert ALIGNER.find_shifts(X * 1e9, ZIGZAG + 1e3) == pytest.approx(shifts, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_restores_the_nyquist_energy_that_fractions_hide(method):
    X, shifts = observe(ZIGZAG, 300, 0.05)
    model = method(aligner=ALIGNER).fit(X, shifts)
    assert model.signal_.dtype == model.transform(X).dtype == np.float64
    # Whole rolls suffice to compare them, since only one fraction of a sample fits the rows.
    assert nrmse(ZIGZAG, model.signal_) < 0.005
    assert model.manifold_.amplitudes[-1] == pytest.approx(abs(np.fft.rfft(ZIGZAG)[-1]), rel=0.01)
    assert model.noise_std_ == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("method", [MomentConstrainedAlignment, TemplateAlignment])
def test_rows_that_differ_only_at_nyquist_do_not_inflate_it(method):
    generator = np.random.default_rng(0)
    X = generator.normal([3, 0, -3, 0], 0.1, (50, 4))
    X += generator.normal(0.5, 0.5, (50, 1)) * [1, -1, 1, -1]
    signal = method(aligner=ALIGNER).fit(X).signal_
    assert abs(signal @ [1, -1, 1, -1]) < 3.01 * np.sqrt(np.mean((X @ [1, -1, 1, -1]) ** 2))


@pytest.mark.parametrize("noise_std", [0.003, 0.05, 0.3, 2.0])
@pytest.mark.parametrize("signal", [ZIGZAG, ZIGZAG[:7]], ids=["even", "odd"])
def test_score_is_the_integral_over_the_shift(signal, noise_std):
    X, shifts = observe(signal, 30, noise_std)
    model = OracleAverage(noise_std=noise_std, aligner=ALIGNER).fit(X, shifts)
    means = delayed(model.signal_, np.linspace(0, len(signal), 30_000, endpoint=False))
    squares = (X**2).sum(axis=1)[:, None] + (means**2).sum(axis=1) - 2 * X @ means.T
    logs = -squares / (2 * noise_std**2) - len(signal) / 2 * np.log(2 * np.pi * noise_std**2)
    assert model.score(X) == pytest.approx(logsumexp(logs, axis=1, b=1 / 30_000).mean(), abs=5e-3)


def test_em_stops_where_the_integrated_likelihood_is_flat():
    X, _ = observe(ZIGZAG, 60, 0.5)
    model = ExpectationMaximization(noise_std=0.5, aligner=ALIGNER, tol=1e-9).fit(X)
    best, signal = model.score(X), model.signal_
    for step in 0.01 * np.r_[np.eye(12), -np.eye(12)]:
        model.signal_ = signal + step
        assert model.score(X) < best


def test_shifts_that_fill_their_bound_are_all_reached_in_a_few_iterations():
    X, shifts = observe(ZIGZAG[:11], 100, 0, -3, 3)
    model = MomentConstrainedAlignment(aligner=SubsampleAligner(3)).fit(X)
    assert np.ptp(model.estimate_shifts(X) - shifts) < 1e-6
    assert model.n_iter_ < 10


def test_align_is_an_exact_roll_for_whole_shifts_and_moves_gaps_along():
    row = np.where(np.arange(12) == 5, np.nan, ZIGZAG).astype(np.float32)
    whole, fractional = aligned = ALIGNER.align([row, row], [-14, 1.8])
    assert aligned.dtype == np.float32
    assert np.array_equal(whole, np.roll(row, 2), equal_nan=True)
    assert np.flatnonzero(np.isnan(fractional)).tolist() == [3]


def test_cleaner_rows_get_more_candidates_unless_their_number_is_given():
    def chosen(noise_std, aligner=ALIGNER):
        X, shifts = observe(pulse(np.arange(48)), 100, noise_std)
        return OracleAverage(aligner=aligner).fit(X, shifts).aligner_

    assert chosen(0.5).oversampling < chosen(0.01).oversampling
    given = chosen(0.01, SubsampleAligner(1, oversampling=2))
    assert given.candidate_shifts(48).tolist() == [-1, -0.5, 0, 0.5, 1]


@pytest.mark.parametrize("noise_std", ["auto", 0.1])
@pytest.mark.parametrize("n_rows", [10, 60])
def test_noise_does_not_pass_for_steepness_in_long_smooth_rows(noise_std, n_rows):
    generator = np.random.default_rng(0)
    shifts = generator.uniform(-80, 80, n_rows)
    X = generator.normal(np.exp(-(((np.arange(2000) - shifts[:, None] - 900) / 60) ** 2) / 2), 0.1)
    model = OracleAverage(aligner=SubsampleAligner(), noise_std=noise_std).fit(X, shifts)
    assert model.aligner_.oversampling == 2
