"""A Fourier transform of many rows at once, with one row in each lane of a vector.

A *tile* holds ``TILE_ROWS`` rows as its columns, so every butterfly, maximum and sum is a whole
vector operation with no shuffling, at any length. SciPy's transform uses a quarter of the lanes
and cannot be fused with what follows it. The two halves of a tile are transformed together, as
the real and imaginary parts of complex rows.

A row's *packed spectrum* has the real part of coefficient ``k`` at ``k``, and the imaginary part
at ``length - k``.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from mrakit._kernels.numba.simd import REGISTER_BYTES, fma, full, lanes, load, splat, store
from mrakit._kernels.numba.tiles import inlined, padded, part
from mrakit._typing import Array

HALF = REGISTER_BYTES // 4
TILE_ROWS = 2 * HALF

#: The radices of a length's stages, and the real and imaginary parts of its roots of unity in the
#: working precision and in float64. Further rows hold, end to end, the roots that the odd stages
#: sum over, in the order in which they do.
Plan = tuple[Array, Array, Array]


@lru_cache(maxsize=32)
def suits(length: int) -> bool:
    """Tell whether this beats SciPy: tiles must stay in cache, and a prime costs its square."""
    return length <= 8192 and sum(_radices(length)) <= 1024


@lru_cache(maxsize=32)
def plan_for(length: int, dtype: Any) -> Plan:
    """Return what the transforms of one length and precision need."""
    angles = -2 * np.pi * np.arange(length) / length
    roots = np.array([np.cos(angles), np.sin(angles)])
    sums = np.concatenate([[], *(_summed_roots(radix) for radix in _radices(length) if radix % 2)])
    roots = np.vstack([roots, np.pad(sums, (0, -len(sums) % length)).reshape(-1, length)])
    return np.array(_radices(length), np.intp), roots.astype(dtype), roots


def _summed_roots(radix: int) -> Array:
    """Return them by pair of frequencies, then input, then frequency, then cosine and sine."""
    inputs = np.arange(1, radix // 2 + 1)
    frequencies = np.minimum(inputs[::2, None] + [0, 1], radix // 2)
    angles = -2 * np.pi / radix * (frequencies[:, None] * inputs[:, None] % radix)
    return np.stack([np.cos(angles), np.sin(angles)], axis=3).ravel()


def _radices(length: int) -> list[int]:
    radices = []
    for radix in (4, 2, *range(3, length + 1, 2)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices


@part
def forward(tile: Array, spare: Array, plan: Plan, out: Array) -> None:
    """Write the packed spectra of a tile's rows to ``out``. Overwrites the tile and the spare."""
    length = plan[1].shape[1]
    mixed, half = _transform(tile, spare, plan), full(tile, 0.5)
    for low in range(length // 2 + 1):
        high = length - low if low else 0
        for first in range(0, HALF, lanes(tile)):
            second = first + HALF
            real, imaginary = load(mixed, low, first), load(mixed, low, second)
            mirrored_real, mirrored_imaginary = load(mixed, high, first), load(mixed, high, second)
            # The real parts go last, since a real coefficient has one place for both.
            store(out, high, first, (imaginary - mirrored_imaginary) * half)
            store(out, high, second, (mirrored_real - real) * half)
            store(out, low, first, (real + mirrored_real) * half)
            store(out, low, second, (imaginary + mirrored_imaginary) * half)


@part
def template_spectrum(template: Array, plan: Plan) -> Array:
    """Return a template as ``correlate`` takes it. NumPy's transform would hold the GIL."""
    length = len(template)
    tile, spare = padded(length, TILE_ROWS, np.float64), padded(length, TILE_ROWS, np.float64)
    for sample in range(length):
        tile[sample, 0] = np.float64(template[sample]) / length
    forward(tile, spare, (plan[0], plan[2], plan[2]), tile)
    spectrum = padded(2, length // 2 + 1, plan[1].dtype)
    for low in range(length // 2 + 1):
        spectrum[0, low] = tile[low, 0]
        spectrum[1, low] = tile[length - low, 0] if 0 < 2 * low < length else 0
    return spectrum


@part
def correlate(spectra: Array, template: Array, tile: Array, spare: Array, plan: Plan) -> Array:
    """Return the rows' inner products with each roll of a template, in the tile or the spare.

    ``template`` holds the real and imaginary parts of its half spectrum, divided by the length.
    If the spectra are those of several channels, one after another, it holds each channel's.
    """
    length = plan[1].shape[1]
    n_channels = min(len(spectra) // length, len(template) // 2)
    for low in range(length // 2 + 1):
        high = length - low if low else 0
        is_complex = full(tile, low != high)
        for first in range(0, HALF, lanes(tile)):
            second = first + HALF
            a, b = _turned(spectra, low, high, first, template, 0, low, is_complex)
            c, d = _turned(spectra, low, high, second, template, 0, low, is_complex)
            for channel in range(1, n_channels):
                at, to = channel * length + low, channel * length + high
                e, f = _turned(spectra, at, to, first, template, channel, low, is_complex)
                g, h = _turned(spectra, at, to, second, template, channel, low, is_complex)
                a, b, c, d = a + e, b + f, c + g, d + h
            # In reverse order, so that the forward transform inverts.
            store(tile, high, first, a - d)
            store(tile, high, second, b + c)
            store(tile, low, first, a + d)
            store(tile, low, second, c - b)
    return _transform(tile, spare, plan)


@inlined
def _turned(
    spectra: Array,
    low: int,
    high: int,
    lane: int,
    template: Array,
    channel: int,
    frequency: int,
    is_complex: Any,
) -> tuple:
    """Return coefficients times the conjugate of the template's."""
    cosine, sine = (
        splat(template, 2 * channel, frequency),
        splat(template, 2 * channel + 1, frequency),
    )
    real, imaginary = load(spectra, low, lane), load(spectra, high, lane) * is_complex
    return fma(real, cosine, imaginary * sine), imaginary * cosine - real * sine


@part
def _transform(tile: Array, spare: Array, plan: Plan) -> Array:
    """Run Stockham's stages back and forth, and return the array that the last one wrote."""
    radices, roots, _ = plan
    stride, table = 1, 0
    for radix in radices:
        if radix == 4:
            _stage_of_four(tile, spare, roots, stride)
        elif radix == 2:
            _stage_of_two(tile, spare, roots, stride)
        else:
            _odd_stage(tile, spare, roots, stride, radix, table)
            table += 4 * (radix // 2) * ((radix // 2 + 1) // 2)
        tile, spare, stride = spare, tile, stride * radix
    return tile


@inlined
def _stage_of_two(source: Array, target: Array, roots: Array, stride: int) -> None:
    apart = roots.shape[1] // 2
    for turn in range(0, apart, stride):
        for at in range(turn, turn + stride):
            for lane in range(0, HALF, lanes(source)):
                a, b = _get(source, at, lane), _get(source, at + apart, lane)
                _put(target, at + turn, lane, a[0] + b[0], a[1] + b[1], roots, 0)
                _put(target, at + turn + stride, lane, a[0] - b[0], a[1] - b[1], roots, turn)


@inlined
def _stage_of_four(source: Array, target: Array, roots: Array, stride: int) -> None:
    apart = roots.shape[1] // 4
    for turn in range(0, apart, stride):
        for at in range(turn, turn + stride):
            to = at + 3 * turn
            for lane in range(0, HALF, lanes(source)):
                even, even_gap = _sum_and_difference(source, at, at + 2 * apart, lane)
                odd, odd_gap = _sum_and_difference(source, at + apart, at + 3 * apart, lane)
                _put(target, to, lane, even[0] + odd[0], even[1] + odd[1], roots, 0)
                real, imaginary = even_gap[0] + odd_gap[1], even_gap[1] - odd_gap[0]
                _put(target, to + stride, lane, real, imaginary, roots, turn)
                real, imaginary = even[0] - odd[0], even[1] - odd[1]
                _put(target, to + 2 * stride, lane, real, imaginary, roots, 2 * turn)
                real, imaginary = even_gap[0] - odd_gap[1], even_gap[1] + odd_gap[0]
                _put(target, to + 3 * stride, lane, real, imaginary, roots, 3 * turn)


@inlined
def _odd_stage(
    source: Array, target: Array, roots: Array, stride: int, radix: int, table: int
) -> None:
    """Sum directly: cosines meet the sums of mirrored inputs, and sines their differences."""
    length = roots.shape[1]
    apart, n_pairs, zero = length // radix, radix // 2, full(source, 0.0)
    for turn in range(0, apart, stride):
        for at in range(turn, turn + stride):
            to = at + (radix - 1) * turn
            for lane in range(0, HALF, lanes(source)):
                real, imaginary = first = _get(source, at, lane)
                for offset in range(apart, length // 2 + 1, apart):
                    both, gap = _sum_and_difference(source, at + offset, at + length - offset, lane)
                    _put(source, at + offset, lane, both[0], both[1], roots, 0)
                    _put(source, at + length - offset, lane, gap[0], gap[1], roots, 0)
                    real, imaginary = real + both[0], imaginary + both[1]
                _put(target, to, lane, real, imaginary, roots, 0)
                root = table
                # Two frequencies at a time give the processor eight independent sums.
                for one in range(1, n_pairs + 1, 2):
                    other = min(one + 1, n_pairs)
                    sums = other_sums = (first[0], first[1], zero, zero)
                    offset = 0
                    for _ in range(n_pairs):
                        offset += apart
                        both = _get(source, at + offset, lane)
                        gap = _get(source, at + length - offset, lane)
                        sums = _add_terms(sums, both, gap, roots, root)
                        other_sums = _add_terms(other_sums, both, gap, roots, root + 2)
                        root += 4
                    for up, (a, b, c, d) in ((one, sums), (other, other_sums)):
                        down = radix - up
                        _put(target, to + up * stride, lane, a - d, b + c, roots, up * turn)
                        _put(target, to + down * stride, lane, a + d, b - c, roots, down * turn)


@inlined
def _get(tile: Array, at: int, lane: int) -> tuple:
    return load(tile, at, lane), load(tile, at, lane + HALF)


@inlined
def _put(
    tile: Array, at: int, lane: int, real: Any, imaginary: Any, roots: Array, turn: int
) -> None:
    """Store complex values, turned by a root of unity."""
    if turn:
        cosine, sine = splat(roots, 0, turn), splat(roots, 1, turn)
        real, imaginary = real * cosine - imaginary * sine, fma(real, sine, imaginary * cosine)
    store(tile, at, lane, real)
    store(tile, at, lane + HALF, imaginary)


@inlined
def _sum_and_difference(tile: Array, one: int, other: int, lane: int) -> tuple:
    a, b = _get(tile, one, lane), _get(tile, other, lane)
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _add_terms(sums: tuple, both: tuple, gap: tuple, roots: Array, root: int) -> tuple:
    cosine, sine = splat(roots, 2, root), splat(roots, 2, root + 1)
    a, b, c, d = sums
    return (
        fma(both[0], cosine, a),
        fma(both[1], cosine, b),
        fma(gap[0], sine, c),
        fma(gap[1], sine, d),
    )
