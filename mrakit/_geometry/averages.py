"""Rows that were aligned and averaged, and what they then show. All is in standard units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrakit._geometry.moments import Moments
from mrakit._geometry.phases import PhaseTorus, torus_through
from mrakit._typing import Array

#: Estimated shifts are taken to show at least this share of a frequency's power.
_LEAST_SHARE = 1 / 9
#: A part that less than this share of one row shows moves only part of the way from the template.
_LEAST_COVERAGE = 0.25


class Average(ABC):
    """The rows at one shift each."""

    moments: Moments
    #: The least-squares signal at these shifts.
    signal: Array

    @abstractmethod
    def loss(self, signal: Array) -> float:
        """Return half the mean squared distance of the aligned rows from a signal."""

    @abstractmethod
    def torus(self, noise_variance: float) -> PhaseTorus:
        """Return the signals with the mean and power spectrum that the rows show."""

    @abstractmethod
    def _variance(self) -> float:
        """Return the variance of one sample about the average, the rows' own means aside."""

    @property
    def noise_variance(self) -> float:
        """The variance of one sample's noise, once the average has settled."""
        n_samples = self.moments.rows.n_samples
        return self._variance() * n_samples / max(n_samples - 1, 1)


@dataclass(frozen=True)
class WholeAverage(Average):
    """Each row shows all of the signal, so the moments do not depend on the shifts."""

    moments: Moments
    signal: Array

    def loss(self, signal: Array) -> float:
        return max(float((self.moments.energy + signal @ signal) / 2 - signal @ self.signal), 0.0)

    def torus(self, noise_variance: float) -> PhaseTorus:
        return self.moments.torus(noise_variance)

    def _variance(self) -> float:
        fourier = self.moments.fourier
        residual = 2 * self.loss(self.signal) - self.moments.energy_of_means
        return max(residual, 0) / max(fourier.size - fourier.n_channels, 1)


class Residuals(NamedTuple):
    """Sums over rows of their difference from a shifted template, moved back onto the template."""

    total: Array
    #: How many rows show each part of the signal.
    coverage: Array
    #: The squared distance of the rows from the shifted template, and how many samples it spans.
    distance: float
    n_compared: float
    #: The part of that distance which a baseline for each row would take up.
    of_means: float
    #: The residuals' power spectra, where the rows' own would not serve.
    power: Array | float = 0.0


@dataclass(frozen=True)
class PartialAverage(Average):
    """Each part of the signal is the mean of the rows that show it, or else the template's."""

    moments: Moments
    template: Array
    residuals: Residuals

    @cached_property
    def signal(self) -> Array:  # type: ignore[override]
        shares = 1 / np.maximum(self.residuals.coverage, _LEAST_COVERAGE)
        return self._restrained(self.template + self._weigh(self.residuals.total, shares))

    def loss(self, signal: Array) -> float:
        """Return it as if each row showed all of the signal."""
        return self._distance(signal) * len(signal) / max(self.residuals.n_compared, 1) / 2

    def _distance(self, signal: Array) -> float:
        sums, step = self.residuals, signal - self.template
        change = step @ (self._weigh(step, sums.coverage) - 2 * sums.total)
        return max(float(sums.distance + change), 0.0)

    def _variance(self) -> float:
        sums, n_means = (
            self.residuals,
            self.moments.rows.n_samples * self.moments.fourier.n_channels,
        )
        return max(self._distance(self.signal) - sums.of_means, 0.0) / max(
            sums.n_compared - n_means, 1
        )

    @abstractmethod
    def _weigh(self, signal: Array, factors: Array) -> Array:
        """Multiply each part of a signal by a factor."""

    def _restrained(self, signal: Array) -> Array:
        return signal


class AverageBySample(PartialAverage):
    """Open shifts hide samples."""

    def torus(self, noise_variance: float) -> PhaseTorus:
        """Take the average's power plus the rows' spread about it, less the noise's.

        If each row showed all of the signal, that would be the rows' own mean power.
        """
        sums, fourier, n_samples = self.residuals, self.moments.fourier, self.moments.rows.n_samples
        spread = sums.power - np.abs(fourier.forward(sums.total)) ** 2 / n_samples
        excess = (spread - noise_variance * sums.n_compared) / n_samples
        power = (np.abs(fourier.forward(self.signal)) ** 2 + excess) / fourier.size
        return torus_through(fourier, self.signal, self.moments.amplitudes(power))

    def _weigh(self, signal: Array, factors: Array) -> Array:
        return signal * factors


class AverageByRegion(AverageBySample):
    """Rows may differ in any way outside a region, so their power is not the signal's."""

    def torus(self, noise_variance: float) -> PhaseTorus:
        return torus_through(self.moments.fourier, self.signal)


@dataclass(frozen=True)
class AverageByFrequency(PartialAverage):
    """Fractions of a sample hide a share of each Nyquist coefficient."""

    #: Whether the shifts were fitted to the template, rather than known.
    is_estimated: bool

    def torus(self, noise_variance: float) -> PhaseTorus:
        shares = np.maximum(self.residuals.coverage / self.moments.rows.n_samples, _LEAST_SHARE)
        shown, fourier = self.moments.torus(noise_variance), self.moments.fourier
        mean = torus_through(fourier, self.signal).mean
        return PhaseTorus(fourier, shown.vectors / np.sqrt(shares), mean)

    def _weigh(self, signal: Array, factors: Array) -> Array:
        return self.moments.fourier.inverse(self.moments.fourier.forward(signal) * factors)

    def _restrained(self, signal: Array) -> Array:
        # With every shift near half a sample, an ever larger Nyquist coefficient would fit each
        # row's own. Evenly spread shifts show half of its power.
        fourier = self.moments.fourier
        power = np.abs(fourier.forward(signal)) ** 2 / fourier.size
        most = self.moments.power / _LEAST_SHARE
        is_excess = fourier.is_nyquist.any(axis=1) & (power > most) & self.is_estimated
        if not is_excess.any():
            return signal
        return self._weigh(
            signal, np.divide(most, power, np.ones_like(most), where=is_excess) ** 0.5
        )
