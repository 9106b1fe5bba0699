"""The files that ``mrakit fit -o`` writes, and what ``mrakit transform`` makes of them."""

import csv
import errno
import io
import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import MomentConstrainedAlignment, __version__
from mrakit.cli import _figure, _rows
from mrakit.datasets import make_observations
from mrakit.io import load_model, read_observations, save_model
from mrakit.io._atomic import write_files

PULSE = np.array([0, 0, 0.5, 1, 4, 2.5, 1.5, 0, -1, 0, 0, 0])
X, SHIFTS = make_observations(PULSE, 100, 0.2, random_state=0)
ALIGNED = np.array([np.roll(row, -shift) for row, shift in zip(X, SHIFTS, strict=True)])
NAMES = [f"beat {i}" for i in range(100)]
FIT = "fit rows.csv --init pulse.txt -o out"


@pytest.fixture(autouse=True)
def _files(mrakit):
    save_rows(id=NAMES)
    np.savetxt("pulse.txt", PULSE)


def save_rows(**labels):
    pd.DataFrame(X).add_prefix("s").assign(**labels).to_csv("rows.csv", index=False)


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.usefixtures("no_matplotlib")
class TestFit:
    def test_the_files_hold_the_signal_the_shifts_and_the_run(self, mrakit):
        printed = mrakit(f"{FIT} --json").json
        assert contents().keys() == {"signal.csv", "shifts.csv", "summary.json", "model.npz"}
        signal, shifts = pd.read_csv("out/signal.csv"), pd.read_csv("out/shifts.csv")
        assert list(signal) == ["sample", "signal", "signal_std"]
        assert (abs(signal["signal"] - PULSE) < 5 * signal["signal_std"]).all()
        assert signal["signal_std"].max() < 0.05
        assert list(shifts) == [
            "id",
            "observation",
            "shift",
            "confidence",
            "signed_shift",
            "shift_std",
        ]
        assert_array_equal(shifts["shift"], SHIFTS)
        assert shifts["id"].tolist() == printed["labels"]["id"] == NAMES
        summary = json.loads(contents()["summary.json"])
        assert (summary["version"], summary["parameters"]["noise_std"]) == (__version__, "auto")
        assert summary.items() <= printed.items()
        assert any("'id'" in note for note in summary["notes"])
        assert_array_equal(load_model("out/model.npz").signal_, summary["signal"])

    @pytest.mark.parametrize("kind", ["csv", "npy"])
    def test_rows_written_in_blocks_keep_their_order_and_labels(self, mrakit, monkeypatch, kind):
        monkeypatch.setattr(_rows, "_VALUES_PER_BLOCK", 360)
        monkeypatch.setattr(_rows, "_ROWS_PER_PART", 7)
        assert mrakit(f"{FIT} --aligned {kind}").status == 0
        assert_allclose(read_observations(f"out/aligned.{kind}"), ALIGNED, rtol=1e-12)
        assert_array_equal(pd.read_csv("out/shifts.csv")["shift"], SHIFTS)
        for path in Path("out").glob("[as][lh]*.csv"):
            assert pd.read_csv(path)["id"].tolist() == NAMES

    @pytest.mark.parametrize("name", ["signal.csv", "model.npz"])
    def test_a_result_serves_as_a_template(self, mrakit, name):
        mrakit(FIT)
        assert_array_equal(mrakit(f"fit rows.csv --init out/{name} --json").json["shifts"], SHIFTS)

    def test_nothing_is_overwritten_without_force(self, mrakit):
        mrakit(f"{FIT} --aligned")
        before = contents()
        assert "--force" in mrakit(f"{FIT} --method mca").error
        assert contents() == before
        outcome = mrakit(f"{FIT} --method mca --force")
        assert json.loads(contents()["summary.json"])["method"] == "mca"
        assert "still holds aligned.csv from an earlier run" in outcome.err

    @pytest.mark.parametrize(
        ("fault", "status"), [(OSError(errno.ENOSPC, "No space"), 1), (KeyboardInterrupt(), 130)]
    )
    def test_a_failure_while_writing_leaves_the_earlier_files(
        self, mrakit, monkeypatch, fault, status
    ):
        mrakit(FIT)
        before, calls = contents(), []

        def fail_at_the_third(descriptor):
            calls.append(descriptor)
            if len(calls) == 3:
                raise fault

        monkeypatch.setattr(os, "fsync", fail_at_the_third)
        assert mrakit(f"{FIT} --method mca --force").status == status
        assert contents() == before

    @pytest.mark.parametrize("at", [1, 3, 6, 8])
    @pytest.mark.parametrize("fault", ["interrupt", "error"])
    def test_the_folder_never_holds_the_files_of_two_runs(self, mrakit, monkeypatch, fault, at):
        mrakit(FIT)
        before, replace, seen = contents(), Path.replace, []

        def failing(source, target):
            seen.append({before[n] == data for n, data in contents().items() if n in before})
            if len(seen) == at:
                if fault == "error":
                    raise PermissionError(errno.EACCES, "In use")
                signal.raise_signal(signal.SIGINT)
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", failing)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            status = mrakit(f"{FIT} --method mca --subsample --force").status
        finally:
            signal.signal(signal.SIGINT, handler)
        assert {True, False} not in seen  # So a kill at any moment leaves one run's files.
        assert (status, contents().keys()) == (1 if fault == "error" else 130, before.keys())
        assert {data == before[name] for name, data in contents().items()} == {fault == "error"}

    def test_a_run_clears_the_drafts_of_a_killed_one_but_not_of_a_living_one(self, mrakit):
        pytest.importorskip("fcntl")
        Path("out").mkdir()
        Path("out/.mrakit-0123456789ab.part").touch()
        Path("out/.mrakit-notes.part").touch()
        write_files({Path("out/other"): lambda _: mrakit(FIT)}, overwrite=False)
        assert {"other", "signal.csv"} <= contents().keys()
        assert [name for name in contents() if name.startswith(".")] == [".mrakit-notes.part"]

    @pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", "\u2028"])
    def test_a_line_break_in_a_files_name_starts_no_row(self, mrakit, mark):
        Path("in").mkdir()
        for name, row in zip(("a", "b", f"c{mark}=1+1"), X, strict=False):
            np.savetxt(f"in/{name}.csv", row)
        assert mrakit("fit in --no-check -o out --aligned").status == 0
        for name in ("shifts.csv", "aligned.csv"):
            with Path("out", name).open(newline="", encoding="utf-8-sig") as stream:
                assert [row[0][0] for row in csv.reader(stream)] == ["f", "a", "b", "c"]

    def test_labels_that_a_spreadsheet_would_run_or_rewrite_stay_text(self, mrakit):
        risky = ["=1+1", "@SUM(A1)", "+49 30", "-a", "007", "1234567890123456", "12E3", "MARCH1"]
        risky += ["1.10", "1.5E3", "(5)", "5%", "12:30", "TRUE", "1,5", "$5", "1/2/24", "-1.0"]
        plain = ["Zoë", "a,b", "17", "-1", "2024-03-01", "1.5", "3a", "mouse 1"]
        n_special = len(risky + plain)
        save_rows(id=[*risky, *plain, *NAMES[n_special:]], **{"=name": NAMES, "shift": NAMES})
        mrakit(f"{FIT} --aligned")
        for name in ("shifts.csv", "aligned.csv"):
            table = pd.read_csv(f"out/{name}", dtype=str)
            assert table["id"][:n_special].tolist() == [f"'{cell}" for cell in risky] + plain
            assert table["'=name"].tolist() == NAMES
            assert contents()[name].startswith("\ufeff".encode())
        assert pd.read_csv("out/shifts.csv")["shift_2"].tolist() == NAMES


