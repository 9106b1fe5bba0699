import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import gmean
from sklearn.exceptions import ConvergenceWarning

from mrakit import EmpiricalBayesAlignment, ExpectationMaximization, MomentConstrainedAlignment
from mrakit._likelihood.likelihood import Likelihood
from mrakit.datasets import load_pulsar, make_observations, make_signal
from mrakit.exceptions import WeakSignalWarning
from mrakit.metrics import nrmse

# The median over seeds 0 to 4 of the best of MCA, EM and bispectrum inversion, from the code of
# Shahverdi, Ström and Andén, on 10,000 rows.
PUBLISHED = {
    ("step", 0.1): 0.00145,
    ("step", 1.0): 0.03345,
    ("step", 2.0): 0.21498,
    ("step", 4.0): 0.47080,
    ("saw", 1.0): 0.00090,
    ("saw", 10.0): 0.05660,
    ("smooth", 0.3): 0.00238,
    ("smooth", 2.0): 0.08568,
}


def bump(length, center, width):
    return np.exp(-0.5 * ((np.arange(length) - center) / width) ** 2)


def wave(length, cycles):
    return np.cos(2 * np.pi * cycles * np.arange(length) / length)


def unit(shape):
    return (shape - shape.mean()) / np.linalg.norm(shape - shape.mean())


SHAPES = {
    "narrow pulse": bump(40, 20.3, 1.2),
    "tones": wave(31, 4) + 0.7 * wave(31, 7),
    "burst": bump(48, 24, 4) * wave(48, 10),
    "spikes": np.bincount([3, 11, 12, 30], [1, -0.6, 0.8, 1.3], 37),
    "white": np.random.default_rng(0).standard_normal(21),
    "decay": np.exp(-np.arange(32) / 4),
    "spike on a swell": 0.3 * wave(40, 1) + (np.arange(40) == 13),
    "pulsar": load_pulsar().template,
}


def error_and_coverage(signal, model):
    errors = model.signal_ - [np.roll(signal, shift) for shift in range(len(signal))]
    error = errors[np.linalg.norm(errors, axis=1).argmin()]
    covered = np.mean(np.abs(error) <= 1.645 * model.signal_std_)
    return np.linalg.norm(error) / np.linalg.norm(signal), covered


@pytest.fixture(scope="module")
def on_published_draws():
    """The error and coverage of each fit: (cell, seed, 2)."""

    def fit(name, noise_std, seed):
        signal = make_signal(name)
        X, _ = make_observations(signal, 10_000, noise_std, random_state=seed)
        return error_and_coverage(signal, EmpiricalBayesAlignment(noise_std=noise_std).fit(X))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakSignalWarning)
        return np.array([[fit(*cell, seed) for seed in range(5)] for cell in PUBLISHED])


@pytest.fixture(scope="module")
def on_other_signals():
    """The error, the coverage, EM's error and MCA's error of each fit: (cell, seed, 4)."""

    def fit(signal, noise_std, seed):
        X, _ = make_observations(signal, 2000, noise_std, random_state=seed)
        rivals = (ExpectationMaximization().fit(X), MomentConstrainedAlignment().fit(X))
        ours = error_and_coverage(signal, EmpiricalBayesAlignment().fit(X))
        return *ours, *(nrmse(signal, rival.signal_) for rival in rivals)

    cells = [(unit(shape), noise_std) for shape in SHAPES.values() for noise_std in (0.12, 0.3)]
    return np.array([[fit(*cell, seed) for seed in range(3)] for cell in cells])


def test_it_halves_the_error_of_the_best_published_method(on_published_draws):
    ratios = np.median(on_published_draws[..., 0], axis=1) / list(PUBLISHED.values())
    assert ratios.max() <= 1.1
    assert gmean(ratios) <= 0.5


def test_it_is_never_much_worse_than_em_or_mca_and_mostly_better(on_other_signals):
    ours, _, *rivals = np.median(on_other_signals, axis=1).T
    ratios = ours / np.min(rivals, axis=0)
    assert ratios.max() <= 1.1
    assert gmean(ratios) <= 0.9


@pytest.mark.parametrize("fits", ["on_published_draws", "on_other_signals"])
def test_ninety_per_cent_bands_cover_that_much_where_the_error_is_small(fits, request):
    errors, covered = np.moveaxis(request.getfixturevalue(fits), -1, 0)[:2]
    assert 0.85 <= covered[errors < 0.2].mean() <= 0.95


def test_the_band_allows_for_a_carrier_that_slips_under_its_envelope():
    signal = unit(wave(63, 9) + wave(63, 10))
    draws = (make_observations(signal, 5000, 0.4, random_state=seed)[0] for seed in range(6))
    covered = [error_and_coverage(signal, EmpiricalBayesAlignment().fit(X))[1] for X in draws]
    assert np.mean(covered) > 0.75


@pytest.mark.parametrize(
    ("seed", "length", "noise_std"), [(105, 8, 2.5), (109, 8, 2.5), (115, 21, 4)]
)
def test_the_flat_spectrum_of_a_short_white_signal_is_not_taken_for_noise(seed, length, noise_std):
    signal = np.random.default_rng(seed).standard_normal(length)
    results = []
    for draw in range(5):
        X, _ = make_observations(signal, 10_000, noise_std, random_state=draw)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WeakSignalWarning)
            models = EmpiricalBayesAlignment().fit(X), ExpectationMaximization().fit(X)
        results.append([(nrmse(signal, each.signal_), each.noise_std_) for each in models])
    error, noise = np.divide(*np.median(results, axis=0))
    assert error <= 1.1
    assert noise < 1.002


