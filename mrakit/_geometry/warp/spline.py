"""Cubic-spline interpolation of a grid, as a polynomial in each cell, and its transpose.

The spline is that through the grid's mirror image, so that its prefilter is diagonal in the DCT.
"""

from itertools import product

import numpy as np
import scipy.fft
from scipy.ndimage import correlate1d

from mrakit._typing import Array

#: The powers of the fraction, in rows, that the four B-splines over a cell are made of.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_TAILS = 0.1 * 0.5 ** np.abs(np.arange(-12, 13)) + (np.arange(-12, 13) == 0)


def polynomials(grids: Array, n_axes: int) -> Array:
    """Return each cell's coefficients: four powers for each axis, and then the grids' axes."""
    table = _prefiltered(grids, n_axes)
    for axis in range(-1, -n_axes - 1, -1):
        taps = np.array([table.take(each, axis) for each in _taps(table.shape[axis])])
        table = (_POWERS @ taps.reshape(4, -1)).reshape(taps.shape)
    return table.astype(grids.dtype, copy=False)


def evaluated(table: Array, cells: Array, fractions: list[Array]) -> list[Array]:
    """Return the values and then the slope along each axis, by Horner's rule.

    The ``table`` is flat after its powers, and ``cells`` are indices into that.
    """
    if not fractions:
        return [table.take(cells)]
    fraction, by_power = fractions[0], [evaluated(each, cells, fractions[1:]) for each in table]
    (c0, c1, c2, c3), *others = zip(*by_power, strict=True)
    cubic = c3 * fraction
    square = cubic + c2
    linear = square * fraction + c1
    rest = (((d3 * fraction + d2) * fraction + d1) * fraction + d0 for d0, d1, d2, d3 in others)
    return [linear * fraction + c0, (cubic + square) * fraction + linear, *rest]


def scattered(values: Array, cells: Array, fractions: list[Array], shape: tuple[int, ...]) -> Array:
    """Apply the transpose of the map from grids of a shape to their values."""
    n_axes = len(fractions)
    table = _moments(values, cells.ravel(), fractions, shape)
    for axis in range(-n_axes, 0):
        taps = np.moveaxis((_POWERS.T @ table.reshape(4, -1)).reshape(table.shape), axis, 1)
        length = taps.shape[1]
        padded = np.zeros((length + 3, *taps.shape[2:]))
        for start, each in enumerate(taps):
            padded[start : start + length] += each
        for beyond, source in ((0, 0), (-2, length - 1), (-1, length - 2)):
            padded[source + 1] += padded[beyond]
        table = np.moveaxis(padded[1:-2], 0, axis)
    return _prefiltered(table, n_axes)


def shared_out(
    values: Array, cells: Array, fractions: list[Array], shape: tuple[int, ...]
) -> Array:
    """Share values among the corners of their cells, and a little among the samples beyond.

    The spline's own weights fall by 0.27 a sample. These fall more slowly, so that a sample that
    only such tails reach is not moved far by a step of ``scattered / shared_out``.
    """
    total = np.zeros(int(np.prod(shape)) + 2 * shape[-1])
    strides = [shape[-1], 1][-len(fractions) :]
    for corner in product((0, 1), repeat=len(fractions)):
        shares = values
        for is_far, fraction in zip(corner, fractions, strict=True):
            shares = shares * (fraction if is_far else 1 - fraction)
        sums = np.bincount(cells.ravel(), shares.ravel())
        total[np.dot(corner, strides) :][: len(sums)] += sums
    total = total[: -2 * shape[-1]].reshape(shape)
    for axis in range(-len(fractions), 0):
        total = correlate1d(total, _TAILS / _TAILS.sum(), axis)
    return total


def _moments(values: Array, cells: Array, fractions: list[Array], shape: tuple[int, ...]) -> Array:
    if not fractions:
        return np.bincount(cells, values.ravel(), int(np.prod(shape))).reshape(shape)
    moments = []
    for _ in range(4):
        moments.append(_moments(values, cells, fractions[1:], shape))
        values = values * fractions[0]
    return np.array(moments)


def _taps(length: int) -> Array:
    places = np.arange(length) + np.arange(-1, 3)[:, None]
    return np.minimum(np.maximum(places, 0), 2 * length - 1 - places)


def _prefiltered(grids: Array, n_axes: int) -> Array:
    axes = range(-n_axes, 0)
    spectra = scipy.fft.dctn(grids.astype(float), axes=axes)
    for axis in axes:
        response = (2 + np.cos(np.pi * np.arange(grids.shape[axis]) / grids.shape[axis])) / 3
        spectra /= response.reshape(-1, *[1] * (-1 - axis))
    return scipy.fft.idctn(spectra, axes=axes)
