"""Where along the signal the rows vary. Added noise is the same everywhere, and a misfit is not."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from mrakit._mismatch.residuals import Residuals
from mrakit._typing import Array

#: The mean variance over its lower quartile. Stationary noise in 20 rows stays below this.
_UNEVEN = 2.0


class Profile(NamedTuple):
    """The aligned residuals' variance at each place on the grid."""

    variances: Array

    @classmethod
    def of(cls, found: Residuals) -> "Profile":
        """Pool the rows and the channels. Places that few rows show get the mean variance."""
        shown = np.where(found.shown, found.values, np.nan)
        values = found.geometry.align(shown, found.shifts).reshape(-1, *found.fourier.shape)
        counts = np.sum(~np.isnan(values), axis=0)
        variances = np.nansum(values**2, axis=0) / np.maximum(counts, 1)
        is_known = counts >= counts.max() / 4
        variances = np.where(is_known, variances, variances[is_known].mean())
        return cls(uniform_filter(variances, 3))

    @property
    def is_stationary(self) -> bool:
        """Whether the residuals could be noise that was added to the rows."""
        return bool(self.variances.mean() < _UNEVEN * np.quantile(self.variances, 0.25))
