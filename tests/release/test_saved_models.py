"""Models that version 1.1.0 saved hold what they held, and answer as they did.

Attributes must be equal. Answers may differ by what single precision, or another way to refine or
integrate over a fraction, would change. ``tests/io/version_1`` has the models of version 1.0.0.

A failure here is a broken promise to users: mend the package, and never make the files again.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mrakit
from mrakit.io import load_model, save_model

FOLDER = Path(__file__).parent / "1.1.0" / "models"
NAMES = sorted(path.name.removesuffix(".model.npz") for path in FOLDER.glob("*.model.npz"))
#: Of a fractional shift's standard error, and the least tolerance, in samples and in degrees.
SHIFT_SHARE, LEAST_SHIFT = 0.25, np.array([0.02, 0.02, 0.25])
#: The largest difference in a method's answer: a number, plus a share of the recorded value.
#: Answers in the units of the rows are first divided by the noise level.
TOLERANCES = {
    "estimate_shift_stds": (0.02, 0.15),
    "estimate_gains": (0.01, 0),
    "estimate_phases": (0.01, 0),
    "estimate_baselines": (0.03, 0),
    "estimate_noise_stds": (0, 0.01),
    "predict": (0, 0),
    "predict_proba": (0.02, 0),
    "rejected_samples": (0, 0),
    "score": (0.1, 0),
    "bic": (1, 0),
}
METHODS = ("estimate_shifts", "transform", "shift_proba", *TOLERANCES)


def settings(prefix, instance):
    """Return the class and the parameters of an estimator or an aligner, as text."""
    parameters = instance.get_params(deep=False)
    plain = {key: each for key, each in parameters.items() if key not in ("aligner", "init")}
    found = {prefix: type(instance).__name__}
    return found | {f"{prefix}.{key}": str(each) for key, each in plain.items()}


def attributes(model):
    """Return a model's parameters and public fitted attributes, by name."""
    found = settings("model", model)
    for name in dir(model):
        if name.startswith("_") or not name.endswith("_") or not hasattr(model, name):
            continue
        value = getattr(model, name)
        if name in ("aligner_", "best_estimator_"):
            found |= settings(name, value)
        elif name == "manifold_":
            found |= {f"{name}.{key}": getattr(value, key) for key in ("amplitudes", "mean")}
        elif name == "report_":
            found |= {f"{name}.{key}": value[key].tolist() for key in value}
        else:
            found[name] = "None" if value is None else value
    return {name: np.asarray(value) for name, value in found.items()}


def answers(model, X):
    return {name: np.asarray(getattr(model, name)(X)) for name in METHODS if hasattr(model, name)}


def record_of(name):
    with np.load(FOLDER / f"{name}.values.npz") as archive:
        return archive["record"]


def load(name):
    """Return a model, some rows, and the attributes and answers that were recorded."""
    record = record_of(name)
    values = {key: record[key] for key in record.dtype.names}
    answered = {key: values.pop(key) for key in METHODS if key in values}
    return load_model(FOLDER / f"{name}.model.npz"), values.pop("X"), values, answered


def changed_attributes(model, recorded):
    found = attributes(model)
    return [
        name
        for name, old in recorded.items()
        if name not in found
        or found[name].dtype.kind != old.dtype.kind
        or not np.array_equal(found[name], old, equal_nan=old.dtype.kind in "fc")
    ]


def shifts_agree(model, new, recorded):
    old, aligner = recorded["estimate_shifts"], model.aligner_
    if old.dtype.kind == "i":
        return np.array_equal(new, old)
    gaps, least = np.abs(new - old), LEAST_SHIFT[0]
    if isinstance(aligner, mrakit.RigidAligner):
        gaps, least = np.minimum(gaps, np.abs(360 - gaps)), LEAST_SHIFT
    elif isinstance(aligner, mrakit.SubsampleAligner):
        gaps = np.minimum(gaps, np.abs(model.signal_.shape[-1] - gaps))
    return np.all(gaps <= np.maximum(SHIFT_SHARE * recorded.get("estimate_shift_stds", 0), least))


