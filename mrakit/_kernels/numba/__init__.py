"""The kernels in Numba, with the functions of their NumPy twins."""
