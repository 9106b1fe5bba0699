"""The E-step: one pass over the rows, by the first kernel in a table that takes the state."""

from collections.abc import Callable

import numpy as np

from mrakit._engine import Rows
from mrakit._geometry.kernels import white_kernel
from mrakit._geometry.moments import Moments
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.projections import projection_sums
from mrakit._likelihood.sums import Sums, batch_sums

#: Returns the sums, or None if it does not take the hypothesis.
Kernel = Callable[[Rows, Hypothesis, Moments | None], Sums | None]


def e_step(rows: Rows, hypothesis: Hypothesis, moments: Moments | None = None) -> Sums:
    """Return the sums over the rows.

    The rows' ``moments`` allow the plain model's kernel, which does not count the shifts.
    """
    for kernel in _KERNELS:
        if (sums := kernel(rows, hypothesis, moments)) is not None:
            return sums
    raise AssertionError


def _plain(rows: Rows, hypothesis: Hypothesis, moments: Moments | None) -> Sums | None:
    """Run the geometry's own kernel for white noise, which needs only each ``<row, copy>``."""
    if moments is None or hypothesis.has_residuals or not hypothesis.model.is_plain:
        return None
    if (kernel := white_kernel(hypothesis.geometry)) is None:
        return None
    variance, n_rows, (signal,) = hypothesis.variance, rows.n_samples, hypothesis.signals
    template = (signal / variance).astype(hypothesis.dtype)
    log_evidence, aligned, excess = kernel(rows, template, variance)
    # The signal as rounded, so that the likelihood's terms cancel as they should.
    rounded, dimension = template.astype(np.float64) * variance, n_rows * len(signal)
    squares = n_rows * (moments.energy + rounded @ rounded)
    normalizer = dimension * np.log(2 * np.pi * variance)
    return Sums(
        n_rows=n_rows,
        log_likelihood=log_evidence - (squares / variance + normalizer) / 2,
        residuals=(aligned - n_rows * signal)[None],
        coverage=float(n_rows),
        misfit=(squares - 2 * rounded @ aligned + excess) / variance,
        weighted_dimension=dimension,
        dimension=dimension,
    )


def _fused(rows: Rows, hypothesis: Hypothesis, moments: Moments | None) -> Sums | None:
    """Run the compiled kernel of the row model."""
    fused = FusedPass.of(hypothesis)
    return None if fused is None else fused.sums(rows)


def _general(rows: Rows, hypothesis: Hypothesis, moments: Moments | None) -> Sums:
    """Make the pass in NumPy, for any model and any geometry."""
    sums = rows.reduce(batch_sums, hypothesis)
    if np.ndim(sums.transfer):
        sums = sums._replace(residuals=sums.residuals - hypothesis.spectra.curved(sums.transfer))
    if not np.ndim(sums.spread):
        return sums
    blur = hypothesis.quadrature.blur(hypothesis.whitened, sums.spread)
    shares = sums.coverage / (sums.coverage.max(axis=1, keepdims=True) + 1e-300)
    if np.ndim(sums.transfer):
        fourier, weights = hypothesis.fourier, sums.coverage.max(axis=1, keepdims=True) + 1e-300
        blur = fourier.inverse(fourier.forward(np.asarray(blur)) * sums.transfer / weights)
    return sums._replace(residuals=sums.residuals + hypothesis.state.weighted(shares * blur))


_KERNELS: tuple[Kernel, ...] = (projection_sums, _plain, _fused, _general)
