"""Large images are compared with copies that are never made, and must agree with those that are."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mrakit import ImageAligner
from mrakit._geometry import separable
from mrakit._likelihood.options import Options
from mrakit._opening import open_problem


def test_they_agree_where_a_filter_leaves_out_whole_lines(monkeypatch):
    generator, aligner = np.random.default_rng(1), ImageAligner((17, 18), 1, False, subsample=True)
    signal = gaussian_filter(generator.standard_normal((17, 18)), 0.7)
    X = aligner.align(np.array([signal] * 5), generator.uniform(-0.9, 0.9, (5, 2)))
    X, found = X + 0.02 * generator.standard_normal(X.shape), []
    options = Options(fit_baseline=True, noise_model="colored")
    for smallest in (np.inf, 0):
        monkeypatch.setattr(separable, "_SMALLEST", smallest)
        with open_problem(X, 0.02, aligner, row_model=options) as problem:
            template = problem.rows.frame.standardize(signal.ravel())
            sums = problem.likelihood.sums(template, problem.given_variance)[1]
            found.append([sums.log_likelihood, sums.misfit])
    assert found[1] == pytest.approx(found[0], rel=1e-7)


@pytest.mark.parametrize("wrap", [True, False])
@pytest.mark.parametrize(("channels", "shape"), [((), (12, 15)), ((2,), (11, 10)), ((), (6, 8, 7))])
@pytest.mark.parametrize("options", [None, Options(fit_gain=True, noise_model="per_row")], ids=bool)
def test_separable_copies_give_the_same_passes(wrap, channels, shape, options, monkeypatch):
    generator, aligner = np.random.default_rng(0), ImageAligner(shape, 1, wrap, subsample=True)
    signal = gaussian_filter(generator.standard_normal((*channels, *shape)), 0.7, mode="wrap")
    shifts = generator.uniform(-0.9, 0.9, (5, len(shape)))
    X = aligner.align(np.array([signal] * 5), shifts)
    X, found = X + 0.02 * generator.standard_normal(X.shape), []
    for smallest in (np.inf, 0):
        monkeypatch.setattr(separable, "_SMALLEST", smallest)
        with open_problem(X, 0.02, aligner, row_model=options) as problem:
            template = problem.rows.frame.standardize(problem.layout.flatten(signal[None]))[0]
            likelihood, signals = problem.likelihood, template[None]
            if options:
                likelihood = replace(likelihood, model=likelihood.model.with_classes([0, 0]))
                signals = np.array([template, 1.01 * template])
            sums = likelihood.sums(signals, problem.given_variance)[1]
            hard = problem.plain.average(template).residuals
            found.append([sums.residuals, sums.log_likelihood, sums.coverage, sums.misfit, *hard])
    # The one approximation is in the residuals, whose noise is 0.02.
    assert found[1][0] == pytest.approx(found[0][0], abs=0.05 * np.std(found[0][0]))
    for ours, theirs in zip(found[1][1:], found[0][1:], strict=True):
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-7)
