"""The kernels in NumPy, which every machine can run."""
