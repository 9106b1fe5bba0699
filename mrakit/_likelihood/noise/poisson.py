"""Counts: a variance of ``a (rate + c)``, for a detector's scale ``a`` and extra variance ``a c``.

With ``k = y + c`` and ``u = rate + c``, ``k / a`` is taken for Poisson with mean ``u / a``. The log
density is ``-D / 2a`` but for terms in the row alone, with the deviance

    D = 2 Σ k log(k / u) - (k - u).

Its gradient and information are those of least squares with the weights ``1 / u``, and ``a`` and
``c`` come from the squared residuals (McCullagh and Nelder, Generalized Linear Models, chapter 9).
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import gammaincc, gammaln, ndtri, xlogy

from mrakit._engine import Frame
from mrakit._engine.layout import Layout
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Bank, Block, Uncovered
from mrakit._likelihood.noise.base import Link, Noise, Survey
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.density import Density
    from mrakit._likelihood.hypothesis import Hypothesis
    from mrakit._likelihood.posterior import Posterior
    from mrakit._likelihood.state import State
    from mrakit._likelihood.sums import Sums

#: The scale and the extra variance stay until the rows contradict them by so many standard errors,
#: and by this share of the variance. They do not maximise the density.
_CLEAR, _MATTERS = 3.0, 0.03
#: The limits of the floor on the rate, over its mean. The lower bounds the weight that an error in
#: the rate can give a sample.
_FLOORS = 0.1, 0.5
#: Negative values may have so many times the mean square of the noise, which is right at rate 0.
_MOST_NEGATIVE = 2.0


@dataclass(frozen=True)
class _Root(Link):
    """Anscombe's (1948) ``2 sqrt(k + 3/8)`` for the counts ``k`` of all rows, continued below 0."""

    #: For each sample, in standard units: the rate 0, the mean rate above it, and one such count.
    zeros: Array
    means: Array
    count: Array

    def forward(self, signal: Array) -> Array:
        rates, least = signal - self.zeros, 3 / 8 * self.count
        roots = 2 * np.sqrt(np.maximum(rates, 0) + least) + np.minimum(rates, 0) / np.sqrt(least)
        return roots * np.sqrt(self.means)

    def inverse(self, values: Array) -> Array:
        halves, least = values / np.sqrt(4 * self.means), np.sqrt(3 / 8 * self.count)
        return self.zeros + (halves - least) * (np.maximum(halves, least) + least)

    def step(self, signal: Array, step: Array) -> Array:
        return self.forward(signal + step) - self.forward(signal)

    def mean(self, values: Array) -> Array:
        """Add the quarter of a count that a root falls short by, unless the rate vanishes."""
        rates = np.maximum(self.inverse(values) - self.zeros, 0)
        return self.zeros + rates + self.count / 4 * -np.expm1(-2 * rates / self.count)


