"""The solvers that need no start: frequency marching and the spectral method."""

import numpy as np
from scipy.linalg import circulant

from mrakit._solvers.bispectrum.phases import PhaseProblem
from mrakit._typing import Array

#: How many eigenvectors the spectral method compares by their misfit.
_EIGENVECTORS = 4


def frequency_marching(problem: PhaseProblem) -> Array:
    """Read each phase off the entries that tie it to two earlier ones (Bendory et al., 2018).

    The usual order 1, 2, 3, ... fails if the first few frequencies are weak, as in a signal with
    a shorter period. The multiples of any stride serve as well, so take one that opens strongly.
    """
    length, strides = problem.length, np.arange(1, len(problem.targets))
    if length < 3:
        return problem.point(np.ones(len(problem.targets)))
    strengths = problem.strengths
    opening = np.minimum(strengths[strides, strides], strengths[strides, 2 * strides % length])
    reaches_all = np.gcd(strides, length) == 1
    best = {int(strides[opening.argmax()]), int(strides[(opening * reaches_all).argmax()])}
    return _best(problem, [_march(problem, stride) for stride in sorted(best)])


def _march(problem: PhaseProblem, stride: int) -> Array:
    period = problem.length // np.gcd(stride, problem.length)
    steps = np.arange(period // 2 + 1)
    frequencies = steps * stride % problem.length
    mirrored = frequencies > problem.length // 2
    signs = np.where(mirrored, -1, 1)
    targets = problem.targets[
        (signs * frequencies % problem.length)[:, None], np.outer(signs, frequencies)
    ]
    targets[mirrored] = targets[mirrored].conj()
    # Row j of this matrix holds the entries for the steps k and j - k.
    earlier = targets[steps[:, None] - steps, steps].conj()
    phases, evidence = np.ones(len(steps), complex), 0j
    for step in range(2, len(steps)):
        evidence = complex(earlier[step, 1:step] @ (phases[1:step] * phases[step - 1 : 0 : -1]))
        phases[step] = evidence / abs(evidence) if evidence else 1
    phases *= np.exp(1j * steps * _twist(targets, phases, period, evidence))
    spectrum = np.ones(len(problem.targets), complex)
    spectrum[problem.invariants.folded[frequencies]] = np.where(mirrored, phases.conj(), phases)
    return problem.point(spectrum)


def _twist(targets: Array, phases: Array, period: int, last_evidence: complex) -> float:
    """Return the phase of the first step, which the march took for 0: a fraction of a sample.

    Only entries that wrap around the spectrum tell it, and a last coefficient that must be real.
    """
    inner = np.arange(1, (period + 1) // 2)
    third = period - inner[:, None] - inner
    wraps = 2 * third < period
    products = np.outer(phases[inner], phases[inner])[wraps] * phases[third[wraps]]
    evidence = np.vdot(products, targets[1 : len(inner) + 1, 1 : len(inner) + 1][wraps]) / 3
    if period % 2 == 0:
        evidence += abs(last_evidence) * phases[-1].conj() ** 2 / 4
    return float(np.angle(evidence)) / period


def spectral(problem: PhaseProblem) -> Array:
    """Read the phases off an eigenvector of the normalised bispectrum (Chen, Zehni and Zhao, 2018).

    With its magnitudes set to any function of ``k - j``, the matrix ``B[j, k]`` is a circulant
    between two diagonal matrices of the phases. So each eigenvector holds the phases of a shifted
    signal, and those with isolated eigenvalues withstand noise best. The published magnitudes are
    all 1, which fails where most frequencies hold only noise. The amplitudes are tried as well.
    """
    invariants, length = problem.invariants, problem.length
    half = problem.targets / (problem.strengths + 1e-300)
    half[0] = half[:, 0] = 1
    negated = -np.arange(length)
    phases = np.concatenate([half[:, negated], half[(length - 1) // 2 : 0 : -1].conj()])
    np.fill_diagonal(phases, 0)
    points = []
    for magnitudes in 1, circulant(np.sqrt(invariants.power)[invariants.folded]):
        values, vectors = np.linalg.eigh(phases * magnitudes)
        gaps = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf))
        isolated = vectors[: len(half), np.argsort(-gaps)[:_EIGENVECTORS]].T
        points += [problem.point(vector * vector[0].conj()) for vector in isolated]
    return _best(problem, points)


def _best(problem: PhaseProblem, points: list[Array]) -> Array:
    if len(points) == 1:
        return points[0]
    return min(points, key=lambda point: problem.loss(problem.agreement(point)))
