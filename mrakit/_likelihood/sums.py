"""One pass of the likelihood: the sums over rows that its gradient is made of."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from mrakit._engine import Batch
from mrakit._engine.rows import add
from mrakit._fourier import Fourier
from mrakit._geometry.comparison import Bank
from mrakit._likelihood.autoregression import lagged_products
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.model import Model
from mrakit._likelihood.phase import mean_length, times_i, turned_levels
from mrakit._likelihood.posterior import Posterior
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
    #: The slope and curvature in the log of the phases' concentration.
    phase_terms: Any = 0.0
    #: Only on request: the weight on each class and candidate, which is that of its gain.
    gain_weights: Any = 0.0
    #: On the rows' grid: the weighted residuals, their weights, and their lagged products.
    row_residuals: Any = 0.0
    row_coverage: Any = 0.0
    lagged_products: Any = 0.0


class OnBank(NamedTuple):
    """Sums over rows that are yet to be gathered from a bank onto the signals."""

    #: The rows, weighted by the gain, and their masks, weighted by its square.
    rows: Array
    weights: Array
    #: What the free levels take out of the residual.
    levels: Array | float


def batch_sums(batch: Batch, hypothesis: Hypothesis, of_rows: bool = False) -> Sums:
    """Return the sums over a batch: with ``of_rows``, those of the rows' residuals too."""
    total = Sums()
    for bank, posteriors in groupby(hypothesis.posteriors(batch), lambda each: each.bank):
        sums, on_bank = add(_block_sums(hypothesis, each, of_rows) for each in posteriors)
        total = add(
            [total, sums, Sums() if on_bank is None else gathered(hypothesis, bank, on_bank)]
        )
    return total


def gathered(hypothesis: Hypothesis, bank: Bank, sums: OnBank) -> Sums:
    """Return the residuals and their coverage on the signals."""
    copies, power = bank.copies, 0.0
    residuals = bank.metric(sums.rows - bank.values * sums.weights + sums.levels)
    if hypothesis.spectrum is not None:
        values, rows = map(hypothesis.fourier.forward, (bank.values, sums.rows))
        # Rows are whole, so that the weight on a copy is the same at each of its samples.
        explained = (values.conj() * (2 * rows - sums.weights[..., :1] * values)).real
        power = -explained.reshape(-1, explained.shape[-1]).sum(axis=0)
    coverage = copies.coverage(copies.shown(sums.weights))
    return Sums(residuals=copies.gather(copies.shown(residuals)), coverage=coverage, power=power)


def _block_sums(
    hypothesis: Hypothesis, posterior: Posterior, of_rows: bool
) -> tuple[Sums, OnBank | None]:
    model, proba = posterior.model, posterior.proba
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
        precisions = class_weights @ model.class_ratios  # Each relative to that of its class.
        optional["dof_terms"] = _dof_terms(posterior, model.dof, precisions)
    if model.spectrum is not None:
        spectra = hypothesis.fourier.forward(block.values)
        optional["power"] = class_weights.sum(axis=1) @ (spectra.real**2 + spectra.imag**2)
        optional["copy_weights"] = on_candidates(quadratic).sum(axis=0)
    if model.phase_concentration is not None:
        optional["phase_terms"] = _phase_terms(posterior, model.phase_concentration)
    if of_rows:
        optional |= _row_sums(
            hypothesis.fourier, posterior, class_weights.sum(axis=1)[:, None], linear
        )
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
    offsets, bank = _offsets(posterior, linear, quadratic), posterior.bank
    if not np.ndim(posterior.phase) and (
        narrow := bank.narrow_residuals(block, linear, quadratic, offsets)
    ):
        return sums._replace(residuals=narrow[0], coverage=narrow[1]), None
    return sums, _spread(posterior, linear, quadratic, offsets)


