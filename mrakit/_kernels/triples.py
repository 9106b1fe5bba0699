"""The distinct entries of a real signal's bispectrum.

An entry is the product of three Fourier coefficients whose frequencies add up to zero modulo the
length. Reordering the three changes nothing and negating them conjugates it, so each way of writing
the length as ``first + second + third``, in rising order, stands for up to twelve entries.
"""

from functools import lru_cache

import numpy as np

from mrakit._typing import Array


@lru_cache(maxsize=2)
def distinct(length: int) -> Array:
    """Return a mask over ``[first, second]`` of the distinct entries, in the order of the sums."""
    first, second = np.ogrid[: length // 3 + 1, : length // 2 + 1]
    return (first <= second) & (second <= length - first - second)


def expand(entries: Array, length: int) -> Array:
    """Return the matrix whose ``[j, k]`` is the entry for the frequencies j, k and -j - k."""
    first, second = np.nonzero(distinct(length))
    third = -(first + second) % length
    matrix = np.empty((length, length), complex)
    for row, column in (first, second), (first, third), (second, third):
        matrix[-row, -column] = matrix[-column, -row] = entries.conj()
        matrix[row, column] = matrix[column, row] = entries
    return matrix
