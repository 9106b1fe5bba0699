"""Fix what the row model leaves open: the signal's level, size and phase. In standard units."""

from dataclasses import replace

import numpy as np

from mrakit._engine import Batch
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.phase import turned, turned_levels
from mrakit._likelihood.posterior import Posterior
from mrakit._typing import Array

_ROUNDS = 3


def gauged(likelihood: Likelihood, signal: Array, variance: float) -> tuple[Array, Likelihood]:
    """Return the same fit with baselines that average 0, gains 1, and phases a positive number.

    If phases differ, the signal's level is instead the part of the rows' means that turns with
    them, about the user's zero.
    """
    model, fourier, signals = likelihood.model, likelihood.fourier, np.atleast_2d(signal)
    if not model.free_level and model.phase_concentration is None:
        return signal, likelihood
    if model.phase_concentration is not None:
        phases = _pass(likelihood, signals, variance)[2]
        signals = turned(signals, _unit(phases, model.is_complex)[:, None], fourier.n_channels)
    sums = _pass(likelihood, signals, variance)
    gains, phases, squares, baselines, turning = (each / sums[0] for each in sums[1:6])
    if model.gain_variance is not None and model.dof is not None:
        # The fit made their mean 1 with the quiet rows, often the faint ones, counting for more.
        gains = _mean_gains(likelihood, signals, variance, np.maximum(gains, 0.1))
        model = replace(model, gain_mean=1 / gains, gain_variance=model.gain_variance / gains**2)
    else:
        gains = np.ones_like(gains)
    # As much as one row that is turned by half a circle, and more than the phases are in doubt.
    spread = squares - np.abs(phases) ** 2
    differ = (spread * sums[6] > 2) & (spread > 1 - squares)
    origin = likelihood.rows.frame.standardize(np.zeros(1))
    slopes = (turning - turned_levels(baselines, phases.conj())) / np.maximum(spread, 1e-300)
    levels = np.where(differ, slopes + origin, baselines).T.repeat(fourier.grid.size, axis=1)
    return (gains[:, None] * signals + model.free_level * levels).reshape(signal.shape), replace(
        likelihood, model=model
    )


def gauge_weights(posterior: Posterior) -> Array:
    """Return how much a row counts towards the mean gain and the mean baseline."""
    model, unresolved = posterior.model, posterior.unresolved_share
    # Very noisy rows count for little, but quiet ones no more than usual: they vary too.
    precision = posterior.precision * model.class_ratios[:, None]
    if model.gain_variance is None or model.dof is None:
        return np.minimum(precision, 1) * posterior.block.counts.sum(axis=0)
    known = (1 - unresolved) * precision
    return known / (known + unresolved) + 1e-12


def _mean_gains(likelihood: Likelihood, signals: Array, variance: float, gains: Array) -> Array:
    """Return the mean gain that the rows give back when their prior is centred on it.

    A prior about 1 draws each gain towards that, and so hides a part of their mean.
    """
    for _ in range(_ROUNDS):
        weights, total, *_ = _pass(likelihood.with_model(gain_mean=gains), signals, variance)
        gains = np.maximum(total / weights, 0.1)
    return gains


def _unit(phases: Array, is_complex: bool) -> Array:
    return np.exp(1j * np.angle(phases)) if is_complex else np.where(phases < 0, -1.0, 1.0)


def _pass(likelihood: Likelihood, signals: Array, variance: float) -> tuple[Array, ...]:
    hypothesis = likelihood.hypothesis(signals, variance)
    if fused := FusedPass.of(hypothesis, is_coarse=likelihood.is_coarse(variance)):
        return likelihood.rows.reduce(_fused_sums, fused)
    return likelihood.rows.reduce(_sums, hypothesis)


def _fused_sums(batch: Batch, fused: FusedPass) -> tuple[Array, ...]:
    plain, weighted = fused.row_means(batch)
    one, _, gain, baseline = (each.sum(axis=-2) for each in weighted)
    return one, gain, one, one, baseline, baseline, plain.one.sum(axis=0)


def _sums(batch: Batch, hypothesis: Hypothesis) -> tuple[Array, ...]:
    """Return weighted sums for each class, and then its number of rows.

    They are of 1, the gain, the phase, its squared magnitude, each channel's baseline, and that
    baseline turned back by the phase.
    """
    totals = [np.zeros(len(hypothesis.signals))] * 7
    for each in hypothesis.posteriors(batch):
        weights, phase, baseline = each.proba * gauge_weights(each), each.phase, each.baseline
        shares = each.proba / (each.proba.sum(axis=-1, keepdims=True) + 1e-300)
        phase = np.sum(shares * phase, axis=-1, keepdims=True)
        values = (
            1,
            each.gain,
            phase,
            np.abs(phase) ** 2,
            baseline,
            turned_levels(baseline, np.conj(phase)),
        )
        terms = [*(weights * value for value in values), each.proba]
        totals = [
            total + term.sum(axis=(-3, -1)) for total, term in zip(totals, terms, strict=True)
        ]
    return tuple(totals)
