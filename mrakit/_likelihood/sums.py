"""One pass of the likelihood: the sums over rows that its gradient is made of."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from mrakit._engine import Batch
from mrakit._engine.rows import add
from mrakit._geometry.comparison import Bank
from mrakit._likelihood.posterior import Hypothesis, Posterior
from mrakit._typing import Array


class Sums(NamedTuple):
    """Sums over rows of posterior means. What a model does not need stays zero."""

    n_rows: int = 0
    log_likelihood: float = 0.0
    #: The probability of each class and shift.
    counts: Any = 0.0
    #: The probability of each class, times the precision.
    weights: Any = 0.0
    #: On the signals: the weighted residuals, and the weight that reached each sample.
    residuals: Any = 0.0
    coverage: Any = 0.0
    #: The weight on each class and candidate, which is that of its squared gain.
    copy_weights: Any = 0.0
    #: The misfit and the rows' dimension, each times the precision, and the dimension alone.
    misfit: float = 0.0
    weighted_dimension: float = 0.0
    dimension: float = 0.0
    #: The gain less its mean, times the precision, for each class.
    extra_gains: Any = 0.0
    #: The slope and curvature in the log of each class's gain variance.
    gain_terms: Any = 0.0
    #: The same for each class's noise variance.
    ratio_terms: Any = 0.0
    #: The slope and curvature in the log of the spare degrees of freedom.
    dof_terms: Any = 0.0
    #: The residuals' power at each frequency, times the precision.
    power: Any = 0.0


class _OnBank(NamedTuple):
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
        sums, on_bank = add(map(_block_sums, posteriors))
        total = add([total, sums, _gathered(hypothesis, bank, on_bank)])
    return total


def gauge_sums(batch: Batch, hypothesis: Hypothesis) -> Array:
    """Return each class's sums of the rows' weights, weighted gains and channels' baselines."""
    total = np.zeros((2 + hypothesis.fourier.n_channels, len(hypothesis.signals)))
    for each in hypothesis.posteriors(batch):
        weights = each.proba * gauge_weights(each)
        total += [_by_class(weights * value) for value in (1, each.gain, *each.baseline)]
    return total


def gauge_weights(posterior: Posterior) -> Array:
    """Return how much a row counts towards the mean gain and the mean baseline."""
    model, unresolved = posterior.hypothesis.model, posterior.unresolved_share
    # Very noisy rows count for little, but quiet ones no more than usual: they vary too.
    precision = posterior.precision * model.class_ratios[:, None]
    if model.gain_variance is None or model.dof is None:
        return np.minimum(precision, 1) * posterior.block.counts.sum(axis=0)
    known = (1 - unresolved) * precision
    return known / (known + unresolved) + 1e-12


def _gathered(hypothesis: Hypothesis, bank: Bank, sums: _OnBank) -> Sums:
    copies, power = bank.copies, 0.0
    residuals = bank.metric(sums.rows - bank.values * sums.weights + sums.levels)
    if hypothesis.spectrum is not None:
        values, rows = map(hypothesis.fourier.forward, (bank.values, sums.rows))
        # Rows are whole, so that the weight on a copy is the same at each of its samples.
        explained = (values.conj() * (2 * rows - sums.weights[..., :1] * values)).real
        power = -explained.reshape(-1, explained.shape[-1]).sum(axis=0)
    coverage = copies.coverage(copies.shown(sums.weights))
    return Sums(residuals=copies.gather(copies.shown(residuals)), coverage=coverage, power=power)


def _block_sums(posterior: Posterior) -> tuple[Sums, _OnBank]:
    hypothesis, model, proba = posterior.hypothesis, posterior.hypothesis.model, posterior.proba
    block, on_candidates = posterior.block, posterior.quadrature.on_candidates
    weights = proba * posterior.precision if np.ndim(posterior.precision) else proba
    class_weights = weights.sum(axis=2)
    dimensions = _over_shifts(proba, posterior.dimension)
    linear = quadratic = weights
    optional: dict[str, Any] = {}
    if model.gain_variance is not None:
        extras = weights * posterior.extra_gain
        linear = weights * posterior.gain
        unresolved = proba * posterior.unresolved_share
        quadratic = linear * posterior.gain + model.gain_variance[:, None] * unresolved
        resolved = proba - unresolved
        spread = np.einsum("ikr,ikr->k", extras, posterior.extra_gain) / model.gain_variance
        optional["extra_gains"] = _by_class(extras)
        optional["gain_terms"] = np.array([spread - _by_class(resolved), _by_class(resolved)]) / 2
    misfits = np.einsum("ikr,ikr->k", weights, posterior.misfit)
    if model.noise_ratios is not None:
        expected = dimensions.sum(axis=0)
        optional["ratio_terms"] = np.array([misfits - expected, expected]) / 2
    if model.dof is not None:
        chain = (1 - model.least_dof / model.dof) ** np.array([[1], [2]])
        precisions = class_weights @ model.class_ratios  # Each relative to that of its class.
        optional["dof_terms"] = chain * _dof_terms(posterior, model.dof, precisions)
    if model.spectrum is not None:
        spectra = hypothesis.fourier.forward(block.values)
        optional["power"] = class_weights.sum(axis=1) @ (spectra.real**2 + spectra.imag**2)
        optional["copy_weights"] = on_candidates(quadratic).sum(axis=0)
    sums = Sums(
        n_rows=len(proba),
        log_likelihood=posterior.log_likelihood.sum(),
        counts=on_candidates(proba).sum(axis=0),
        weights=class_weights.sum(axis=0),
        misfit=misfits.sum(),
        weighted_dimension=np.sum(_over_shifts(weights, posterior.dimension) @ model.class_ratios),
        dimension=dimensions.sum(),
        **optional,
    )
    return sums, _spread(posterior, linear, quadratic)


def _spread(posterior: Posterior, linear: Array, quadratic: Array) -> _OnBank:
    copies, block, found = posterior.bank.copies, posterior.block, posterior.comparison
    levels: Array | float = 0.0
    if block.is_centered:
        offsets = quadratic * found.copy_means
        if np.ndim(found.row_means):
            offsets -= linear * found.row_means
        levels = copies.spread(block.mask, offsets)
    return _OnBank(
        copies.spread(block.values, linear), copies.spread(block.mask, quadratic), levels
    )


def _over_shifts(weights: Array, values: Array) -> Array:
    """Return the weighted sum over shifts, for each row and class."""
    if values.shape[2] == 1:
        return weights.sum(axis=2) * values[..., 0]
    return np.sum(weights * values, axis=2)


def _dof_terms(posterior: Posterior, dof: float, precisions: Array) -> Array:
    """Return the slope and the Fisher information of Student's distribution, in the log."""
    gains = digamma((dof + posterior.dimension) / 2) - digamma(dof / 2) + 1
    slope = _over_shifts(posterior.proba, gains).sum() - precisions.sum()
    dimensions, repeats = np.unique(posterior.dimension.mean(axis=(1, 2)), return_counts=True)
    repeats, total = repeats * (len(precisions) / repeats.sum()), dof + dimensions
    slope -= np.vdot(posterior.proba, posterior.log_excess)
    information = (polygamma(1, dof / 2) - polygamma(1, total / 2)) / 4
    information -= dimensions * (total + 4) / (2 * dof * total * (total + 2))
    return np.array([[dof * slope / 2], [dof**2 * max(repeats @ information, 0)]])


def _by_class(values: Array) -> Array:
    return values.sum(axis=0).sum(axis=1)
