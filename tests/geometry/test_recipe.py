"""The recipe of CONTRIBUTING.md for a geometry, followed for rows that may be mirrored."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

import mrakit
from mrakit._geometry import Geometry
from mrakit._geometry.copies import Matrices
from mrakit._opening import open_problem
from mrakit._solvers.problem import Problem
from mrakit.aligners._built_in import BuiltInAligner


@dataclass(frozen=True)
class Mirror(Geometry):
    shape: tuple[int, ...]
    n_channels: int

    @property
    def shifts(self):
        return np.arange(2)

    def copies(self):
        identity = np.eye(self.shape[0])
        matrix = sparse.csr_matrix(np.vstack([identity, identity[::-1]]))
        return Matrices(matrix, self.shifts[:, None], self.n_channels)

    def find_shifts(self, X, template):
        return (self.align(X, np.ones(len(X))) @ template > X @ template).astype(int)

    def align(self, X, shifts):
        mirrored = self.row_fourier.split(X)[..., ::-1].reshape(X.shape)
        return np.where(np.reshape(shifts, (-1, 1)), mirrored, X)


class MirrorAligner(BuiltInAligner):
    def _own_geometry(self, shape, n_channels):
        return Mirror(shape, n_channels)


class Halves(Mirror):
    """A row shows the first or the second half of the signal."""

    @property
    def fourier(self):
        return Mirror((2 * self.shape[0],), 1).fourier

    def copies(self):
        return Matrices(sparse.eye(2 * self.shape[0], format="csr"), self.shifts[:, None], 1)


SIGNAL = 3 * np.exp(-np.arange(24) / 3)
SHIFTS = np.arange(200) % 3 // 2
X = np.random.default_rng(0).normal(np.where(SHIFTS[:, None], SIGNAL[::-1], SIGNAL), 0.3)


def test_a_fit_uses_the_geometry_of_the_aligner():
    with open_problem(X, "auto", MirrorAligner()) as problem:
        assert problem.geometry == Mirror((24,), 1)


@pytest.mark.parametrize(
    "method",
    [
        mrakit.TemplateAlignment,
        mrakit.MomentConstrainedAlignment,
        mrakit.ExpectationMaximization,
        mrakit.EmpiricalBayesAlignment,
    ],
)
def test_the_defaults_recover_the_signal_and_the_shifts(method):
    model = method(aligner=MirrorAligner()).fit(X)
    assert np.abs(model.signal_ - SIGNAL).max() < 0.15
    assert (model.estimate_shifts(X) == SHIFTS).all()


def test_the_default_average_serves_a_signal_that_is_not_shaped_like_a_row():
    with open_problem(X, "auto", MirrorAligner()) as opened:
        average = Problem.of(opened.rows, Halves((24,), 1)).average_at(SHIFTS)
        signal = opened.rows.frame.restore(average.signal)
    assert signal == pytest.approx(np.append(X[SHIFTS == 0].mean(0), X[SHIFTS == 1].mean(0)))
