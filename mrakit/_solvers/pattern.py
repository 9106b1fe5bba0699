"""Fit what every row has and that does not move, along with the signal. In standard units.

A row is ``pattern + M_i signal``. With ``M`` the mean of the ``M_i`` and ``C`` the coverage, a step
``d`` in the pattern is met by ``-C⁻¹ Mᵀ d`` in the signal, and the rows then see only
``(I - M C⁻¹ Mᵀ) d``. At a frequency whose mean turn over the shifts is ``e``, that is ``1 - |e|²``.
Where it vanishes, the pattern's prior decides: it is centred on zero, so the signal gets the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._likelihood.likelihood import EMStep, Likelihood
from mrakit._likelihood.sums import Sums
from mrakit._shrinkage import shrink
from mrakit._typing import Array

_MOST_STEPS, _SHORTEST_STEP = 60, 1 / 4
#: The rows' worth of weight that every sample of a signal is taken to have.
_FEWEST_ROWS = 2
#: In nats a sample. The loss may rise a little, as the price of the pattern changes.
_MOST_RISE = 0.25
#: The log odds that the rows must give a pattern, for it to be other than zero.
_LEAST_LOG_ODDS = 5.0
#: Shifts that leave less than this share of a frequency to be seen hardly turn it.
_HARDLY = 0.02
#: A pattern that holds less of the rows' mean signal than this moves no shift.
_LEAST_ECHO = 0.05


class _Split(NamedTuple):
    """The rows' view of the pattern, once the signal has taken up what it can."""

    hypothesis: Hypothesis
    sums: Sums

    def mean_copy(self, signals: Array) -> Array:
        """Apply ``M``, times the rows' total weight."""
        copies = self.hypothesis.quadrature.copies
        return copies.combine(self.sums.gain_weights[None], copies.shown(copies.bank(signals)))[0]

    def taken_up(self, pattern: Array) -> Array:
        """Apply ``C⁻¹ Mᵀ``."""
        copies, coverage = self.hypothesis.quadrature.copies, self.sums.coverage
        total = copies.gather(
            copies.shown(copies.spread(pattern[None], self.sums.gain_weights[None]))
        )
        # Fractional copies leak into samples that hardly a row shows, which must not take it all.
        least = max(1e-3, _FEWEST_ROWS / max(self.sums.n_rows, 4 * _FEWEST_ROWS))
        return total / np.maximum(coverage, least * coverage.max() + 1e-9)

    def seen(self, pattern: Array) -> Array:
        """Apply ``I - M C⁻¹ Mᵀ``, times the rows' weight."""
        return self.sums.row_coverage * pattern - self.mean_copy(self.taken_up(pattern))

    def seen_share(self) -> Array:
        """Return ``1 - |e|²`` at each frequency, from an impulse in the middle of the rows."""
        fourier, weights = self.hypothesis.fourier, self.sums.row_coverage
        grid = fourier.split(weights).sum(axis=0) + 1e-300
        middle = np.round(
            np.indices(fourier.shape).reshape(len(fourier.shape), -1) @ grid / grid.sum()
        )
        impulse = np.eye(
            1, grid.size, np.ravel_multi_index(tuple(middle.astype(int)), fourier.shape)
        )
        impulses = fourier.tile(impulse[0])
        response = fourier.forward(self.seen(impulses)) / fourier.forward(impulses)
        return np.clip(response.real / (weights.max() + 1e-300), 1e-6, 1)


def fit_pattern(step: EMStep, *, fit_noise: bool) -> EMStep:
    """Take joint steps of EM until they settle. The loss includes the pattern's evidence."""
    if step.likelihood.model.pattern is None:
        return step
    n_rows, before, best = step.likelihood.rows.n_samples, np.inf, step._replace(loss=np.inf)
    length = 1.0
    for _ in range(_MOST_STEPS):
        following = _joint_step(step)
        # Where little holds the split, gains can make the steps overshoot and run away.
        if following.loss > best.loss + _MOST_RISE * step.likelihood.rows.n_features:
            if (length := length / 2) < _SHORTEST_STEP:
                return best
            step, before = best, np.inf
            continue
        best = min(best, step._replace(loss=following.loss), key=lambda each: each.loss)
        following = _shortened(step, following, length)
        step = following if fit_noise else following._replace(noise_variance=step.noise_variance)
        if abs(before - step.loss) * n_rows < 0.2:
            break
        before = step.loss
    return step


