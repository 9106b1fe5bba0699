"""A back end that the user chose with joblib is sent the batches."""

import os

import numpy as np
import pytest
from joblib import parallel_config
from joblib.parallel import ThreadingBackend

from mrakit import CircularAligner, EmpiricalBayesAlignment, TemplateAlignment, WindowAligner
from mrakit.datasets import make_observations, make_signal

X, _ = make_observations(make_signal("step", 16), 120, noise_std=0.2, random_state=0)


class Counting(ThreadingBackend):
    n_tasks = 0

    def submit(self, *arguments, **keywords):
        self.n_tasks += 1
        return super().submit(*arguments, **keywords)


@pytest.mark.parametrize(
    "model",
    [
        TemplateAlignment(),
        EmpiricalBayesAlignment(aligner=WindowAligner(9), fit_gain=True, check_fit=False),
    ],
    ids=repr,
)
def test_a_chosen_back_end_does_the_work_and_gives_the_same_fit(model):
    backend, expected = Counting(), model.set_params(batch_size=40).fit(X).signal_
    with parallel_config(backend, n_jobs=2):
        assert model.fit(X).signal_ == pytest.approx(expected, abs=1e-9)
    assert backend.n_tasks > 3 * 5


def test_processes_run_the_batches():
    class ProcessAligner(CircularAligner):
        def find_shifts(self, X, template):
            return np.full(len(X), os.getpid())

    model = TemplateAlignment(aligner=ProcessAligner(), noise_std=0.2, batch_size=40, n_jobs=2).fit(
        X
    )
    assert set(model.estimate_shifts(X)) == {os.getpid()}
    with parallel_config("loky"):
        assert os.getpid() not in model.estimate_shifts(X)
