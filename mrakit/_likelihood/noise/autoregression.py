"""An autoregression along each axis of a grid.

The prediction-error filter ``e[j] = Σ a[k] y[j - k]`` takes time linear in a row's length. Filters
have shape (n_axes, n_channels, order + 1), and are scaled so that the errors have the variance of
the noise itself.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mrakit._fourier import Fourier
from mrakit._typing import Array

#: White noise of this share of the variance is assumed besides, so that a band which a filter has
#: emptied cannot outweigh the rest by more than interpolation and the row model are accurate.
_WHITE_FLOOR = 1e-2
#: The most taps: three pairs of poles make a band or a rhythm, and a row keeps 7/8 of its samples.
_ORDER, _ORDER_FOR_IMAGES = 12, 2
#: Gaps lower the order until this share of the samples that could be predicted are.
_LEAST_PREDICTED = 0.75


def order_for(fourier: Fourier, rows: Array | None = None) -> int:
    """Return how many earlier samples predict one along each axis, in rows with such gaps."""
    most = _ORDER if len(fourier.shape) == 1 else _ORDER_FOR_IMAGES
    order = min(most, max(min(fourier.shape) // 8, 1), min(fourier.shape) - 1)
    while rows is not None and order > 1:
        ones = np.ones((len(fourier.shape), fourier.n_channels, order + 1))
        ours, whole = (
            prediction_errors(fourier, ones, a, "gap") for a in (rows, np.ones_like(rows))
        )
        if np.isfinite(ours).sum() >= _LEAST_PREDICTED * np.isfinite(whole + rows).sum():
            break
        order -= 1
    return order


def lagged_products(fourier: Fourier, rows: Array, order: int, mask: Array | None = None) -> Array:
    """Return ``Σ y[j] y[j + lag]`` over rows, along each axis and in each channel.

    Where a ``mask`` has gaps, each sum is scaled up for the pairs that they take from it.
    """
    grids, sums = rows.reshape(len(rows), fourier.n_channels, *fourier.shape), []
    for axis in range(2, grids.ndim):
        period = scipy.fft.next_fast_len(grids.shape[axis] + order, real=True)
        spectra = scipy.fft.rfft(np.moveaxis(grids, (1, axis), (0, -1)), period)
        parts = spectra.reshape(fourier.n_channels, -1, spectra.shape[-1]).view(grids.dtype)
        power = np.einsum("cij,cij->cj", parts, parts).astype(float)
        sums.append(scipy.fft.irfft(power[:, ::2] + power[:, 1::2], period)[:, : order + 1])
    if mask is None or mask.all():
        return np.array(sums)
    shares = np.divide(*(lagged_products(fourier, a, order) for a in (mask, np.ones_like(mask))))
    return sums * shares[..., :1] / np.maximum(shares, 0.05)


def yule_walker(products: Array) -> Array:
    """Return the filters for noise with these lagged products. All channels get the same errors."""
    n_axes, powers = len(products), products[0, :, 0] + 1e-9 * products[0, :, 0].mean() + 1e-300
    correlations, lags = products / powers[:, None], np.arange(products.shape[2])
    correlations[..., 0] = 1 + _WHITE_FLOOR
    matrices = correlations[..., np.abs(lags - lags[:, None])]
    # Gaps can make the products those of no process, so the floor is raised to what they lack.
    lacking = np.maximum(_WHITE_FLOOR / 2 - np.linalg.eigvalsh(matrices)[..., :1, None], 0)
    filters = np.linalg.inv(matrices + 2 * lacking * np.eye(len(lags)))[..., 0]
    return filters / np.sqrt(filters[..., :1]) * (powers.mean() / powers[:, None]) ** (0.5 / n_axes)


def prediction_errors(fourier: Fourier, filters: Array, values: Array, mode: str) -> Array:
    """Filter rows or signals. Before the start lies a "gap", the "edge", or the end ("wrap")."""
    grids, order = values.reshape(len(values), fourier.n_channels, *fourier.shape), filters.shape[2]
    for taps in filters.astype(values.dtype):  # Doing so for each axis restores their order.
        lines = np.moveaxis(grids, 2, -1)
        before = lines[..., _sources(lines.shape[-1], order - 1, mode)] * (
            np.nan if mode == "gap" else 1
        )
        grids = _correlated(np.concatenate([before, lines], axis=-1), taps[:, ::-1])
    return grids.reshape(values.shape)


def prediction_errors_transposed(
    fourier: Fourier, filters: Array, values: Array, mode: str
) -> Array:
    """Apply the transpose of :func:`prediction_errors`."""
    grids, order = values.reshape(len(values), fourier.n_channels, *fourier.shape), filters.shape[2]
    for taps in filters:
        lines = np.moveaxis(grids, 2, -1)
        zeros = np.zeros((*lines.shape[:-1], order - 1))
        padded = _correlated(np.concatenate([zeros, lines, zeros], axis=-1), taps)
        grids = padded[..., order - 1 :]
        for at, source in enumerate(_sources(grids.shape[-1], order - 1, mode)):
            grids[..., source] += padded[..., at]
    return grids.reshape(values.shape)


def normal_bands(filters: Array, head: Array, errors: Array) -> Array:
    """Return ``diag(head) + Fᵀ diag(errors) F`` along one axis, as LAPACK stores a lower band.

    ``F`` makes the prediction errors, and both weights have shape (n_signals, n_channels, length).
    Entry ``(i + d, i)`` is ``Σ_k errors[i + k] a[k] a[k - d]``.
    """
    (taps,), n_taps = filters, filters.shape[2]
    earlier = sliding_window_view(np.pad(taps, [(0, 0), (n_taps - 1, 0)]), n_taps, axis=1)
    windows = sliding_window_view(np.pad(errors, [(0, 0), (0, 0), (0, n_taps - 1)]), n_taps, axis=2)
    bands = windows.copy() @ (taps[..., None] * earlier[..., ::-1])
    bands[..., 0] += head
    return bands.reshape(-1, n_taps).T


def spectrum_of(fourier: Fourier, filters: Array) -> Array:
    """Return the noise's power at each coefficient, relative to white noise of its variance."""
    power = np.ones((filters.shape[1], 1))
    for taps, length, count in zip(filters, fourier.shape, fourier.spectrum_shape, strict=True):
        along = np.abs(np.fft.fft(taps, length)[:, None, :count]) ** -2
        power = (power[..., None] * along).reshape(len(power), -1)
    return power.ravel()


def variances_of(filters: Array) -> Array:
    """Return the mean of each channel's spectrum."""
    return np.mean(np.abs(np.fft.fft(filters, 1024)) ** -2, axis=2).prod(axis=0)


def _sources(length: int, order: int, mode: str) -> Array:
    return np.arange(length - order, length) * (mode == "wrap")


def _correlated(lines: Array, taps: Array) -> Array:
    """Correlate along the last axis, with each channel's taps, where they all fall inside."""
    flat = lines.reshape(*lines.shape[:2], -1, lines.shape[-1])
    windows = sliding_window_view(flat, taps.shape[1], axis=3)
    return (windows @ taps[:, None, :, None]).reshape(*lines.shape[:-1], -1)