def agrees(model, name, new, recorded):
    old, level = recorded[name], np.ravel(model.noise_std_)
    if (new.shape, new.dtype) != (old.shape, old.dtype):
        return False
    if name == "estimate_shifts":
        return shifts_agree(model, new, recorded)
    if name == "shift_proba":  # The probability that moves to other shifts, in any row.
        return np.abs(new - old).sum(axis=1).max() / 2 <= 0.05
    if name == "transform":
        gaps = np.abs(new - old).reshape(len(old), len(level), -1) / level[:, None]
        most = 1e-3 if recorded["estimate_shifts"].dtype.kind == "i" else 0.1
        # A fraction near one half may move a gap to the next sample.
        return (
            np.mean(np.isnan(new) != np.isnan(old)) <= most / 5 and np.nanmean(gaps**2) <= most**2
        )
    if name == "estimate_baselines":
        new, old = (each.reshape(len(old), -1) / level for each in (new, old))
    absolute, share = TOLERANCES[name]
    return np.allclose(new, old, rtol=share, atol=absolute, equal_nan=True)


def changed_answers(model, found, recorded):
    return [name for name in recorded if not agrees(model, name, found[name], recorded)]


def description(name):
    with zipfile.ZipFile(FOLDER / f"{name}.model.npz") as archive:
        return archive.read("mrakit-model.json").decode()


def test_the_release_wrote_a_file_for_each_of_its_estimators_and_aligners():
    assert {json.loads(description(name))["mrakit_version"] for name in NAMES} == {"1.1.0"}
    modules = json.loads((FOLDER.parent / "surface.json").read_text(encoding="utf-8"))["modules"]
    saved = {str(record_of(name)[key]) for name in NAMES for key in ("model", "aligner_")}
    assert saved == {*modules["mrakit.estimators"], *modules["mrakit.aligners"]} - {"Aligner"}


@pytest.mark.parametrize(
    "key",
    [
        *("channels", "channel_phases", "rotation_manifold", "table", "level", "gain_mean"),
        *("pattern", "phase_concentration", "autoregression", "spikes", "has_fractions"),
    ],
)
def test_a_file_has_each_part_of_the_format_that_the_release_documents(key):
    assert any(f'"{key}":' in description(name) for name in NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_model_holds_and_answers_what_it_did(name, backend):
    model, X, held, answered = load(name)
    assert changed_attributes(model, held) == []
    assert changed_answers(model, answers(model, X), answered) == []


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_model_can_be_saved_again(name, tmp_path):
    model, X, held, answered = load(name)
    save_model(model, tmp_path / "again.npz")
    again = load_model(tmp_path / "again.npz")
    assert changed_attributes(again, held) == []
    assert agrees(again, "score", np.asarray(again.score(X)), answered)


@pytest.mark.parametrize(
    ("name", "method", "change"),
    [
        ("bayes-window_fraction", "estimate_shifts", lambda shifts: shifts + 0.06),
        ("bayes-window_fraction", "estimate_shift_stds", lambda errors: 1.5 * errors),
        ("bayes-window_fraction", "shift_proba", lambda weights: np.roll(weights, 1, axis=1)),
        ("bayes-open", "estimate_shifts", lambda shifts: shifts.astype(float)),
        ("em-rigid", "estimate_shifts", lambda shifts: np.add(shifts, [0, 0, 1])),
        ("em-window_fraction-gaps+baseline", "transform", np.nan_to_num),
        ("bayes-circular-channels", "transform", lambda rows: rows * [[1.01], [1]]),
        ("em-subsample-complex", "estimate_phases", np.negative),
        ("bayes-circular-pattern", "score", lambda score: score - 0.2),
    ],
)
def test_a_changed_answer_is_named(name, method, change):
    model, _, _, answered = load(name)
    found = answered | {method: np.asarray(change(answered[method]))}
    assert changed_answers(model, found, answered) == [method]


def test_an_attribute_that_lost_precision_is_named():
    model, _, held, _ = load("bayes-circular-pattern")
    model.pattern_ = model.pattern_.astype(np.float32)
    assert changed_attributes(model, held) == ["pattern_"]
