"""The sums over rows that a pass returns, and the general pass in NumPy."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mrakit._engine import Batch
from mrakit._engine.rows import add
from mrakit._geometry.comparison import Bank
from mrakit._likelihood.filtered import FilteredComparison
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.posterior import OnBank, Posterior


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
    #: The weight times ``|F|²`` at each Fourier coefficient, if rows have filters ``F``.
    transfer: Any = 0.0
    #: The weighted covariance of shifts about the copies that stand for them.
    spread: Any = 0.0
    #: The misfit and the rows' dimension, each times the precision, and the dimension alone.
    misfit: float = 0.0
    weighted_dimension: float = 0.0
    dimension: float = 0.0
    #: The gain less its mean, times the precision, for each class.
    extra_gains: Any = 0.0
    parts: PartSums = PartSums()
    #: Only with ``has_residuals``: the weight of the residuals at each sample of a row.
    row_coverage: Any = 0.0


def batch_sums(batch: Batch, hypothesis: Hypothesis) -> Sums:
    """Return the sums over a batch."""
    total, shared = Sums(), None
    on_shared: list[OnBank] = []
    gather = partial(gathered, is_filtered=hypothesis.model.is_filtered)
    for each in hypothesis.posteriors(batch):
        total = add([total, _block_sums(each)])
        if each.bank.copies is hypothesis.quadrature.copies:  # Gathered once, for all blocks.
            shared, on_shared = each.bank, [add([*on_shared, each.on_bank])]
        else:
            total = add([total, gather(each.bank, each.on_bank)])
    return total if shared is None else add([total, gather(shared, *on_shared)])


def gathered(bank: Bank, sums: OnBank, *, is_filtered: bool = False) -> Sums:
    """Return the residuals and their coverage on the signals. Filtered copies come off later."""
    copies, residuals = bank.copies, sums.rows - (not is_filtered) * bank.values * sums.weights
    if np.ndim(sums.levels):
        residuals += sums.levels
    return Sums(
        residuals=copies.gather(bank.weighted(residuals)).astype(float, copy=False),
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
    if isinstance(found := posterior.comparison, FilteredComparison):
        sums = sums._replace(transfer=found.weighted_powers(posterior.quadratic))
    if model.gain_variance is not None:
        extras = np.einsum("ikr,ikr->ik", weights, posterior.extra_gain)
        sums = sums._replace(extra_gains=extras.sum(axis=0, dtype=float))
    if not posterior.hypothesis.has_residuals:
        return sums
    of_rows = posterior.class_weights.sum(axis=1).astype(weights.dtype)
    return sums._replace(
        row_coverage=np.einsum("i,ij->j", of_rows, posterior.covered).astype(float),
    )
