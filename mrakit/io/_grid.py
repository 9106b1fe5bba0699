"""Put observations that were sampled at different or uneven times on one even grid."""

from collections.abc import Sequence

import numpy as np

from mrakit._typing import Array
from mrakit.io._contents import ReadError, TimeAxis, counted
from mrakit.io._limits import check_fits

#: How many times as many samples as the longest observation's the grid may have.
_MOST_GROWTH = 8


def on_one_grid(
    times: Sequence[Array], values: Sequence[Array], unit: str | None
) -> tuple[Array, TimeAxis, str]:
    """Interpolate linearly over the range that all observations cover.

    Each of ``values`` has its ``times`` along the last axis. Returns the values, stacked, with
    their axis and a note that says what was done.
    """
    spans = np.array([(each.min(), each.max()) for each in times])
    ordered, remark = spans[spans[:, 0].argsort()], ""
    if len(spans) > 1 and np.all(ordered[1:, 0] >= ordered[:-1, 1]):
        times = [each - start for each, start in zip(times, spans[:, 0], strict=True)]
        spans, remark = spans - spans[:, :1], ", counted from each one's start"
    start, stop = spans[:, 0].max(), spans[:, 1].min()
    if not stop - start > np.median(np.ptp(spans, axis=1)) / 2:
        late, early = spans[:, 0].argmax(), spans[:, 1].argmin()
        raise ReadError(
            f"the axes share less than half of their range: observation {late + 1} starts at "
            f"{start:g}, and observation {early + 1} ends at {stop:g}. Leave out the odd ones."
        )
    # Scans are finest where the signal is. The least step would be one of chance, under jitter.
    step = np.quantile(np.concatenate([np.diff(np.unique(each)) for each in times]), 0.25)
    step = float(f"{max(step, (stop - start) / (_MOST_GROWTH * max(map(len, times)))):.3g}")
    grid = start + step * np.arange(int((stop - start) / step + 1e-6) + 1)
    check_fits(16 * len(grid) * sum(each[..., 0].size for each in values), "the resampled rows")
    rows = np.array([_interpolated(grid, *pair) for pair in zip(times, values, strict=True)])
    note = (
        f"interpolated onto one grid of {counted(len(grid), 'sample')}, from {start:g} in steps "
        f"of {step:g}{f' {unit}' if unit else ''}{remark}"
    )
    return rows, TimeAxis(float(start), step, unit), note


def _interpolated(grid: Array, times: Array, values: Array) -> Array:
    """Interpolate, with the mean of samples at one time, as where two ranges of a scan meet."""
    order = times.argsort(kind="stable")
    distinct, firsts, counts = np.unique(times[order], return_index=True, return_counts=True)
    means = np.add.reduceat(values[..., order] * 1.0, firsts, axis=-1) / counts
    return np.apply_along_axis(lambda each: np.interp(grid, distinct, each), -1, means)
