"""Each aligner with each estimator either gives the right answer, or names a method that does."""

import re
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import mrakit
from mrakit import (
    Aligner,
    CircularAligner,
    ImageAligner,
    SubsampleAligner,
    WindowAligner,
    estimators,
)
from mrakit.metrics import nrmse

LENGTH, NOISE_STD = 15, 0.02


class Case(NamedTuple):
    aligner: Aligner
    signal: np.ndarray
    X: np.ndarray
    shifts: np.ndarray


class MirrorAligner(Aligner):
    """A user's own kind of shift: 1 reverses a row."""

    def find_shifts(self, X, template):
        return (X @ template[::-1] > X @ template).astype(int)

    def align(self, X, shifts):
        return np.where(np.asarray(shifts)[:, None] == 1, X[:, ::-1], X)

    def candidate_shifts(self, n_features):
        return np.array([0, 1])


def make_case(kind, n_samples):
    generator = np.random.default_rng(0)
    record = generator.standard_normal(LENGTH + 4)
    signal, near = record[2:-2], np.resize([1, -2, 0, 2, -1], n_samples)
    anywhere = generator.uniform(0, LENGTH, n_samples)
    aligner, shifts = {
        "bounded": (CircularAligner(2), near),
        "fractions": (SubsampleAligner(), anywhere),
        "bounded fractions": (SubsampleAligner(2.0), near * 0.9),
        "window": (WindowAligner(2), near),
        "image": (ImageAligner((3, 5)), np.c_[np.divmod(anywhere.astype(int), 5)]),
        "bounded image": (ImageAligner((3, 5), 1), np.c_[near.clip(-1, 1), near % 3 - 1]),
        "own": (MirrorAligner(), near % 2),
    }[kind]
    if kind == "window":
        X = record[2 + np.arange(LENGTH) - shifts[:, None]]
    elif "image" in kind:
        X = [np.roll(signal.reshape(3, 5), shift, axis=(0, 1)).ravel() for shift in shifts]
    elif kind == "own":
        X = [signal[::-1] if shift else signal for shift in shifts]
    else:
        turns = np.outer(shifts, np.fft.fftfreq(LENGTH))
        X = np.fft.ifft(np.fft.fft(signal) * np.exp(-2j * np.pi * turns)).real
    return Case(aligner, signal, X + generator.normal(0, NOISE_STD, np.shape(X)), shifts)


KINDS = ["bounded", "fractions", "bounded fractions", "window", "image", "bounded image", "own"]
NOT_ROLLS = ["window", "image", "bounded image", "own"]
REFUSED = {
    "BispectrumInversion": NOT_ROLLS,
    "AngularSynchronization": NOT_ROLLS,
    "SemidefiniteAlignment": [*NOT_ROLLS, "fractions", "bounded fractions"],
}
METHODS = [name for name in estimators.__all__ if name != "AutoAlignment"]  # It takes no aligner.
PAIRS = [(name, kind) for name in METHODS for kind in KINDS]


def make(name, **parameters):
    if name == "SemidefiniteAlignment":
        pytest.importorskip("cvxpy")
    model = getattr(mrakit, name)(**parameters)
    wanted = {"random_state": 0, "n_components": 1}
    return model.set_params(**{key: wanted[key] for key in wanted.keys() & model.get_params()})


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, kind in PAIRS if kind not in REFUSED.get(name, [])]
)
def test_a_supported_pair_recovers_the_signal_and_aligns_the_rows(name, kind):
    aligner, signal, X, shifts = make_case(kind, 5 if name == "SemidefiniteAlignment" else 40)
    model = make(name, aligner=aligner).fit(X, shifts)
    assert nrmse(signal, model.signal_, aligner) < 3 * NOISE_STD / len(X) ** 0.5
    assert model.noise_std_ == pytest.approx(NOISE_STD, rel=2 / len(X) ** 0.5)
    inner = slice(2, -2) if kind == "window" else slice(None)
    assert np.abs(model.transform(X) - model.signal_)[:, inner].max() < 5 * NOISE_STD
    assert model.score(X) > -LENGTH * np.log(NOISE_STD * (2 * np.pi * np.e) ** 0.5) - 10


@pytest.mark.parametrize(("name", "kind"), [(n, kind) for n in REFUSED for kind in REFUSED[n]])
def test_an_unsupported_pair_names_methods_that_can(name, kind):
    aligner, _, X, shifts = make_case(kind, 5)
    with pytest.raises(ValueError, match=type(aligner).__name__) as raised:
        make(name, aligner=aligner).fit(X, shifts)
    named = set(re.findall(r"\w+", str(raised.value))) & set(estimators.__all__) - {name}
    assert named
    assert not any(kind in REFUSED.get(other, []) for other in named)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["MomentConstrainedAlignment", "ExpectationMaximization"])
def test_batches_threads_and_units_do_not_change_a_fit(name, kind):
    aligner, _, X, _ = make_case(kind, 40)
    whole = make(name, aligner=aligner).fit(X)
    batched = make(name, aligner=aligner, batch_size=7, n_jobs=2).fit(X)
    assert batched.signal_ == pytest.approx(whole.signal_, abs=1e-5)
    for scale, offset in [(1e-9, 0), (1e9, 0), (1, 1e7)]:
        moved = make(name, aligner=aligner).fit(X * scale + offset)
        assert (moved.signal_ - offset) / scale == pytest.approx(whole.signal_, abs=1e-5)


# The checks' rows have many lengths, so no image fits them. Many hold no signal, on purpose.
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
@pytest.mark.filterwarnings("ignore:.*max_shift may be too small")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("aligner", [CircularAligner(1), SubsampleAligner(), WindowAligner(1)])
@pytest.mark.parametrize("name", [name for name in METHODS if name not in REFUSED])
def test_scikit_learns_checks_pass(name, aligner):
    results = check_estimator(getattr(mrakit, name)(aligner=aligner))
    assert {each["check_name"] for each in results if each["status"] != "passed"} <= {
        "check_array_api_input"
    }
