"""Import optional dependencies when they are first needed."""

from importlib import import_module
from types import ModuleType

_EXTRA_OF = {
    "PIL": "io",
    "cvxpy": "sdp",
    "dask": "dask",
    "distributed": "dask",
    "h5py": "io",
    "hdf5plugin": "io",
    "matplotlib": "plot",
    "mrcfile": "io",
    "numba": "fast",
    "python_calamine": "io",
    "starfile": "io",
    "tifffile": "io",
    "xarray": "io",
    "zarr": "io",
}
_NAME_OF = {"PIL": "pillow"}


def require(module: str, purpose: str) -> ModuleType:
    """Import ``module``, or raise an ImportError that names the extra which provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        extra = _EXTRA_OF[package]
        raise ImportError(
            f"{package} is needed for {purpose}. It comes with mrakit's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the mrakit folder, or pip install '
            f"{_NAME_OF.get(package, package)}."
        ) from error
