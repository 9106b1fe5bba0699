"""Channels, volumes, open edges, complex rows and the parts of the row model, from the command."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.special import erf

from mrakit import ExpectationMaximization, ImageAligner
from mrakit.cli._confidence import confidence
from mrakit.io import load_model, save_model
from mrakit.io._arrays import entries, stored

pytestmark = pytest.mark.usefixtures("no_matplotlib")

SHIFTS = np.random.default_rng(0).integers(-3, 4, 40)


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def pulses(shifts, width=2.0):
    return np.exp(-((np.arange(32) - 15 - shifts[:, None]) ** 2) / (2 * width**2))


CHANNELS = pulses(SHIFTS)[:, None] * [[1], [-20]] + noise(40, 2, 32) * [[0.03], [0.6]]
COMPLEX = pulses(SHIFTS) * np.exp(1j * noise(40, 1)) + noise(40, 32, 2) @ [0.02, 0.02j]


@pytest.fixture
def fit(mrakit):
    def run(options, rows):
        np.save("rows.npy", rows)
        return mrakit(f"fit rows.npy --json --n-jobs 1 {options}")

    return run


def assert_transform_repeats(mrakit, result, path="rows.npy"):
    again = mrakit("transform out --json", path).json
    for key in ("shifts", "shift_stds", "confidence"):
        assert_allclose(again[key], result[key], atol=1e-6)


def test_channels_share_a_shift_and_have_their_own_columns(fit, mrakit):
    result = fit("--channels --max-shift 6 --fit-baseline -o out --aligned", CHANNELS).json
    assert np.ptp(result["shifts"] - SHIFTS) == 0
    assert (result["n_channels"], result["n_features"]) == (2, 64)
    assert_allclose(result["noise_std"], [0.03, 0.6], rtol=0.15)
    signal = pd.read_csv("out/signal.csv").pivot(index="channel", columns="sample", values="signal")
    assert_allclose(signal, result["signal"])
    assert_allclose(pd.read_csv("out/shifts.csv")[["baseline_0", "baseline_1"]], result["baseline"])
    aligned = load_model("out/model.npz").transform(CHANNELS)
    assert_allclose(pd.read_csv("out/aligned.csv")["c1_s4"], aligned[:, 1, 4])
    assert_transform_repeats(mrakit, result)
    assert mrakit("transform out out/aligned.csv --json").json["shifts"] == [0] * 40
    np.save("other.npy", CHANNELS.reshape(40, 4, 16))
    assert "shape (4, 16), but the model's have (2, 32)" in mrakit("transform out other.npy").error


def test_channels_on_disk_stay_there(fit, mrakit, monkeypatch):
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 0)
    monkeypatch.setattr(stored.StoredRows, "__array__", lambda *_, **__: pytest.fail("read whole"))
    result = fit("--channels --method mca --missing-value 7 -o out --aligned npy", CHANNELS).json
    assert np.ptp((result["shifts"] - SHIFTS) % 32) == 0
    assert np.load("out/aligned.npy").shape == CHANNELS.shape
    np.save("flat.npy", CHANNELS.reshape(40, -1))
    assert_transform_repeats(mrakit, result, "flat.npy")


def test_a_mixture_of_channels_starts_from_its_templates(fit):
    rows = np.concatenate([CHANNELS, CHANNELS[:20] * [[1], [-1]]])
    np.save("both.npy", pulses(np.zeros(1)) * np.array([[[1], [20]], [[1], [-20]]]))
    result = fit("--channels --n-components 2 --init both.npy", rows).json
    assert result["component"] == [1] * 40 + [0] * 20


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("--aligner image", (4, 5, 6)),
        ("--image-shape 4x5x6", (120,)),
        ("--aligner image --channels", (1, 4, 5, 6)),
    ],
)
def test_volumes_have_three_shifts(fit, mrakit, options, shape):
    volume, shifts = noise(4, 5, 6), np.c_[SHIFTS % 2, SHIFTS // 3, SHIFTS % 3]
    rows = [np.roll(volume, each, (0, 1, 2)) for each in shifts] + 0.1 * noise(40, 4, 5, 6)[::-1]
    np.save("volume.npy", volume.reshape(shape))
    options += " --max-shift 1,1,2 --init volume.npy --method em -o out --aligned npy"
    result = fit(options, rows.reshape(40, *shape)).json
    table = pd.read_csv("out/shifts.csv")
    assert_array_equal(table[["shift_deep", "shift_down", "shift_right"]], shifts)
    signal = pd.read_csv("out/signal.csv")
    assert_allclose(signal.signal, volume[signal.plane, signal.row, signal.column], atol=0.1)
    assert np.load("out/aligned.npy").shape == (40, *shape)
    assert_transform_repeats(mrakit, result)


def test_a_model_of_unflattened_images_from_python_aligns_a_file(mrakit):
    rows = np.array([np.roll(noise(2, 4, 6), shift, 2) for shift in SHIFTS])
    model = ExpectationMaximization(noise_std=0.1, aligner=ImageAligner((4, 6))).fit(rows)
    save_model(model, "model.npz")
    for shape in [(2, 4, 6), (2, 24), (48,)]:
        np.save("rows.npy", rows.reshape(40, *shape))
        result = mrakit("transform model.npz rows.npy --json").json
        assert_array_equal(result["shifts"], model.estimate_shifts(rows))


def test_open_images_between_pixels_are_found_with_confidence(fit):
    scene = ndimage.gaussian_filter(noise(32, 32), 1.5)
    shifts = np.random.default_rng(2).uniform(-1.5, 1.5, (16, 2))
    rows = np.array([ndimage.shift(scene / scene.std(), each)[8:24, 8:24] for each in shifts])
    rows += 0.05 * noise(*rows.shape)
    result = fit("--aligner image --no-wrap --subsample --max-shift 3 --method em", rows).json
    assert np.std(result["shifts"] - shifts, axis=0).max() < 0.05
    assert min(result["confidence"]) > 0.99


@pytest.mark.parametrize("std", [0.05, 0.3, 0.7, 2])
def test_confidence_is_the_mass_within_half_a_sample_however_sharp_the_peak(std):
    candidates, shift = np.arange(-20, 21), 0.45
    proba = np.exp(-((candidates - shift) ** 2) / (2 * std**2))
    # A fifth of the posterior lies in a second peak, far away.
    proba = 0.8 * proba / proba.sum() + 0.2 * (candidates == 15)
    total = np.sqrt([0.8 * std**2 + 0.2 * (15 - shift) ** 2])
    found = confidence(np.array([shift]), total, proba[None], candidates, [64])
    assert_allclose(found, 0.8 * erf(0.5 / 2**0.5 / std), atol=0.02)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--subsample", {"class": "SubsampleAligner"}),
        ("--no-wrap", {"class": "WindowAligner", "subsample": False}),
        ("--no-wrap --aligner subsample", {"class": "WindowAligner", "subsample": True}),
        ("--region 8:24 --subsample", {"region": [8, 24], "subsample": True}),
    ],
)
def test_the_flags_compose_an_aligner(fit, mrakit, options, expected):
    rows = pulses(SHIFTS) + 0.01 * noise(40, 32)
    result = fit(f"{options} --max-shift 5 --method em -o out", rows).json
    assert expected.items() <= result["parameters"]["aligner"].items()
    assert np.ptp(result["shifts"] - SHIFTS) < 0.2
    assert_transform_repeats(mrakit, result)


def test_complex_rows_are_written_in_two_parts(fit, mrakit):
    result = fit("--fit-phase --fit-baseline --max-shift 6 -o out --aligned", COMPLEX).json
    assert np.ptp(result["shifts"] - SHIFTS) == 0
    assert abs(np.mean(np.exp(1j * (result["phase"] - noise(40))))) > 0.99
    model, signal = load_model("out/model.npz"), pd.read_csv("out/signal.csv")
    assert_allclose(signal.signal_real + 1j * signal.signal_imag, model.signal_)
    assert_allclose(result["signal"]["imag"], model.signal_.imag)
    assert_allclose(pd.read_csv("out/aligned.csv").s9_imag, model.transform(COMPLEX)[:, 9].imag)
    assert_allclose(pd.read_csv("out/shifts.csv").baseline_imag, result["baseline"]["imag"])
    assert_transform_repeats(mrakit, result)
    moved = fit("--fit-phase --max-shift 6 --init out", np.roll(COMPLEX, 1, axis=1)).json
    assert_array_equal(moved["shifts"], np.add(result["shifts"], 1))


def test_a_real_model_refuses_complex_rows(fit, mrakit):
    fit("--method mca -o out", np.abs(COMPLEX))
    np.save("rows.npy", COMPLEX)
    assert "--fit-phase" in mrakit("transform out rows.npy").error


def test_signs_and_stray_samples_are_counted(fit, mrakit):
    is_flipped, has_spike = np.arange(40) % 4 == 0, np.arange(40) < 6
    rows = np.where(is_flipped[:, None], -1, 1) * pulses(SHIFTS) + 0.03 * noise(40, 32)
    rows[has_spike, 5 * np.arange(6)] += 5
    options = "--fit-phase --noise-model spikes,per-row --max-shift 6"
    result = fit(f"{options} -o out", rows).json
    table = pd.read_csv("out/shifts.csv")
    assert_allclose(np.abs(table.phase), np.pi * is_flipped, atol=1e-6)
    assert_array_equal(table.n_rejected, has_spike)
    assert_allclose(table.row_noise_std, 0.03, rtol=0.5)
    assert_transform_repeats(mrakit, result)
    words = mrakit(f"fit rows.npy {options}").out
    assert "10 rows upside down" in words
    assert "6 samples in 6 rows" in words


def test_counts_get_their_scale_and_their_profile_written(fit):
    rows = 3.0 * np.random.default_rng(0).poisson(1 + 30 * pulses(SHIFTS).clip(0))
    assert_allclose(fit("--noise-model poisson", rows).json["count_scale"], 3, rtol=0.15)
    result = fit("--noise-model profile -o out", rows).json
    assert_allclose(pd.read_csv("out/signal.csv").noise_profile, result["noise_profile"])
    assert np.corrcoef(result["signal"], result["noise_profile"])[0, 1] > 0.8


def test_the_pattern_is_written_beside_the_signal(fit):
    pattern = 2.0 * (np.arange(32) == 3) - 2.0 * (np.arange(32) == 4)
    rows = pulses(SHIFTS) + pattern + 0.03 * noise(40, 32)
    result = fit("--fit-pattern --max-shift 6 -o out", rows).json
    assert_allclose(result["pattern"], pattern, atol=0.25)
    assert_allclose(pd.read_csv("out/signal.csv").pattern, result["pattern"])


def test_only_a_tiff_stack_of_flat_frames_needs_no_flag(mrakit):
    tifffile = pytest.importorskip("tifffile")
    frames = np.array([np.roll(noise(2, 5, 6), shift, 2) for shift in SHIFTS])
    tifffile.imwrite("frames.tif", frames + 0.05 * noise(*frames.shape)[::-1])
    assert "--channels too" in mrakit("fit frames.tif").error
    result = mrakit("fit frames.tif --channels --method mca --json").json
    assert result["parameters"]["aligner"]["shape"] == [5, 6]


@pytest.mark.parametrize(
    ("options", "rows", "expected"),
    [
        ("", CHANNELS, "--channels if it is (rows, channels, samples), or --aligner image if"),
        ("--subsample", CHANNELS, "--channels if"),
        ("--channels --method bispectrum", CHANNELS, "takes no --channels. Use --method bayes"),
        ("--channels --no-wrap", CHANNELS, "--no-wrap needs --max-shift"),
        ("--channels --max-shift 2,3", CHANNELS, "--max-shift takes one number"),
        ("--channels --region 2:9 --aligner circular", CHANNELS, "drop --aligner circular"),
        ("--channels --region 2:90 --max-shift 2", CHANNELS, "within a row of 32 samples"),
        ("--channels --region 0:6 --max-shift 9", CHANNELS, "--max-shift 9 can move --region 0:6"),
        ("--aligner image --region 2:9", CHANNELS, "does not suit images"),
        ("--aligner image --max-shift 1,2,3", CHANNELS, "one for each of the 2 axes"),
        ("", COMPLEX, "use --fit-phase."),
        ("--method mca", COMPLEX, "use --fit-phase --method bayes."),
    ],
)
def test_rows_that_do_not_suit_the_options_get_one_line(fit, options, rows, expected):
    assert expected in fit(options, rows).error


@pytest.mark.parametrize("option", ["--region 9:2", "--noise-model colored,pink", "--max-shift 2,"])
def test_a_malformed_value_is_a_usage_error(mrakit, option):
    status, _, err = mrakit(f"fit rows.npy {option}")
    assert status == 2
    assert f"{option.split()[0]}: must be" in err
