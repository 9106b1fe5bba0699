"""Every geometry against a dense matrix of its copies, written out from the definitions."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrakit import Aligner
from mrakit._geometry.axes import Circle, Line
from mrakit._geometry.comparison import Bank, Block, Comparison
from mrakit._geometry.copies import Listed, Rolled, RowCopies, candidates_of

QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@st.composite
def products(draw):
    """Draw axes, and a number of channels."""
    n_axes, is_continuous, wraps = draw(st.integers(1, 3)), draw(st.booleans()), draw(st.booleans())
    steps = draw(st.integers(1, 3)) if is_continuous and n_axes == 1 else 1
    axes = []
    for _ in range(n_axes):
        length = draw(st.integers(2, 9 if n_axes < 3 else 5))
        bound = draw(st.integers(0, length - 1))
        if wraps:
            axes.append(Circle(length, draw(st.sampled_from([None, bound])), steps, is_continuous))
            continue
        extras = [{}, {"margin": bound}, {"region": (1, length)}][: 3 if n_axes == 1 else 1]
        axes.append(Line(length, bound, steps, is_continuous, **draw(st.sampled_from(extras))))
    return tuple(axes), draw(st.integers(1, 3))


def dirichlet(offsets, period):
    return np.cos(2 * np.pi * offsets[..., None] * np.fft.fftfreq(period)).mean(axis=-1)


def along(axis, shift):
    """Return the matrix from a signal to its copy, and the weight of each of the copy's samples."""
    sources, samples = np.arange(axis.length) - shift, np.arange(axis.size)
    if isinstance(axis, Circle):
        return dirichlet(sources[:, None] - samples, axis.length), np.ones(axis.length)
    start, stop = axis.region or (-axis.margin, axis.length + axis.margin)
    ramp = 1 if axis.region else 0.5
    weights = np.interp(sources, [start - ramp, start, stop - 1, stop - 1 + ramp], [0, 1, 1, 0])
    if not axis.is_continuous:
        return (sources[:, None] + axis.margin == samples) * 1.0, weights
    extension = axis._extension.toarray()
    offsets = sources[:, None] + axis.margin - np.arange(len(extension))
    return dirichlet(offsets, len(extension)) @ extension, weights


def dense(axes, n_channels, shifts):
    """Return that matrix and those weights for each of some shifts of all axes and channels."""
    pairs = [[*map(along, axes, shift)] for shift in shifts]
    matrices = [reduce(np.kron, [m for m, _ in each], np.eye(n_channels)) for each in pairs]
    weights = [reduce(np.kron, [w for _, w in each], np.ones(n_channels)) for each in pairs]
    return np.array(matrices), np.array(weights)


def check(copies, matrices, overlap, n_channels, generator):
    """Matrices and overlap have shapes (n_rows, n_shifts, n_features, size) and that less one."""
    n_rows, n_shifts, n_features, size = matrices.shape
    signals, rows = generator.normal(size=(2, size)), generator.normal(size=(n_rows, n_features))
    weights, bank = generator.normal(size=(n_rows, 2, n_shifts)), Bank(copies, signals)
    scores = copies.correlate(rows, bank.shown)
    assert np.allclose(scores, np.einsum("if,irf,irfs,ks->ikr", rows, overlap, matrices, signals))
    gathered = copies.gather(copies.shown(copies.spread(rows, weights)))
    assert np.vdot(gathered, signals) == pytest.approx(np.vdot(weights, scores))
    assert np.allclose(gathered, np.einsum("if,irf,irfs,ikr->ks", rows, overlap, matrices, weights))

    rows[0, 0] = np.nan
    found = Comparison(Block(rows, n_channels, centered=True), bank)
    seen = (overlap * ~np.isnan(rows)[:, None])[:, None]

    def centered(values):
        values, shown = (a.reshape(*a.shape[:3], n_channels, -1) for a in (values, seen))
        means = (values * shown).sum(4, keepdims=True) / (shown.sum(4, keepdims=True) + 1e-300)
        return (values - means).reshape(*means.shape[:3], -1)

    y = centered(np.nan_to_num(rows)[:, None, None])
    x = centered(np.einsum("irfs,ks->ikrf", matrices, signals))
    for ours, product in (found.own, y * y), (found.cross, y * x), (found.energy, x * x):
        assert np.allclose(ours, (seen * product).sum(axis=3), atol=1e-7)


@QUICK
@given(products(), st.sampled_from([Listed, Rolled]), st.integers(0, 99))
def test_the_candidates_copies_are_those_of_the_dense_matrix(product, form, seed):
    shifts = candidates_of(product[0])
    matrices, overlap = (np.array([each] * 3) for each in dense(*product, shifts))
    check(form(*product, shifts), matrices, overlap, product[1], np.random.default_rng(seed))


@QUICK
@given(products(), st.integers(0, 99))
def test_each_rows_own_copies_are_those_of_the_dense_matrix(product, seed):
    (axes, n_channels), generator = product, np.random.default_rng(seed)
    shifts = generator.uniform(-1, 1, (3, 2, len(axes))) * [min(axis.bound, 9) for axis in axes]
    shifts = shifts if axes[0].is_continuous else shifts.round()
    matrices, overlap = map(np.array, zip(*(dense(*product, each) for each in shifts), strict=True))
    copies = RowCopies(axes, n_channels, shifts[:, None].repeat(2, axis=1))
    check(copies, matrices, overlap, n_channels, generator)


@QUICK
@given(st.integers(2, 8), st.integers(1, 3), st.integers(0, 99))
def test_the_copies_of_a_users_aligner_are_the_transpose_of_its_align(length, n_channels, seed):
    generator = np.random.default_rng(seed)
    maps = generator.normal(size=(4, length, length))

    class Mixing(Aligner):
        def find_shifts(self, X, template):
            return np.zeros(len(X), int)

        def align(self, X, shifts):
            return np.einsum("if,ifs->is", X, maps[shifts])

        def candidate_shifts(self, n_features):
            return np.arange(4)

    matrices = np.array([[np.kron(np.eye(n_channels), each) for each in maps]] * 3)
    copies = Mixing()._geometry((n_channels, length)).copies()
    check(copies, matrices, np.ones(matrices.shape[:3]), n_channels, generator)


@pytest.mark.parametrize("n_lines", [1, 20])
def test_a_fraction_moves_a_smooth_open_signal_right_up_to_its_ends(n_lines):
    def wave(places):
        return np.sin(places / 5 + 1) + places / 30

    axis, shifts = Line(50, 3, is_continuous=True), np.array([[-2.5], [0.3], [1.75]])
    copies = axis.shifted(np.tile(wave(np.arange(50)), (3, n_lines, 1)), shifts)
    errors = (copies - wave(np.arange(50) - shifts[..., None])) * (axis.overlap(shifts) == 1)
    assert np.abs(errors).max() < 3e-3