def _offsets(posterior: Posterior, linear: Array, quadratic: Array) -> Array | float:
    """Return what free levels add to the residual of each channel, row, class and copy."""
    if not posterior.block.is_centered:
        return 0.0
    found = posterior.unwhitened
    offsets = quadratic * found.copy_means
    if isinstance(found.row_means, np.ndarray):
        offsets -= linear * turned_levels(found.row_means, np.conj(posterior.phase))
    return offsets


def _spread(
    posterior: Posterior, linear: Array, quadratic: Array, offsets: Array | float
) -> OnBank:
    """Spread the rows, each turned back by its phase, onto the bank."""
    copies, block, phase = posterior.bank.copies, posterior.block, posterior.phase
    rows = copies.spread(block.values, linear * np.real(phase) if np.ndim(phase) else linear)
    if np.iscomplexobj(phase):
        rows -= copies.spread(times_i(block.values, block.n_channels), linear * np.imag(phase))
    levels = copies.spread(block.mask, offsets) if isinstance(offsets, np.ndarray) else 0.0
    return OnBank(rows, copies.spread(block.mask, quadratic), levels)


def _row_sums(
    fourier: Fourier, posterior: Posterior, weights: Array, linear: Array
) -> dict[str, Any]:
    sums = {
        "gain_weights": posterior.quadrature.on_candidates(linear * np.real(posterior.phase)).sum(
            axis=0
        ),
        "row_residuals": np.sum(weights * posterior.residuals, axis=0),
        "row_coverage": np.sum(weights * posterior.covered, axis=0),
    }
    if posterior.model.autoregression is not None:
        sums["lagged_products"] = lagged_products(fourier, np.sqrt(weights) * posterior.residuals)
    return sums


def _phase_terms(posterior: Posterior, concentration: Array) -> Array:
    """Return the slope and the Fisher information of the von Mises distribution, in the log."""
    is_complex, n_rows = posterior.model.is_complex, len(posterior.proba)
    length = mean_length(concentration, is_complex=is_complex)
    slope = np.vdot(posterior.proba, np.real(posterior.phase)) - n_rows * length
    variance = np.maximum(1 - length**2 - is_complex * length / concentration, 0)
    return np.array([concentration * slope, n_rows * concentration**2 * variance])


def _over_shifts(weights: Array, values: Array) -> Array:
    """Return the weighted sum over shifts, for each row and class."""
    if values.shape[2] == 1:
        return weights.sum(axis=2) * values[..., 0]
    return np.sum(weights * values, axis=2)


def _dof_terms(posterior: Posterior, dof: float, precisions: Array) -> Array:
    typical = posterior.dimension.mean(axis=(1, 2))
    dimensions, repeats = np.unique(typical, return_counts=True)
    rest = precisions.sum() + np.vdot(posterior.proba, posterior.log_excess)
    if posterior.dimension.shape[1:] != (1, 1):  # A row's dimension depends on its shift.
        excess = (
            digamma((dof + posterior.dimension) / 2) - digamma((dof + typical) / 2)[:, None, None]
        )
        rest -= _over_shifts(posterior.proba, excess).sum()
    return dof_terms(posterior.model, dimensions, repeats * len(precisions) / repeats.sum(), rest)


def dof_terms(model: Model, dimensions: Array, repeats: Array, rest: float) -> Array:
    """Return the slope and the Fisher information of Student's distribution, in the log.

    There are so many rows of each dimension, and ``rest`` sums their precisions and log excesses.
    """
    dof = model.dof
    assert dof is not None
    total, spare = dof + dimensions, dof - model.least_dof
    slope = repeats @ (digamma(total / 2) - digamma(dof / 2) + 1) - rest
    information = (zeta(2, dof / 2) - zeta(2, total / 2)) / 4  # The trigamma function.
    information -= dimensions * (total + 4) / (2 * dof * total * (total + 2))
    return np.array([[spare * slope / 2], [spare**2 * max(repeats @ information, 0)]])


def _by_class(values: Array) -> Array:
    return values.sum(axis=0).sum(axis=1)
