"""How much more than its model states a sample of the rows scatters.

An estimate that solves ``Σ score = 0`` has the variance ``Var(score) / curvature²``, whatever the
noise (Huber, 1967; White, 1980). The model takes the two to be equal, so their ratio corrects its
bars. A ratio is 1 unless it differs from that by more than chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import chdtr, chdtrc, ndtri

from mrakit._engine import Batch, Frame, Rows
from mrakit._geometry import Geometry
from mrakit._likelihood.errors.misfit import Misfit, dots, drawn, has_slopes, slopes_of, without
from mrakit._likelihood.errors.shifts import Scatter, shift_variances, without_own_noise
from mrakit._likelihood.hypothesis import Hypothesis
from mrakit._typing import Array

#: The numbers that are read, with the fewest and the most rows: at a first look, and at a second
#: if that leaves a doubt.
_LOOKS = ((2**13, (2, 64)), (2**19, (4, 400)))
#: The standard errors at which a ratio raises a doubt, and at which it is believed.
_SUSPECTED, _SEEN = 2.0, 3.0
#: A variance that is off by less than this factor changes a bar by less than a tenth.
_SLIGHT = 1.2
#: A fit takes up some of its rows' noise, so only a ratio below this narrows the bars.
_CLEARLY_LESS = 0.7
#: A row counts less once its residual is so many times the median.
_WILD = 5.0
#: A frequency that doubtful shifts cost more than this factor is blurred, and not made noisier.
_MOST_LOSS = 4.0
#: The rows that show that cost.
_FEW = 32
#: A signal is quiet where it is below this share of its peak, in height and in slope.
_QUIET = 0.1


class Survey:
    """A sample of the rows against a fitted state."""

    #: The ratio for each sample of a row with no shift, and the filter that it holds under.
    _of_samples: tuple[Array, Array] | None = None

    def __init__(self, rows: Rows, hypothesis: Hypothesis, *, is_noise_given: bool) -> None:
        # A row's own noise in the signal would pass for a misfit.
        if (clear := without_own_noise(hypothesis.state, rows.n_samples)) is not None:
            hypothesis = Hypothesis(clear, hypothesis.dtype)
        self._hypothesis, self._n_rows = hypothesis, rows.n_samples
        self.scatter = Scatter(n_rows=float(rows.n_samples), least=float(is_noise_given))
        # The residuals here are those of unfiltered copies, so filters leave the model's own bars.
        if rows.n_samples < 3 or rows.filters is not None or not has_slopes(hypothesis.fourier):
            return
        counts = (np.clip(numbers // rows.n_features, *limits) for numbers, limits in _LOOKS)
        for count in sorted({min(int(count), rows.n_samples) for count in counts}):
            self._furthest = 0.0
            self._look(Batch.of(rows.sample(count), Frame()))
            if self._furthest < _SUSPECTED:
                break

    def _look(self, batch: Batch) -> None:
        generator, geometry = np.random.default_rng(0), self._hypothesis.geometry
        found = [
            _statistics(Misfit(each, drawn(each, generator)), each.shifts, geometry)
            for each in self._hypothesis.posteriors(batch)
        ]
        if not found:
            return
        rows = _Statistics(*map(np.concatenate, zip(*found, strict=True)))
        sizes = rows.pulls.mean(axis=1)
        weights = np.minimum(_WILD * np.median(sizes) / (sizes + 1e-30), 1) + 1e-30
        # A row without the signal says nothing of how well rows with it are placed.
        weights *= np.clip(2 * rows.gains, 1e-3, 1) ** 2
        weights /= weights.sum()
        self._of_shifts(rows, weights)
        self._of_samples = self._of_signal(rows, self._losses(batch))

    def signal_variance(self, stated: Array, known: Array, coverage: Array) -> Array:
        """Return the variance of each visible sample of one class's signal, given the model's.

        ``known`` is each coefficient's precision were the shifts known, and ``coverage`` the share
        of that at each sample.
        """
        state, support = self._hypothesis.state, self._hypothesis.geometry.support
        variance = support.visible(stated)
        if self._of_samples is not None:
            ratios, kept = self._of_samples
            filtered = state.fourier.split(support.on_signal(kept) ** 2 / known)
            filtered = filtered @ state.fourier.grid.multiplicity / state.fourier.grid.size
            filtered = filtered.repeat(state.fourier.grid.size) / coverage
            variance = variance + (ratios - 1) * support.visible(np.minimum(stated, filtered))
        if self.scatter.rounding:  # Rows between whole shifts leave the signal's fraction open.
            signal = support.visible(state.signals)
            slopes = slopes_of(self._hypothesis.fourier, signal, np.ones(signal.shape, bool))
            variance = variance + self.scatter.rounding * np.sum(np.square(slopes), axis=(0, 1))
        return variance

    def _believed(self, ratio: float, freedom: float, among: float = 1) -> float:
        """Return a ratio of variances, or 1 if it is slight or may be chance.

        It may be the largest ``among`` so many independent ones.
        """
        if _CLEARLY_LESS * (1 - 1 / self._n_rows) < ratio < _SLIGHT:
            return 1.0
        tail = (chdtrc if ratio > 1 else chdtr)(freedom, ratio * freedom)
        score = -ndtri(min(tail * among, 0.5))
        self._furthest = max(self._furthest, score)
        return float(ratio) if score > _SEEN else 1.0

    def _of_shifts(self, rows: "_Statistics", weights: Array) -> None:
        count, pulls = 1 / (weights @ weights), weights @ rows.pulls
        freedom = count * np.mean(rows.freedom) / 2
        if (of_parts := weights @ rows.parts_freedom) > 1:
            ratio = self._believed(weights @ rows.of_parts / of_parts, count * of_parts)
        else:
            # One feature cannot disagree with itself. Far lags show the stationary noise. What is
            # added at the feature is rough if it is noise, and pulls at near lags if it is misfit.
            white = weights @ rows.white_pulls
            seen = (pulls / (white + 1e-30))[white >= white.max() / 4]
            local, far = weights @ rows.local, np.median(seen) + 1e-30
            of_noise = self._believed(local[0] / (np.median(local) + 1e-30), count * 2)
            of_shape = self._believed(seen.max() / far, count, 2 * np.mean(rows.freedom))
            ratio = self._believed(far, freedom) * (
                of_shape if of_shape > max(of_noise, 1) else of_noise
            )
        rounding = 0.0
        if self._hypothesis.geometry.with_fractions() is not None:
            excess = self._believed(max(weights @ rows.total / max(ratio, 1), 1), count) - 1
            rounding = min(excess * max(ratio, 1) / np.median(rows.information), 1 / 12)
        self.scatter = self.scatter._replace(
            shifts=ratio,
            pulls=float(pulls.mean()),
            level=float(weights @ rows.levels),
            rounding=float(rounding),
        )

    def _losses(self, batch: Batch) -> Array | float:
        """Return the factor on each frequency's variance from shifts less sure than stated.

        A row whose shift has ``v`` more variance keeps ``exp(-ω² v)`` of its information.
        """
        if self.scatter.shifts <= 1:
            return 1.0
        few = batch.raw()[:: -(-batch.n_samples // _FEW)]
        doubts: list[float] = []
        for each in self._hypothesis.posteriors(Batch.of(few, Frame())):
            stated = each.quadrature.std(each.log_joint, each.classes, each.shifts) ** 2
            excess = np.maximum(shift_variances(each, self.scatter) - stated, 0)
            doubts.extend(np.median(excess.reshape(len(excess), -1), axis=1))
        squares = np.sum((2 * np.pi * self._hypothesis.fourier.frequencies) ** 2, axis=1)
        kept = sum(np.exp(-squares * each) for each in doubts) / max(len(doubts), 1)
        return 1 / np.maximum(kept, 1 / _MOST_LOSS)

    def _of_signal(self, rows: "_Statistics", losses: Array | float) -> tuple[Array, Array] | None:
        """Return the aligned residuals' variance over the model's, at the frequencies that count.

        Those are what the Wiener filter of the mean keeps. A row weighs as much as its copy.
        """
        fourier, n_rows = self._hypothesis.fourier, self._n_rows
        weights = (rows.energies + 1e-30) / np.sum(rows.energies + 1e-30)
        kept = n_rows * rows.power.mean(axis=0)
        kept = _smoothed(kept / (1 + kept), fourier.spectrum_shape, 3) + 1e-6
        if self._hypothesis.state.has_plain_power:  # Its bars allow for the rows' levels.
            kept *= ~fourier.is_mean
        gains = kept * np.sqrt(losses)
        squares = weights @ fourier.inverse(fourier.forward(rows.aligned) * gains) ** 2
        kernel = fourier.grid.inverse(fourier.split(kept)).ravel() ** 2
        spread = fourier.forward(weights @ rows.covered) * fourier.forward(kernel)
        expected = np.maximum(fourier.inverse(spread) / fourier.n_channels**0.5, 0)
        squares, expected = (_smoothed(each, fourier.shape, 3) for each in (squares, expected))
        count = float(1 / (weights @ weights))
        squares *= count / max(count - 1, 1) if len(weights) == n_rows else 1
        freedom = float((fourier.multiplicity @ kept**2) ** 2 / (fourier.multiplicity @ kept**4))
        overall = self._believed(max(squares.sum() / (expected.sum() + 1e-30), 1), count * freedom)
        prior = 0.1 * _smoothed(expected, fourier.shape, max(fourier.shape)) + 1e-30
        ratios = (squares + prior * overall) / (expected + prior)
        peak = self._believed(max(ratios.max(), 1), count, 2 * freedom)
        return (np.maximum(ratios, 1), kept) if max(overall, peak) > 1 else None


class _Statistics(NamedTuple):
    """Of each row, on the first axis."""

    pulls: Array
    white_pulls: Array
    freedom: Array
    levels: Array
    gains: Array
    information: Array
    #: ``<r, J>² / |J|²``.
    total: Array
    #: The mean of :attr:`Misfit.roughness` under ``J²``, with that at each lag.
    local: Array
    #: See :func:`_by_parts`.
    of_parts: Array
    parts_freedom: Array
    #: The copy's energy and power spectrum, and the residual and its mask with the shift undone.
    energies: Array
    power: Array
    aligned: Array
    covered: Array


def _statistics(misfit: Misfit, shifts: Array, geometry: Geometry) -> _Statistics:
    fourier, slopes, information = misfit.fourier, misfit.slopes, misfit.information
    under = fourier.forward(np.sum(slopes**2, axis=0)).conj()
    squares, counts = (
        fourier.correlation(fourier.forward(1.0 * a) * under) for a in misfit.roughness
    )
    floor, energies = 0.01 * information[:, None], dots(misfit.copies, misfit.copies)
    # Aligning repeats the edges, which must then hold nothing.
    rims = [(int(side > 2),) * 2 for side in fourier.shape]
    inner = fourier.tile(np.pad(np.ones(fourier.shape - np.sum(rims, axis=1)), rims).ravel())
    # A warp fits each feature's place, which leaves them nothing to disagree on.
    is_warp = shifts[0].size >= fourier.grid.size
    of_parts, parts_freedom = np.zeros((2, len(shifts))) if is_warp else _by_parts(misfit)
    return _Statistics(
        misfit.pulls,
        misfit.white_pulls,
        misfit.freedom,
        misfit.levels,
        1 + dots(misfit.values, misfit.copies) / (energies + _SEEN**2),
        information / len(slopes),
        np.sum(dots(slopes, misfit.values) ** 2, axis=0) / information,
        (squares + floor * misfit.levels[:, None]) / (counts + floor),
        of_parts,
        parts_freedom,
        energies,
        np.abs(fourier.forward(misfit.copies)) ** 2 / fourier.size,
        geometry.align(misfit.values * inner, shifts),
        geometry.align(misfit.shown * inner, shifts).clip(0, 1),
    )


def _by_parts(misfit: Misfit) -> tuple[Array, Array]:
    """Return the squared disagreement of a row's features on its shift, and its degrees of freedom.

    Features that quiet stretches separate pull independently, whatever the noise or misfit within
    each: the cluster-robust estimate of Liang and Zeger (1986). A part is a stretch of all
    channels, which may share their noise.
    """
    fourier, n_rows = misfit.fourier, len(misfit.values)
    copies = fourier.split(misfit.copies)
    copies, values = copies - np.median(copies, axis=2, keepdims=True), fourier.split(misfit.values)
    heights = np.sum(copies**2, axis=1)
    weights = fourier.split(misfit.slopes**2).sum(axis=2)
    is_loud = np.logical_or(
        *(a > _QUIET**2 * a.max(axis=1, keepdims=True) for a in (heights, weights.sum(axis=0)))
    )
    touching = np.zeros((3,) * (1 + len(fourier.shape)))
    touching[1] = 1
    parts, n_parts = ndimage.label(is_loud.reshape(n_rows, *fourier.shape), touching)
    parts = ndimage.maximum_filter(parts, (1, *[7] * len(fourier.shape))).ravel()
    owners = np.zeros(n_parts + 1, np.intp)
    owners[parts] = np.arange(n_rows).repeat(fourier.grid.size)
    squares, freedom, owners = np.zeros(n_rows), np.zeros(n_rows), owners[1:]

    def of_parts(values: Array) -> Array:
        return np.bincount(parts, values.ravel(), n_parts + 1)[1:]

    def of_rows(values: Array) -> Array:
        return np.bincount(owners, values, n_rows)

    # A taller feature pulls harder for the same error in the shift.
    gains = np.maximum(
        1 + of_parts(np.sum(copies * values, axis=1)) / (of_parts(heights) + 1), 0.05
    )
    values = fourier.split(without(misfit.values, misfit.copies))
    for slopes, weight in zip(misfit.slopes, map(of_parts, weights), strict=True):
        pull, totals = of_parts(np.sum(fourier.split(slopes) * values, axis=1)), of_rows(weight)
        shares, bends = weight / (totals[owners] + 1e-30), gains * weight
        pull -= bends * (of_rows(pull) / (of_rows(bends) + 1e-30))[owners]
        evenness = np.where(totals > 1e-20, of_rows(shares**2).clip(1e-30, 1), 1)
        squares += of_rows(pull**2) / (totals + 1e-30) / evenness
        freedom += 1 / evenness - 1
    return squares, freedom


def _smoothed(values: Array, shape: tuple[int, ...], width: int) -> Array:
    """Return a running mean along the last axis of each channel's grid."""
    return ndimage.uniform_filter1d(values.reshape(-1, shape[-1]), width).ravel().clip(0)
