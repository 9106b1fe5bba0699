"""The observation model with each estimator, aligner and source of rows."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

import mrakit
from mrakit import AlignmentMixture, EmpiricalBayesAlignment, ExpectationMaximization
from mrakit.io import load_model, save_model

PAGE = Path(__file__).parents[2] / "docs" / "observation-model.md"
RECORD = np.array([0, 0, 0, 0, 1, 6, 4, 2.5, 1, 0.5, -2, 0, 0, 0, 0, 0])
WITH_GAPS = {
    "fit_gain": True,
    "noise_model": "per_row",
    "shift_prior": "learn",
    "missing": "ignore",
}
COLORED = {"fit_gain": True, "noise_model": "colored", "shift_prior": "learn"}
MODELS = [
    ExpectationMaximization(**WITH_GAPS),
    EmpiricalBayesAlignment(random_state=0, **WITH_GAPS),
    AlignmentMixture(2, random_state=0, **COLORED),
]


def cells():
    lines = (
        PAGE.read_text(encoding="utf-8").split("## What combines")[1].split("##")[0].splitlines()
    )
    table = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    return [
        (row[0], column, verdict)
        for row in table[2:]
        for column, verdict in zip(table[0][1:], row[1:], strict=True)
        if verdict
    ]


def observe(model, n_samples=80):
    """Return rows that the model's aligner suits, spoilt in the ways that it allows for."""
    generator, signal = np.random.default_rng(0), RECORD[2:-2]
    shifts = generator.integers(-2, 3, n_samples)
    if isinstance(model.aligner, mrakit.ImageAligner):
        X = np.array([np.roll(signal.reshape(3, 4), (s, s // 2), (0, 1)).ravel() for s in shifts])
    else:
        X = np.array([RECORD[2 - s : 14 - s] for s in shifts])
    if getattr(model, "n_components", 1) == 2:
        X[::2] = X[::2, ::-1]
    if model.fit_gain:
        X *= generator.uniform(0.5, 1.5, (n_samples, 1))
    if model.fit_baseline:
        X += generator.normal(0, 5, (n_samples, 1))
    noisy = X + generator.normal(0, 0.2, X.shape)
    if model.missing == "ignore":
        noisy[generator.random(X.shape) < 0.05] = np.nan
    return noisy


def check_explains_the_rows(model):
    X = observe(model)
    model.fit(X)
    signals = model.signals_[model.predict(X)] if hasattr(model, "signals_") else model.signal_
    expected = model.estimate_gains(X)[:, None] * signals + model.estimate_baselines(X)[:, None]
    assert np.nanmedian(np.abs(model.transform(X) - expected)) < 0.2
    assert model.noise_std_ == pytest.approx(0.2, rel=0.15)
    assert model.shift_proba(X).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("row", "column", "verdict"), cells())
def test_the_table_in_the_docs_says_what_combines(row, column, verdict):
    names = dict(vars(mrakit))
    model = eval(row if row[0].isupper() else f"ExpectationMaximization({row})", names)
    model.set_params(random_state=0, tol=1e-4, **eval(f"dict({column})"))
    if verdict == "yes":
        check_explains_the_rows(model)
    else:
        assert verdict == "no"
        with pytest.raises(ValueError, match=r"Use (solver='auto'|noise_model='white')"):
            model.fit(observe(model))


@pytest.mark.parametrize("model", MODELS[1:], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(
    "aligner",
    [
        mrakit.CircularAligner(max_shift=2),
        mrakit.SubsampleAligner(oversampling=2),
        mrakit.WindowAligner(max_shift=2),
        mrakit.ImageAligner((3, 4)),
    ],
    ids=repr,
)
def test_many_options_at_once_work_under_each_aligner(model, aligner):
    check_explains_the_rows(clone(model).set_params(aligner=aligner, tol=1e-4))


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


# The checks' rows are tiny and hold no signal, and some are constant.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
@pytest.mark.filterwarnings("ignore:.*rows carry no weight")
def test_scikit_learns_checks_pass_with_the_options_on(model):
    results = check_estimator(model.set_params(tol=1e-3))
    assert {each["check_name"] for each in results if each["status"] != "passed"} <= {
        "check_array_api_input"
    }


@pytest.mark.parametrize("aligner", [None, mrakit.WindowAligner(2)], ids=repr)
def test_a_saved_model_answers_as_before(model, aligner, tmp_path):
    X = observe(model)
    save_model(model.set_params(aligner=aligner, tol=1e-3).fit(X), tmp_path / "model.npz")
    loaded = load_model(tmp_path / "model.npz")
    for name in ("transform", "score", "shift_proba", "estimate_gains", "estimate_noise_stds"):
        assert np.array_equal(getattr(loaded, name)(X), getattr(model, name)(X), equal_nan=True)


def test_threads_and_files_give_the_same_answer_and_leave_the_rows_alone(model, tmp_path):
    X = observe(model.set_params(batch_size=30, tol=1e-3))
    np.save(tmp_path / "rows.npy", X)
    expected, on_disk = clone(model).fit(X), np.load(tmp_path / "rows.npy", mmap_mode="r")
    model.set_params(n_jobs=2).fit(on_disk)
    assert np.array_equal(model.signal_, expected.signal_)
    assert np.array_equal(model.estimate_shifts(on_disk), expected.estimate_shifts(X))
    assert np.array_equal(X, on_disk, equal_nan=True)


def test_a_cluster_gives_the_same_answer_and_lazy_results():
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    model = AlignmentMixture(2, random_state=0, batch_size=40, tol=1e-3, **WITH_GAPS)
    X = observe(model)
    expected, lazy = clone(model).fit(X), da.from_array(X, chunks=(25, 5))
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **loopback) as cluster,
        distributed.Client(cluster),
    ):
        model.fit(lazy)
        assert model.signals_ == pytest.approx(expected.signals_, abs=1e-9)
        assert model.score(lazy) == pytest.approx(expected.score(X))
        for name in ("predict", "predict_proba", "transform", "estimate_gains"):
            result = getattr(model, name)(lazy).compute()
            assert result == pytest.approx(getattr(expected, name)(X), nan_ok=True)
