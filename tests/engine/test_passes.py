"""Passes over rows in memory and on disk: threads, memory, progress and interruption."""

import _thread
import multiprocessing
import signal
import threading
import time
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context

from mrakit import (
    BispectrumInversion,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    MomentConstrainedAlignment,
)
from mrakit._engine import open_rows
from mrakit._opening import open_problem
from mrakit.datasets import make_observations, make_signal

METHODS = [
    MomentConstrainedAlignment,
    ExpectationMaximization,
    BispectrumInversion,
    EmpiricalBayesAlignment,
]


@pytest.fixture(scope="module")
def X():
    return make_observations(make_signal("step", 24), 4000, 0.5, random_state=0)[0]


@pytest.fixture(params=["memmap", "hdf5", "zarr"])
def on_disk(request, X, tmp_path):
    if request.param == "memmap":
        np.save(tmp_path / "rows.npy", X)
        yield np.load(tmp_path / "rows.npy", mmap_mode="r")
    elif request.param == "hdf5":
        with pytest.importorskip("h5py").File(tmp_path / "rows.h5", "w") as file:
            yield file.create_dataset("X", data=X, chunks=(300, 7))
    else:
        zarr = pytest.importorskip("zarr")
        path = str(tmp_path / "rows.zarr")
        array = zarr.open(path, mode="w", shape=X.shape, chunks=(1500, 24), dtype=X.dtype)
        array[:] = X
        yield array


class Watched:
    """An array on disk, which notes how many rows were asked of it, at once and in all."""

    chunks = None

    def __init__(self, rows):
        self._rows, self.shape, self.dtype = rows, rows.shape, rows.dtype
        self.most = self.total = 0

    def __getitem__(self, rows):
        block = self._rows[rows].copy()
        self.most, self.total = max(self.most, len(block)), self.total + len(block)
        return block


@pytest.mark.parametrize("method", METHODS)
def test_rows_on_disk_give_the_result_of_rows_in_memory(method, X, on_disk):
    expected = method(batch_size=700).fit(X)
    model = method(batch_size=700, n_jobs=2).fit(on_disk)
    assert_array_equal(model.signal_, expected.signal_)
    assert_array_equal(model.transform(on_disk), expected.transform(X))


@pytest.mark.parametrize("method", METHODS)
def test_working_memory_bounds_what_is_held(method):
    rows = Watched(make_observations(make_signal("step", 24), 120_000, 0.2, random_state=0)[0])
    method().fit(rows[:5000])  # Loads the kernels.
    rows.most = 0
    with config_context(working_memory=4):
        tracemalloc.start()
        method().fit(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert rows.most * 24 * 8 <= 2**20 / 4
    assert peak < 4 * 2**20 + 3 * 8 * 120_000


def test_a_pass_reads_each_row_once(X, backend):
    stored = Watched(X)
    with config_context(working_memory=0.1), open_problem(stored, 0.5) as problem:
        stored.total = 0
        problem.average(X[0])
    assert stored.total == len(X)


def test_helpers_share_a_long_pass_and_results_keep_their_order(X):
    def note(batch):
        time.sleep(0.005)
        return [(batch.start, threading.get_ident())]

    with open_rows(X, n_jobs=3, batch_size=200) as rows:
        starts, threads = zip(*rows.reduce(note), strict=True)
    assert starts == tuple(range(0, 4000, 200))
    assert 2 <= len(set(threads)) <= 3


def test_an_error_in_a_helper_is_raised_in_the_caller(X):
    caller = threading.get_ident()

    def fail_in_a_helper(batch):
        time.sleep(0.005)
        return 1 / (threading.get_ident() == caller)

    with open_rows(X, n_jobs=2, batch_size=20) as rows, pytest.raises(ZeroDivisionError):
        rows.reduce(fail_in_a_helper)


def fit_on_two_threads(X):
    return MomentConstrainedAlignment(n_jobs=2, batch_size=100).fit(X).signal_


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_threads_work_in_a_forked_process(X):
    expected = fit_on_two_threads(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(fit_on_two_threads, [X]).get(timeout=120), expected)


def test_ctrl_c_drops_the_waiting_batches_and_leaves_the_earlier_fit_whole(X):
    caller, calls = threading.get_ident(), []

    class Interrupted(CircularAligner):
        def find_shifts(self, X, template):
            calls.append(len(X))
            time.sleep(0.005)
            if threading.get_ident() == caller:
                raise KeyboardInterrupt
            return super().find_shifts(X, template)

    model = MomentConstrainedAlignment(n_jobs=2, batch_size=100).fit(X)
    before = model.signal_
    with pytest.raises(KeyboardInterrupt):
        model.set_params(aligner=Interrupted()).fit(X)
    assert len(calls) < 20
    assert model.signal_ is before


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_within_a_kernel_is_a_keyboard_interrupt(X, backend, n_jobs, request):
    # A job in the background of a shell starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def pass_until_interrupted():
        with open_problem(np.tile(X, (10, 1)), 0.5, n_jobs=n_jobs) as problem:
            state = problem.state_at(X[0])
            problem.likelihood.expect(state)  # Loads the kernels.
            threading.Timer(0.01, _thread.interrupt_main).start()
            for count in range(10_000):  # The same state again would make no pass.
                problem.likelihood.expect(state._replace(variance=1.0 + count))

    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            pass_until_interrupted()


def test_verbose_shows_a_bar_on_standard_error(X, capsys):
    MomentConstrainedAlignment().fit(X)
    assert capsys.readouterr() == ("", "")
    MomentConstrainedAlignment(verbose=True).fit(X)
    out, err = capsys.readouterr()
    assert out == ""
    assert "MomentConstrainedAlignment, pass" in err
    assert "100%" in err
