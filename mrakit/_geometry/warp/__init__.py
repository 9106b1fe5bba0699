"""Warps of rows and images: a displacement that varies smoothly from sample to sample.

A row's *lags* lie on its own grid, ``row[j] ≈ signal(j - lags[j])``, and are linear in a few
coefficients. Its *warp* lies on the signal's grid, ``row(t + warp[t]) ≈ signal[t]``, and is what
the rest of the library takes for its shift.
"""

from mrakit._geometry.warp.geometry import Warp

__all__ = ["Warp"]
