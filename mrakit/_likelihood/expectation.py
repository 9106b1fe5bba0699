"""What one pass tells about a signal. All is in standard units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mrakit._fourier import Fourier
from mrakit._typing import Array

#: The least noise variance that a likelihood is evaluated with. Less is lost to rounding.
NOISE_FLOOR = 1e-14


class Expectation(NamedTuple):
    """The result of an E-step. The gradient in the signal is ``(average - signal) / variance``."""

    #: The mean over rows.
    log_likelihood: float
    #: EM's next signal: the mean of the rows, each aligned by the posterior of its shift.
    average: Array
    #: EM's next noise variance, times the signal's length.
    residual: float
    #: The log-likelihood's slope in the log of the noise variance.
    noise_slope: float
    #: The log-likelihood's gradient in the nuisance parameters, and roughly its curvature.
    slopes: Array = np.zeros(0)
    curvatures: Array = np.zeros(0)
    #: What a row with a known shift tells of each Fourier coefficient, relative to the plain model.
    information: Array | float = 1.0
    #: The share of that which reaches each sample, and the like for the noise variance.
    coverage: Array | float = 1.0
    noise_share: float = 1.0
    #: The variance that gains leave in the signal's size: theirs, over the class's weight.
    size_variance: Array | float = 0.0

    def em_direction(self, fourier: Fourier, gradient: Array, variance: float) -> Array:
        """Return Newton's step, were the shifts, gains and classes known."""
        roots = np.sqrt(self.coverage)
        step = fourier.inverse(fourier.forward(gradient / roots) * variance / self.information)
        return step / roots

    def size_step(self, fourier: Fourier, signal: Array, gradient: Array) -> Array:
        """Return the step in the signal's size, which gains take up all but their prior of."""
        shape = fourier.centered(signal)
        return shape * (self.size_variance * np.sum(shape * gradient, axis=-1))[..., None]


class LastPass:
    """The latest E-step. One stage of a fit often begins where the one before it ended."""

    def __init__(self) -> None:
        self._last: tuple[tuple, Expectation] | None = None

    def result(self, inputs: tuple, compute: Callable[[], Expectation]) -> Expectation:
        """Return the E-step for these inputs, which must not change afterwards."""
        if (last := self._last) is None or not all(map(_is_same, inputs, last[0])):
            last = self._last = inputs, compute()
        return last[1]._replace(average=last[1].average.copy())


def _is_same(left: Any, right: Any) -> bool:
    return left is right or (isinstance(left, np.ndarray | float) and np.array_equal(left, right))
