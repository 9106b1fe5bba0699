"""For methods that hold only if rows are circular delays of one signal."""

import numpy as np

from mrakit._geometry import Geometry
from mrakit._solvers.problem import Problem
from mrakit._typing import Array


def require_delays(problem: Problem, method: object, *, whole: bool = False) -> None:
    """Refuse any other shifts. With ``whole``, fractions of a sample are refused too."""
    geometry = problem.geometry
    if not geometry.space.is_delay or (whole and not geometry.space.is_whole):
        kind = "circular shifts of a one-dimensional signal" + " by whole samples" * whole
        raise _unsupported(problem, method, kind)


def refuse_warps(problem: Problem, method: object) -> None:
    """Refuse shifts that stretch, under which rows do not have the signal's power spectrum."""
    if len(problem.geometry.space.bending):
        raise _unsupported(problem, method, "rows that keep the signal's power spectrum")


def between_rows(problem: Problem, method: object) -> Geometry:
    """Return the geometry of one row against another, both of which are shifted."""
    if (geometry := problem.geometry.space.between_rows()) is None:
        raise _unsupported(problem, method, "shifts whose differences are allowed too")
    return geometry


def strongest_frequency(problem: Problem) -> int:
    """Return the frequency with the most power, in cycles to a row."""
    power = problem.moments.power
    return int(power[1:].argmax()) + 1 if len(power) > 1 else 1


def possible_repeats(problem: Problem) -> Array:
    """Return how many times the signal may repeat within a row, by its strongest frequency."""
    multiple = strongest_frequency(problem)
    if problem.geometry.space.is_whole:
        multiple = np.gcd(multiple, problem.rows.n_features)
    repeats = np.arange(1, multiple + 1)
    return repeats[multiple % repeats == 0]


def n_repeats(problem: Problem) -> int:
    """Return how many times the signal repeats, as far as the power spectrum shows."""
    fourier, variance = problem.fourier, problem.noise_variance
    energies = fourier.multiplicity * (problem.moments.power - variance)
    unseen = variance * (1 + 4 * (2 * fourier.size / problem.rows.n_samples) ** 0.5)
    candidates, frequencies = possible_repeats(problem)[::-1], np.arange(len(energies))
    return next(n for n in candidates if energies[frequencies % n != 0].sum() <= unseen)


def average_of_all(problem: Problem, template: Array) -> Array:
    """Align all rows to the average of a few.

    If the signal repeats, the template's noise would choose between the repeats, and the
    average would copy it. So the template is first made to repeat exactly.
    """
    spectrum = problem.fourier.forward(template)
    spectrum[np.arange(len(spectrum)) % n_repeats(problem) != 0] = 0
    return problem.average(problem.fourier.inverse(spectrum)).signal


def _unsupported(problem: Problem, method: object, needed: str) -> ValueError:
    return ValueError(
        f"{type(method).__name__} needs {needed}, so it cannot use {problem.aligner!r}. "
        + "MomentConstrainedAlignment, " * (not len(problem.geometry.space.bending))
        + "TemplateAlignment and ExpectationMaximization can."
    )
