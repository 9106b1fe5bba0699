"""Each row's best circular shift, kept up to date as the template moves."""

from dataclasses import dataclass

import numpy as np

from mrakit._engine.batch import Batch
from mrakit._kernels.backends import kernels
from mrakit._typing import Array

#: Scores this close, relative to the norms of row and template, are compared again in float64.
NEAR_TIE = 4e-6
#: Scores this close in float64 are tied, and the shift nearest to zero wins.
TIE = 1e-13


@dataclass
class Assignment:
    """The shifts of a batch, and how far the template may move before each is in doubt.

    Moving the template by ``step`` changes the gap between two of a row's scores by at most
    ``2 * |row| * |step|``. So a row whose best shift led by ``lead`` keeps it until the template
    has travelled ``lead / (2 * |row|)``, and is skipped till then, as in Hamerly's k-means.
    """

    template: Array
    shifts: Array  # -1 until a row is first aligned
    expiry: Array  # the distance travelled at which each row must be scored again
    total: Array  # the sum of the aligned rows, in standard units
    travelled: float = 0.0


def assign(batch: Batch, template: Array, log_prior: Array) -> Assignment:
    """Align a batch to a template in standard units, scoring only the rows in doubt.

    ``log_prior`` has an entry for each shift: minus infinity where it is not allowed, else 0.
    """
    template = template - template.sum() / len(template)
    key = ("assignment", log_prior.tobytes())
    state = batch.memo.get(key)
    if state is None:
        shifts = np.full(batch.n_samples, -1, np.int32)
        state = Assignment(template, shifts, np.zeros(batch.n_samples), np.zeros_like(template))
        batch.memo[key] = state
    step = template - state.template
    state.travelled += (step @ step) ** 0.5
    state.template = template
    if (state.expiry <= state.travelled).any():  # Otherwise a batch on disk need not be read.
        kernels(n_samples=batch.size).realign(batch, state, log_prior)
    return state
