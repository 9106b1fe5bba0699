"""Choose between the NumPy and the Numba kernels."""

import os
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from mrakit._extras import require
from mrakit._kernels.workload import Workload

workload = Workload()


def backend(family: str = "alignment", n_samples: int = 0) -> str:
    """Return "numba" if it is installed and repays the wait, unless ``MRAKIT_BACKEND`` names one.

    ``n_samples`` is the size of the batch at hand.
    """
    if not (name := os.environ.get("MRAKIT_BACKEND")):
        return _best_installed() if workload.repays(family, n_samples) else "numpy"
    if name not in ("numpy", "numba"):
        raise ValueError(f"MRAKIT_BACKEND must be 'numpy' or 'numba'; got {name!r}.")
    return name


def kernels(family: str = "alignment", n_samples: int = 0) -> ModuleType:
    """Return the module ``numpy.<family>`` or ``numba.<family>``, which have one interface."""
    return _load(backend(family, n_samples), family)


def compiled(family: str, n_samples: int = 0, *, needed: bool = False) -> ModuleType | None:
    """Return the module ``numba.<family>``, or None if the caller is to use its own NumPy."""
    return _load("numba", family) if needed or backend(family, n_samples) == "numba" else None


@cache
def _load(name: str, family: str) -> ModuleType:
    if name == "numba":
        require("numba", "MRAKIT_BACKEND=numba")
    return import_module(f"mrakit._kernels.{name}.{family}")


@cache
def _best_installed() -> str:
    if find_spec("numba") is None:
        return "numpy"
    try:
        numba = import_module("numba")
    except ImportError as error:  # Typically a NumPy newer than this Numba supports.
        warnings.warn(f"Using the slower NumPy kernels: {error}", RuntimeWarning, stacklevel=2)
        return "numpy"
    return "numpy" if numba.config.DISABLE_JIT else "numba"
