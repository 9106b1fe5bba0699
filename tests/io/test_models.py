import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import mrakit
from mrakit import CircularAligner, ExpectationMaximization, MomentConstrainedAlignment
from mrakit.datasets import make_observations, make_signal
from mrakit.io import load_model, read_observations, save_model
from mrakit.io._saved.values import PRIVATE_NAMES

pytestmark = pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")

X, SHIFTS = make_observations(make_signal("step", 8) + np.arange(8) / 8, 60, 0.1, random_state=0)
NEW = X[:20] + 0.1 * np.random.default_rng(1).standard_normal((20, 8))
DESCRIPTION = "mrakit-model.json"


class PeakAligner(CircularAligner):
    def __init__(self, peak=None):
        super().__init__()
        self.peak = peak

    def find_shifts(self, X, template):
        return (X.argmax(axis=1) - template.argmax()) % X.shape[1]


class OwnEstimator(MomentConstrainedAlignment):
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


@pytest.fixture
def saved(path):
    save_model(MomentConstrainedAlignment().fit(X), path)
    return path


def reloaded(model, path, **options):
    save_model(model, path)
    return load_model(path, **options)


def assert_same_behaviour(loaded, model, rows=NEW):
    assert type(loaded) is type(model)
    assert repr(loaded) == repr(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert_equal(vars(loaded.manifold_), vars(model.manifold_))
    for method in ("transform", "estimate_shifts", "score", "shift_proba", "predict_proba", "bic"):
        if hasattr(model, method):
            assert_array_equal(getattr(loaded, method)(rows), getattr(model, method)(rows))


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    description = json.loads(members[DESCRIPTION])
    change(description)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {DESCRIPTION: json.dumps(description)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", mrakit.estimators.__all__)
def test_every_estimator_behaves_as_before_it_was_saved(path, monkeypatch, name):
    if name == "SemidefiniteAlignment":
        pytest.importorskip("cvxpy")
    n_samples = 5 if name == "SemidefiniteAlignment" else None
    model = getattr(mrakit, name)().fit(X[:n_samples], SHIFTS[:n_samples])
    with monkeypatch.context() as patch:
        for function in ("dump", "dumps", "load", "loads"):
            patch.setattr(pickle, function, lambda *_, **__: pytest.fail("pickled"))
        loaded = reloaded(model, path)
    assert_same_behaviour(loaded, model)
    # Any other would be stored under its own name, and so could never be renamed.
    assert {name for name in vars(model) if name.startswith("_")} <= PRIVATE_NAMES.keys()


def test_parameters_may_be_added_before_or_after_a_file_was_saved(saved):
    def change(description):
        model = description["model"]["object"]
        del model["parameters"]["step_size"]
        model["parameters"]["momentum"] = 0.0
        model["defaults"].append("momentum")

    model = load_model(saved)
    edit(saved, change)
    assert_same_behaviour(load_model(saved), model)
    edit(saved, lambda description: description["model"]["object"]["defaults"].pop())
    with pytest.raises(ValueError, match=r"needs 'momentum'.*Upgrade"):
        load_model(saved)


def test_a_private_attribute_may_be_renamed_after_a_file_was_saved(path, monkeypatch):
    model = ExpectationMaximization(fit_gain=True).fit(X)
    save_model(model, path)
    monkeypatch.delitem(PRIVATE_NAMES, "_observation")
    monkeypatch.setitem(PRIVATE_NAMES, "_renamed", "observation_model")
    assert_equal(load_model(path)._renamed, model._observation)


def test_a_users_own_classes_are_loaded_only_when_they_are_passed(path):
    model = OwnEstimator(aligner=PeakAligner(peak={"at": (1, np.inf)})).fit(X)
    save_model(model, path)
    with pytest.raises(ValueError, match=r"'PeakAligner'.*classes="):
        load_model(path, classes=[OwnEstimator])
    loaded = load_model(path, classes=[PeakAligner, OwnEstimator])
    assert_same_behaviour(loaded, model)
    assert loaded.aligner_.peak == {"at": (1, np.inf)}


def test_a_subclass_with_a_built_in_name_is_not_replaced_by_the_built_in(path):
    namesake = type("CircularAligner", (PeakAligner,), {})
    save_model(MomentConstrainedAlignment(aligner=namesake()).fit(X), path)
    with pytest.raises(ValueError, match="classes="):
        load_model(path)
    assert type(load_model(path, classes=[namesake]).aligner_) is namesake


@pytest.mark.parametrize(
    "make_seed",
    [
        np.random.RandomState,
        np.random.default_rng,
        lambda s: np.random.Generator(np.random.SFC64(s)),
    ],
)
def test_a_random_generator_goes_on_where_it_was(path, make_seed):
    model = MomentConstrainedAlignment(init="random", random_state=make_seed(3)).fit(X)
    loaded = reloaded(model, path)
    assert_array_equal(loaded.fit(NEW).signal_, model.fit(NEW).signal_)
    assert loaded.random_state.random() == model.random_state.random()


@pytest.mark.parametrize("init", [X[0], X[0].tolist(), pd.Series(X[0])])
def test_a_template_and_numpy_scalars_survive_as_parameters(path, init):
    model = ExpectationMaximization(init=init, noise_std=np.float32(0.1), max_iter=np.int64(99))
    loaded = reloaded(model.fit(X), path)
    assert_array_equal(loaded.init, X[0])
    assert_array_equal(loaded.fit(NEW).signal_, model.fit(NEW).signal_)


def test_feature_names_and_the_kind_of_output_are_kept(path):
    frame = pd.DataFrame(X, columns=[f"µ{j}" for j in range(8)])
    model = MomentConstrainedAlignment().set_output(transform="pandas").fit(frame)
    loaded = reloaded(model, path)
    pd.testing.assert_frame_equal(loaded.transform(frame), model.transform(frame))
    with pytest.raises(ValueError, match="feature names"):
        loaded.transform(frame.iloc[:, ::-1])


def test_numpy_opens_the_file_and_saving_again_gives_the_same_bytes(saved, tmp_path):
    with np.load(saved, allow_pickle=False) as archive:
        assert_array_equal(archive["signal_"], load_model(saved).signal_)
    save_model(load_model(saved), tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_what_cannot_be_saved_is_named_and_the_earlier_file_stays(saved):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=r"aligner\.peak cannot be saved"):
        save_model(MomentConstrainedAlignment(aligner=PeakAligner(peak=max)).fit(X), saved)
    with pytest.raises(NotFittedError):
        save_model(MomentConstrainedAlignment(), saved)
    with pytest.raises(ValueError, match="got Pipeline"):
        save_model(make_pipeline(MomentConstrainedAlignment()).fit(X), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_damaged_byte_is_noticed_or_harmless(saved):
    model, content = load_model(saved), saved.read_bytes()
    messages = []
    for position in range(0, len(content), 37):
        flipped = bytes([content[position] ^ 0x10])
        saved.write_bytes(content[:position] + flipped + content[position + 1 :])
        try:
            assert_same_behaviour(load_model(saved), model)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(content) / 37 / 2
    assert all(message.startswith(f"{saved}: ") for message in messages)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(format_version=2), "format 2.*Upgrade"),
        (lambda saved: saved.update(format="other"), "not a model"),
        (lambda saved: saved.update(model=[1]), "not a model"),
        (lambda saved: saved["model"]["object"].update({"class": "Later"}), "no class 'Later'"),
        (lambda saved: saved["model"]["object"]["state"].pop("signal_"), "damaged"),
        (lambda saved: saved["model"]["object"]["state"].update(n_features_in_=5), "damaged"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(saved, change, message):
    edit(saved, change)
    with pytest.raises(ValueError, match=message):
        load_model(saved)


def test_models_and_observations_are_not_taken_for_each_other(saved, tmp_path):
    np.savez(tmp_path / "rows.npz", X=X)
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(load_model(saved)))
    for name in ("rows.npz", "model.pkl"):
        with pytest.raises(ValueError, match="not a model"):
            load_model(tmp_path / name)
    with pytest.raises(ValueError, match="saved model, not observations"):
        read_observations(saved)
