import subprocess
import sys

import pytest

import mrakit
from mrakit._extras import require


def test_importing_mrakit_loads_no_extra():
    program = "import sys, mrakit.cli, mrakit.io; from mrakit import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "mrakit.estimators" in loaded.split()
    extras = {"numba", "matplotlib", "dask", "cvxpy", "h5py", "hdf5plugin"}
    extras |= {"mrcfile", "python_calamine", "tifffile", "PIL", "xarray", "zarr"}
    assert extras.isdisjoint(loaded.split())


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"cvxpy is needed for a solver.*'sdp' extra"):
        require("cvxpy", "a solver")


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["sweep", "--methods", "no"]])
def test_help_and_errors_in_the_arguments_import_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "mrakit", *arguments]
    run = subprocess.run(command, capture_output=True, text=True)
    assert "usage: mrakit" in run.stdout + run.stderr
    assert {"numpy", "scipy", "sklearn", "pandas"}.isdisjoint(run.stderr.split())


def test_submodules_are_attributes_of_the_package():
    assert mrakit.__getattr__("metrics").nrmse
    assert set(mrakit.__all__) <= set(dir(mrakit))
    assert not hasattr(mrakit, "no_such_module")
