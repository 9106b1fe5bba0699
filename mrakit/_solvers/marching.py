"""A first volume from a random one, by EM on ever more rings: frequency marching.

Few rings need few views and have few local optima (Barnett, Greengard, Pataki and Spivak, 2017).
"""

from dataclasses import replace

import numpy as np

from mrakit._engine import Batch, Rows
from mrakit._geometry.projection.images import Images
from mrakit._geometry.projection.rings import Rings
from mrakit._geometry.projection.search import Grid, Search
from mrakit._geometry.projection.survey import Survey
from mrakit._typing import Array

#: The share of a step of EM that the next one repeats (Nesterov, 1983).
MOMENTUM = 0.7
#: Each stage's share of a projection's energy, its most steps, and its rows' total energy over the
#: noise variance.
_STAGES = ((0.45, 15, 20_000), (0.7, 30, 40_000), (0.85, 10, 80_000), (0.95, 3, 160_000))
_FEWEST_ROWS, _MOST_ROWS = 300, 10_000
#: More noise is assumed than would give a row this energy, or early mistakes would never be undone.
SHARPEST = 100.0
#: A stage ends once a step gains less than this share of the log-likelihood over that of noise.
LEAST_GAIN = 1e-3


def march(rows: Rows, grid: Grid, survey: Survey, coefficients: Array, variance: float) -> Array:
    """Return the coefficients that EM reaches from some others, on a sample of the rows."""
    energies = survey.seen_energies[: grid.n_rings].cumsum()
    variance = max(variance, energies[-1] / SHARPEST)
    sizes = np.array([stage[2] for stage in _STAGES]) * variance / energies[-1]
    counts = np.minimum(np.clip(sizes, _FEWEST_ROWS, _MOST_ROWS).astype(int), rows.n_samples)
    pool, ridge = (
        sample_images(rows, survey.projector.rings, counts.max()),
        variance / survey.variances,
    )
    for (share, most_steps, _), count in zip(_STAGES, counts, strict=True):
        n_rings = int(np.clip(np.searchsorted(energies, share * energies[-1]) + 1, 3, grid.n_rings))
        stage, images = replace(grid, n_rings=n_rings), pool.take(slice(count))
        ahead, last = coefficients, -np.inf
        for _ in range(most_steps):
            gain, normal = Search(stage, ahead, variance).expect(images)
            before, coefficients = coefficients, normal.solve(ahead, ridge, max_steps=1)
            if abs(gain - last) < LEAST_GAIN * abs(gain):
                break
            ahead = coefficients + MOMENTUM * (gain > last > -np.inf) * (coefficients - before)
            last = gain
    return coefficients


def sample_images(rows: Rows, rings: Rings, count: int) -> Images:
    """Return rows from all over the data set, shuffled, since neighbours share a micrograph."""
    chosen = np.arange(count) * rows.n_samples // count
    parts = zip(*rows.reduce(_take, rings, chosen), strict=True)
    return Images(*map(np.concatenate, parts)).take(np.random.default_rng(0).permutation(count))


def _take(batch: Batch, rings: Rings, chosen: Array) -> list[Images]:
    own = chosen[(chosen >= batch.start) & (chosen < batch.start + batch.n_samples)]
    return [Images.in_batch(rings, batch).take(own - batch.start)]
