"""The inner loops of a pass, each in NumPy and in Numba."""

from mrakit._kernels.backends import kernels

__all__ = ["kernels"]
