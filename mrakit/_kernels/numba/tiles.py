"""What the Numba kernels are built from: how they are compiled, and aligned arrays."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.extending import register_jitable

from mrakit._kernels.numba.cache import KernelCache
from mrakit._kernels.numba.simd import REGISTER_BYTES
from mrakit._typing import Array

DOUBLE_LANES = REGISTER_BYTES // 8

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the GIL, and cache it on disk where that is possible."""
    compiled = njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    with suppress(RuntimeError):  # No writable folder for the cache.
        compiled._cache = KernelCache(function)
    return compiled


def part(function: Function) -> Function:
    """Let kernels call a function. Unlike a kernel, it is not compiled anew for each constant."""
    return register_jitable(error_model="numpy")(function)


def inlined(function: Function) -> Function:
    """Compile a part that allocates nothing into each of its callers."""
    # Without Numba's runtime there is no counting of references, which costs more than the work.
    return register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function)


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts where a vector may."""
    size, step = int(np.prod(shape)), np.dtype(dtype).itemsize
    memory = np.empty(size + REGISTER_BYTES // step, dtype)
    skip = -memory.ctypes.data % REGISTER_BYTES // step
    return memory[skip : skip + size].reshape(shape)


@part
def padded(n_rows: int, n_columns: int, dtype: Any) -> Array:
    """Return zeros whose rows hold whole vectors and start on cache lines."""
    itemsize = np.empty(0, dtype).itemsize
    step = REGISTER_BYTES // itemsize
    width = (n_columns + step - 1) // step * step
    memory = np.zeros(n_rows * width + step, dtype)
    skip = (-np.intp(memory.ctypes.data)) % REGISTER_BYTES // itemsize
    return memory[skip : skip + n_rows * width].reshape(n_rows, width)
