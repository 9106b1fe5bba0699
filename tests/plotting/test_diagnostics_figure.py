"""The figure that says whether a fit can be trusted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrakit import AutoAlignment, ExpectationMaximization, ImageAligner, TemplateAlignment
from mrakit.diagnostics import ModelCheck
from mrakit.plotting import plot_diagnostics

RNG = np.random.default_rng(0)
PULSES = np.exp(-((np.arange(32) - 16 - RNG.integers(-5, 6, (60, 1))) ** 2) / 8)
FLIPPED = RNG.normal(np.resize([1, 1, -1], (60, 1)) * PULSES, 0.1)


def test_a_right_model_leaves_unit_noise_and_shows_the_shifts_with_their_errors():
    X = np.random.default_rng(1).normal(PULSES, 0.3)
    model = ExpectationMaximization(init=PULSES[0]).fit(X)
    residuals, findings, shifts = plot_diagnostics(model, X, max_rows=30)
    assert_allclose(residuals.images[0].get_array().std(), 1, atol=0.1)
    assert findings.get_title() == "No misfit was found"
    low, high = np.array(shifts.collections[0].get_segments())[:, :, 1].T
    assert_allclose((high + low) / 2, (model.estimate_shifts(X[::2]) + 16) % 32 - 16, atol=1e-9)
    assert_allclose((high - low) / 2, model.estimate_shift_stds(X[::2]), atol=1e-9)


def test_the_findings_name_the_fault_and_what_an_automatic_fit_did_about_it():
    wrong = plot_diagnostics(TemplateAlignment().fit(FLIPPED), FLIPPED)[1]
    assert wrong.get_title() == "The rows contradict the model"
    assert "fit_phase=True" in wrong.texts[0].get_text()
    right = plot_diagnostics(AutoAlignment().fit(FLIPPED), FLIPPED)[1]
    assert right.texts[0].get_text().startswith("Reliable.")
    assert "a sign or phase" in " ".join(right.texts[0].get_text().split())


def test_images_have_a_series_of_shifts_for_each_axis():
    X = FLIPPED.reshape(60, 4, 8)
    model = TemplateAlignment(aligner=ImageAligner((4, 8))).fit(X)
    shifts = plot_diagnostics(model, X, check=ModelCheck(()))[2]
    assert [text.get_text() for text in shifts.get_legend().get_texts()] == ["Down", "Right"]
    with pytest.raises(ValueError, match="check must be"):
        plot_diagnostics(model, X, check=True)
