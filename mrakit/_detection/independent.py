"""Test rows against independent samples of one distribution, such as counts at a constant rate.

Skewed noise has a bispectrum, and light tails make amplitudes steady, so both can pass for a signal
among Gaussian noise. Shuffling each channel's samples keeps all that, and loses any signal. Under
this null a group of rows and its shuffled twin are exchangeable, so signs can be flipped again.
"""

import numpy as np
from scipy.special import chdtrc, ndtr

from mrakit._detection.gaussian import best_of, flip_test, group_sums, leading_triples
from mrakit._detection.groups import GroupSums
from mrakit._engine import Batch, Rows
from mrakit._fourier import Fourier
from mrakit._geometry.comparison import Block
from mrakit._typing import Array

#: Samples whose skewness and kurtosis lie within this many standard errors of 0 count as normal.
_NORMAL = 2.5


def independence_test(
    rows: Rows, fourier: Fourier, generator: np.random.Generator, enough: float
) -> float | None:
    """Return the p-value, or None if the samples are normal and the other null covers them."""
    moments, n_rows, shares = rows.reduce(_marginal_sums, fourier)
    if n_rows < 2 or _is_normal(moments):
        return None
    # Each row's shares of its power are about flat Dirichlet, whatever the samples' distribution.
    turning = ~fourier.is_mean & (fourier.conjugates >= np.arange(len(shares)))
    ratios, halves = (
        shares[turning] / n_rows + 1e-300,
        n_rows * np.where(fourier.is_real, 0.5, 1)[turning],
    )
    deviance = 2 * halves @ (ratios - 1 - np.log(ratios)) / (1 + 1 / (3 * n_rows))
    pvalues = [
        float(
            chdtrc(max(len(ratios) / fourier.n_channels, 1), max(deviance, 0) / fourier.n_channels)
        )
    ]
    if best_of(pvalues[0], 4) >= max(enough, 1e-10):
        triples = leading_triples(
            fourier, turning * 1.0 / (1 + np.linalg.norm(fourier.frequencies, axis=1))
        )
        seed = int(generator.integers(2**31))
        steadiness, spectra, products = rows.reduce(
            _differences, fourier, triples, rows.n_samples, seed
        )
        score = steadiness.sum() / (np.linalg.norm(steadiness) + 1e-300)
        pvalues += [
            float(ndtr(-score)),
            flip_test(spectra.values, generator),
            flip_test(products, generator),
        ]
    return best_of(min(pvalues), 4)


def _is_normal(moments: Array) -> bool:
    count, first, *higher = moments
    mean, (second, third, fourth) = first / np.maximum(count, 1), higher / np.maximum(count, 1)
    variance = second - mean**2
    varies, variance = variance > 1e-20, np.maximum(variance, 1e-20)
    skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * variance + 3 * mean**4) / variance**2 - 3
    scores = np.array([skewness / 6**0.5, kurtosis / 24**0.5]) * np.sqrt(count) * varies
    return bool(np.abs(scores).max() < _NORMAL)


def _marginal_sums(batch: Batch, fourier: Fourier) -> tuple[Array, int, Array]:
    """Return each channel's sums of powers of its samples, and the rows' shares of their power."""
    moments, n_rows, shares = np.zeros((5, fourier.n_channels)), 0, np.zeros(len(fourier.is_real))
    for rows in batch.blocks():
        block = Block(batch.frame.standardize(batch.raw()[rows]), fourier.n_channels, centered=True)
        values = fourier.split(block.values)
        squares = values * values
        moments[0] += np.broadcast_to(block.counts, block.means.shape).sum(axis=(1, 2, 3))
        moments[1:] += [
            each.sum(axis=(0, 2)) for each in (values, squares, squares * values, squares * squares)
        ]
        means = squares.sum(axis=2, keepdims=True) * fourier.size / max(fourier.grid.size - 1, 1)
        power = fourier.split(np.abs(fourier.forward(block.values)) ** 2)
        power = np.divide(power, means, out=np.ones_like(power), where=means > 1e-24)
        varies = block.values.any(axis=1)
        n_rows, shares = n_rows + int(varies.sum()), shares + power[varies].sum(axis=0).ravel()
    return moments, n_rows, shares


def _differences(
    batch: Batch, fourier: Fourier, triples: Array, n_samples: int, seed: int
) -> tuple[Array, GroupSums, Array]:
    """Return each group's amplitudes and triple products, less its twin's, and its spectra."""
    channels = fourier.split(batch.raw()).swapaxes(0, 1)
    generator = np.random.default_rng([seed, batch.start])
    shuffled = generator.permuted(channels.reshape(len(channels), -1), axis=1).reshape(
        channels.shape
    )
    twin = Batch.of(shuffled.swapaxes(0, 1).reshape(batch.raw().shape), batch.frame)
    twin.start, scale = batch.start, np.ones(len(fourier.is_real))
    ours, theirs = (group_sums(each, fourier, scale, triples, n_samples) for each in (batch, twin))
    return ours[3] - theirs[3], ours[1], ours[2] - theirs[2]
