"""Fix what the row model leaves open: the signal's level, size, phase and mean warp."""

import numpy as np

from mrakit._engine import Batch
from mrakit._likelihood.fused import FusedPass
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.likelihood import Likelihood
from mrakit._likelihood.parts import Gains
from mrakit._likelihood.phase import turned, turned_levels
from mrakit._likelihood.posterior import Posterior
from mrakit._likelihood.state import State
from mrakit._likelihood.warps import straightened
from mrakit._typing import Array

#: Rows that tell less than this share of their gains are taken to tell so much.
_LEAST_RESOLVED = 0.25


def gauged(likelihood: Likelihood, state: State) -> State:
    """Return the same fit with baselines that average 0, gains 1, and phases a positive number.

    If phases differ, the signal's level is instead the part of the rows' means that turns with
    them, about the user's zero.
    """
    state = straightened(likelihood, state)
    model, fourier, signals = state.model, state.fourier, state.signals
    has_level = model.free_level and not (model.is_filtered and model.gain_variance is None)
    if not has_level and "phases" not in model.parts:
        return state
    if "phases" in model.parts:
        phases = _pass(likelihood, state)[2]
        signals = turned(signals, _unit(phases, model.is_complex)[:, None], fourier.n_channels)
        state = state._replace(signal=signals.reshape(state.signal.shape))
    sums = _pass(likelihood, state)
    gains, phases, squares, baselines, turning = (each / sums[0] for each in sums[1:6])
    if model.gain_variance is not None and "per_row" in model.parts:
        # The fit made their mean 1 with the quiet rows, often the faint ones, counting for more.
        # A prior about 1 draws each gain towards that, and so hides a share of their mean.
        resolved = np.maximum(1 - sums[7] / sums[0], _LEAST_RESOLVED)
        gains = np.maximum(1 + (gains - 1) / resolved, 0.1)
        model = model.with_parts(Gains(model.gain_variance / gains**2, means=1 / gains))
    else:
        gains = np.ones_like(gains)
    # As much as one row that is turned by half a circle, and more than the phases are in doubt.
    spread = squares - np.abs(phases) ** 2
    differ = (spread * sums[6] > 2) & (spread > 1 - squares)
    origin = likelihood.rows.frame.standardize(np.zeros(1))
    slopes = (turning - turned_levels(baselines, phases.conj())) / np.maximum(spread, 1e-300)
    levels = np.where(differ, slopes + origin, baselines).T.repeat(fourier.grid.size, axis=1)
    signals = gains[:, None] * signals + (model.free_level and not model.is_filtered) * levels
    return state._replace(signal=signals.reshape(state.signal.shape), model=model)


def gauge_weights(posterior: Posterior) -> Array:
    """Return how much a row counts towards the mean gain and the mean baseline."""
    model, unresolved = posterior.model, posterior.unresolved_share
    # Very noisy rows count for little, but quiet ones no more than usual: they vary too.
    precision = posterior.precision * model.class_ratios[:, None]
    if model.gain_variance is None or "per_row" not in model.parts:
        return np.minimum(precision, 1) * posterior.raw.counts.sum(axis=0)
    known = (1 - unresolved) * precision
    return known / (known + unresolved) + 1e-12


def _unit(phases: Array, is_complex: bool) -> Array:
    return np.exp(1j * np.angle(phases)) if is_complex else np.where(phases < 0, -1.0, 1.0)


def _pass(likelihood: Likelihood, state: State) -> tuple[Array, ...]:
    hypothesis = likelihood.hypothesis(state)
    if fused := FusedPass.of(hypothesis):
        return likelihood.rows.reduce(_fused_sums, fused)
    return likelihood.rows.reduce(_sums, hypothesis)


def _fused_sums(batch: Batch, fused: FusedPass) -> tuple[Array, ...]:
    plain, weighted = fused.row_means(batch)
    one, unresolved, gain, baseline = (each.sum(axis=-2) for each in weighted)
    return one, gain, one, one, baseline, baseline, plain.one.sum(axis=0), unresolved


def _sums(batch: Batch, hypothesis: Hypothesis) -> tuple[Array, ...]:
    """Return weighted sums for each class, its number of rows, and one more weighted sum.

    They are of 1, the gain, the phase, its squared magnitude, each channel's baseline, and that
    baseline turned back by the phase. The last is of the share of the gain that is unresolved.
    """
    totals = [np.zeros(len(hypothesis.signals))] * 8
    for each in hypothesis.posteriors(batch):
        weights, phase, baseline = each.proba * gauge_weights(each), each.phase, each.baseline
        shares = each.proba / (each.proba.sum(axis=-1, keepdims=True) + 1e-30)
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
        terms.append(weights * (each.unresolved_share / each.precision))
        totals = [
            total + term.sum(axis=(-3, -1)) for total, term in zip(totals, terms, strict=True)
        ]
    return tuple(totals)