def pattern_without_echo(step: EMStep) -> Array | None:
    """Return the pattern less any blurred copy of the signal in it, or None if it has none.

    Such a copy pushes the rows' shifts apart, or draws them together, and they then keep it there.
    """
    likelihood = step.likelihood
    if (pattern := likelihood.model.pattern) is None or not pattern.any():
        return None
    split = _Split(*likelihood.sums(step.signal, step.noise_variance, of_rows=True))
    echo = split.mean_copy(np.atleast_2d(step.signal)) / (split.sums.row_coverage.max() + 1e-300)
    echo = split.hypothesis.fourier.centered(echo)
    share = pattern @ echo / (echo @ echo + 1e-300)
    return pattern - share * echo if _LEAST_ECHO < abs(share) < 1 else None


def unsplit_share(likelihood: Likelihood, signal: Array, variance: float) -> float:
    """Return the share of the signal's energy at frequencies that the shifts hardly turn."""
    split = _Split(*likelihood.sums(signal, variance, of_rows=True))
    fourier, visible = (
        split.hypothesis.fourier,
        likelihood.geometry.support.visible(np.atleast_2d(signal)),
    )
    power = np.sum(np.abs(fourier.forward(fourier.centered(visible))) ** 2, axis=0)
    return float(power @ (split.seen_share() < _HARDLY) / (power.sum() + 1e-300))


def _shortened(step: EMStep, following: EMStep, length: float) -> EMStep:
    old, new = step.likelihood.model.pattern, following.likelihood.model.pattern
    assert old is not None
    assert new is not None
    return following._replace(
        signal=following.signal + (1 - length) * (step.signal - following.signal),
        likelihood=following.likelihood.with_model(pattern=new + (1 - length) * (old - new)),
    )


def _joint_step(step: EMStep) -> EMStep:
    likelihood = step.likelihood
    split = _Split(*likelihood.sums(step.signal, step.noise_variance, of_rows=True))
    following = likelihood.stepped(step.signal, *split)
    fourier, pattern, root = (
        split.hypothesis.fourier,
        likelihood.model.pattern,
        likelihood.rows.n_features**0.5,
    )
    assert pattern is not None
    moved = np.atleast_2d(likelihood.signal_step(step.signal, *split))
    residual = split.sums.row_residuals - split.mean_copy(moved)
    noise = split.hypothesis.variance * likelihood.model.row_spectrum(fourier)
    shares, weight = split.seen_share(), split.sums.row_coverage.max() + 1e-300
    estimate = (fourier.forward(pattern) + fourier.forward(residual) / (weight * shares)) / root
    precision = weight * shares / noise
    found = shrink(fourier, estimate * ~fourier.is_mean, precision)
    new, variances, cost = np.zeros_like(pattern), np.zeros(fourier.n_channels), 0.0
    if found.log_odds > _LEAST_LOG_ODDS:
        # The normal prior under which each coefficient would shrink as it does.
        kept = np.clip(np.abs(found.mean) / (np.abs(estimate) + 1e-300), 1e-6, 1 - 1e-9)
        ridge = np.where(fourier.is_mean, weight, weight * shares * (1 - kept) / kept)
        new = fourier.centered(
            _solved(split, split.seen(pattern) + residual, pattern, ridge, weight * shares)
        )
        variances = fourier.split(fourier.multiplicity * (1 - shares) * found.variance).sum(axis=1)
        gained = precision * (np.abs(estimate) ** 2 - np.abs(estimate - found.mean) ** 2)
        cost = fourier.multiplicity @ (gained * ~fourier.is_mean) / 2 - found.log_odds
    model = replace(
        following.likelihood.model, pattern=new, pattern_variance=variances / fourier.grid.size
    )
    change = np.atleast_2d(following.signal - step.signal) - split.taken_up(new - pattern)
    # What less than one row shows, as at the ends of a window's record, would run away.
    coverage = split.sums.coverage
    shown = coverage * split.sums.n_rows / (coverage.max(axis=1, keepdims=True) + 1e-300)
    signal = step.signal + (change * np.minimum(shown, 1)).reshape(step.signal.shape)
    loss = following.loss + cost / likelihood.rows.n_samples
    return EMStep(signal, following.noise_variance, loss, replace(likelihood, model=model))


def _solved(split: _Split, target: Array, start: Array, ridge: Array, diagonal: Array) -> Array:
    """Solve ``(seen + ridge) pattern = target`` by conjugate gradients, with filters given."""
    fourier, shape = split.hypothesis.fourier, (len(target),) * 2

    def filtered(values: Array, factors: Array) -> Array:
        return fourier.inverse(fourier.forward(values) * factors)

    normal = LinearOperator(shape, lambda p: split.seen(p) + filtered(p, ridge), dtype=float)
    inverse = LinearOperator(shape, lambda p: filtered(p, 1 / (diagonal + ridge)), dtype=float)
    return cg(normal, target, start, rtol=1e-6, maxiter=8, M=inverse)[0]