@pytest.mark.parametrize(
    "options", ["", "--method synchronization", "--n-components 2", "--image-shape 3x4"]
)
def test_the_figure_has_every_panel(mrakit, monkeypatch, options):
    figure = pytest.importorskip("matplotlib.figure").Figure(dpi=30)
    monkeypatch.setattr(_figure, "_new_figure", lambda *_: figure)
    Path("rows.csv").rename("$1_$.csv")
    assert mrakit(f"fit $1_$.csv -o out {options}").status == 0
    assert contents()["figure.png"].startswith(b"\x89PNG")
    titles = {ax.get_title().partition(",")[0] for ax in figure.axes}
    assert titles >= {"Observed", "Aligned", "Signal", "Shifts", "Convergence"}


class TestTransform:
    @pytest.fixture(autouse=True)
    def _model(self, _files):
        frame = pd.DataFrame(make_observations(PULSE, 50, 0.2, random_state=1)[0]).add_prefix("x")
        model = MomentConstrainedAlignment(init=PULSE).set_output(transform="pandas")
        Path("fitted").mkdir()
        save_model(model.fit(frame), "fitted/model.npz")

    def test_the_shifts_of_new_rows_are_printed_as_csv(self, mrakit):
        _, out, err = mrakit("transform fitted/model.npz rows.csv")
        table = pd.read_csv(io.StringIO(out))
        assert_array_equal(table["shift"], SHIFTS)
        assert table["id"].tolist() == NAMES
        assert "100 rows of length 12" in err
        assert "warning" not in err

    def test_a_folder_receives_the_aligned_rows(self, mrakit):
        assert_array_equal(mrakit("transform fitted rows.csv -o out --json").json["shifts"], SHIFTS)
        assert contents().keys() == {"aligned.csv", "shifts.csv", "summary.json"}
        assert_allclose(read_observations("out/aligned.csv"), ALIGNED, rtol=1e-12)

    @pytest.mark.parametrize(
        ("words", "expected"),
        [
            ("fitted rows.csv --columns 1:5", "length 5, but the model was fitted to rows of"),
            ("fitted rows.csv --transpose", "--transpose"),
            ("fitted gaps.npy", "row 1, column 1: the value is missing"),
            ("rows.csv fitted/model.npz", "rows.csv: this is not a model"),
            ("absent.npz rows.csv", "absent.npz: no such file"),
        ],
    )
    def test_rows_or_a_model_that_do_not_suit_get_one_line(self, mrakit, words, expected):
        np.save("gaps.npy", X * np.nan)
        assert expected in mrakit(f"transform {words}").error
