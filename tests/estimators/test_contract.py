"""What every estimator promises, with its default parameters."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import mrakit
from mrakit import CircularAligner, PhaseManifold, estimators
from mrakit.datasets import make_observations
from mrakit.metrics import make_nrmse_scorer, nrmse

PULSE = np.array([0, 0, 6, 4, 2.5, 1, 0.5, 0, -1, 0, 0])

# Many of these inputs are tiny or hold no signal, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::mrakit.exceptions.WeakSignalWarning")


@pytest.fixture(params=estimators.__all__)
def estimator(request):
    if request.param == "SemidefiniteAlignment":
        pytest.importorskip("cvxpy")
    model = getattr(mrakit, request.param)()
    return model.set_params(random_state=0) if "random_state" in model.get_params() else model


def with_parameters(estimator, **parameters):
    if not parameters.keys() <= estimator.get_params().keys():
        pytest.skip("It chooses that by itself")
    return estimator.set_params(**parameters)


def observe(signal=PULSE, n_samples=60, noise_std=0.1):
    return make_observations(signal, n_samples, noise_std=noise_std, random_state=0)


def fitted_signal(estimator, X, shifts):
    return clone(estimator).fit(X, shifts).signal_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
def test_scikit_learns_checks_pass_with_none_switched_off(estimator):
    tags = get_tags(estimator)
    assert not any([tags.non_deterministic, tags.no_validation, tags._skip_test])
    results = check_estimator(type(estimator)())
    # That one runs only when SciPy was imported with its array API switched on.
    assert {each["check_name"] for each in results if each["status"] != "passed"} <= {
        "check_array_api_input"
    }


def test_shifts_roll_the_signal_onto_the_rows_and_transform_undoes_them(estimator):
    X, truth = observe()
    model = estimator.fit(X, truth)
    shifts = model.estimate_shifts(X)
    assert nrmse(PULSE, model.signal_) < 0.02
    assert len(set((shifts - truth) % len(PULSE))) == 1
    assert np.abs(X - [np.roll(model.signal_, shift) for shift in shifts]).max() < 0.5
    assert np.array_equal(model.transform(X), [*map(np.roll, X, -shifts)])
    assert model.noise_std_ == pytest.approx(0.1, rel=0.15)
    assert isinstance(model.manifold_, PhaseManifold)
    assert isinstance(model.aligner_, CircularAligner)


def test_score_is_the_log_likelihood_with_the_shift_summed_out(estimator):
    X, shifts = observe(noise_std=1.0)
    model = estimator.fit(X, shifts)
    rolls = np.array([np.roll(model.signal_, shift) for shift in range(len(PULSE))])
    variance = model.noise_std_**2
    densities = np.exp(-((X[:, None] - rolls) ** 2) / (2 * variance)) / np.sqrt(
        2 * np.pi * variance
    )
    assert model.score(X) == pytest.approx(np.log(densities.prod(axis=2).mean(axis=1)).mean())


def test_it_works_in_a_pipeline_in_a_search_and_after_pickling(estimator):
    X, shifts = observe()
    pipeline = make_pipeline(FunctionTransformer(np.negative), estimator)
    name, value = ("noise_std", 0.1) if hasattr(estimator, "noise_std") else ("max_shift", None)
    grid = {f"{pipeline.steps[1][0]}__{name}": [value, "auto"]}
    search = GridSearchCV(pipeline, grid, scoring=make_nrmse_scorer(-PULSE), cv=2).fit(X, shifts)
    assert -0.03 < search.best_score_ < 0
    assert np.array_equal(
        pickle.loads(pickle.dumps(search.best_estimator_)).transform(X), search.transform(X)
    )


def test_a_dataframe_keeps_its_labels(estimator):
    X, shifts = observe()
    frame = pd.DataFrame(X, index=100 + np.arange(len(X))).add_prefix("bin")
    aligned = estimator.set_output(transform="pandas").fit_transform(frame, shifts)
    assert aligned.index.equals(frame.index)
    assert aligned.columns.equals(frame.columns)
    assert nrmse(PULSE, aligned.mean()) < 0.02


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e9, 0), (1e-9, 0), (1e150, 0), (1e-150, 0), (1, 1e7)]
)
def test_the_answer_follows_the_units(estimator, scale, offset):
    X, shifts = observe(noise_std=0.5)
    plain, other = clone(estimator).fit(X, shifts), estimator.fit(X * scale + offset, shifts)
    assert (other.signal_ - offset) / scale == pytest.approx(plain.signal_, abs=1e-4)
    assert other.noise_std_ / scale == pytest.approx(plain.noise_std_, rel=1e-4)
    assert np.array_equal(other.estimate_shifts(X * scale + offset), plain.estimate_shifts(X))


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.uint16, np.int64, np.float32])
def test_narrow_types_do_not_overflow(estimator, dtype):
    X, shifts = observe()
    top = np.iinfo(dtype).max if np.issubdtype(dtype, np.integer) else 1e38
    X = ((X + 2) / 9 * top).astype(dtype)
    expected = fitted_signal(estimator, X.astype(np.float64), shifts)
    assert fitted_signal(estimator, X, shifts) == pytest.approx(expected, rel=1e-6)
    assert nrmse((PULSE + 2) / 9 * top, expected) < 0.03


def test_read_only_fortran_and_strided_rows_give_the_same_answer_and_are_left_alone(estimator):
    X, shifts = observe()
    expected = fitted_signal(estimator, X, shifts)
    for layout in (X.copy(), np.asfortranarray(X), X.repeat(2, axis=1)[:, ::2], X.astype(">f8")):
        layout.flags.writeable = False
        assert np.array_equal(fitted_signal(estimator, layout, shifts), expected)
        assert np.array_equal(layout, X)


@pytest.mark.parametrize("noise_std", [0.0, "auto"])
@pytest.mark.parametrize(
    "signal",
    [PULSE, [3.0, 1], [1.0, 4, 0] * 3, [1.0, -1] * 4, [5.0, -1, 3, -2, 2, -2], [2.0] * 5],
    ids=["pulse", "length 2", "short period", "only Nyquist", "some Nyquist", "constant"],
)
def test_rows_without_noise_give_the_signal_back(estimator, signal, noise_std):
    X, shifts = observe(signal, 12, noise_std=0.0)
    given = {} if noise_std == "auto" else {"noise_std": noise_std}
    model = with_parameters(estimator, **given).fit(X, shifts)
    assert nrmse(signal, model.signal_) < 1e-5
    assert model.noise_std_ < 1e-5
    assert np.ptp(model.transform(X), axis=0).max() == 0


@pytest.mark.filterwarnings("ignore:(?s).*One row cannot tell its noise")
def test_one_row_is_its_own_signal(estimator):
    assert fitted_signal(estimator, PULSE[None], [0]) == pytest.approx(PULSE, abs=1e-5)


def test_rows_of_length_one_give_their_mean(estimator):
    model = estimator.fit([[1.0], [2.0], [6.0]], [0, 0, 0])
    assert model.signal_ == pytest.approx([3.0])
    assert not model.estimate_shifts([[5.0]]).any()


@pytest.mark.parametrize("length", [1, 2, 3, 4, 7, 8, 16, 17])
def test_identical_rows_have_no_shift(estimator, length):
    X = np.tile(np.random.default_rng(length).standard_normal(length), (4, 1))
    model = estimator.fit(X, np.zeros(4, int))
    assert not model.estimate_shifts(X).any()
    assert model.signal_ == pytest.approx(X[0], abs=1e-5)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (np.nan, "NaN, in row 2, column 1"),
        (np.inf, "infinity, in row 2, column 1"),
        (1j, "[Cc]omplex"),
        ("a", "text"),
    ],
)
def test_a_bad_value_is_named(estimator, entry, cause):
    X, shifts = observe(n_samples=6)
    spoilt = X.tolist()
    spoilt[2][1] = entry
    if hasattr(estimator, "missing"):
        estimator.set_params(missing="raise")
    with pytest.raises(ValueError, match=cause):
        estimator.fit(spoilt, shifts)
    with pytest.raises(NotFittedError):
        estimator.transform(X)
    with pytest.raises(ValueError, match=cause):
        estimator.fit(X, shifts).transform(spoilt)


def test_a_wrong_length_is_named(estimator):
    X, shifts = observe(n_samples=6)
    estimator.fit(X, shifts)
    for method in (estimator.transform, estimator.estimate_shifts, estimator.score):
        with pytest.raises(ValueError, match=r"10 features.*expecting 11"):
            method(X[:, 1:])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("noise_std", -1.0),
        ("noise_std", np.nan),
        ("n_jobs", 0),
        ("batch_size", 0),
        ("aligner", "x"),
    ],
)
def test_a_bad_parameter_is_named_with_its_value(estimator, name, value):
    with pytest.raises(ValueError, match=f"{name}.*got {value!r}"):
        with_parameters(estimator, **{name: value}).fit(*observe(n_samples=6))


@pytest.mark.filterwarnings("ignore::mrakit.exceptions.ModelMismatchWarning")
def test_noise_beyond_the_spread_of_the_data_warns(estimator):
    with_parameters(estimator, noise_std=50)
    with pytest.warns(UserWarning, match="noise_std=50 exceeds"):
        estimator.fit(*observe())


def test_threads_never_change_the_result(estimator):
    X, shifts = observe(n_samples=600, noise_std=1.0)
    if hasattr(estimator, "batch_size"):
        estimator.set_params(batch_size=50)
    one, two = (fitted_signal(estimator.set_params(n_jobs=count), X, shifts) for count in (1, 2))
    assert np.array_equal(one, two)


def test_a_masked_entry_in_a_dask_array_is_not_fitted(estimator):
    da = pytest.importorskip("dask.array")
    X = np.ma.array(np.random.default_rng(0).standard_normal((12, 5)))
    X[7, 3] = np.ma.masked
    if hasattr(estimator, "missing"):
        estimator.set_params(missing="raise")
    with pytest.raises(ValueError, match="NaN, in row 7, column 3"):
        estimator.fit(da.from_array(X, (5, 5)), np.zeros(12, int))


def test_one_wild_sample_warns(estimator):
    X, shifts = make_observations(np.array([3.0, 1, 0, 0, -1]), 40, 0.1, random_state=0)
    X[17, 3] = 100
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X, shifts)
    assert any("dominate the fit" in str(each.message) for each in caught)
