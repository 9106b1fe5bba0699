import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from mrakit import AlignmentMixture, ExpectationMaximization, ImageAligner
from mrakit.datasets import make_observations
from mrakit.estimators import _mixture
from mrakit.exceptions import ModelMismatchWarning
from mrakit.metrics import nrmse

SIGNALS = np.random.default_rng(0).standard_normal((3, 32))


def observe(signals, counts, noise_std):
    levels = np.broadcast_to(noise_std, len(signals))
    parts = [
        make_observations(*each, random_state=index)[0]
        for index, each in enumerate(zip(signals, counts, levels, strict=True))
    ]
    return np.vstack(parts), np.repeat(np.arange(len(signals)), counts)


def best_by_bic(X, at_most, **options):
    models = [
        AlignmentMixture(k + 1, random_state=0, check_fit=False, **options).fit(X)
        for k in range(at_most)
    ]
    return min(models, key=lambda model: model.bic(X))


def test_three_signals_come_back_and_bic_picks_three():
    X, labels = observe(SIGNALS, [2000] * 3, 1.0)
    model = best_by_bic(X, 4, tol=1e-4)
    assert model.n_components == 3
    assert all(min(nrmse(signal, each) for each in model.signals_) <= 0.06 for signal in SIGNALS)
    assert adjusted_rand_score(labels, model.predict(X)) > 0.9


@pytest.mark.parametrize("shift_prior", ["uniform", "learn"])
def test_one_waveform_at_two_shifts_is_one_class(shift_prior):
    X = np.repeat([SIGNALS[0], np.roll(SIGNALS[0], 11)], 200, axis=0)
    X += np.random.default_rng(0).normal(0, 0.5, X.shape)
    assert best_by_bic(X, 2, shift_prior=shift_prior).n_components == 1


def test_one_waveform_at_two_levels_is_one_class_only_if_baselines_are_fitted():
    X, _ = observe([SIGNALS[0], SIGNALS[0] + 3], [200, 200], 0.5)
    assert best_by_bic(X, 2, fit_baseline=True).n_components == 1
    assert best_by_bic(X, 2).n_components == 2


def test_an_emptied_class_is_started_again_in_its_place():
    X, labels = observe(SIGNALS, [100] * 3, 0.3)
    init = [SIGNALS[0], 8 * (-1.0) ** np.arange(32), SIGNALS[2]]
    model = AlignmentMixture(3, init=init, random_state=0).fit(X)
    assert np.array_equal(model.predict(X), labels)
    assert model.signals_[[0, 2]] == pytest.approx(SIGNALS[[0, 2]], abs=0.12)


def test_a_class_that_stays_empty_is_reported(monkeypatch):
    def hopeless_split(likelihood, state, generator, **options):
        split = state.with_classes(np.array([0, 0]))
        split.signal[1] += 100
        return split

    monkeypatch.setattr(_mixture, "with_another_class", hopeless_split)
    with pytest.warns(ConvergenceWarning, match="1 of the 2 classes found no rows"):
        model = AlignmentMixture(2).fit(observe(SIGNALS[:1], [50], 0.1)[0])
    assert nrmse(SIGNALS[0], model.signal_) < 0.02


def test_a_rare_class_is_found_and_listed_last():
    X, labels = observe(SIGNALS, [6, 900, 300], 0.3)
    model = AlignmentMixture(3, random_state=0).fit(X)
    assert np.array_equal(model.predict(X), np.array([2, 0, 1])[labels])
    assert model.weights_ == pytest.approx(np.array([900, 300, 6]) / 1206, abs=1e-3)
    assert np.array_equal(model.signal_, model.signals_[0])


def test_each_class_has_its_own_noise_level_unless_one_is_given():
    X, labels = observe(SIGNALS[:2], [400, 200], [0.2, 0.6])
    model = AlignmentMixture(2, random_state=0).fit(X)
    assert model.noise_stds_ == pytest.approx([0.2, 0.6], rel=0.03)
    assert model.noise_std_**2 == pytest.approx(model.weights_ @ model.noise_stds_**2)
    assert model.estimate_noise_stds(X) == pytest.approx(model.noise_stds_[labels], rel=1e-3)
    with pytest.warns(ModelMismatchWarning, match="differ in their noise"):
        assert model.set_params(noise_std=0.4).fit(X).noise_stds_.tolist() == [0.4, 0.4]


