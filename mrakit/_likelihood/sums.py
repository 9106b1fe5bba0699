"""The sums over rows that a pass returns, and the general pass in NumPy."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import Batch
from mrakit._engine.rows import add
from mrakit._geometry.comparison import Bank
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.phase import times_i, turned_levels
from mrakit._likelihood.posterior import Posterior
from mrakit._typing import Array


class PartSums(dict[str, Any]):
    """The sums of each part of a model, by its name."""

    def __add__(self, other: "PartSums") -> "PartSums":
        if not (self and other):
            return self or other
        return PartSums({name: add([each, other[name]]) for name, each in self.items()})


class Sums(NamedTuple):
    """Sums over rows of posterior means. What a kernel or a model does not need stays zero."""

    n_rows: int = 0
    log_likelihood: float = 0.0
    #: The probability of each class and candidate shift.
    counts: Any = 0.0
    #: The probability of each class, times the precision.
    weights: Any = 0.0
    #: On the whitened signals: the weighted residuals, and the weight that reached each sample.
    residuals: Any = 0.0
    coverage: Any = 0.0
    #: The weighted covariance of shifts about the copies that stand for them.
    spread: Any = 0.0
    #: The misfit and the rows' dimension, each times the precision, and the dimension alone.
    misfit: float = 0.0
    weighted_dimension: float = 0.0
    dimension: float = 0.0
    #: The gain less its mean, times the precision, for each class.
    extra_gains: Any = 0.0
    parts: PartSums = PartSums()
    #: Only with ``has_residuals``: the weight on each class and candidate, which is that of its
    #: gain, and on the rows' grid the weighted residuals and their weights.
    gain_weights: Any = 0.0
    row_residuals: Any = 0.0
    row_coverage: Any = 0.0


class OnBank(NamedTuple):
    """Sums over rows that are yet to be gathered from a bank onto the signals."""

    #: The rows, weighted by the gain, and their masks, weighted by its square.
    rows: Array
    weights: Array
    #: What the free levels take out of the residual.
    levels: Array | float


def batch_sums(batch: Batch, hypothesis: Hypothesis) -> Sums:
    """Return the sums over a batch."""
    total = Sums()
    for bank, posteriors in groupby(hypothesis.posteriors(batch), lambda each: each.bank):
        sums, on_bank = add((_block_sums(each), _spread(each)) for each in posteriors)
        total = add([total, sums, gathered(bank, on_bank)])
    return total


def gathered(bank: Bank, sums: OnBank) -> Sums:
    """Return the residuals and their coverage on the signals."""
    copies, residuals = bank.copies, sums.rows - bank.values * sums.weights
    if np.ndim(sums.levels):
        residuals += sums.levels
    return Sums(
        residuals=copies.gather(copies.shown(residuals)).astype(float, copy=False),
        coverage=copies.coverage(copies.shown(sums.weights)).astype(float, copy=False),
    )


def _block_sums(posterior: Posterior) -> Sums:
    model, quadrature, weights = posterior.model, posterior.quadrature, posterior.weights
    weighted_dimensions = posterior.over_shifts(weights, posterior.dimension)
    sums = Sums(
        n_rows=len(weights),
        log_likelihood=posterior.log_likelihood.sum(),
        counts=quadrature.on_candidates(posterior.proba).sum(axis=0).astype(float),
        weights=posterior.class_weights.sum(axis=0),
        spread=quadrature.spread(posterior.quadratic),
        misfit=posterior.misfits.sum(),
        weighted_dimension=np.sum(weighted_dimensions @ model.class_ratios),
        dimension=posterior.dimensions.sum(),
        parts=PartSums({name: part.sums(posterior) for name, part in model.parts.items()}),
    )
    if model.gain_variance is not None:
        extras = np.einsum("ikr,ikr->ik", weights, posterior.extra_gain)
        sums = sums._replace(extra_gains=extras.sum(axis=0, dtype=float))
    if not posterior.hypothesis.has_residuals:
        return sums
    of_rows = posterior.class_weights.sum(axis=1).astype(weights.dtype)
    return sums._replace(
        gain_weights=quadrature.on_candidates(posterior.linear * np.real(posterior.phase)).sum(0),
        row_residuals=(of_rows @ posterior.residuals).astype(float),
        row_coverage=np.einsum("i,ij->j", of_rows, posterior.covered).astype(float),
    )


def _spread(posterior: Posterior) -> OnBank:
    """Spread the rows, each turned back by its phase, onto the bank."""
    copies, block, phase = posterior.bank.copies, posterior.block, posterior.phase
    linear, quadratic, found = posterior.linear, posterior.quadratic, posterior.comparison
    rows = copies.spread(block.prepared(copies), linear * phase.real if np.ndim(phase) else linear)
    if np.iscomplexobj(phase):
        rows -= copies.spread(times_i(block.values, block.n_channels), linear * np.imag(phase))
    levels: Array | float = 0.0
    if block.is_centered:
        offsets = quadratic * found.copy_means
        if isinstance(found.row_means, np.ndarray):
            offsets -= linear * turned_levels(found.row_means, np.conj(phase))
        levels = copies.spread(block.mask, block.unpooled(offsets))
    return OnBank(rows, copies.spread(block.mask, quadratic), levels)
