"""A prior on the ends of a record that exceeds its rows.

Few rows reach those margins. Were they free, a row would gain half a nat for each sample that it
alone shows, and so move far out to be compared with its own noise.
"""

import numpy as np

from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.sums import Sums


def with_margin_prior(sums: Sums, hypothesis: Hypothesis, share: float) -> Sums:
    """Add a share of the prior's terms to the sums of a pass over that share of the rows.

    Each sample ``x`` of a margin adds ``-(x - m)² / 2v``, for the mean ``m`` and the variance ``v``
    of the rest of its channel. The gradient allows for their changing with the signal.
    """
    geometry = hypothesis.geometry
    if (inside := geometry.support.inside) is None or not sums.n_rows:
        return sums
    signals, noise = hypothesis.whitened, hypothesis.variance
    channels = signals.reshape(len(signals), -1, len(inside))
    offsets = channels - channels[..., inside].mean(axis=2, keepdims=True)
    # The error of the rows' mean keeps a flat signal from having certain margins.
    error = noise * share / sums.n_rows
    variances = np.mean(offsets[..., inside] ** 2, axis=2, keepdims=True) + error
    pulls = ~inside * offsets / variances
    squares = np.sum(pulls * offsets, axis=2, keepdims=True)
    on_rest = pulls.sum(axis=2, keepdims=True) + squares * offsets / variances
    gradient = inside * on_rest / inside.sum() - pulls
    return sums._replace(
        log_likelihood=sums.log_likelihood - share * squares.sum() / 2,
        misfit=sums.misfit + share * np.sum(squares * error / variances),
        residuals=sums.residuals + share * noise * gradient.reshape(signals.shape),
        coverage=sums.coverage + share * noise * (~inside / variances).reshape(signals.shape),
    )
