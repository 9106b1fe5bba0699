import numpy as np

from mrakit._typing import Array


def advances(shifts: Array, length: int) -> Array:
    """Return the factors that undo each shift of a half spectrum."""
    factors = np.empty((length // 2 + 1, len(shifts)), complex)
    factors[0], power, done = 1, np.exp(2j * np.pi / length * shifts), 1
    # Doubling the powers of one exponential is ten times faster than an exponential for each.
    while done < len(factors):
        more = min(done, len(factors) - done)
        np.multiply(factors[:more], power, out=factors[done : done + more])
        power, done = power * power, done + more
    return factors.T
