"""Expectations over the noise, with standard errors from independent batches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mrakit._random import as_generator
from mrakit._typing import Array, Seed
from mrakit._validation import check_parameter, integer, number

MIN_BATCHES = 32
_MAX_BATCH_VALUES = 2**22


class MonteCarloEstimate(NamedTuple):
    """A simulated expectation: its ``value``, and a ``standard_error`` of the same shape.

    Examples
    --------
    >>> from mrakit.theory import expected_loss
    >>> value, standard_error = expected_loss([1, 0, 0], [1, 0, 0], 0.1, n_samples=1000)
    >>> bool(standard_error < value / 10)
    True
    """

    value: Any
    standard_error: Any


def simulate_batches(
    statistic: Callable[[Array], Any],
    signal: Array,
    noise_std: float,
    n_samples: int,
    random_state: Seed,
    min_batches: int = MIN_BATCHES,
) -> Array:
    """Stack ``statistic(X)`` over equal batches of noisy copies, at least ``n_samples`` in all.

    The copies are not shifted, since aligning them would undo it.
    """
    check_parameter("noise_std", noise_std, [number()])
    check_parameter("n_samples", n_samples, [integer(2)])
    generator = as_generator(random_state)
    n_batches = min(n_samples, max(min_batches, 1 + n_samples * len(signal) // _MAX_BATCH_VALUES))
    shape = (-(-n_samples // n_batches), len(signal))
    return np.array(
        [statistic(signal + noise_std * generator.standard_normal(shape)) for _ in range(n_batches)]
    )


def pool(batches: Array) -> MonteCarloEstimate:
    """Return the mean of the batches' values and its standard error."""
    error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    return MonteCarloEstimate(batches.mean(axis=0), error)
