import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mrakit import (
    CircularAligner,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
    SubsampleAligner,
)
from mrakit.model_selection import noise_sweep

SIGNAL = np.array([3.0, 1, 0, 0, -1, 0, 0])
TIMES = ["fit_time", "cpu_time"]


class FirstRow:
    """A user's estimator that knows nothing of scikit-learn, and spoils its input."""

    def fit(self, X, y):
        self.signal_ = X[0].copy()
        X[:] = 0


class Scaled(BaseEstimator):
    """Its error is its noise_std, which shows what the sweep set."""

    def __init__(self, noise_std=0.5):
        self.noise_std = noise_std

    def fit(self, X, y=None):
        self.signal_ = SIGNAL * (1 + self.noise_std)
        return self


class Troubled(BaseEstimator):
    def __init__(self, message=""):
        self.message = message

    def fit(self, X, y=None):
        time.sleep(0.002)
        warnings.warn(self.message, stacklevel=1)
        if X.std() > 5:
            raise RuntimeError("too noisy")
        self.signal_ = X[0]
        return self


def sweep(estimators, levels=(0.1, 1.0), **options):
    defaults = {"n_samples": 50, "n_repeats": 2, "random_state": 0}
    return noise_sweep(estimators, SIGNAL, levels, **defaults | options)


def test_oracles_error_is_that_of_a_mean():
    table = sweep({"oracle": OracleAverage()}, [0.5, 2], n_samples=[100, 4e2], n_repeats=25)
    assert len(table) == 100
    predicted = table["noise_std"] * np.sqrt(7 / table["n_samples"]) / np.linalg.norm(SIGNAL)
    assert np.mean((table["nrmse"] / predicted) ** 2) == pytest.approx(1, abs=0.15)
    assert (table["fit_time"] > 0).all()


def test_an_image_is_shifted_and_scored_along_both_axes():
    image = np.random.default_rng(0).standard_normal((4, 6))
    estimators = {"MCA": MomentConstrainedAlignment(aligner=ImageAligner(image.shape))}
    table = noise_sweep(estimators, image, 0.01, n_samples=50, n_repeats=4, random_state=0)
    assert (table["nrmse"] < 0.005).all()


def test_estimators_see_the_same_draws_and_repeats_see_different_ones():
    errors = sweep({"a": FirstRow(), "b": FirstRow()}).groupby("estimator")["nrmse"].agg(list)
    assert errors["a"] == errors["b"]
    assert len(set(errors["a"])) == 4


def test_draws_do_not_depend_on_the_rest_of_the_sweep():
    alone = sweep({"a": FirstRow()}, 1.0)
    among = sweep({"other": Scaled(), "a": FirstRow()}, [0.3, 1], n_repeats=3)
    same = among.query("estimator == 'a' and noise_std == 1 and repeat < 2")
    assert list(same["nrmse"]) == list(alone["nrmse"])


def test_results_are_the_same_in_parallel_even_from_a_random_start():
    estimators = {"MCA": MomentConstrainedAlignment(init="random")}
    serial = sweep(estimators, [3.0]).drop(columns=TIMES)
    pd.testing.assert_frame_equal(sweep(estimators, [3.0], n_jobs=2).drop(columns=TIMES), serial)
    assert (serial["n_iter"] >= 1).all()
    assert not hasattr(estimators["MCA"], "signal_")


def test_runs_on_joblibs_dask_back_end():
    distributed = pytest.importorskip("distributed")
    estimators = {"oracle": OracleAverage()}
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **loopback) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        table = sweep(estimators, n_jobs=2)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert list(table["nrmse"]) == list(sweep(estimators)["nrmse"])


@pytest.mark.parametrize(
    ("known_noise", "errors"), [(False, [0.5, 0.5]), (True, [0.2, 0.2]), (["inner"], [0.5, 0.2])]
)
def test_known_noise_reaches_the_estimators_it_names(known_noise, errors):
    estimators = {"plain": Scaled(), "inner": make_pipeline(FunctionTransformer(), Scaled())}
    table = sweep(estimators, 0.2, n_repeats=1, known_noise=known_noise)
    assert list(table["nrmse"]) == pytest.approx(errors)


