"""``AutoAlignment`` chooses the model that the rows were drawn from."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mrakit import AlignmentMixture, AutoAlignment, EmpiricalBayesAlignment, WindowAligner
from mrakit.datasets import make_observations, make_signal
from mrakit.exceptions import ModelMismatchWarning, WeakSignalWarning
from mrakit.metrics import nrmse


@pytest.mark.parametrize(
    ("faults", "options"),
    [
        (("signs", "spikes"), {"fit_phase": True, "noise_model": "spikes"}),
        (("pattern", "signs"), {"fit_pattern": True, "fit_phase": True}),
        (("edges", "levels"), {"aligner": WindowAligner(7), "fit_baseline": True}),
        (("colored noise",), {"aligner": WindowAligner(7), "noise_model": "colored"}),
        (
            ("edges", "fractions", "gains"),
            {"aligner": WindowAligner(7, subsample=True), "fit_gain": True},
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else "",
)
def test_its_shifts_are_within_five_points_of_the_right_model(faults, options, pulses, share_close):
    X, shifts = pulses(*faults, seed=31, n_rows=80)
    fits = AutoAlignment().fit(X), EmpiricalBayesAlignment(**options).fit(X)
    chosen, right = (share_close(model.estimate_shifts(X), shifts) for model in fits)
    assert chosen >= right - 0.05
    assert fits[0].noise_std_ == pytest.approx(fits[1].noise_std_, rel=0.1)


@pytest.mark.parametrize("noise_std", [0.2, 1])
def test_the_papers_signal_gets_the_plain_model(noise_std):
    signal = make_signal("step")
    X, _ = make_observations(signal, 1000, noise_std, random_state=32)
    model, plain = AutoAlignment().fit(X), EmpiricalBayesAlignment().fit(X)
    assert repr(model.best_estimator_) == "EmpiricalBayesAlignment()"
    assert nrmse(signal, model.signal_) <= 1.1 * nrmse(signal, plain.signal_)


def test_two_classes_get_a_mixture(pulses):
    X, _ = pulses("classes", seed=33)
    best = AutoAlignment().fit(X).best_estimator_
    assert isinstance(best, AlignmentMixture)
    assert (best.predict(X) == (np.arange(len(X)) % 3 == 0)).all()


def test_crops_of_a_scene_are_aligned_with_open_edges():
    rng = np.random.default_rng(34)
    scene, shifts = gaussian_filter(rng.standard_normal((32, 32)), 2), rng.integers(-2, 3, (30, 2))
    X = rng.normal([scene[6 - a : 26 - a, 6 - b : 26 - b] for a, b in shifts], 0.02)
    model = AutoAlignment(n_axes=2).fit(X)
    assert not model.aligner_.wrap
    assert np.ptp(model.estimate_shifts(X) - shifts, axis=0).max() <= 0.5


def test_one_complex_line_is_one_class_with_fractional_shifts():
    rng = np.random.default_rng(35)
    shifts, phases = rng.uniform(-3, 3, 40), rng.normal(0, 0.5, (40, 1))
    X = np.exp(1j * phases) / (1 + 0.5j * (np.arange(64) - 30 - shifts[:, None]))
    X += rng.normal(0, 0.02, (40, 64, 2)) @ [1, 1j]
    model = AutoAlignment(fit_phase=True).fit(X)
    assert isinstance(model.best_estimator_, EmpiricalBayesAlignment)
    errors = model.estimate_shifts(X) - shifts
    assert np.std((errors - errors[0] + 32) % 64) <= 0.1


def test_rows_that_no_candidate_fits_are_no_success():
    rng = np.random.default_rng(36)
    times = (np.arange(48) - rng.integers(20, 28, (80, 1))) / rng.uniform(1, 5, (80, 1))
    with pytest.warns(ModelMismatchWarning) as caught:
        model = AutoAlignment().fit(rng.normal(np.cos(2 * times) * np.exp(-(times**2) / 8), 0.02))
    assert model.message_ in [str(each.message) for each in caught]


def test_lone_rows_that_moved_further_are_reached():
    rng = np.random.default_rng(35)
    shifts = np.append(rng.integers(-5, 6, 28), [-10, 10])
    X = rng.normal(np.exp(-((np.arange(128) - 60 - shifts[:, None]) ** 2) / 4), 0.03)
    assert np.std(AutoAlignment().fit(X).estimate_shifts(X, signed=True) - shifts) < 0.1


def test_gains_with_a_pattern_that_pins_the_rows_do_not_run_away(pulses, share_close):
    X, shifts = pulses("fractions", "pattern", "gains", seed=1003)
    for subsample in (False, True):
        aligner = WindowAligner(7, subsample=subsample)
        model = EmpiricalBayesAlignment(
            aligner=aligner, fit_gain=True, fit_pattern=True, check_fit=False
        )
        assert share_close(model.fit(X).estimate_shifts(X), shifts) == 1


def _beats(seed, shifts=None):
    rng = np.random.default_rng(seed)
    shifts = rng.integers(-6, 7, 60) if shifts is None else shifts
    times = np.arange(64) - 24 - shifts[:, None]
    return rng.normal(
        np.exp(-(times**2) / 4) + 0.3 * np.exp(-((times - 16) ** 2) / 30), 0.04
    ), shifts


def _with_hum(rng):
    X, shifts = _beats(rng)
    return X + 0.7 * np.sin(0.9 * np.arange(64) + rng.uniform(0, 7, (60, 1))), shifts


def _pinned_in_uneven_noise(rng):
    X, shifts = _beats(rng)
    return X + 4 * np.eye(64)[5] + rng.normal(0, rng.lognormal(-2.5, 0.6, (60, 1)), X.shape), shifts


def _some_far_and_on_levels(rng):
    X, shifts = _beats(rng, np.append(rng.integers(-1, 2, 54), rng.integers(10, 18, 6)))
    return X + rng.normal(0, 0.3, (60, 1)), shifts


def _flipped_echoes(rng):
    shifts = rng.uniform(-6, 6, 60)
    times = np.arange(64) - 30 - shifts[:, None]
    signs = np.where(rng.random((60, 1)) < 0.2, -1, 1)
    return rng.normal(signs * np.exp(-(times**2) / 70) * np.cos(times), 0.05), shifts


@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(_with_hum, marks=pytest.mark.xfail(reason="A strong pure tone", strict=True)),
        _pinned_in_uneven_noise,
        _some_far_and_on_levels,
        _flipped_echoes,
    ],
)
def test_a_fault_that_another_hides_is_still_cured(draw, share_close):
    X, shifts = draw(np.random.default_rng(36))
    assert share_close(AutoAlignment().fit(X).estimate_shifts(X), shifts) >= 0.95


@pytest.mark.parametrize("are_whole", [False, True])
def test_fractions_are_chosen_by_the_shifts_where_residuals_hardly_show_them(are_whole):
    rng = np.random.default_rng(37)
    shifts = rng.uniform(-4, 4, 300)
    shifts = shifts.round() if are_whole else shifts
    X = rng.normal(np.exp(-((np.arange(48) - 24 - shifts[:, None]) ** 2) / 18), 0.11)
    errors = AutoAlignment().fit(X).estimate_shifts(X) - shifts
    bound = 0.11 / (np.pi**0.5 / 6) ** 0.5  # Cramér-Rao: 0.2 sample. Rounding would make it 0.35.
    assert np.std((errors + 24) % 48) < (0.8 if are_whole else 1.15) * bound


def _pulse_times(rng, n_rows=80):
    shifts = rng.normal(0, 3, n_rows)
    return np.arange(64) - 30 - shifts[:, None], shifts


def test_counts_are_not_taken_for_spikes_and_their_noise_is_named():
    rng = np.random.default_rng(38)
    X = rng.poisson(2 + 100 * np.exp(-(_pulse_times(rng)[0] ** 2) / 8))
    model = AutoAlignment().fit(X)
    assert "poisson" in model.best_estimator_.noise_model
    assert "counts" in model.verdict_.model
    assert not model.rejected_samples(X).any()


def test_rows_without_noise_get_their_exact_shifts():
    times, shifts = _pulse_times(np.random.default_rng(39))
    X = np.exp(-(times**2) / 18)
    errors = AutoAlignment().fit(X).estimate_shifts(X) - shifts
    assert np.ptp((errors + 32) % 64) < 1e-3


def test_classes_are_found_if_no_one_signal_fits():
    rng = np.random.default_rng(0)
    times, is_single = _pulse_times(rng)[0], rng.random((80, 1)) < 0.5
    double = np.exp(-((times + 3) ** 2) / 4.5) - np.exp(-((times - 3) ** 2) / 18)
    X = rng.normal(np.where(is_single, np.exp(-(times**2) / 8), double), 0.05)
    labels = AutoAlignment().fit(X).best_estimator_.predict(X)
    assert np.mean(labels == is_single[:, 0]) in (0, 1)


def test_faint_long_rows_are_aligned_and_are_called_faint():
    rng = np.random.default_rng(40)
    signal = gaussian_filter(rng.standard_normal(2048), 1, mode="wrap")
    shifts, noise_std = rng.integers(-6, 7, 64), np.linalg.norm(signal) / 32**0.5
    X = rng.normal([np.roll(signal, shift) for shift in shifts], noise_std)
    with pytest.warns(WeakSignalWarning, match="error bars are"):
        model = AutoAlignment().fit(X)
    errors = model.estimate_shifts(X, signed=True) - shifts
    assert np.mean(np.abs(errors - np.median(errors)) <= 1) >= 0.8


def test_negative_gains_do_not_stand_in_for_signs(pulses):
    X, _ = pulses("gains", "signs", seed=5, n_rows=600)
    model = AutoAlignment().fit(X)
    assert model.best_estimator_.fit_phase
    assert np.abs(model.signal_).max() == pytest.approx(1.45 * 0.975, rel=0.05)  # The mean gain.
