"""Registered movies, and shifts that are found on one file and applied to another."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.cli import _aligned, _rows
from mrakit.io import load_model
from mrakit.io._arrays import entries, stored

tifffile = pytest.importorskip("tifffile")
pytestmark = pytest.mark.usefixtures("no_matplotlib")

RNG = np.random.default_rng(0)
SHIFTS = RNG.integers(-2, 3, (10, 2))
SCENES = RNG.integers(100, 900, (2, 12, 14))
STILL = (SCENES + RNG.integers(0, 20, (10, 2, 12, 14))).astype("u2")
MOVIE = np.array([np.roll(each, shift, (1, 2)) for each, shift in zip(STILL, SHIFTS, strict=True)])
FIT = "fit --method em --no-check --max-shift 3 --n-jobs 1"


@pytest.fixture(autouse=True)
def _files(mrakit):
    tifffile.imwrite("green.tif", MOVIE[:, 0])
    tifffile.imwrite("red.tif", MOVIE[:, 1])
    tifffile.imwrite("both.tif", MOVIE, imagej=True, metadata={"axes": "TCYX"}, compression="zlib")
    np.save("green.npy", SCENES[0])
    np.save("both.npy", SCENES)


def written(path):
    with tifffile.TiffFile(path) as file:
        return file.series[0].axes, file.asarray()


@pytest.mark.parametrize("is_huge", [False, True])
def test_a_movie_is_written_in_batches_with_its_channels_and_counts(mrakit, monkeypatch, is_huge):
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 0)
    monkeypatch.setattr(stored.StoredRows, "__array__", lambda *_, **__: pytest.fail("read whole"))
    monkeypatch.setattr(_rows, "_VALUES_PER_BLOCK", 3 * MOVIE[0].size)
    monkeypatch.setattr(_aligned, "_MOST_PAGED_BYTES", 0 if is_huge else 2**31)
    assert mrakit(f"{FIT} both.tif --channels --init both.npy -o out --aligned tif").status == 0
    axes, movie = written("out/aligned.tif")
    assert (axes, movie.dtype) == ("TCYX", np.uint16)
    assert_array_equal(movie, STILL)


def test_fractional_shifts_give_floats_and_repeat_from_their_table(mrakit):
    assert mrakit(f"{FIT} green.tif --no-wrap --subsample -o out --aligned tif").status == 0
    axes, movie = written("out/aligned.tif")
    assert (axes, movie.dtype) == ("TYX", np.float32)
    expected = load_model("out/model.npz").transform(MOVIE[:, 0].reshape(10, -1))
    assert_allclose(movie.reshape(10, -1), expected, rtol=1e-4)
    assert mrakit("transform out green.tif --shifts out -o again --aligned tif").status == 0
    assert_array_equal(written("again/aligned.tif")[1], movie)


def test_volumes_are_written_with_their_planes_and_channels(mrakit):
    volume = RNG.normal(size=(2, 5, 6, 7))
    np.save("volume.npy", volume)
    np.save("rows.npy", RNG.normal([np.roll(volume, n % 2, 1) for n in range(6)], 0.01))
    words = "rows.npy --aligner image --channels --init volume.npy -o out --aligned tif"
    assert mrakit(f"fit --method em --no-check {words}").status == 0
    axes, movie = written("out/aligned.tif")
    assert axes == "TZCYX"
    assert_allclose(movie.swapaxes(1, 2), [volume] * 6, atol=0.05)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (MOVIE[:, 0, 0], "", "these rows shift along one axis. Use --aligned npy"),
        (MOVIE[:, 0] * 1j, "--aligner image --fit-phase", "cannot hold complex numbers"),
    ],
)
def test_rows_that_a_tiff_cannot_hold_are_refused(mrakit, rows, options, expected):
    np.save("rows.npy", rows)
    assert expected in mrakit(f"fit rows.npy {options} -o out --aligned tif -q").error


class TestGivenShifts:
    APPLY = "transform green --shifts green -o out --aligned tif"

    @pytest.fixture(autouse=True)
    def _fitted(self, _files, mrakit):
        assert mrakit(f"{FIT} green.tif --init green.npy -o green").status == 0

    @pytest.mark.parametrize(("name", "expected"), [("red", STILL[:, 1]), ("both", STILL)])
    def test_they_register_other_channels(self, mrakit, name, expected):
        result = mrakit(f"{self.APPLY} {name}.tif --json").json
        assert_array_equal(written("out/aligned.tif")[1], expected)
        assert_array_equal(result["shifts"], SHIFTS)
        assert result.get("n_channels") == (2 if name == "both" else None)
        assert result["shifts_from"] == str(Path("green/shifts.csv"))

    def test_the_table_may_be_sorted_otherwise(self, mrakit):
        pd.read_csv("green/shifts.csv").sort_values("shift_down").to_csv("sorted.csv", index=False)
        assert "sorted.csv" in mrakit(f"{self.APPLY} red.tif --shifts sorted.csv").out
        assert_array_equal(written("out/aligned.tif")[1], STILL[:, 1])

    @pytest.mark.parametrize(
        ("movie", "expected"),
        [
            (MOVIE[:7, 1], "it holds 10 shifts, but red.tif has 7 rows"),
            (MOVIE[:, 1, :10], "shape (10, 14), but the model's have (12, 14)"),
            (MOVIE[:, 1].swapaxes(1, 2), "shape (14, 12), but the model's have (12, 14)"),
        ],
    )
    def test_a_mismatch_of_rows_or_shapes_is_named(self, mrakit, movie, expected):
        tifffile.imwrite("red.tif", movie)
        assert expected in mrakit(f"{self.APPLY} red.tif").error
        assert not Path("out").exists()

    @pytest.mark.parametrize(
        ("change", "expected"),
        [
            (lambda t: t.drop(columns="observation"), "is not a shifts.csv"),
            (lambda t: t.assign(shift_degrees=0), "the model's shifts are shift_down, shift_right"),
            (lambda t: t.assign(shift_right="x"), "row 2, column 'shift_right': 'x' is not"),
            (lambda t: t.assign(observation=1), "not those from 0 to 9"),
        ],
    )
    def test_a_table_that_does_not_suit_is_named(self, mrakit, change, expected):
        change(pd.read_csv("green/shifts.csv")).to_csv("green/shifts.csv", index=False)
        assert expected in mrakit(f"{self.APPLY} red.tif").error

    def test_they_need_a_folder(self, mrakit):
        assert "add -o DIR" in mrakit("transform green red.tif --shifts green").error


def test_given_shifts_suit_labelled_rows_only_in_the_same_order(mrakit):
    rows = pd.DataFrame([np.roll(SCENES[0, 0], n) / 7 for n in SHIFTS[:, 0]], list("abcdefghij"))
    rows = rows.add_prefix("s").rename_axis("id")
    rows.to_csv("first.csv")
    (-2 * rows).to_csv("second.csv")
    rows[::-1].to_csv("reversed.csv")
    assert mrakit("fit first.csv --method mca --no-check -o first --aligned").status == 0
    assert mrakit("transform first second.csv --shifts first -o second").status == 0
    first, second = (pd.read_csv(f"{n}/aligned.csv", index_col=0) for n in ("first", "second"))
    assert_allclose(second, -2 * first)
    assert "same order" in mrakit("transform first reversed.csv --shifts first -o third").error
