"""The inner loops of a pass, each in NumPy and in Numba."""

from mrakit._kernels.backends import compiled, kernels

__all__ = ["compiled", "kernels"]
