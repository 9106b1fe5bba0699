"""Arrays and frames of other libraries give the fit that their values would."""

import mmap

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import MomentConstrainedAlignment
from mrakit.datasets import make_observations, make_signal

X = make_observations(make_signal("step", 12), 90, 0.2, random_state=0)[0]


def private_map(path):
    with path.open("rb") as file:
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return np.ndarray(X.shape, buffer=pages, offset=len(pages) - X.nbytes).view(np.memmap)


@pytest.mark.parametrize(
    "open_map",
    [
        lambda path: np.load(path, mmap_mode="c"),
        lambda path: np.asarray(np.load(path, mmap_mode="c")).view(np.memmap),
        private_map,
    ],
)
def test_edits_to_a_copy_on_write_map_survive_a_fit(tmp_path, open_map):
    np.save(tmp_path / "a.npy", X)
    rows = open_map(tmp_path / "a.npy")
    rows += 100
    with sklearn.config_context(working_memory=0.02):
        model = MomentConstrainedAlignment().fit(rows)
    assert_array_equal(rows, X + 100)
    assert_allclose(model.signal_.mean(), X.mean() + 100)
