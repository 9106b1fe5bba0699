"""Where along the signal the rows vary. Added noise is the same everywhere, and a misfit is not."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from mrakit._mismatch.residuals import Residuals
from mrakit._typing import Array

#: The mean variance over its lower quartile. Stationary noise in 20 rows stays below this.
_UNEVEN = 2.0
#: A region must bring the variance of the shifts down to this share.
_WORTHWHILE = 0.8
#: Of the regions that come within this factor of the best, the longest is taken.
_NEARLY = 1.25
_N_ENDS = 33


class Profile(NamedTuple):
    """The aligned residuals' variance and the signal's squared slope, at each place on the grid."""

    variances: Array
    slopes: Array

    @classmethod
    def of(cls, found: Residuals) -> "Profile":
        """Pool the rows and the channels. Places that few rows show get the mean variance."""
        shape = (-1, *found.fourier.shape)
        values, copies = (
            found.geometry.align(np.where(found.shown, each, np.nan), found.shifts).reshape(shape)
            for each in (found.values, found.copies)
        )
        counts = np.sum(~np.isnan(values), axis=0)
        variances, slopes = (
            np.nansum(each**2, axis=0) / np.maximum(counts, 1)
            for each in (values, np.gradient(copies, axis=-1))
        )
        is_known = counts >= counts.max() / 4
        variances = np.where(is_known, variances, variances[is_known].mean())
        return cls(uniform_filter(variances, 3), slopes * is_known)

    @property
    def is_stationary(self) -> bool:
        """Whether the residuals could be noise that was added to the rows."""
        return bool(self.variances.mean() < _UNEVEN * np.quantile(self.variances, 0.25))

    def best_region(self, max_shift: int) -> tuple[int, int] | None:
        """Return the stretch of a signal that tells the shifts best, if it is clearly not all.

        Least squares on a stretch gives shifts of variance ``Σ x'² v / (Σ x'²)²``.
        """
        length = len(self.variances)
        ends = np.unique(np.linspace(0, length, _N_ENDS).round().astype(int))
        noise, signal = (
            np.append(0, a.cumsum())[ends] for a in (self.slopes * self.variances, self.slopes)
        )
        spans, told = ends - ends[:, None], signal - signal[:, None]
        # A region that is not much longer than the range of the shifts meets the wrong feature.
        is_allowed = (spans >= max(2 * max_shift, 8)) & (told > signal[-1] / 5)
        errors = np.where(is_allowed, (noise - noise[:, None]) / (told**2 + 1e-300), np.inf)
        if not errors.min() < _WORTHWHILE * noise[-1] / (signal[-1] ** 2 + 1e-300):
            return None
        longest = np.where(errors <= _NEARLY * errors.min(), spans, 0).argmax()
        return int(ends[longest // len(ends)]), int(ends[longest % len(ends)])
