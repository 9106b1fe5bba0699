"""Angles that agree with noisy measurements of their differences.

``pairs[i, j]`` measures ``z[i] / z[j]`` for unit complex numbers ``z``, with each pair on one side
of the diagonal only. Each solver raises ``z* H z``, where ``H`` is ``pairs`` plus its adjoint.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

from mrakit._extras import require
from mrakit._fourier import unit_phases
from mrakit._solvers.pairwise.conic import solve
from mrakit._typing import Array

#: Up to this many rows a full eigendecomposition is the faster.
_MOST_DENSE = 64
#: The power method stops when no angle moves by this many radians, or after this many steps.
_TOL, _MOST_STEPS = 1e-5, 500


def spectral(pairs: csr_array) -> Array:
    """Return the phases of the leading eigenvector (Singer, 2011)."""
    n_samples = pairs.shape[0]
    if n_samples <= _MOST_DENSE:
        return _leading_phases(_hermitian(pairs))
    # Without this, the eigenvector would gather on the rows that are in many pairs.
    weights = _degrees(pairs) ** -0.5
    operator = LinearOperator(
        pairs.shape, lambda z: weights * _multiply(pairs, weights * z.ravel()), dtype=complex
    )
    start = np.random.default_rng(0).standard_normal(n_samples).astype(complex)
    return unit_phases(eigsh(operator, k=1, which="LA", v0=start, tol=1e-9)[1][:, 0])


def power(pairs: csr_array) -> Array:
    """Improve the spectral phases by the projected power method (Boumal, 2016)."""
    phases, inertia = spectral(pairs), _degrees(pairs) / 4
    for _ in range(_MOST_STEPS):
        previous, phases = phases, unit_phases(_multiply(pairs, phases) + inertia * phases)
        if np.abs(phases - previous).max() <= _TOL:
            break
    return phases


def sdp(pairs: csr_array) -> Array:
    """Relax ``z z*`` to a positive semidefinite matrix with a unit diagonal (Singer, 2011)."""
    cvxpy = require("cvxpy", "solver='sdp'")
    matrix, phases = _hermitian(pairs), power(pairs)
    # If this is positive semidefinite, it is the dual's solution and proves those phases optimal.
    slack = np.diag((matrix @ phases / phases).real) - matrix
    if np.linalg.eigvalsh(slack)[0] >= -_TOL * len(matrix):
        return phases
    gram = cvxpy.Variable(matrix.shape, hermitian=True)
    objective = cvxpy.real(cvxpy.sum(cvxpy.multiply(matrix.conj() / len(matrix), gram)))
    solve(objective, [gram >> 0, cvxpy.real(cvxpy.diag(gram)) == 1])
    return _leading_phases(gram.value)


def _multiply(pairs: csr_array, vector: Array) -> Array:
    return pairs @ vector + (pairs.T @ vector.conj()).conj()


def _degrees(pairs: csr_array) -> Array:
    return np.diff(pairs.indptr) + np.bincount(pairs.indices, minlength=pairs.shape[0])


def _hermitian(pairs: csr_array) -> Array:
    dense = pairs.toarray()
    return dense + dense.conj().T


def _leading_phases(matrix: Array) -> Array:
    return unit_phases(np.linalg.eigh(matrix)[1][:, -1])
