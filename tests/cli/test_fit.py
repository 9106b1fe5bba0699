"""What ``mrakit fit`` finds, against the truth that its files were made from."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from sklearn.metrics import adjusted_rand_score

from mrakit import ImageAligner, SubsampleAligner, estimators
from mrakit.cli import _fit
from mrakit.cli._methods import METHODS, respelled
from mrakit.datasets import make_observations
from mrakit.io._arrays import entries
from mrakit.metrics import nrmse

PULSE = np.array([0, 0, 0, 0, 0.5, 1, 4, 2.5, 1.5, 0, -1, 0, 0, 0, 0, 0])
OTHER = np.array([0, 0, 3, 3, 0, 0, 0, -2, 0, 0, 2, 0, 0, 0, 0, 0.0])
X, SHIFTS = make_observations(PULSE, 200, 0.2, random_state=0)
NOISE = np.random.default_rng(1).standard_normal(X.shape)


@pytest.fixture
def fit(mrakit):
    def run(options="", rows=X):
        np.save("rows.npy", rows)
        return mrakit(f"fit rows.npy --json {options}")

    np.savetxt("pulse.txt", PULSE)
    return run


def method_options(method):
    if method == "semidefinite":
        pytest.importorskip("cvxpy")
    extra = {"semidefinite": "--param max_samples=4", "mixture": "--n-components 1"}
    return f"--method {method} {extra.get(method, '')}"


def test_every_estimator_that_needs_no_truth_is_a_method():
    assert {cls.__name__ for cls in METHODS.values()} == {*estimators.__all__} - {
        "OracleAverage",
        "AutoAlignment",
    }


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_signal_the_shifts_and_the_noise(fit, method):
    result = fit(method_options(method)).json
    assert result["estimator"] == METHODS[method].__name__
    assert (result["n_samples"], result["n_features"], result["detected"]) == (200, 16, True)
    assert result["noise_std"] == pytest.approx(0.2, rel=0.15)
    (offset,) = set((result["shifts"] - SHIFTS) % 16)
    assert_allclose(np.roll(result["signal"], offset), PULSE, atol=0.15)
    assert min(result["confidence"]) > 0.99


@pytest.mark.parametrize("method", METHODS)
def test_every_method_says_once_that_pure_noise_is_noise(fit, method):
    outcome = fit(method_options(method), NOISE[:60, :8])
    assert not outcome.json["detected"]
    assert outcome.err.count("cannot be told from pure noise") == 1


def test_the_default_is_bayes_and_the_summary_says_what_was_read(mrakit):
    np.savetxt("rows.csv", X, delimiter=",")
    status, out, err = mrakit("fit rows.csv")
    assert (status, err) == (0, "")
    for expected in (
        "200 rows of length 16",
        "bayes",
        "standard error",
        "more than Gaussian noise",
    ):
        assert expected in out


@pytest.mark.parametrize("method", ["bayes", "mca"])
def test_the_confidence_is_how_often_a_shift_is_right(fit, method):
    rows, shifts = make_observations(PULSE, 3000, 1.6, random_state=0)
    result = fit(f"--method {method} --init pulse.txt --noise-std 1.6", rows).json
    right, confidence = result["shifts"] == shifts, np.array(result["confidence"])
    for group in (confidence < 0.6, confidence >= 0.6):
        assert group.sum() > 300
        assert right[group].mean() == pytest.approx(confidence[group].mean(), abs=0.07)


def test_a_template_in_other_units_sets_the_position(fit):
    np.savetxt("profile.txt", np.c_[range(16), 7e6 + 1e3 * np.roll(PULSE, 5)], header="bin value")
    assert_array_equal(fit("--init profile.txt").json["shifts"], (SHIFTS - 5) % 16)


def test_a_matlab_file_with_observations_in_columns_is_pointed_out_and_transposed(mrakit):
    savemat("trials.mat", {"Y": X.T, "Z": NOISE.T})
    assert "'Y' (16, 200), 'Z' (16, 200)" in mrakit("fit trials.mat").error
    assert "add --transpose" in mrakit("fit trials.mat --key Y --method mca").err
    assert nrmse(PULSE, mrakit("fit trials.mat --key Y --transpose --json").json["signal"]) < 0.03


def test_standard_input_and_an_array_left_on_disk_give_what_a_file_does(fit, mrakit, monkeypatch):
    expected = fit().json
    np.savetxt(stream := io.BytesIO(), X)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stream.getvalue())))
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)
    for outcome in (mrakit("fit - --json"), fit(rows=X.astype(">f8")), fit("--transpose", X.T)):
        assert_allclose(outcome.json["signal"], expected["signal"], atol=1e-5)
        assert outcome.json["shifts"] == expected["shifts"]


def test_fractional_shifts_are_found(fit):
    shifts = np.random.default_rng(0).uniform(-3, 3, (200, 1))
    np.savetxt("bump.txt", 4 * np.exp(-((np.arange(16) - 8) ** 2) / 4))
    rows = 4 * np.exp(-((np.arange(16) - 8 - shifts) ** 2) / 4) + 0.1 * NOISE
    result = fit("--aligner subsample --max-shift 3.5 --init bump.txt", rows).json
    assert np.std(result["shifts"] - shifts.ravel()) < 0.05
    assert np.median(result["confidence"]) > 0.95


@pytest.mark.parametrize("options", ["", "--fit-baseline", "--method mca"])
def test_windows_of_a_longer_record_are_aligned(fit, options):
    record, shifts = np.pad(PULSE, 3) + np.linspace(0, 2, 22), SHIFTS % 5 - 2
    rows = np.array([record[3 - shift : 19 - shift] for shift in shifts]) + 0.1 * NOISE
    result = fit(f"--aligner window --max-shift 3 {options}", rows).json
    assert np.ptp(result["shifts"] - shifts) == 0


def test_images_are_taken_as_a_stack_or_as_flat_rows(fit):
    image = np.random.default_rng(0).standard_normal((4, 6))
    shifts = np.c_[SHIFTS % 4, SHIFTS // 3]
    stack = np.array([np.roll(image, shift, (0, 1)) for shift in shifts])
    stack += 0.1 * np.random.default_rng(1).standard_normal(stack.shape)
    np.save("image.npy", image)
    for options, rows in [
        ("--aligner image", stack),
        ("--image-shape 4x6", stack.reshape(200, -1)),
    ]:
        result = fit(f"{options} --init image.npy", rows).json
        assert nrmse(image.ravel(), result["signal"], aligner=ImageAligner((4, 6))) < 0.03
        assert_array_equal(np.mod(result["shifts"], (4, 6)), shifts)
    assert "have shape (4, 6)" in fit("--image-shape 6x4", stack).error


def test_each_rows_gain_baseline_and_noise_are_reported(fit):
    gains, baselines = np.linspace(0.5, 1.5, 200), 3 * NOISE[:, 0]
    stds = np.where(np.arange(200) % 10, 0.05, 0.5)
    clean = gains[:, None] * make_observations(PULSE, 200, 0, random_state=0)[0]
    rows = clean + baselines[:, None] + stds[:, None] * NOISE[::-1]
    result = fit("--fit-gain --fit-baseline --noise-model per_row", rows).json
    for name, truth in [("gain", gains), ("baseline", baselines), ("row_noise_std", stds)]:
        assert np.corrcoef(result[name], truth)[0, 1] > 0.9


def test_the_learnt_shift_distribution_and_noise_spectrum_are_reported(fit):
    rows = np.array([np.roll(PULSE, 3 * (shift % 2)) for shift in SHIFTS])
    rows += 0.2 * (NOISE + np.roll(NOISE, 1, axis=1) / 2)
    result = fit("--shift-prior learn --noise-model colored --init pulse.txt", rows).json
    assert result["shift_prior"][0] + result["shift_prior"][3] > 0.9
    assert result["noise_spectrum"][1] > 3 * result["noise_spectrum"][8]


def test_a_drift_is_followed_through_blocks_of_rows(fit, monkeypatch):
    monkeypatch.setattr("mrakit.cli._rows._VALUES_PER_BLOCK", 5 * 64)
    shifts = np.arange(24)
    rows = np.random.default_rng(0).normal(
        np.sin(np.pi / 4 * (np.arange(64) - shifts[:, None])), 0.2
    )
    found = np.array(fit("--shift-prior drift", rows).json["shifts"])
    assert np.array_equal((found - found[0]) % 64, shifts)


def test_a_gap_is_refused_with_its_place_or_fitted_around(fit):
    rows = np.where(NOISE > 1.3, np.nan, X)
    row, column = np.argwhere(NOISE > 1.3)[0] + 1
    assert f"row {row}, column {column}: " in fit(rows=rows).error
    assert "--missing ignore --method bayes" in fit("--method mca", rows).error
    assert nrmse(PULSE, fit("--missing ignore", rows).json["signal"]) < 0.03


def test_a_mixture_finds_how_many_classes_there_are_and_keeps_the_order_of_templates(fit):
    rows = np.vstack([X, make_observations(OTHER, 100, 0.2, random_state=1)[0]])
    result = fit("--method mixture", rows).json
    assert result["component"] == [0] * 200 + [1] * 100
    assert_allclose(result["weights"], [2 / 3, 1 / 3], atol=0.01)
    for templates in (np.array([OTHER, PULSE]), np.c_[OTHER, PULSE]):
        np.save("both.npy", templates)
        result = fit("--n-components 2 --init both.npy", rows).json
        assert_allclose(result["signals"], [OTHER, PULSE], atol=0.1)


def test_a_search_for_classes_that_reaches_its_limit_says_so(fit, monkeypatch):
    monkeypatch.setattr(_fit, "_MOST_COMPONENTS", 2)
    assert "still falls" not in fit("--method mixture").err
    rows = np.vstack([X[:50], X[50:100, ::-1], -X[100:150]])
    assert "the BIC still falls at 2 components" in fit("--method mixture", rows).err


def test_any_parameter_of_the_estimator_or_its_aligner_can_be_set(fit):
    options = "--method mca --param step_size=0.5 --tol noise --param aligner__max_shift=8"
    parameters = fit(options).json["parameters"]
    assert (parameters["step_size"], parameters["tol"]) == (0.5, "noise")
    assert parameters["aligner"] == {"class": "CircularAligner", "max_shift": 8}


def test_a_run_is_repeatable_on_any_number_of_cores(fit):
    first, second, third = (
        fit(f"--method mca --init random {options}", NOISE).json["signal"]
        for options in ("--n-jobs 1", "--n-jobs 2", "--seed 1")
    )
    assert first == second != third


def test_a_fit_that_stops_early_says_so_in_the_commands_terms(fit):
    outcome = fit("--method em --max-iter 1", X + 2 * NOISE)
    assert outcome.json["converged"] is False
    assert "warning: --method em did not converge" in outcome.err
    assert "--max-iter 1" in outcome.json["warnings"][0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--method mca --fit-gain", "has no --fit-gain. Use --method bayes, em or mixture."),
        ("--method em --n-components 2", "Use --method mixture."),
        ("--method bispectrum --aligner window --max-shift 2", "--method mca"),
        ("--aligner window", "needs --max-shift"),
        ("--aligner image", "needs --image-shape"),
        ("--image-shape 3x5", "15"),
        ("--aligner subsample --image-shape 4x4", "goes with --aligner image"),
        ("--init rows.npy", "a template needs 16 values"),
        ("--init absent.txt", "absent.txt: no such file"),
        ("--init-key X", "add --init FILE"),
        ("--method mixture --init pulse.txt", "set --n-components"),
        ("--n-components 2 --init pulse.txt", "2 templates need"),
        ("--param colour=red", "--param colour"),
        ("--param aligner__colour=red", "'colour'"),
        ("--tol 1 --param tol=2", "set twice"),
        ("--aligned", "add -o DIR"),
        ("-o rows.npy", "not a folder"),
    ],
)
def test_options_that_do_not_go_together_get_one_line(fit, options, expected):
    assert expected in fit(options).error


def test_only_the_librarys_own_words_are_respelled():
    message = "Use ExpectationMaximization with missing='ignore', fit_gain=True or max_iter=5."
    assert (
        respelled(message) == "Use --method em with --missing ignore, --fit-gain or --max-iter 5."
    )
    for own in ("runs/WindowAligner/a.csv", "WindowAligner.csv: 'WindowAligner' is not a number"):
        assert respelled(own) == own


def test_the_bright_pulsar_is_found_with_no_hints(mrakit, data_file, real_data):
    data, result = real_data("pulsar_bright"), mrakit("fit --json", data_file("pulsar_bright.npz"))
    template, signal = (s - np.mean(s) for s in (data["template"], result.json["signal"]))
    assert nrmse(template, signal, aligner=SubsampleAligner()) < 0.05
    turns = np.exp(2j * np.pi * (result.json["shifts"] - data["shift"]) / 64)
    assert np.mean(np.abs(np.angle(turns / turns.mean())) * 32 / np.pi <= 1.5) > 0.88
    assert result.json["detected"]
    assert "--fit-gain" in mrakit("fit --auto", data_file("pulsar_bright.npz"))[1]


def test_the_faint_pulsar_gets_a_warning(mrakit, data_file):
    status, out, err = mrakit("fit --method mca", data_file("pulsar_faint.npz"))
    assert status == 0
    assert "cannot be told from pure noise" in out
    assert "warning: The data cannot be told" in err


def test_the_light_curves_are_sorted_into_the_catalogues_classes(mrakit, data_file):
    result = mrakit("fit --fit-gain --n-components 2 --json", data_file("rr_lyrae.npz")).json
    assert adjusted_rand_score(result["labels"]["label"], result["component"]) > 0.6
