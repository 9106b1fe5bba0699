"""The solvers that improve a start, both from Bendory et al. (2018).

Each yields the points that it reaches, with their losses, until it can do no better.
"""

from collections.abc import Iterator

import numpy as np

from mrakit._solvers.bispectrum.newton import descend
from mrakit._solvers.bispectrum.phases import PhaseProblem
from mrakit._typing import Array

#: The largest turn of a phase in one step, in radians. A retraction cannot reach a right angle.
_LARGEST_TURN = 1.2
#: Power iterations in each round of phase synchronization.
_POWER_ITERATIONS = 5


def trust_region(problem: PhaseProblem, point: Array, tol: float) -> Iterator[tuple[Array, float]]:
    """Take Newton steps on the manifold, each within the radius where its model proves right."""
    free, manifold = problem.free, problem.manifold

    def evaluate(point: Array) -> tuple[float, tuple[Array, Array]]:
        agreement = problem.agreement(point)
        if problem.length % 2 == 0 and agreement[-1].real.sum() < 0:
            point = _flip_nyquist(point)
            agreement = problem.agreement(point)
        return problem.loss(agreement), (point, agreement)

    def model(state: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        agreement = state[1]
        hessian = problem.invariants.phase_hessian(agreement.real)
        return -agreement[free].imag.sum(axis=1), hessian[free, free], problem.degrees[free]

    def move(state: tuple[Array, Array], turns: Array) -> tuple[float, tuple[Array, Array]]:
        spectrum, slopes = np.fft.rfft(state[0]), np.zeros(len(problem.degrees))
        slopes[free] = np.tan(turns)
        tangent_vector = np.fft.irfft(1j * slopes * spectrum, problem.length)
        return evaluate(manifold.retraction(state[0], tangent_vector))

    for loss, state in descend(
        evaluate(point), model, move, tol, problem.resolution, _LARGEST_TURN
    ):
        yield state[0], loss


def _flip_nyquist(point: Array) -> Array:
    wave = (-1.0) ** np.arange(len(point))
    return point - 2 * (point @ wave) / len(point) * wave


def phase_sync(problem: PhaseProblem, point: Array, tol: float) -> Iterator[tuple[Array, float]]:
    """Hold one factor of each entry fixed and synchronize the other two, by power iterations."""
    loss = problem.loss(problem.agreement(point))
    while True:
        yield point, loss
        pairs = problem.targets * np.fft.fft(point).conj()[problem.invariants.third]
        moved = point
        for _ in range(_POWER_ITERATIONS):
            spectrum = np.fft.fft(moved)
            # Without a pull to the present phases, the iteration can swing between two points.
            inertia = problem.degrees / 2 * spectrum[: len(pairs)]
            moved = problem.point(pairs @ spectrum.conj() + inertia)
        previous, loss = loss, problem.loss(problem.agreement(moved))
        if previous - loss <= tol * loss + problem.resolution:
            return
        point = moved