def test_each_estimator_runs_over_its_own_part_of_the_grid():
    estimators = {"scaled": Scaled(), "first": FirstRow(), "MCA": MomentConstrainedAlignment()}
    grid = {"noise_std": [0.1, 0.2], "step_size": [0.5, 1.0]}
    table = sweep(estimators, 0.2, n_repeats=1, param_grid=grid)
    assert table["estimator"].value_counts().to_dict() == {"MCA": 4, "scaled": 2, "first": 1}
    scaled = table[table["estimator"] == "scaled"]
    assert list(scaled["nrmse"]) == pytest.approx(list(scaled["param_noise_std"]))
    assert scaled["param_step_size"].isna().all()


def test_grid_can_set_an_aligner_and_its_parameters():
    aligner = CircularAligner()
    grid = {"aligner": [aligner], "aligner__max_shift": [0, 3]}
    table = sweep({"MCA": MomentConstrainedAlignment(noise_std=0.1)}, 0.1, param_grid=grid)
    errors = table.groupby("param_aligner__max_shift")["nrmse"].median()
    assert errors[0] > 5 * errors[3]
    assert aligner.max_shift is None


def test_a_failed_fit_is_a_row_and_the_rest_survive():
    with pytest.warns(FitFailedWarning, match="2 of 8 fits failed.*too noisy"):
        table = sweep({"troubled": Troubled(), "oracle": OracleAverage()}, [0.1, 20])
    failed = table[table["nrmse"].isna()]
    assert set(zip(failed["estimator"], failed["noise_std"], failed["error"], strict=True)) == {
        ("troubled", 20, "RuntimeError: too noisy")
    }


def test_each_row_holds_its_own_warnings_even_among_threads():
    filters = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        table = sweep({name: Troubled(name) for name in "abc"}, n_jobs=3)
    assert list(table["warning"]) == list("UserWarning: " + table["estimator"])
    assert warnings.filters == filters


def test_scikit_learns_settings_reach_the_workers():
    class Configured:
        def fit(self, X, y):
            self.signal_, self.n_iter_ = X[0], get_config()["working_memory"]

    with config_context(working_memory=7), joblib.parallel_config(backend="threading"):
        assert set(sweep({"a": Configured()}, n_jobs=2)["n_iter"]) == {7}


def test_a_back_end_that_returns_only_lists_gives_the_same_table():
    class ListsOnly(joblib.parallel.ThreadingBackend):  # As "multiprocessing", without its forks.
        supports_return_generator = False

    with joblib.parallel_config(backend=ListsOnly(), n_jobs=2):
        table = sweep({"a": FirstRow()}, n_repeats=5)
    assert list(table["nrmse"]) == list(sweep({"a": FirstRow()}, n_repeats=5)["nrmse"])


def test_progress_goes_to_standard_error_on_request(capsys):
    sweep({"a": FirstRow()})
    assert capsys.readouterr() == ("", "")
    sweep({"a": FirstRow()}, verbose=True)
    assert "/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": [Scaled()]}, "must be a dict"),
        ({"estimators": {"a": Scaled}}, "must be an instance"),
        ({"levels": [1, -1]}, "noise_levels"),
        ({"levels": []}, "noise_levels"),
        ({"n_samples": 2.5}, "n_samples"),
        ({"n_repeats": 0}, "n_repeats"),
        ({"param_grid": {"nosie_std": [1]}}, "nosie_std"),
        ({"param_grid": {"noise_std": [1]}, "known_noise": True}, "use one of them"),
        ({"known_noise": ["b"]}, "'b', which is not in"),
        ({"known_noise": "a"}, "True, False or a list"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"estimators": {"a": Scaled()}} | options)


def test_an_estimate_between_samples_is_judged_by_fractional_shifts():
    estimators = {"MCA": MomentConstrainedAlignment(aligner=SubsampleAligner())}
    signal = np.exp(np.sin(2 * np.pi * np.arange(15) / 15))
    options = {"n_samples": 200, "n_repeats": 2, "random_state": 0}
    default = noise_sweep(estimators, signal, [0.05], **options)
    explicit = noise_sweep(estimators, signal, [0.05], aligner=SubsampleAligner(), **options)
    assert default["nrmse"].tolist() == explicit["nrmse"].tolist()
