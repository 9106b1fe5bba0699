"""All that bispectrum inversion keeps of a data set, in a form that can be added up."""

from typing import NamedTuple

import numpy as np

from mrakit._engine import Frame, Rows
from mrakit._kernels import kernels
from mrakit._typing import Array

#: The most numbers in the rows that are kept for placing the signal on the grid of samples.
MOST_KEPT = 2**19


class Summary(NamedTuple):
    """Means over rows, in the standard units of ``center`` and ``scale``, and a few of the rows."""

    n_samples: int
    center: float
    scale: float
    mean_row: Array
    #: The mean of each power, scaled so that noise adds its variance, and the mean of its square.
    power: Array
    squared_power: Array
    #: The bispectrum's distinct entries. Those with frequency 0 depend on the centre: never used.
    entries: Array
    #: In the user's units.
    kept_rows: Array

    @classmethod
    def of(cls, rows: Rows, most_kept: int) -> "Summary":
        """Summarise rows in one pass, and keep some with at most ``most_kept`` numbers."""
        n_samples, length, frame = rows.n_samples, rows.n_features, rows.frame
        powers, entries = rows.reduce(kernels("bispectrum").moment_sums)
        means = (powers[0] / length, powers[1] / length**2, entries)
        kept = frame.restore(rows.sample(max(most_kept // length, 1)))
        moments = (each / n_samples for each in means)
        return cls._make((n_samples, frame.center, frame.scale, rows.mean_row, *moments, kept))

    @property
    def frame(self) -> Frame:
        """The standard units."""
        return Frame(self.center, self.scale)

    @property
    def power_moments(self) -> tuple[Array, Array]:
        """The mean and variance over rows of each power."""
        return self.power, np.maximum(self.squared_power - self.power**2, 0)

    def merge(self, other: "Summary") -> "Summary":
        """Return the summary of both sets of rows."""
        n_samples = self.n_samples + other.n_samples
        center = self.center + (other.center - self.center) * (other.n_samples / n_samples)
        # The scale of constant rows is arbitrary, and must not dwarf that of the others.
        spans = [
            each.scale * each.power.any() + abs(each.center - center) for each in (self, other)
        ]
        frame = Frame(center, float(max(spans)) or self.scale)
        pairs = zip(self._means_in(frame), other._means_in(frame), strict=True)
        mean_row, power, squared_power, entries = (
            (self.n_samples * left + other.n_samples * right) / n_samples for left, right in pairs
        )
        n_more = max(MOST_KEPT // len(mean_row) - len(self.kept_rows), 0)
        kept = np.concatenate([self.kept_rows, other.kept_rows[:n_more]])
        return Summary(
            n_samples, center, frame.scale, mean_row, power, squared_power, entries, kept
        )

    def _means_in(self, frame: Frame) -> tuple[Array, Array, Array, Array]:
        ratio = self.scale * self.power.any() / frame.scale
        offset = (self.center - frame.center) / frame.scale
        power = self.power * ratio**2
        power[0] += len(self.mean_row) * offset**2
        mean_row = self.mean_row * ratio + offset
        return mean_row, power, self.squared_power * ratio**4, self.entries * ratio**3
