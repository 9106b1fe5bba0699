"""Files as instruments save them give the fit of their clean twins, in their own units."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.cli import _figure

PULSE = 2 * np.exp(-((np.arange(30) - 12) ** 2) / 8)
SHIFTS = np.array([0, -1, 2, -3, 1, 0, -2, 3, 0, 1])
X = np.array([np.roll(PULSE, shift) for shift in SHIFTS])
X = (X + np.random.default_rng(0).normal(0, 0.05, X.shape)).round(3)
TIMES = pd.Index((np.arange(30) - 10) / 10, name="Time (ms)")
FIT = "fit --method em --init pulse.txt"


@pytest.fixture(autouse=True)
def _files(mrakit):
    np.savetxt("pulse.txt", PULSE)
    np.save("clean.npy", X)
    frame = pd.DataFrame(X, pd.Index([f"Trace {n}" for n in range(10)], name="id"), TIMES)
    frame.T.to_csv("scope.csv")
    frame.stack().rename("volts").to_csv("long.csv")
    Path("shots").mkdir()
    for n, row in enumerate(X):
        pd.Series(row, TIMES, name="volts").to_csv(f"shots/shot{3 * n}.csv")


@pytest.mark.parametrize("words", ["scope.csv --transpose", "long.csv --long id,2,volts", "shots"])
def test_a_layout_gives_the_fit_of_its_clean_twin_and_its_time_axis(mrakit, words):
    found, clean = mrakit(f"{FIT} {words} --json").json, mrakit(f"{FIT} clean.npy --json").json
    assert (found["signal"], found["shifts"]) == (clean["signal"], clean["shifts"])
    assert (found["time_start"], found["sample_interval"], found["time_unit"]) == (-1, 0.1, "ms")
    assert found["shift_times"] == (SHIFTS / 10).tolist()
    assert found["warnings"] == []
    assert "shift_times" not in clean


def test_several_files_are_labelled_by_name(mrakit):
    found = mrakit(f"{FIT} --json", *sorted(Path("shots").iterdir())).json
    assert found["labels"] == {"file": [f"shot{3 * n}.csv" for n in range(10)]}
    assert_array_equal(found["signed_shifts"], SHIFTS)


def test_a_doubt_about_the_layout_is_a_warning_even_when_quiet(mrakit):
    assert "warning: scope.csv: column 1 'Time (ms)'" in mrakit("fit scope.csv -q --method mca").err


def test_codes_become_gaps(mrakit):
    coded, gaps = X.copy(), X.copy()
    coded[2, 3:5], gaps[2, 3:5] = (-9999, -1e30), np.nan
    np.save("coded.npy", coded)
    np.save("gaps.npy", gaps)
    words = f"{FIT} coded.npy --missing-value -9999 --missing-value=-1e30"
    assert "--missing ignore" in mrakit(words).error
    expected = mrakit(f"{FIT} gaps.npy --missing ignore --json").json["signal"]
    assert mrakit(f"{words} --missing ignore --json").json["signal"] == expected


@pytest.mark.usefixtures("no_matplotlib")
def test_results_have_the_users_units_and_small_shifts_keep_their_sign(mrakit):
    printed = mrakit(f"{FIT} clean.npy --sample-interval 1/4s -o out").out
    assert "from -3 to 3 samples (-0.75 to 0.75 s)" in printed
    shifts = pd.read_csv("out/shifts.csv")
    assert_array_equal(shifts["shift"], SHIFTS % 30)
    assert_array_equal(shifts["signed_shift"], SHIFTS)
    assert_array_equal(shifts["shift_time"], SHIFTS / 4)
    assert_array_equal(pd.read_csv("out/signal.csv")["time"], np.arange(30) / 4)
    assert_allclose(mrakit("transform out shots --json").json["shift_times"], SHIFTS / 10)
    assert_array_equal(
        mrakit("fit shots --init out/signal.csv --method em --json").json["signed_shifts"], SHIFTS
    )


def test_the_figure_is_drawn_in_the_files_units(mrakit, monkeypatch):
    figure = pytest.importorskip("matplotlib.figure").Figure(dpi=30)
    monkeypatch.setattr(_figure, "_new_figure", lambda *_: figure)
    assert mrakit(f"{FIT} shots -o out --json").json["warnings"] == []
    axes = [child for ax in figure.axes for child in ax.child_axes]
    assert [ax.get_xlabel() for ax in axes] == ["Time (ms)"] * 3 + ["Shift (ms)"]
    assert_allclose(axes[0].get_xlim(), (-1.05, 1.95))


def test_a_tiff_stack_is_fitted_as_images(mrakit):
    pytest.importorskip("tifffile").imwrite("a.tif", X.reshape(10, 5, 6))
    found = mrakit("fit a.tif --method mca --json").json
    assert found["parameters"]["aligner"]["shape"] == [5, 6]


@pytest.mark.parametrize("words", ["--sample-interval 0", "--sample-interval 1/0", "--long a,b"])
def test_a_bad_value_is_a_usage_error(mrakit, words):
    assert mrakit(f"fit clean.npy {words}").status == 2


def test_scans_with_their_own_uneven_axes_give_shifts_in_the_axis_units(mrakit):
    Path("scans").mkdir()
    for n, shift in enumerate(SHIFTS / 2):
        energies = np.r_[0:20:4, 20:40:0.5, 40:60:3.5] + n / 2
        peak = np.exp(-((energies - 32 - shift) ** 2) / 4) + X[n, 0] / 9
        table = pd.DataFrame({"Energy (eV)": energies, "mu": peak})
        table.to_csv(f"scans/{n}.csv", index=False)
    found = mrakit("fit scans --method mca --no-check --json").json
    assert (np.ptp(found["shift_times"] - SHIFTS / 2), found["time_unit"]) == (0, "eV")


def test_a_fit_on_an_uneven_axis_draws_a_warning_until_it_is_resampled(mrakit):
    pd.DataFrame(X.T, TIMES.map(np.sinh).rename("t")).add_prefix("run").to_csv("a.csv")
    words = "fit a.csv --transpose --method mca --no-check -q"
    assert "warning: a.csv: the times are uneven" in mrakit(words).err
    assert "uneven" not in mrakit(f"{words} --resample").err


def test_channels_that_a_file_declares_need_no_flag(mrakit):
    frames = np.moveaxis(
        [np.roll(X[:6, 8:15], shift, 1) * [[[1]], [[2]], [[3]]] for shift in SHIFTS], 1, -1
    )
    pytest.importorskip("tifffile").imwrite("a.tif", frames.astype("f4"), photometric="rgb")
    found = mrakit("fit a.tif --method mca --no-check --max-shift 3 --json").json
    assert (found["n_channels"], found["parameters"]["aligner"]["shape"]) == (3, [6, 7])
    assert not np.ptp((found["shifts"] - np.outer(SHIFTS, [0, 1])) % 7, axis=0).any()