def test_probabilities_score_and_bic_follow_from_the_fitted_attributes():
    X, _ = observe(SIGNALS[:2, :7], [150, 100], [0.5, 0.8])
    model = AlignmentMixture(2, random_state=0).fit(X)
    copies = np.array([[np.roll(signal, shift) for shift in range(7)] for signal in model.signals_])
    densities = norm.logpdf(X[:, None, None], copies, model.noise_stds_[:, None, None]).sum(axis=3)
    densities += np.log(model.weights_ / 7)[:, None]
    total, proba = logsumexp(densities, axis=(1, 2)).sum(), softmax(densities, axis=(1, 2))
    assert model.score(X) == pytest.approx(total / 250)
    assert model.predict_proba(X) == pytest.approx(proba.sum(axis=2))
    assert model.shift_proba(X) == pytest.approx(proba.sum(axis=1))
    assert model.bic(X) == pytest.approx((14 + 1 + 2) * np.log(250) - 2 * total)


def test_rows_are_aligned_to_the_signal_of_their_own_class():
    X, _ = observe(SIGNALS, [40, 30, 20], 0.05)
    model = AlignmentMixture(3, random_state=0)
    labels = model.fit_predict(X)
    assert model.transform(X) == pytest.approx(model.signals_[labels], abs=0.25)


@pytest.mark.parametrize("noise_std", [0.0, "auto"])
def test_rows_without_noise_give_the_signals_back(noise_std):
    X, labels = observe(SIGNALS, [9, 6, 3], 0.0)
    model = AlignmentMixture(3, noise_std=noise_std, random_state=0).fit(X)
    assert max(map(nrmse, SIGNALS, model.signals_)) < 1e-6
    assert np.array_equal(model.predict(X), labels)


def test_classes_in_a_few_rows_of_noise_converge_soon_with_gains_and_uneven_noise():
    X = 3 * np.random.RandomState(0).uniform(size=(20, 5))
    for seed in range(3):
        model = AlignmentMixture(3, fit_gain=True, noise_model="per_row", random_state=seed).fit(X)
        assert model.n_iter_ < 200
        assert model.gain_std_.min() > 1e-3


def test_one_class_is_the_maximum_of_the_likelihood():
    X, _ = observe(SIGNALS[:1], [300], 1.5)
    models = [cls(noise_std=1.5).fit(X) for cls in (AlignmentMixture, ExpectationMaximization)]
    assert models[0].signal_ == pytest.approx(models[1].signal_, abs=1e-4)


def test_images_are_sorted_and_may_be_given_as_starts():
    images = SIGNALS[:2].reshape(2, 4, 8)
    X, labels = observe(images, [50, 80], 0.3)
    model = AlignmentMixture(2, aligner=ImageAligner((4, 8)), init=1e6 * images).fit(X)
    assert np.array_equal(model.predict(X), labels)
    assert model.signals_ == pytest.approx(SIGNALS[:2], abs=0.15)


@pytest.mark.parametrize("init", ["auto", "first", "random"])
def test_every_start_finds_the_classes_and_a_seed_repeats_it(init):
    X, labels = observe(SIGNALS, [100, 80, 60], 0.5)
    one, two = (
        AlignmentMixture(3, init=init, random_state=1, batch_size=64, n_jobs=n_jobs).fit(X)
        for n_jobs in (1, 2)
    )
    assert np.array_equal(one.predict(X), labels)
    assert np.array_equal(one.signals_, two.signals_)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"n_components": 0}, "n_components.*got 0"),
        ({"n_components": 5}, "n_components=5 exceeds.*n_samples=4"),
        ({"n_components": 2, "init": SIGNALS}, r"init must have shape \(2, 32\).*\(3, 32\)"),
        ({"n_components": 3, "init": SIGNALS * np.nan}, "init contains NaN"),
    ],
)
def test_bad_parameters_are_named(parameters, cause):
    with pytest.raises(ValueError, match=cause):
        AlignmentMixture(**parameters).fit(observe(SIGNALS[:1], [4], 0.1)[0])


@pytest.mark.parametrize(("key", "missing"), [("X", "raise"), ("X_nan", "ignore")])
def test_light_curves_fall_into_the_catalogues_classes(key, missing, real_data):
    data = real_data("rr_lyrae")
    model = AlignmentMixture(2, fit_gain=True, missing=missing, random_state=0)
    with pytest.warns(ModelMismatchWarning):  # Stars of one class differ in shape and in noise.
        assert adjusted_rand_score(data["label"], model.fit_predict(data[key])) >= 0.6
