"""How well disjoint parts of a row agree on its shift. It needs no truth, and no right model.

A part with residual ``r`` and slope ``x'`` of the signal pulls the shift by ``<r, x'> / |x'|²``,
with the norm taken over the whole row. If parts are independent, the squares of their pulls add up
to the shift's variance, whatever the noise within them: the cluster-robust estimate of Liang and
Zeger (1986).
"""

import numpy as np

from mrakit._mismatch.residuals import Residuals
from mrakit._typing import Array

#: The parts of a row. Each holds an equal share of what the signal tells of the shift.
_N_PARTS = 4


def disagreement(found: Residuals) -> float:
    """Return the root mean square over rows of that standard error, without the worst tenth."""
    variances = np.zeros(len(found.values))
    for slopes in found.slopes():
        # Channels may share their noise, so a part is a stretch of all of them.
        pulls, weights = (
            found.fourier.split(slopes * a).sum(axis=1) for a in (found.values, slopes)
        )
        variances += _variances(pulls, weights)
    return float(np.sqrt(np.mean(np.sort(variances)[: max(len(variances) * 9 // 10, 1)])))


def _variances(pulls: Array, weights: Array) -> Array:
    totals = weights.sum(axis=1, keepdims=True) + 1e-300
    parts = np.minimum(
        _N_PARTS * (weights.cumsum(axis=1) - weights / 2) / totals, _N_PARTS - 1
    ).astype(np.intp)
    cells = (parts + _N_PARTS * np.arange(len(parts))[:, None]).ravel()
    pulls, shares = (
        np.bincount(cells, (a / totals).ravel(), _N_PARTS * len(a)).reshape(len(a), -1)
        for a in (pulls, weights)
    )
    pulls -= shares * pulls.sum(axis=1, keepdims=True)
    return np.sum(pulls**2, axis=1) / np.maximum(1 - np.sum(shares**2, axis=1), 0.1)