def test_frequencies_that_no_shift_resolves_are_bounded_by_their_power():
    signal = 2 * bump(64, 20, 3) + bump(64, 38, 5)
    X, _ = make_observations(signal, 10_000, 1.5, random_state=7)
    model = EmpiricalBayesAlignment().fit(X)
    assert nrmse(signal, model.signal_) < nrmse(signal, MomentConstrainedAlignment().fit(X).signal_)
    # The doubt lies on the flanks, and the band is narrow where the signal is flat.
    assert model.signal_std_.min() < min(0.03, model.signal_std_.max() / 3)


def test_the_band_on_a_flank_is_that_of_a_place_unknown_within_one_sample():
    signal = bump(60, 30, 6)
    draws = (make_observations(signal, 2000, 0.5, random_state=seed)[0] for seed in range(5))
    widest = np.median([EmpiricalBayesAlignment().fit(X).signal_std_.max() for X in draws])
    assert widest == pytest.approx(np.abs(np.gradient(signal)).max() / 12**0.5, rel=0.15)


def test_with_clean_rows_of_a_white_signal_it_is_the_plain_average():
    signal = np.random.default_rng(0).standard_normal(30)
    X, shifts = make_observations(signal, 400, 0.1, random_state=0)
    average = np.mean([np.roll(row, -shift) for row, shift in zip(X, shifts, strict=True)], axis=0)
    model = EmpiricalBayesAlignment(noise_std=0.1, init=signal).fit(X)
    np.testing.assert_allclose(model.signal_std_, 0.1 / 400**0.5, rtol=0.02)
    np.testing.assert_allclose(model.signal_, average, atol=0.1 * 0.1 / 400**0.5)


def test_a_step_with_fine_structure_is_not_flattened():
    signal = make_signal("step") + 0.01 * np.random.default_rng(0).standard_normal(41)
    X, _ = make_observations(signal, 2000, 0.2, random_state=0)
    error, covered = error_and_coverage(signal, EmpiricalBayesAlignment().fit(X))
    assert error <= 1.1 * nrmse(signal, ExpectationMaximization().fit(X).signal_)
    assert covered > 0.75


def test_frequencies_that_hold_only_noise_are_not_drawn():
    signal = unit(gaussian_filter1d(np.random.default_rng(0).standard_normal(48), 3, mode="wrap"))
    X, _ = make_observations(signal, 4000, 0.35, random_state=0)
    ours, theirs = (
        np.linalg.norm(np.fft.rfft(method().fit(X).signal_)[12:])
        for method in (EmpiricalBayesAlignment, ExpectationMaximization)
    )
    assert ours < theirs / 4


def test_the_band_follows_the_units_and_the_orientation():
    signal = SHAPES["narrow pulse"]
    X, _ = make_observations(signal, 500, 0.3, random_state=0)
    expected = EmpiricalBayesAlignment(init=signal).fit(X).signal_std_
    found = EmpiricalBayesAlignment(init=np.roll(signal, 7)).fit(1e6 * X + 1e7).signal_std_
    assert abs(expected.argmax() - signal.argmax()) <= 2
    np.testing.assert_allclose(found, 1e6 * np.roll(expected, 7), rtol=0.1)


@pytest.mark.parametrize("noise_std", [0.1, 1.0, 2.0])
def test_it_makes_at_most_three_times_as_many_passes_as_em(noise_std, monkeypatch):
    calls, expect = [], Likelihood.expect

    def counted(*arguments, **options):
        calls.append(None)
        return expect(*arguments, **options)

    monkeypatch.setattr(Likelihood, "expect", counted)
    X, _ = make_observations(make_signal("step"), 10_000, noise_std, random_state=0)
    ExpectationMaximization().fit(X)
    of_em = len(calls)
    EmpiricalBayesAlignment().fit(X)
    assert 0 < len(calls) - of_em <= 3 * of_em


def test_it_says_when_it_was_stopped_early():
    X, _ = make_observations(make_signal("step"), 2000, 1.0, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model = EmpiricalBayesAlignment(max_iter=2).fit(X)
    assert not model.converged_
    assert np.isfinite(model.signal_std_).all()


def warns(X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WeakSignalWarning)
        EmpiricalBayesAlignment(check_fit=False).fit(X)
    return bool(caught)


def test_it_warns_on_pure_noise_of_any_colour():
    generator = np.random.default_rng(0)
    verdicts = [
        warns(lfilter([1], [1, -memory], generator.standard_normal((600, 70)))[:, -16:])
        for memory in (0, 0.8, -0.5)
        for _ in range(20)
    ]
    assert np.mean(verdicts) >= 0.95


def test_the_warning_says_what_would_help_and_points_at_the_caller(real_data):
    with pytest.warns(WeakSignalWarning, match="Less noise in each row helps most") as caught:
        EmpiricalBayesAlignment().fit(real_data("pulsar_faint")["X"])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["pulsar_bright", "ecg_beats"])
def test_it_does_not_warn_on_real_signals(real_data, name):
    assert not warns(real_data(name)["X"])


def test_it_does_not_warn_on_photons_a_step_or_a_tone():
    assert not warns(load_pulsar().X)
    assert not warns(make_observations(make_signal("step"), 10_000, 1.0, random_state=0)[0])
    assert not warns(make_observations(wave(41, 5), 1000, 1.0, random_state=0)[0])


@pytest.mark.parametrize("seed", [4, 7])
def test_a_step_is_found_behind_fitted_noise_and_between_samples(seed):
    signal = make_signal("step", 64)
    X, _ = make_observations(signal, 500, 1.0, random_state=seed)
    assert nrmse(signal, EmpiricalBayesAlignment().fit(X).signal_) < 0.03
