"""Stray and clipped samples.

A sample is either noise about the model, or with a small chance anywhere within a wide range. Those
for which the second is likelier are rejected: the model's own value takes their place.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mrakit._engine import Batch, Frame
from mrakit._fourier import Fourier
from mrakit._geometry import Geometry
from mrakit._geometry.comparison import Block
from mrakit._likelihood.noise.base import Aligning, Noise, Survey
from mrakit._typing import Array

if TYPE_CHECKING:
    from mrakit._likelihood.hypothesis import Hypothesis
    from mrakit._likelihood.posterior import Posterior

#: The prior chance that a sample is a spike. It puts the threshold at 4 to 5 standard deviations.
_CHANCE = 1e-3
#: Before a row is aligned, a sample is suspect if it is this many standard deviations beyond
#: twice what the signal itself shows. Normal noise gets that far once in 150,000 samples.
_SUSPECT = 4.5
#: A value that more samples have is a floor, as zero is for counts, and no converter's limit.
#: With all of them left out, a model just below it would find no noise at all.
_MOST_CLIPPED = 1 / 3
#: Why a sample is rejected. One that is not has 0.
CLIPPED, STRAY = 1, 2
#: How often a row is aligned again because other samples were rejected.
_MOST_ROUNDS = 4
#: And how often if it is clipped: its gain then grows a little with each filling of its peak.
_MOST_ROUNDS_IF_CLIPPED = 24
#: A row has settled once what fills its rejected samples is within so many standard deviations of
#: the model. Each then costs at most half the square of this in log-likelihood.
_SETTLED = 0.2


@dataclass(frozen=True)
class Spikes(Noise):
    """``noise_model="spikes"``."""

    #: The range that they fall in.
    spread: float
    #: The least and greatest value of each channel, at which a converter may have clipped it.
    limits: Array
    #: What takes the place of ``_SETTLED`` for clipped samples. Models of version 1.1.0 have 1.
    clipped_tolerance: float = _SETTLED

    name, is_exact = "spikes", False

    @classmethod
    def first_guess(cls, survey: Survey) -> "Spikes":
        rows, fourier = survey.rows, survey.geometry.row_fourier
        each = np.array(rows.reduce(_extremes, fourier))
        extremes = np.array([np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1])])
        extremes = np.nan_to_num(rows.frame.standardize(extremes))
        channels = fourier.split(rows.sample(max(2**16 // rows.n_features, 8)))
        shares = np.mean(_is_at(channels, extremes[:, None, :, None]), axis=(1, 3))
        beyond = extremes + np.array([[-1], [1]])  # Where no sample lies.
        # In standard units a typical row spans 1.
        return cls(spread=2.0, limits=np.where(shares < _MOST_CLIPPED, extremes, beyond))

    @property
    def log_density(self) -> float:
        """That of a rejected sample."""
        return float(np.log(_CHANCE / self.spread))

    def saved(self, fourier: Fourier, frame: Frame) -> dict[str, Any]:
        spikes = self.spread * frame.scale, frame.restore(self.limits)
        return {"spikes": spikes, "clipped_tolerance": self.clipped_tolerance}

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], geometry: Geometry, frame: Frame) -> Noise | None:
        if saved.get("spikes") is None:
            return None
        spread, limits = saved["spikes"]
        return cls(
            spread / frame.scale, frame.standardize(limits), saved.get("clipped_tolerance", 1)
        )

    def log_jacobian(self, block: Block, rejected: Array | None) -> Array | float:
        n_strays = 0 if rejected is None else np.sum(rejected == STRAY, axis=1)[:, None, None]
        return n_strays * self.log_density

    def aligning(self, hypothesis: "Hypothesis", inner: Aligning) -> Aligning:
        return partial(self._posteriors, hypothesis, inner)

    def _posteriors(
        self, hypothesis: "Hypothesis", inner: Aligning, rows: Array, indices: Array, _: Any
    ) -> Iterator["Posterior"]:
        """Align rows and reject what then stands out, in turn. Each row stops once it settles."""
        fourier, pattern = hypothesis.fourier, hypothesis.model.pattern
        raw = rows if pattern is None else rows + pattern
        visible = hypothesis.geometry.support.visible(hypothesis.signals)
        (cleaned, rejected), active = despiked(fourier, rows, visible), np.arange(len(rows))
        for count in range(1, _MOST_ROUNDS_IF_CLIPPED):
            found = list(inner(cleaned[active], indices[active], rejected[active]))
            misses, variances = np.zeros_like(rows[active]), np.ones_like(rows[active])
            for each in found:
                places = np.searchsorted(indices[active], each.indices)
                misses[places] = each.residuals
                variances[places] = each.variances
            residuals = np.nan_to_num(misses + rows[active] - cleaned[active])
            now = self.rejected(fourier, raw[active], residuals, variances)
            tolerances = np.where(now == CLIPPED, self.clipped_tolerance, _SETTLED)
            is_off = (now > 0) & (misses**2 > tolerances**2 * variances)
            # While a clipped peak holds the gain down, its flanks stand out and are no strays.
            is_growing = (is_off & (now == CLIPPED)).any(axis=1, keepdims=True)
            now = np.where(is_growing & (now == STRAY) & (rejected[active] != STRAY), 0, now)
            is_open = ((now != rejected[active]) | is_off).any(axis=1)
            if count >= _MOST_ROUNDS:
                is_open &= np.sum(rejected[active] == CLIPPED, axis=1) > 0
            if not is_open.any():
                break
            if np.ndim(hypothesis.model.row_spectrum(fourier)):
                # The noise of the neighbours carries on under a spike.
                residuals = residuals - running_median(fourier, np.where(now, misses, residuals))
            active, now, residuals = active[is_open], now[is_open], residuals[is_open]
            cleaned[active], rejected[active] = rows[active] - (now > 0) * residuals, now
        is_current = len(active) == len(rows) and not is_open.any()
        yield from found if is_current else inner(cleaned, indices, rejected)

    def rejected(self, fourier: Fourier, raw: Array, residuals: Array, variances: Array) -> Array:
        """Tell which samples are strays, or lie at a limit that the model goes beyond."""
        variances = np.maximum(variances, _least_stds(fourier, raw, residuals) ** 2)
        threshold = np.maximum(-2 * self.log_density - np.log(2 * np.pi * variances), 9)
        least, greatest = self.limits.repeat(fourier.grid.size, axis=1)
        is_clipped = _is_at(raw, least) & (residuals > 0)
        is_clipped |= _is_at(raw, greatest) & (residuals < 0)
        return np.where(is_clipped, CLIPPED, STRAY * (residuals**2 > threshold * variances))


def _extremes(batch: Batch, fourier: Fourier) -> list[Array]:
    channels = fourier.split(batch.raw())
    return [np.array([each.reduce(channels, axis=(0, 2)) for each in (np.fmin, np.fmax)], float)]


def _is_at(samples: Array, limit: Array) -> Array:
    return np.abs(samples - limit) < 1e-9


def _least_stds(fourier: Fourier, raw: Array, residuals: Array) -> Array:
    """Return the least noise level that each sample may be judged by.

    Rejecting samples lowers the noise level, which rejects more. Nothing else ends that where the
    level starts far too low, or where most samples are equal, as sparse counts are. The bounds are
    half of what the row's residuals show, and half of the least step between a channel's samples.
    """
    least = _least_steps(fourier, raw).repeat(fourier.grid.size, axis=-1).reshape(raw.shape)
    return np.maximum(_quantile(np.abs(residuals), 0.75) / 1.15, least) / 2


def _least_steps(fourier: Fourier, rows: Array) -> Array:
    """Return the least difference of neighbours in each row and channel, or 0 if it is constant."""
    steps = np.abs(np.diff(fourier.split(rows), axis=-1))
    least = np.min(steps, axis=-1, keepdims=True, where=steps > 1e-9, initial=np.inf)
    return np.nan_to_num(least, posinf=0)


def despiked(fourier: Fourier, rows: Array, signals: Array | None = None) -> tuple[Array, Array]:
    """Return rows with a running median in the place of suspect samples, and which those are.

    This is Hampel's filter, which needs no shifts. It spares what the signals could explain.
    """
    smooth = running_median(fourier, rows)
    rough, wide = np.abs(fourier.split(rows - smooth)), _from_median(fourier, rows)
    # The upper quartile, since a running median equals many of the samples.
    stds = _quantile(rough, 0.75) / 1.1
    stds = np.where(stds > 0, stds, np.nan_to_num(rough).mean(axis=-1, keepdims=True) * 10)
    least = _least_steps(fourier, rows) / 2
    stds = np.maximum(stds, least)
    if signals is None:
        is_suspect = rough > _SUSPECT * stds
    else:
        own = np.abs(fourier.split(signals - running_median(fourier, signals))).max(axis=(0, 2))
        is_suspect = rough > _SUSPECT * stds + 2 * own[:, None]
        reach = _from_median(fourier, signals).max(axis=(0, 2))[:, None]
        is_far = wide > _SUSPECT * np.maximum(_quantile(wide, 0.5) / 0.675, least) + 3 * reach
        smooth = np.where(is_far.reshape(rows.shape), _levels(fourier, rows), smooth)
        is_suspect |= is_far
    is_suspect = is_suspect.reshape(rows.shape)
    return np.where(is_suspect, smooth, rows), STRAY * is_suspect


def running_median(fourier: Fourier, rows: Array) -> Array:
    """Return the median of five samples along the last axis. A gap holds the channel's median."""
    filled = (
        np.where(np.isnan(rows), _levels(fourier, rows), rows) if np.isnan(rows).any() else rows
    )
    lines = filled.reshape(-1, fourier.shape[-1])
    padded = np.pad(lines, ((0, 0), (2, 2)), "reflect")
    a, b, c, d, e = (padded[:, start : start + lines.shape[1]] for start in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(d, e))
    high = np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.clip(c, np.minimum(low, high), np.maximum(low, high)).reshape(rows.shape)


def _levels(fourier: Fourier, rows: Array) -> Array:
    return (
        _quantile(fourier.split(rows), 0.5).repeat(fourier.grid.size, axis=-1).reshape(rows.shape)
    )


def _from_median(fourier: Fourier, rows: Array) -> Array:
    return np.abs(fourier.split(rows - _levels(fourier, rows)))


def _quantile(values: Array, share: float) -> Array:
    """Return a quantile along the last axis of what is not NaN, or 0 if all is."""
    places = (share * (~np.isnan(values)).sum(axis=-1, keepdims=True)).astype(np.intp)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=-1), places, axis=-1))
