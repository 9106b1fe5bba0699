"""The bispectrum's kernel in Numba, with the interface of ``numpy.bispectrum``.

A block of spectra holds real parts in its left half and imaginary parts in its right. Each half
runs past the Nyquist frequency, so that a run of entries reads its factors as whole vectors.
"""

from functools import lru_cache

import numpy as np
import scipy.fft

from mrakit._engine.batch import Batch
from mrakit._kernels.numba.simd import fma, full, lanes, load, load_double, splat, store
from mrakit._kernels.numba.tiles import DOUBLE_LANES, inlined, kernel, padded
from mrakit._kernels.triples import distinct
from mrakit._typing import Array

#: The longest signal for which a product with the DFT matrix beats the FFT.
LONGEST_PRODUCT = 128
#: Rows that are held in the first-level cache at a time. A multiple of 8.
_BLOCK_ROWS = 32


def moment_sums(batch: Batch) -> tuple[Array, Array]:
    """Return the sums over rows of each power and its square, and of the distinct entries."""
    length, raw, mask = batch.n_features, batch.raw(), distinct(batch.n_features)
    sums = np.zeros((2 * len(mask), mask.shape[1] + DOUBLE_LANES))
    powers, frame = np.zeros((2, _half_width(length))), batch.frame
    if length <= LONGEST_PRODUCT:
        _add_rows(raw, frame.center, 1 / frame.scale, _dft_matrix(length), powers, sums)
    else:
        for block in batch.blocks():
            spectra = _spectra(frame.standardize(raw[block]), DOUBLE_LANES)
            _add_powers(spectra, length, powers)
            _add_triples(spectra, length, sums)
    return powers[:, : mask.shape[1]], (sums[::2] + 1j * sums[1::2])[:, : mask.shape[1]][mask]


def _spectra(rows: Array, spare: int) -> Array:
    """Return a block of spectra with ``spare`` more columns."""
    spectra = scipy.fft.fft(rows)[:, : 2 * rows.shape[1] // 3 + 1]
    half = _half_width(rows.shape[1])
    block = padded(len(rows), 2 * half + spare, np.float64)
    block[:, : spectra.shape[1]] = spectra.real
    block[:, half : half + spectra.shape[1]] = spectra.imag
    return block


@lru_cache(maxsize=8)
def _dft_matrix(length: int) -> Array:
    return _spectra(np.eye(length), 0)


@inlined
def _half_width(length: int) -> int:
    return (2 * length // 3 // DOUBLE_LANES + 1) * DOUBLE_LANES


@kernel
def _add_rows(
    raw: Array, center: float, factor: float, dft: Array, powers: Array, sums: Array
) -> None:
    n_rows, length = raw.shape
    block = padded(_BLOCK_ROWS, length, np.float64)
    spectra = padded(len(block), dft.shape[1] + DOUBLE_LANES, np.float64)
    for start in range(0, n_rows, len(block)):
        _fill(raw[start : start + len(block)], center, factor, block)
        _multiply(block, dft, spectra)
        _add_powers(spectra, length, powers)
        _add_triples(spectra, length, sums)


@kernel
def _fill(raw: Array, center: float, factor: float, block: Array) -> None:
    """Fill the block with ``(raw - center) * factor``, and zeros below."""
    length = raw.shape[1]
    centers, factors = full(0.0, center), full(0.0, factor)
    for row in range(len(raw)):
        if length < DOUBLE_LANES:
            for column in range(length):
                block[row, column] = (raw[row, column] - center) * factor
            continue
        for start in range(0, length, DOUBLE_LANES):
            # The last vector overlaps the one before rather than read past the row.
            column = min(start, length - DOUBLE_LANES)
            store(block, row, column, (load_double(raw, row, column) - centers) * factors)
    block[len(raw) :] = 0


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Set ``out`` to ``left[:, :len(right)] @ right``, eight rows at a time."""
    for row in range(0, len(left), 8):
        for column in range(0, right.shape[1], lanes(right)):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(right, 0.0)
            for inner in range(right.shape[0]):
                vector = load(right, inner, column)
                s0 = fma(splat(left, row, inner), vector, s0)
                s1 = fma(splat(left, row + 1, inner), vector, s1)
                s2 = fma(splat(left, row + 2, inner), vector, s2)
                s3 = fma(splat(left, row + 3, inner), vector, s3)
                s4 = fma(splat(left, row + 4, inner), vector, s4)
                s5 = fma(splat(left, row + 5, inner), vector, s5)
                s6 = fma(splat(left, row + 6, inner), vector, s6)
                s7 = fma(splat(left, row + 7, inner), vector, s7)
            store(out, row, column, s0)
            store(out, row + 1, column, s1)
            store(out, row + 2, column, s2)
            store(out, row + 3, column, s3)
            store(out, row + 4, column, s4)
            store(out, row + 5, column, s5)
            store(out, row + 6, column, s6)
            store(out, row + 7, column, s7)


@kernel
def _add_powers(spectra: Array, length: int, powers: Array) -> None:
    half = _half_width(length)
    for column in range(0, length // 2 + 1, DOUBLE_LANES):
        first, second = load(powers, 0, column), load(powers, 1, column)
        for row in range(len(spectra)):
            real, imaginary = load(spectra, row, column), load(spectra, row, half + column)
            power = fma(real, real, imaginary * imaginary)
            first, second = first + power, fma(power, power, second)
        store(powers, 0, column, first)
        store(powers, 1, column, second)


@kernel
def _add_triples(spectra: Array, length: int, sums: Array) -> None:
    """Add ``y[first] * y[second] * conj(y[first + second])`` of each row to the sums.

    The last vector of a run spills into spare columns, and into sums that nobody reads.
    """
    half = _half_width(length)
    for first in range(length // 3 + 1):
        for second in range(first, (length - first) // 2 + 1, DOUBLE_LANES):
            both = first + second
            # Four sums, so that no multiply-add waits for the one before it.
            rr = ii = ri = ir = full(spectra, 0.0)
            for row in range(len(spectra)):
                a, b = load(spectra, row, second), load(spectra, row, half + second)
                c, d = load(spectra, row, both), load(spectra, row, half + both)
                pair_real, pair_imaginary = fma(a, c, b * d), b * c - a * d
                real, imaginary = splat(spectra, row, first), splat(spectra, row, half + first)
                rr, ii = fma(real, pair_real, rr), fma(imaginary, pair_imaginary, ii)
                ri, ir = fma(real, pair_imaginary, ri), fma(imaginary, pair_real, ir)
            store(sums, 2 * first, second, load(sums, 2 * first, second) + (rr - ii))
            store(sums, 2 * first + 1, second, load(sums, 2 * first + 1, second) + (ri + ir))
