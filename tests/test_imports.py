import subprocess
import sys

import pytest

from mrakit._extras import require


def test_importing_mrakit_loads_no_extra():
    program = "import sys, mrakit, mrakit.cli, mrakit.io; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert "mrakit.estimators" in loaded.split()
    extras = {"numba", "matplotlib", "dask", "cvxpy", "h5py", "hdf5plugin"}
    extras |= {"mrcfile", "python_calamine", "tifffile"}
    assert extras.isdisjoint(loaded.split())


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"cvxpy is needed for a solver.*'sdp' extra"):
        require("cvxpy", "a solver")
