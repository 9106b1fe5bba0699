"""The semidefinite relaxation of the likelihood by Bandeira, Charikar, Singer and Zhu (2014).

The likeliest shifts maximise the sum over pairs of ``scores[i, j, shift[i] - shift[j]]``. The
relaxation gives each pair a distribution over its lags instead. Those must fit together as one
positive semidefinite matrix of circulant blocks, which the DFT splits into a block per frequency.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mrakit._extras import require
from mrakit._solvers.pairwise.conic import solve
from mrakit._typing import Array

#: A solution is integral if every pair gives at least this probability to one lag.
_INTEGRAL = 0.95


class Relaxation(NamedTuple):
    """The rounded shifts, and whether the relaxation's optimum was those shifts themselves."""

    shifts: Array
    is_tight: bool


def relax(scores: Array) -> Relaxation:
    """Solve and round. ``scores[i, j, lag]`` is how well row j, rolled by the lag, fits row i."""
    n_rows, _, length = scores.shape
    first, second = np.triu_indices(n_rows, 1)
    pair_scores = scores[first, second]

    def chosen(table: Array, shifts: Array) -> Array:
        return table[np.arange(len(first)), (shifts[first] - shifts[second]) % length]

    def rounded(table: Array) -> Array:
        """Read all shifts off one row's pairs, and take the row for which they fit best."""
        return max(table.argmax(axis=2).T, key=lambda shifts: chosen(pair_scores, shifts).sum())

    # Shifts that give every pair its best lag are the optimum, and no solver is needed.
    shifts, losses = rounded(scores), pair_scores.max(axis=1, keepdims=True) - pair_scores
    if (chosen(losses, shifts) <= 1e-12 * np.abs(scores).max()).all():
        return Relaxation(shifts, is_tight=True)
    distributions = np.zeros_like(scores)
    distributions[first, second] = solution = _solve(losses / losses.mean(), n_rows)
    distributions[second, first] = solution[:, -np.arange(length)]
    shifts = rounded(distributions)
    return Relaxation(shifts, bool(chosen(solution, shifts).min() >= _INTEGRAL))


def _solve(losses: Array, n_rows: int) -> Array:
    """Return each pair's distribution over lags, for the least expected loss."""
    cvxpy = require("cvxpy", "SemidefiniteAlignment")
    n_pairs, length = losses.shape
    n_complex, n_half = (length - 1) // 2, length // 2
    # The unknowns are each distribution's Fourier coefficients: real parts, then imaginary ones.
    angles = 2 * np.pi / length * np.outer(np.arange(1, n_half + 1), np.arange(length))
    waves = np.vstack([np.cos(angles), np.sin(angles[:n_complex])]) * 2 / length
    waves[n_complex:n_half] /= 2  # The Nyquist frequency has no conjugate.
    coefficients = cvxpy.Variable((n_pairs, length - 1))
    distributions = 1 / length + coefficients @ waves

    first, second = np.triu_indices(n_rows, 1)
    places = (first * n_rows + second, np.arange(n_pairs))
    to_upper = csr_array((np.ones(n_pairs), places), shape=(n_rows**2, n_pairs))
    uppers = [
        cvxpy.reshape(to_upper @ coefficients[:, column], (n_rows, n_rows), order="C")
        for column in range(length - 1)
    ]
    blocks = [upper + upper.T + np.eye(n_rows) for upper in uppers[:n_half]]
    for frequency, upper in enumerate(uppers[n_half:]):
        real, imaginary = blocks[frequency], upper - upper.T
        blocks[frequency] = cvxpy.bmat([[real, -imaginary], [imaginary, real]])
    constraints = [distributions >= 0, *(block >> 0 for block in blocks)]
    solve(-cvxpy.sum(cvxpy.multiply(losses @ waves.T, coefficients)), constraints)
    return distributions.value
