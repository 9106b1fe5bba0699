"""``mrakit fit --auto``, and the check that follows every fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrakit import (
    AlignmentMixture,
    AutoAlignment,
    CircularAligner,
    EmpiricalBayesAlignment,
    ExpectationMaximization,
    ImageAligner,
    SubsampleAligner,
    WarpAligner,
    WindowAligner,
)
from mrakit.cli import _methods, _review
from mrakit.cli._flags import flags_of
from mrakit.cli._main import build_parser
from mrakit.io import save_model

RNG = np.random.default_rng(0)
SHIFTS, SIGNS = RNG.integers(-5, 6, 60), np.resize([1, 1, -1], (60, 1))
PULSES = np.exp(-((np.arange(32) - 16 - SHIFTS[:, None]) ** 2) / 8)
PLAIN = RNG.normal(PULSES, 0.1)
FLIPPED = RNG.normal(SIGNS * PULSES, 0.1)
EDGES = RNG.normal(np.tanh((np.arange(32) - 16 - RNG.uniform(-2, 2, (60, 1))) / 2), 0.03)
SCENE = RNG.standard_normal((14, 14)) + np.arange(14)
CROPS = RNG.normal([SCENE[a : a + 10, b : b + 10].ravel() for a, b in RNG.choice(3, (24, 2))], 0.1)


@pytest.fixture
def fit(mrakit):
    def run(options, rows):
        np.save("rows.npy", rows)
        return mrakit(f"fit rows.npy --n-jobs 1 {options}")

    return run


@pytest.mark.parametrize(
    ("told", "rows", "needed"),
    [
        pytest.param("", EDGES, {"--no-wrap", "--subsample"}, id="edges"),
        pytest.param("", np.where(PLAIN > 1.15, np.nan, PLAIN), {"--missing"}, id="gaps"),
        pytest.param(
            "--channels", np.stack([FLIPPED, PLAIN * SIGNS], 1), {"--fit-phase"}, id="signs"
        ),
        pytest.param("--image-shape 10x10 --max-shift 2", CROPS, {"--no-wrap"}, id="images"),
    ],
)
def test_the_printed_options_repeat_the_automatic_fit(fit, told, rows, needed):
    found = fit(f"--auto --json {told}", rows).json
    assert needed <= set(found["flags"])
    assert found["findings"] == []
    assert sum(trial["best"] for trial in found["trials"]) == 1
    again = fit(" ".join([*found["flags"], "--json"]), rows).json
    assert again["method"] == found["method"]
    assert_allclose(again["shifts"], found["shifts"], atol=1e-6)
    assert_allclose(again["signal"], found["signal"], atol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        EmpiricalBayesAlignment(aligner=SubsampleAligner(2.5), noise_model=("per_row", "colored")),
        EmpiricalBayesAlignment(aligner=WindowAligner(3, subsample=True, region=(4, 20))),
        ExpectationMaximization(aligner=ImageAligner((4, 5, 6), (1, 2, 0), False), noise_std=0.5),
        EmpiricalBayesAlignment(aligner=CircularAligner(0), noise_model=("profile", "spikes")),
        EmpiricalBayesAlignment(aligner=ImageAligner((4, 5), 0), noise_model="poisson"),
        EmpiricalBayesAlignment(aligner=WarpAligner(4), shift_prior="unimodal"),
        EmpiricalBayesAlignment(aligner=WarpAligner(2, shape=(8, 9)), shift_prior="drift"),
        EmpiricalBayesAlignment(aligner=SubsampleAligner(oversampling=4)),
        AlignmentMixture(3, random_state=7),
        AlignmentMixture(aligner=CircularAligner(4), fit_pattern=True, shift_prior="learn"),
    ],
)
def test_an_estimators_options_build_it_again(estimator):
    arguments = build_parser().parse_args(["fit", "a", *flags_of(estimator, has_channels=False)])
    again = _methods.make_estimator(
        _methods.METHODS[_methods.method_name(arguments)],
        _methods.chosen_parameters(arguments),
        aligner=_methods.make_aligner(arguments, None) if estimator.aligner else None,
        random_state=arguments.seed or None,
    )
    assert repr(again) == repr(estimator)


@pytest.mark.parametrize("method", ["bayes", "mca"])
def test_a_plain_fit_warns_once_of_a_mismatch_and_names_a_cure_that_works(fit, method):
    outcome = fit(f"--method {method} --json", FLIPPED)
    (finding,), (warning,) = outcome.json["findings"], outcome.json["warnings"]
    assert (finding["name"], finding["flags"]) == ("signs", ["--fit-phase"])
    assert "--fit-phase cures that" in finding["message"]
    assert "--auto" in warning
    cured = fit(" ".join([f"--method {method} --json", *outcome.json["suggested_flags"]]), FLIPPED)
    assert (cured.json["findings"], cured.json["warnings"]) == ([], [])
    assert np.std((cured.json["shifts"] - SHIFTS + 16) % 32) < 0.3


def test_the_check_can_be_skipped_and_never_costs_the_fit(fit, monkeypatch):
    skipped = fit("--no-check --json", FLIPPED).json
    assert "findings" not in skipped
    assert skipped["warnings"] == []
    monkeypatch.setattr(_review, "check_model", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    failed = fit("--json", FLIPPED).json
    assert failed["shifts"] == skipped["shifts"]
    assert "could not be checked against the rows: Singular" in failed["warnings"][0]


@pytest.mark.usefixtures("no_matplotlib")
def test_an_automatic_fit_says_what_it_found_and_its_model_aligns_new_rows(fit, mrakit):
    out = fit("--auto -o out", FLIPPED).out
    assert "a sign or phase for each row" in " ".join(out.split())
    assert "--fit-phase" in out.split("Options")[1].splitlines()[0]
    save_model(AutoAlignment().fit(FLIPPED), "python.npz")
    table = Path("out/shifts.csv").read_text()
    for model in ("out", "python.npz"):
        assert mrakit(f"transform {model} rows.npy").out == table


@pytest.mark.parametrize(("n_empty", "level"), [(1, "reliable"), (9, "doubtful")])
def test_the_verdict_is_printed_and_drawn_once_and_names_rows_by_label(
    mrakit, monkeypatch, n_empty, level
):
    figures, drawn = pytest.importorskip("matplotlib.figure"), []
    monkeypatch.setattr(figures.Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    monkeypatch.setattr(_review, "check_model", pytest.fail)
    rows = PULSES * (np.arange(60) >= n_empty)[:, None]
    table = pd.DataFrame(np.random.default_rng(1).normal(rows, 0.05)).add_prefix("t")
    table.insert(0, "id", [f"beat{row + 100}" for row in range(60)])
    table.to_csv("rows.csv", index=False)
    outcome = mrakit("fit rows.csv --auto --n-jobs 1 -o out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["level"], summary["doubtful_rows"]) == (level, list(range(n_empty)))
    assert len(summary["warnings"]) == len(summary["findings"]) == (level != "reliable")
    texts = [each.get_text() for each in drawn[0].findobj(lambda each: hasattr(each, "get_text"))]
    for text in outcome.out + outcome.err, " ".join(dict.fromkeys(texts)):
        for part in level.capitalize(), "'beat100'", *(f["message"] for f in summary["findings"]):
            assert " ".join(text.split()).count(part) == 1
        assert "AlignmentMixture" not in text


def test_advice_to_allow_rotations_is_given_as_options():
    advice = "Use EmpiricalBayesAlignment(aligner=RigidAligner((24, 24), max_shift=2))."
    assert _methods.respelled(advice) == "Use --aligner rigid --max-shift 2."


@pytest.mark.parametrize(
    "option", ["--method em", "--noise-std 0", "--no-wrap", "--aligner window"]
)
def test_the_automatic_fit_takes_no_choice_that_it_makes(fit, option):
    assert f"takes no {option.split()[0]}." in fit(f"--auto {option}", PLAIN).error