@dataclass(frozen=True)
class Poisson(Noise):
    """``noise_model="poisson"``. The state's variance is that at the channels' mean rates."""

    #: For each channel: the size of a standard unit and the mean, in the user's units, and where
    #: that mean is in standard units.
    units: Array
    means: Array
    centers: Array
    #: ``c``, in the user's units.
    offset: float
    n_rows: int
    #: The step of which all values are whole multiples, or 0 if there is none.
    step: float = 0.0

    name, attributes = "poisson", ("count_scale_", "extra_variance_")
    is_exact, follows_signal = False, True

    @classmethod
    def first_guess(cls, survey: Survey) -> "Poisson":
        rows, fourier, layout = survey.rows, survey.geometry.row_fourier, survey.layout
        units, zeros = np.full(fourier.n_channels, rows.frame.scale), np.zeros((1, *layout.shape))
        zeros = fourier.split(rows.frame.standardize(layout.flatten(zeros)))[0, :, 0]
        units *= np.exp(layout.log_scales)
        sample = fourier.split(rows.sample(max(2**18 // rows.n_features, 16)))
        values = (sample - zeros[:, None]) * units[:, None]
        present = np.maximum(np.sum(~np.isnan(values), axis=(0, 2)), 1)
        means = np.nansum(values, axis=(0, 2)) / present
        means = means + (means <= 0) * (np.abs(means).mean() / rows.n_samples + 1e-6 * units)
        guess = cls(units, means, zeros + means / units, 0.0, rows.n_samples, _step_of(values))
        return guess._with_offset(_read_noise_offset(values, 1e-6 * units.max()))

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        flat = replace(self, units=self.units / frame.scale, centers=frame.restore(self.centers))
        return {"poisson": asdict(flat)}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> Noise | None:
        if "poisson" not in saved:
            return None
        flat = cls(**saved["poisson"])
        return replace(
            flat, units=flat.units * frame.scale, centers=frame.standardize(flat.centers)
        )

    def described(self, state: "State", layout: Layout, frame: Frame) -> dict[str, Any]:
        scale = self._scale(state.variance)
        return {"count_scale_": scale, "extra_variance_": scale * self.offset}

    @property
    def n_parameters(self) -> int:
        return 1

    def resumed(self, earlier: Any) -> "Poisson":
        return self._with_offset(earlier.offset)

    # The density. Below a floor on the rate the variance is constant, so no count is impossible.

    def profile(self, state: "State") -> Array:
        rates = self._rates(state, state.signals)
        return np.maximum(rates, self._floors(state, rates)) * self._each(self._slopes, rates)

    def link(self, state: "State") -> Link:
        signal, levels = state.signals[0], self.means + self.offset
        means, counts = levels / self.units, self.n_rows * self._in_counts(state.variance + 1e-300)
        zeros = signal - self._rates(state, state.signals)[0] * self._each(means, signal)
        return _Root(zeros, self._each(means, signal), self._each(means / counts, signal))

    def precisions(self, hypothesis: "Hypothesis", bank: Bank) -> Array:
        rates = self._rates(hypothesis.state, bank.values)
        floored = np.maximum(rates, self._floors(hypothesis.state, rates))
        return (1 / (floored * self._each(self._slopes, rates))).astype(bank.values.dtype)

    def reweigh(self, density: "Density", misfit: Array) -> None:
        bank, block, state = density.bank, density.block, density.hypothesis.state
        if not _are_counts(state):
            density.log_density += bank.log_determinant(block) / 2
            return
        copies, variance, dtype = bank.copies, density.hypothesis.variance, misfit.dtype
        rates, counts = self._rates(state, bank.values), self._counts(block)
        floored = np.maximum(rates, self._floors(state, rates))
        # Rates and counts are relative to the mean, so that no large terms cancel.
        of_rates, of_counts = (self._each(self._in_counts(variance), a) for a in (rates, counts))
        below = rates / floored - 1
        natural = np.log(floored) + below
        cumulant = floored * (1 + below + below**2 / 2) - 1 - natural

        def summed(rows: Array, of_copies: Array) -> Array:
            return copies.correlate(rows.astype(dtype), copies.shown(of_copies.astype(dtype)))

        def overlapped(rows: Array) -> Array:
            if copies.is_partial:
                return copies.overlapped(rows.astype(dtype))
            return rows.sum(axis=1).astype(dtype)[:, None, None]

        own, spread = self._of_rows(state, counts, of_counts, block.mask)
        deviance = summed(block.mask, of_rates * cumulant) + overlapped(own)
        deviance = 2 * (deviance - summed(counts - block.mask, of_rates * natural))
        if block.is_centered:
            # The rate is scaled to the row's total. A gain and levels then leave the share of the
            # deviance that they leave of Pearson's statistic.
            total, expected = overlapped(of_counts * counts), summed(block.mask, of_rates * floored)
            ratio = np.maximum(total, 0.5) / np.maximum(expected, 0.5)
            deviance += 2 * ((ratio - 1) * expected - total * np.log(ratio))
            pearson = summed(counts**2, of_rates / floored) - ratio * (2 * total - ratio * expected)
            density.precision = 1 / ratio
            deviance *= np.minimum((misfit + 1e-3) / (np.maximum(pearson, 0) + 1e-3), 2)
        density.log_density = (overlapped(spread) + deviance) * -0.5

    def uncovered(self, density: "Density") -> Uncovered | None:
        """Explain the counts outside a copy by their row's mean rates, and its own dispersion."""
        block, copies = density.block, density.bank.copies
        if not (copies.is_partial and _are_counts(density.hypothesis.state)):
            return None
        variance, counts, mask = density.hypothesis.variance, self._counts(block), block.mask
        sizes = self._each(self._in_counts(variance), counts)
        present = block.counts[:, :, 0, 0].T
        totals = counts.reshape(len(counts), block.n_channels, -1).sum(axis=2)
        rates = np.maximum(totals, 0.5 / self._in_counts(variance)) / np.maximum(present, 1)
        rates = self._each(rates, counts)
        own, spread = self._of_rows(density.hypothesis.state, counts, sizes, mask)
        deviance = 2 * (own + sizes * (mask * (rates - 1) - counts * np.log(rates)))
        pearson = np.sum(mask * sizes * (counts - rates) ** 2 / rates, axis=1, keepdims=True)
        excess = np.maximum(pearson / np.maximum(present.sum(axis=1, keepdims=True), 1), 1)
        terms = deviance / excess + spread + mask * np.log(2 * np.pi * variance * excess)
        inside = copies.overlapped(terms.astype(block.values.dtype))
        return Uncovered(log_density=(inside - terms.sum(axis=1)[:, None, None]) / 2)

    def normal_scores(
        self, posterior: "Posterior", scores: Array, generator: np.random.Generator
    ) -> Array:
        """Return randomised quantile residuals (Dunn and Smyth, 1996)."""
        sizes = self._each(self._in_counts(posterior.hypothesis.variance), scores)
        counts = np.maximum(self._counts(posterior.raw) * sizes, 0)
        means = posterior.variances / posterior.hypothesis.variance
        means = means * sizes / self._each(self._slopes, scores)
        # The mean that has this score, which differs from that by any level of the row's own.
        means = np.where(counts > 1, ((np.sqrt(scores**2 + 4 * counts) - scores) / 2) ** 2, means)
        below, through = gammaincc(counts + 1e-12, means), gammaincc(counts + 1, means)
        chances = below + generator.random(scores.shape) * (through - below)
        return ndtri(np.clip(chances, 1e-15, 1 - 1e-15))

    def _of_rows(
        self, state: "State", counts: Array, sizes: Array, mask: Array
    ) -> tuple[Array, Array]:
        """Return half the deviance from the mean, and the log of the relative variance at a count.

        The sixth of a count in that is Gosper's form of Stirling's formula, which holds at 0 too.
        Counts in steps of ``q`` get Efron's (1986) double Poisson probability, whose normaliser is
        about ``(a / q)^(E D / 2)``. Without it, scores of sparse counts would hinge on ``a``.
        """
        seen, ratio, of_sparse = np.maximum(counts, 0), 1.0, 0.0
        if self.step and not self.offset:
            ratio = self._scale(state.variance + 1e-300) / self.step
            deviances = _mean_deviance(self.means / self.step)
            of_sparse = self._each(deviances - 1, counts) * np.log(ratio)
        spread = (seen + 1 / (6 * ratio * sizes)) * self._each(self._slopes, counts)
        spread = np.log(spread) + of_sparse
        return sizes * (xlogy(seen, seen) - counts + mask), mask * spread

    # The update.

    def sums(self, posterior: "Posterior") -> Array:
        """Sum the equations ``r² - V = α k + β`` in the user's units, each weighted by ``z / 2V²``.

        ``V`` is the variance that the count ``k`` itself suggests, and ``z`` is 1 or the rate. An
        error in the rate then biases neither term.
        """
        bank, block, state = posterior.bank, posterior.block, posterior.hypothesis.state
        copies, rates = bank.copies, self._rates(state, bank.values)
        levels, floored = self.means + self.offset, np.maximum(rates, self._floors(state, rates))
        counts = copies.spread(self._counts(block).astype(block.values.dtype), posterior.weights)
        present = copies.spread(block.mask, posterior.proba)
        squares = posterior.squared_residuals * self._each(self.units**2, rates)
        levels, scale = self._each(levels, rates), self._scale(posterior.hypothesis.variance)
        weights = copies.shown(0.5 / (floored * levels) ** 2)
        terms = [counts * levels, present, squares / scale - counts * levels]
        instruments = weights * floored * levels, weights
        found = [[np.sum(z * each, dtype=float) for each in terms] for z in instruments]
        return np.array(found)

    def updated(self, state: "State", sums: "Sums") -> "Poisson":
        factor, offset = self._calibrated(sums)
        return self if (factor, offset) == (1, self.offset) else self._with_offset(offset)

    def has_loss_of(self, earlier: "Poisson") -> bool:
        return self is earlier

    def next_variance(self, state: "State", sums: "Sums", of_white: float) -> float:
        factor, offset = self._calibrated(sums)
        return state.variance * factor * self._with_offset(offset)._power / self._power

    def variance_information(self, dimension: float) -> float:
        return 0.0

    def _calibrated(self, sums: "Sums") -> tuple[float, float]:
        """Return the factor on ``a``, and the new ``c``."""
        equations = sums.parts[self.name]
        (of_scale, shared, excess), (_, of_extra, _) = equations
        if not (of_scale > 0 and of_extra > 0):
            return 1.0, self.offset
        information = of_extra - shared**2 / of_scale
        typical = shared / of_extra
        if information > 1e-6 * of_extra and np.linalg.det(equations[:, :2]) > 0:
            slope, extra = np.linalg.solve(equations[:, :2], equations[:, 2])
            if abs(extra) > max(_CLEAR * information**-0.5, _MATTERS * typical):
                # The variance at the typical rate is kept, whatever limits the slope.
                at_typical = max((1 + slope) * typical + extra, 1e-3 * typical)
                added = at_typical / max(1 + slope, 1e-2) - typical
                offset = self._with_offset(self.offset + added).offset
                if abs(offset) < max(_CLEAR * information**-0.5, _MATTERS * self.means.mean()):
                    offset = 0.0
                if offset != self.offset:
                    return at_typical / max(typical + offset - self.offset, 1e-2 * typical), offset
        slope = excess / of_scale
        is_clear = abs(slope) > max(_CLEAR * of_scale**-0.5, _MATTERS)
        return max(1 + slope, 1e-3) if is_clear else 1.0, self.offset

    # Units.

    def _with_offset(self, offset: float) -> "Poisson":
        """Beyond the upper limit the variance is even. The lower keeps each mean above zero."""
        limits = -0.999 * self.means.min(), 100 * max(self.means.max(), self.units.max())
        return replace(self, offset=float(np.clip(offset, *limits)))

    @property
    def _power(self) -> float:
        """The mean variance of the channels in standard units, over ``a``."""
        return float(np.mean((self.means + self.offset) / self.units**2))

    @property
    def _slopes(self) -> Array:
        """Each channel's variance at its mean rate, over that of the state."""
        return (self.means + self.offset) / (self.units**2 * self._power)

    def _scale(self, variance: float) -> float:
        return float(variance / self._power)

    def _in_counts(self, variance: float) -> Array:
        """Return each channel's mean ``u / a``."""
        return (self.means + self.offset) / self._scale(variance)

    def _relative(self, values: Array, centers: Array) -> Array:
        """Return ``k`` or ``u`` over its channel's mean, given values in standard units."""
        steps = self.units / (self.means + self.offset)
        return 1 + (values - self._each(centers, values)) * self._each(steps, values)

    def _counts(self, block: Block) -> Array:
        rows = block.values + block.levels if block.is_centered else block.values
        return self._relative(rows, self.centers) * block.mask

    def _rates(self, state: "State", values: Array) -> Array:
        """Return that of the signals or their bank. Under free levels, they have the rows' mean."""
        if not state.model.free_level:
            return self._relative(values, self.centers)
        means = state.fourier.split(state.geometry.support.visible(state.signals)).mean(axis=2)
        return self._relative(values, means[:, None] if values.ndim > 2 else means)

    def _floors(self, state: "State", like: Array) -> Array:
        """Return the least relative rate that the rows can tell from none: its standard error."""
        floors = (self.n_rows * self._in_counts(state.variance + 1e-300)) ** -0.5
        return self._each(np.clip(floors, *_FLOORS), like)

    def _each(self, of_channels: Array, like: Array) -> Array:
        """Repeat a value for each channel along the last axis of rows, signals or a bank."""
        n_channels = len(self.units)
        return of_channels.repeat(like.shape[-1] // n_channels if n_channels > 1 else 1, axis=-1)


def _step_of(values: Array) -> float:
    """Return the least positive value if all are whole multiples of it or of 1, and else 0."""
    values = values[~np.isnan(values)]
    least = np.min(values[values > 1e-6 * np.max(values, initial=0)], initial=np.inf)
    for step in (float(least), 1.0):
        if np.isfinite(step) and np.allclose(values / step, np.round(values / step), 0, 1e-3):
            return step if np.max(values, initial=0) >= step else 0.0
    return 0.0


def _mean_deviance(rates: Array) -> Array:
    """Return the expected deviance of a Poisson count. It is 1 at high rates, and 0 at rate 0."""
    return np.interp(rates, *_deviance_table())


@cache
def _deviance_table() -> tuple[Array, Array]:
    rates, counts = np.geomspace(1e-6, 50, 120), np.arange(150)[:, None]
    chances = np.exp(counts * np.log(rates) - rates - gammaln(counts + 1))
    deviances = 2 * np.sum(chances * xlogy(counts, counts / rates), axis=0)
    return rates, np.append(deviances[:-1], 1)


def _are_counts(state: "State") -> bool:
    """Tell whether the rows are counts. Less a pattern, they are normal with that variance."""
    return "pattern" not in state.model.parts or not state.model.parts["pattern"].is_active


def _read_noise_offset(values: Array, rounding: float) -> float:
    """Return a first guess at ``c`` from the negative values, or refuse them."""
    if not len(negative := values[values < -rounding]):
        return 0.0
    steps = np.abs(np.diff(values, axis=-1)) if values.shape[-1] > 1 else np.abs(values)
    steps, mean = np.append(steps[~np.isnan(steps)], 0), np.nanmean(values)
    of_read, of_all = np.mean(negative**2), np.mean(steps**2) / 2
    # The median step of normal noise is 0.954 of its standard deviation.
    is_noise = of_read < _MOST_NEGATIVE * (np.median(steps) / 0.954) ** 2
    if not (is_noise and mean > 1e-3 * of_all**0.5):
        raise ValueError(
            f"noise_model='poisson' needs counts, but {len(negative) / values.size:.1%} of X is "
            f"negative, down to {negative.min():.3g}, which read noise does not explain. Give the "
            "rows with no background or mean subtracted, or use noise_model='profile'."
        )
    return float(mean * of_read / max(of_all - of_read, 0.1 * of_all))
