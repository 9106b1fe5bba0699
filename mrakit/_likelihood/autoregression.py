"""Coloured noise in rows that do not wrap: an autoregression along each axis.

A circular filter would take the jump from a row's end to its start for noise. The prediction-error
filter ``e[j] = Σ a[k] y[j - k]`` is applied only where it has all its inputs, in time linear in the
row's length. Filters have shape (n_axes, n_channels, order + 1), and are scaled so that the errors
have the variance of the noise itself.
"""

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.ndimage import correlate1d

from mrakit._fourier import Fourier
from mrakit._typing import Array

#: White noise of this share of the variance is assumed besides, so that a band which a filter has
#: emptied cannot outweigh the rest by more than interpolation and the row model are accurate.
_WHITE_FLOOR = 1e-2
#: The most taps: three pairs of poles make a band or a rhythm, and a row keeps 7/8 of its samples.
_ORDER, _ORDER_FOR_IMAGES = 12, 2


def order_for(fourier: Fourier) -> int:
    """Return the number of earlier samples that predict a sample, along each axis."""
    most = _ORDER if len(fourier.shape) == 1 else _ORDER_FOR_IMAGES
    return min(most, max(min(fourier.shape) // 8, 1), min(fourier.shape) - 1)


def lagged_products(fourier: Fourier, rows: Array) -> Array:
    """Return ``Σ y[j] y[j + lag]`` over rows, along each axis and in each channel."""
    grids, sums = rows.reshape(len(rows), fourier.n_channels, *fourier.shape), []
    for axis in range(2, grids.ndim):
        lines = np.moveaxis(grids, (1, axis), (0, -1)).reshape(
            fourier.n_channels, -1, grids.shape[axis]
        )
        lags = range(order_for(fourier) + 1)
        sums.append(
            [
                np.einsum("cij,cij->c", lines[..., k:], lines[..., : lines.shape[2] - k])
                for k in lags
            ]
        )
    return np.swapaxes(sums, 1, 2)


def yule_walker(products: Array) -> Array:
    """Return the filters for noise with these lagged products. All channels get the same errors."""
    n_axes, powers = len(products), products[0, :, 0] + 1e-9 * products[0, :, 0].mean() + 1e-300
    correlations = products / powers[:, None]
    correlations[..., 0] = 1 + _WHITE_FLOOR
    filters = np.ones_like(products)
    for index in np.ndindex(products.shape[:2] if products.shape[2] > 1 else (0,)):
        filters[index][1:] = -solve_toeplitz(correlations[index][:-1], correlations[index][1:])
    errors = np.sum(filters * correlations, axis=2, keepdims=True)
    return filters / np.sqrt(errors) * (powers.mean() / powers[:, None]) ** (0.5 / n_axes)


def prediction_errors(fourier: Fourier, filters: Array, values: Array, *, pad: bool) -> Array:
    """Filter rows or signals. Where inputs lack the result is NaN, unless ``pad`` repeats one."""
    grids, order = (
        values.reshape(len(values), fourier.n_channels, *fourier.shape),
        filters.shape[2] - 1,
    )
    errors, mode = grids.copy(), "nearest" if pad else "constant"
    for axis, channel in np.ndindex(filters.shape[:2]):
        taps = filters[axis, channel, ::-1]
        errors[:, channel] = correlate1d(
            errors[:, channel], taps, axis + 1, None, mode, np.nan, order // 2
        )
    return errors.reshape(values.shape)


def spectrum_of(fourier: Fourier, filters: Array) -> Array:
    """Return the noise's power at each coefficient, relative to white noise of its variance."""
    delays = np.exp(
        -2j * np.pi * fourier.grid.frequencies[:, :, None] * np.arange(filters.shape[2])
    )
    return np.prod(np.abs(np.einsum("fak,ack->acf", delays, filters)) ** -2, axis=0).ravel()
