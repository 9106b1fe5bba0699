"""The first pass of a fit, which checks the values and chooses the standard units."""

import numpy as np

from mrakit._engine import Batch, Frame, Rows
from mrakit._kernels.backends import kernels, workload
from mrakit._typing import Array
from mrakit._validation import check_finite


def standardize(rows: Rows, *, allow_nan: bool = False) -> None:
    """Set the rows' ``frame``, centred on their grand mean, and their ``mean_row``."""
    workload.begin_fit(rows.n_samples * rows.n_features)
    sums, counts, extremes = rows.reduce(_summarize, allow_nan)
    if not counts.any():
        raise ValueError("X contains nothing but NaN.")
    least, greatest = min(extremes), max(extremes)
    frame = rows.frame = Frame.spanning(least, float(sums.sum() / counts.sum()), greatest)
    if not (np.isfinite(sums.sum()) and 1e-300 < frame.scale < 1e300):
        raise ValueError(f"X's values, from {least} to {greatest}, are out of range: rescale.")
    means = np.divide(sums, counts, out=np.full_like(sums, frame.center), where=counts > 0)
    rows.mean_row = frame.standardize(means)


def _summarize(batch: Batch, allow_nan: bool) -> tuple[Array, Array, list[float]]:
    sums, least, greatest = kernels(n_samples=batch.size).summarize(batch)
    if np.isfinite(sums).all():
        return sums, np.full(len(sums), batch.n_samples), [least, greatest]
    raw = batch.raw()
    check_finite(raw, batch.start, allow_nan=allow_nan)
    present = ~np.isnan(raw)
    extremes = [float(np.nanmin(raw)), float(np.nanmax(raw))] if present.any() else []
    with np.errstate(over="ignore"):
        return np.where(present, raw, 0).sum(axis=0, dtype=float), present.sum(axis=0), extremes
