"""Channels that share each row's shift."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import mrakit
from mrakit import (
    AlignmentMixture,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
    PhaseManifold,
    SubsampleAligner,
    TemplateAlignment,
    WindowAligner,
)
from mrakit.diagnostics import detect_signal, half_set_agreement
from mrakit.io import load_model, save_model
from mrakit.metrics import nrmse
from mrakit.moments import estimate_noise_std

LEVELS = np.array([0.5, 1, 2, 1])
SIGNAL = np.random.default_rng(5).standard_normal((4, 24))
METHODS = [
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    MomentConstrainedAlignment,
    TemplateAlignment,
    AlignmentMixture,
]


def observe(n_rows=600, noise=1.0, signal=SIGNAL, reach=12, seed=0):
    generator = np.random.default_rng(seed)
    shifts = generator.integers(-reach, reach + 1, n_rows)
    clean = np.array([np.roll(signal, shift, axis=-1) for shift in shifts])
    return generator.normal(clean, noise * LEVELS[:, None]), shifts


@pytest.mark.parametrize("method", METHODS)
def test_channels_are_as_good_as_known_shifts_and_each_has_its_own_noise(method):
    X, shifts = observe()
    model, oracle = method().fit(X), OracleAverage().fit(X, shifts)
    limit = 2 if method is MomentConstrainedAlignment else 1.1
    assert nrmse(SIGNAL, model.signal_) < limit * nrmse(SIGNAL, oracle.signal_)
    assert model.noise_std_ == pytest.approx(LEVELS, rel=0.03)
    assert np.ptp((model.estimate_shifts(X) - shifts) % 24) == 0
    expected = [np.roll(x, -s, axis=1) for x, s in zip(X, model.estimate_shifts(X), strict=True)]
    assert np.array_equal(model.transform(X), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_channels_units_and_dead_channels_change_nothing(method):
    X, _ = observe(200)
    scales, offsets = np.array([[1e-6], [1], [1e5], [3]]), np.array([[0], [1e4], [-7], [0]])
    other = np.insert(X * scales + offsets, [0, 2], [[0], [3.5]], axis=1)
    plain, model = method().fit(X), method().fit(other)
    assert np.array_equal(model.estimate_shifts(other), plain.estimate_shifts(X))
    live = (model.signal_[[1, 2, 4, 5]] - offsets) / scales
    assert live == pytest.approx(plain.signal_, abs=1e-3)
    assert model.signal_[[0, 3]].tolist() == [[0] * 24, [3.5] * 24]
    assert model.noise_std_[[0, 3]].tolist() == [0, 0]
    assert model.score(other) == pytest.approx(plain.score(X) - 24 * np.log(scales).sum())


@pytest.mark.parametrize("method", [ExpectationMaximization, TemplateAlignment, AlignmentMixture])
def test_the_score_is_the_density_written_out(method):
    X, _ = observe(50)
    model = method(noise_std=LEVELS).fit(X)
    copies = np.array([np.roll(model.signal_, shift, axis=1) for shift in range(24)])
    densities = norm.logpdf(X[:, None], copies, LEVELS[:, None]).sum(axis=(2, 3))
    assert model.score(X) == pytest.approx(logsumexp(densities, axis=1, b=1 / 24).mean())
    assert model.noise_std_.tolist() == LEVELS.tolist()


def test_each_channels_error_bars_cover_nine_samples_in_ten():
    signal = np.random.default_rng(1).standard_normal((4, 100))
    X, _ = observe(300, signal=signal, reach=2)
    model = EmpiricalBayesAlignment(aligner=CircularAligner(2)).fit(X)
    inside = np.abs(model.signal_ - signal) < 1.645 * model.signal_std_
    assert inside.mean(axis=1) == pytest.approx(0.9, abs=0.08)


@pytest.mark.parametrize(
    "aligner", [None, SubsampleAligner(oversampling=2), WindowAligner(3, subsample=True)], ids=str
)
@pytest.mark.parametrize(
    "options",
    [{"noise_model": "per_row", "missing": "ignore"}, {}],
    ids=str,
)
def test_a_row_has_one_gain_and_a_baseline_for_each_channel(aligner, options):
    generator = np.random.default_rng(0)
    signal = np.outer([1, -2, 3, 1], np.exp(-((np.arange(32) - 16) ** 2) / 6))
    gains, levels = generator.uniform(0.6, 1.4, (80, 1, 1)), generator.normal(0, 2, (80, 4, 1))
    X = gains * observe(80, 0, signal, 2)[0] + levels + observe(80, 0.05, 0 * signal)[0]
    if "missing" in options:
        X[0, 1], X[1, :, 3] = np.nan, np.nan
    model = EmpiricalBayesAlignment(aligner=aligner, fit_gain=True, **options).fit(X)
    found, baselines = model.estimate_gains(X), model.estimate_baselines(X)
    assert found == pytest.approx(gains.ravel() / gains.mean(), abs=0.1)
    rebuilt = found[:, None, None] * model.signal_ + baselines[..., None]
    assert np.std((model.transform(X) - rebuilt)[2:], axis=(0, 2)) == pytest.approx(
        0.05 * LEVELS, rel=0.15
    )
    assert model.estimate_noise_stds(X).mean(axis=0) == pytest.approx(0.05 * LEVELS, rel=0.15)


def test_classes_that_differ_in_one_channel_are_told_apart():
    X = np.concatenate(
        [observe(150, 0.5)[0], observe(50, 0.5, SIGNAL * [[-1], [1], [1], [1]], seed=1)[0]]
    )
    model = AlignmentMixture(2, random_state=0).fit(X)
    assert model.predict(X).tolist() == [0] * 150 + [1] * 50
    assert (model.signals_.shape, model.noise_stds_.shape) == ((2, 4, 24), (2, 4))
    assert model.bic(X) < AlignmentMixture(check_fit=False).fit(X).bic(X)
    again = AlignmentMixture(2, init=model.signals_[::-1]).fit(X)
    assert again.signals_ == pytest.approx(model.signals_[::-1], abs=0.01)


def test_images_may_have_channels_on_several_axes():
    generator = np.random.default_rng(0)
    signal, shifts = generator.standard_normal((2, 3, 6, 8)), generator.integers(0, 6, (60, 2))
    X = generator.normal([np.roll(signal, shift, (2, 3)) for shift in shifts], 0.2)
    aligner = ImageAligner((6, 8))
    for method in (MomentConstrainedAlignment, EmpiricalBayesAlignment):
        model = method(aligner=aligner, init=signal).fit(X)
        assert np.array_equal(model.estimate_shifts(X), shifts)
        assert model.noise_std_ == pytest.approx(np.full((2, 3), 0.2), rel=0.1)
        assert nrmse(signal, model.signal_, aligner) < 0.04


def test_a_users_aligner_sees_the_channels_and_decides_the_shifts():
    class FirstChannel(CircularAligner):
        def find_shifts(self, X, template):
            return X[:, 0].argmax(axis=1) if X.ndim == 3 else super().find_shifts(X, template)

    X, _ = observe(50)
    model = TemplateAlignment(aligner=FirstChannel()).fit(X)
    assert model.signal_[0, 0] == pytest.approx(X[:, 0].max(axis=1).mean())


def test_the_manifold_turns_all_channels_together():
    manifold, generator = PhaseManifold.from_signal(SIGNAL, n_axes=1), np.random.default_rng(0)
    assert manifold.dim == 11
    assert manifold.contains(np.roll(SIGNAL, 5, axis=1))
    assert not manifold.contains([np.roll(SIGNAL[0], 5), *SIGNAL[1:]])
    z = generator.standard_normal(SIGNAL.shape)
    v = np.fft.rfft(SIGNAL)
    turns = np.exp(1j * np.angle(np.sum(v.conj() * np.fft.rfft(z), axis=0)))
    assert manifold.project(z) == pytest.approx(np.fft.irfft(v * np.r_[1, turns[1:]]))
    step = 1e-6 * manifold.to_tangent_space(SIGNAL, z)
    assert (manifold.project(SIGNAL + 1e-6 * z) - SIGNAL) * 1e6 == pytest.approx(
        step * 1e6, abs=1e-4
    )
    estimated = PhaseManifold.from_observations(observe(3000)[0])
    assert nrmse(SIGNAL, estimated.project(SIGNAL)) < 0.05
    model = MomentConstrainedAlignment().fit(observe()[0])
    assert model.manifold_.contains(model.signal_)


def test_diagnostics_take_channels():
    X, _ = observe()
    assert estimate_noise_std(X) == pytest.approx(LEVELS, rel=0.03)
    assert detect_signal(X, random_state=0).detected
    assert half_set_agreement(X, random_state=0).correlation.min() > 0.95
    generator = np.random.default_rng(0)
    shared = (
        generator.normal(generator.normal(size=(60, 1, 16)), 0.1, (60, 8, 16)) for _ in range(40)
    )
    assert sum(detect_signal(noise, random_state=0).detected for noise in shared) <= 2


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_model_keeps_its_channels(method, tmp_path):
    X = np.insert(observe(80)[0], 1, 2.0, axis=1)
    model = method(aligner=WindowAligner(13, subsample=True, region=(2, 22))).fit(X)
    save_model(model, tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    assert np.array_equal(loaded.transform(X), model.transform(X))
    assert loaded.score(X) == model.score(X)
    assert np.array_equal(loaded.manifold_.project(X[0]), model.manifold_.project(X[0]))


def test_rows_with_channels_are_read_from_disk(tmp_path):
    X, _ = observe(100)
    np.save(tmp_path / "X.npy", X)
    stored, model = (
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        ExpectationMaximization(batch_size=30),
    )
    assert model.fit(stored).signal_.tolist() == model.fit(X).signal_.tolist()
    assert np.array_equal(model.transform(stored), model.transform(X))


def test_a_refit_without_channels_forgets_them():
    X, _ = observe(50)
    model = TemplateAlignment().fit(X).fit(X[:, 0])
    assert model.transform(X[:, 0]).shape == (50, 24)


@pytest.mark.parametrize(
    "name", ["BispectrumInversion", "AngularSynchronization", "SemidefiniteAlignment"]
)
def test_an_estimator_without_channels_names_one_that_has_them(name):
    with pytest.raises(ValueError, match=r"Channels .* EmpiricalBayesAlignment"):
        getattr(mrakit, name)().fit(observe(5)[0])


def test_shapes_that_do_not_match_are_named():
    X, _ = observe(20)
    model = TemplateAlignment().fit(X)
    for other in (X[:, :3], X.reshape(20, -1), X.swapaxes(1, 2)):
        with pytest.raises(ValueError, match=r"fitted to rows of shape \(4, 24\)"):
            model.transform(other)
    with pytest.raises(ValueError, match=r"a level for each channel.*\(4,\)"):
        TemplateAlignment(noise_std=[1, 2]).fit(X)
    with pytest.raises(ValueError, match=r"init must have the shape of a row"):
        TemplateAlignment(init=SIGNAL.T).fit(X)
