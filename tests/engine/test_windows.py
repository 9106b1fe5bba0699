"""The compiled kernels for windows against their twins in NumPy."""

import numpy as np
import pytest

from mrakit import WindowAligner
from mrakit._opening import open_problem

pytest.importorskip("numba")


@pytest.mark.parametrize(("length", "max_shift"), [(3, 1), (12, 9), (40, 0), (41, 6)])
@pytest.mark.parametrize("noise_std", [0, 0.3, 3])
def test_both_back_ends_align_and_average_windows_alike(length, max_shift, noise_std, monkeypatch):
    generator = np.random.default_rng(0)
    record = generator.standard_normal(length + 2 * max_shift).cumsum()
    starts = generator.integers(0, 2 * max_shift + 1, 70)
    X = record[starts[:, None] + np.arange(length)]
    X += noise_std * generator.standard_normal(X.shape)
    X[:20] = X[:20] * generator.lognormal(size=(20, 1)) + generator.standard_normal((20, 1))
    X[20], found = 1, []
    for backend in ("numpy", "numba"):
        monkeypatch.setenv("MRAKIT_BACKEND", backend)
        with open_problem(X, 1.0, WindowAligner(max_shift)) as problem:
            template = problem.rows.frame.standardize(record[max_shift : max_shift + length])
            shifts = problem.rows.map(problem.geometry.averager.best_shifts, template)
            found.append([shifts, *problem.average(template).residuals])
    for ours, theirs in zip(*found, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-9)
