"""Student's t distribution on a geometry's candidates, as a product over the entries of a shift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrakit._typing import Array

#: The degrees of freedom. A shift of 20 widths costs 12 in log-likelihood, and not a normal's 200.
DOF = 4.0


class Entry(NamedTuple):
    """One entry of the candidate shifts: a translation along an axis, or an angle."""

    #: Its distinct values in ascending order, and the index of each candidate's among them.
    values: Array
    indices: Array
    spacing: float
    #: Infinite unless it wraps. Candidates that wrap are listed from zero up.
    period: float

    def offsets(self, differences: Array) -> tuple[Array, Array]:
        """Return the lengths of some differences, as chords if they wrap, and their slopes."""
        if np.isinf(self.period):
            return differences, np.ones_like(differences)
        halves = np.pi * differences / self.period
        return np.sin(halves) * self.period / np.pi, np.cos(halves)

    def wrapped(self, differences: Array) -> Array:
        """Return differences the shorter way round."""
        if np.isinf(self.period):
            return differences
        return (differences + self.period / 2) % self.period - self.period / 2

    def marginal(self, weights: Array) -> Array:
        """Add up weights of shape (n, n_candidates) at each value."""
        return np.array([np.bincount(self.indices, each, len(self.values)) for each in weights])

    def log_density(self, differences: Array, log_width: Array) -> tuple[Array, Array]:
        """Return ``-(DOF + 1) / 2 log(1 + d² / (DOF w²))``, and its slopes in centre and log width.

        ``w²`` is the width's square plus that of a third of the spacing, so no value is ruled out.
        """
        (offsets, slopes), own = self.offsets(differences), np.exp(2 * log_width)
        square = own + (self.spacing / 3) ** 2
        pulls = (DOF + 1) * offsets / (DOF * square + offsets**2)
        scores = np.array([pulls * slopes, pulls * offsets * own / square])
        return -(DOF + 1) / 2 * np.log1p(offsets**2 / (DOF * square)), scores


def entries_of(shifts: Array) -> Sequence[Entry]:
    """Return the entries of some candidates: (n_candidates,) or (n_candidates, n_entries)."""
    entries = []
    for column in shifts.reshape(len(shifts), -1).T:
        values, indices = np.unique(column.astype(float), return_inverse=True)
        spacing = float(np.ptp(values) / max(len(values) - 1, 1)) or 1.0
        period = values[-1] + spacing if values[0] == 0 < values[-1] else np.inf
        entries.append(Entry(values, indices, spacing, period))
    return entries
