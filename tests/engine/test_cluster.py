"""Fits on a real cluster of two worker processes, on the loopback address."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import (
    BispectrumInversion,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    MomentConstrainedAlignment,
    OracleAverage,
)
from mrakit._engine import open_rows
from mrakit._engine.cluster import ClusterRows
from mrakit.datasets import make_observations, make_signal
from mrakit.metrics import nrmse

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.xdist_group("cluster")

X, SHIFTS = make_observations(make_signal("step", 24), 6000, 0.7, random_state=0)
RAGGED = ((1, 2499, 0, 700, 2800), (5, 19))


@pytest.fixture(scope="module")
def cluster():
    # Dask may move parts as small as these to an idle worker, which would hide who moved them.
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    "method",
    [
        MomentConstrainedAlignment,
        ExpectationMaximization,
        BispectrumInversion,
        OracleAverage,
        EmpiricalBayesAlignment,
    ],
)
def test_a_cluster_gives_the_result_of_one_machine(client, method):
    expected = method().fit(X, SHIFTS)
    model = method(batch_size=1000).fit(da.from_array(X, chunks=RAGGED), SHIFTS)
    assert nrmse(expected.signal_, model.signal_) < 1e-3
    assert model.noise_std_ == pytest.approx(expected.noise_std_, rel=1e-4)


@pytest.mark.parametrize("shape", [(3, 12), (2, 6, 8)])
def test_channels_and_images_keep_their_shape_on_a_cluster(client, shape):
    generator = np.random.default_rng(0)
    signal = generator.standard_normal(shape)
    X = generator.normal([np.roll(signal, s, -1) for s in generator.integers(-1, 2, 40)], 0.1)
    aligner = ImageAligner(shape[1:], 2, False, True) if len(shape) == 3 else None
    model = ExpectationMaximization(aligner=aligner, fit_gain=True, batch_size=20)
    lazy, expected = da.from_array(X, chunks=(15, 1, *shape[1:])), model.fit(X).signal_
    assert model.fit(lazy).signal_ == pytest.approx(expected)
    for name in ("transform", "estimate_shifts", "estimate_shift_stds", "estimate_baselines"):
        found, local = getattr(model, name)(lazy), getattr(model, name)(X)
        assert found.shape == local.shape
        assert found.compute() == pytest.approx(local)


def test_transform_is_lazy_and_score_is_not(client):
    model, rows = ExpectationMaximization().fit(X), da.from_array(X, chunks=RAGGED)
    aligned = model.transform(rows)
    assert isinstance(aligned, da.Array)
    assert_array_equal(aligned.compute(), model.transform(X))
    assert_array_equal(model.estimate_shifts(rows).compute(), model.estimate_shifts(X))
    assert_allclose(model.shift_proba(rows).compute(), model.shift_proba(X), atol=1e-12)
    assert model.score(rows) == pytest.approx(model.score(X))


def test_rows_stay_on_their_workers_between_passes(client):
    def visit(batch):
        batch.memo["visits"] = batch.memo.get("visits", 0) + 1
        return [(os.getpid(), batch.memo["visits"])]

    with open_rows(da.from_array(X, chunks=500), batch_size=500) as rows:
        passes = np.array([rows.reduce(visit) for _ in range(4)])
    workers, visits = passes[..., 0], passes[..., 1]
    assert len(set(workers[0]) - {os.getpid()}) == 2
    assert (workers == workers[0]).all()
    assert (visits[-1] == 4).all()


def test_a_bad_value_on_a_worker_is_named_with_its_row(client):
    spoilt = X.copy()
    spoilt[4321, 5] = np.nan
    with pytest.raises(ValueError, match="NaN, in row 4321, column 5"):
        MomentConstrainedAlignment(batch_size=1000).fit(da.from_array(spoilt, chunks=RAGGED))


def test_a_fit_survives_the_loss_of_a_worker(client, monkeypatch):
    reduce, lost = ClusterRows.reduce, []

    def lose_a_worker_before_the_fifth_pass(rows, *arguments):
        if rows.progress.n_passes == 4:
            holder = next(iter(client.who_has(rows._parts[:1]).values()))[0]
            lost.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(lost[0], 9)
        return reduce(rows, *arguments)

    monkeypatch.setattr(ClusterRows, "reduce", lose_a_worker_before_the_fifth_pass)
    model = MomentConstrainedAlignment(noise_std=0.7, batch_size=1000)
    on_cluster = model.fit(da.from_array(X, chunks=RAGGED)).signal_
    assert len(lost) == 1
    assert_allclose(on_cluster, model.fit(X).signal_, atol=1e-12)


def test_a_dask_array_needs_no_cluster():
    model = MomentConstrainedAlignment()
    assert_array_equal(model.fit(da.from_array(X, chunks=RAGGED)).signal_, model.fit(X).signal_)
