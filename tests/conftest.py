import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

# Left to itself, a process changes to the compiled kernels between one fit and the next.
os.environ.setdefault("MRAKIT_BACKEND", "numba" if find_spec("numba") else "numpy")

DATA_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data_file():
    """Return the path of a real data file, which may not be redistributed with the package."""

    def find(name):
        if not (DATA_FOLDER / name).exists():
            pytest.skip(f"{name} is not redistributable and is absent from ../shared/data")
        return DATA_FOLDER / name

    return find


@pytest.fixture(scope="session")
def real_data(data_file):
    def load(name):
        with np.load(data_file(f"{name}.npz")) as archive:
            return dict(archive)

    return load


@pytest.fixture(scope="session", params=["odd_length", "even_length"])
def reference(request):
    """An input and what the published implementations return for it."""
    with np.load(Path(__file__).parent / "reference" / f"{request.param}.npz") as archive:
        return dict(archive, noise_std=float(archive["noise_std"]))


@pytest.fixture(params=["numpy", "numba"])
def backend(request, monkeypatch):
    """Run a test once on each set of kernels."""
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("MRAKIT_BACKEND", request.param)
    return request.param
