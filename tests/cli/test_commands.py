"""The command as a whole, the demo and the sweep."""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mrakit import OracleAverage, __version__
from mrakit.cli import _demo
from mrakit.cli._main import build_parser
from mrakit.datasets import load_pulsar

SWEEP = "sweep --length 11 --n-samples 200 --n-repeats 2 --n-jobs 1"
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"
COMMANDS = ["", "demo", "fit", "transform", "sweep"]
EXTRAS = ["cvxpy", "dask", "distributed", "h5py", "matplotlib", "numba", "openpyxl"]


def test_the_demo_recovers_the_pulsar_and_draws_it(mrakit):
    pytest.importorskip("matplotlib")
    result = mrakit("demo -o out --json").json
    assert result["nrmse"] < 0.15 < 0.9 < result["nrmse_of_mean"]
    assert result["trials"]
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_matplotlib")
def test_the_demo_can_be_run_again_and_leaves_nothing_where_it_runs(mrakit, monkeypatch, tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    pulsar = load_pulsar()
    pulsar.X, pulsar.template = pulsar.X[:4, ::10], pulsar.template[::10]
    monkeypatch.setattr(_demo, "load_pulsar", lambda: pulsar)
    assert mrakit("demo").status == mrakit("demo").status == 0
    assert list(tmp_path.iterdir()) == [temporary]
    assert len(list(temporary.glob("*/signal.csv"))) == 2


def test_with_no_extras_the_demo_runs_and_says_what_the_figure_needs(tmp_path, monkeypatch):
    monkeypatch.delenv("MRAKIT_BACKEND", raising=False)
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({EXTRAS}));"
        "sys.stdout.reconfigure(encoding='ascii'); runpy.run_module('mrakit', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, "demo", "-o", tmp_path]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr
    assert re.search(r"Verdict +Reliable", process.stdout)
    assert re.search(r"no figure was drawn: matplotlib.*'plot' extra", process.stderr)
    assert (tmp_path / "signal.csv").exists()


def test_the_version_is_printed(mrakit):
    assert mrakit("--version") == (0, f"mrakit {__version__}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_has_examples_that_parse(mrakit, command):
    examples = re.findall(
        r"mrakit (.+?)(?:  .*)?$", mrakit(f"{command} -h").out.split("examples:")[1], re.M
    )
    assert len(examples) >= 2
    for example in examples:
        if "--help" not in example:
            assert build_parser().parse_args(shlex.split(example)).command in COMMANDS


def test_the_manual_has_every_option_and_no_other(mrakit):
    helps = " ".join(mrakit(f"{command} --help").out for command in COMMANDS)
    options = re.compile(r"--[a-z][-a-z]+[a-z]")
    unwrapped = re.sub(r"-\n +", "-", helps)
    assert set(options.findall(unwrapped)) == set(options.findall(MANUAL.read_text("utf-8")))


@pytest.mark.parametrize(
    "words", ["", "fit", "fit a --method best", "fit a --noise-std -1", "fit a --noise-std nan"]
)
def test_a_wrong_command_line_has_status_2(mrakit, words):
    status, out, err = mrakit(words)
    assert (status, out) == (2, "")
    assert "error:" in err


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5,2,3\n4,5.5,6\n7,8\n", "row 3, column 3"),
        ("1.5,2,3\n4,five,6\n7,8,9\n", "row 2, column 2"),
        ("", "empty"),
    ],
)
def test_a_faulty_file_gets_one_line_and_no_folder(mrakit, content, expected):
    Path("rows.csv").write_text(content)
    assert re.fullmatch(
        f"mrakit: error: rows.csv: .*{expected}.*", mrakit("fit rows.csv -o o").error
    )
    assert not Path("o").exists()


def test_notes_and_progress_go_to_standard_error_and_quiet_drops_them(mrakit):
    rows = np.eye(8)[np.arange(40) % 8] + 0.1 * np.random.default_rng(0).standard_normal((40, 8))
    np.savetxt("rows.txt", rows, header="a comment")
    usual, quiet, verbose = (mrakit(f"fit rows.txt {option}") for option in ("", "-q", "-v"))
    assert usual.out == quiet.out == verbose.out
    assert usual.err == "mrakit: note: rows.txt: skipped 1 comment line (row 1)\n"
    assert quiet.err == ""
    assert "EmpiricalBayesAlignment" in verbose.err


def test_a_sweep_writes_its_table_and_figure(mrakit):
    pytest.importorskip("matplotlib")
    outcome = mrakit(f"{SWEEP} --noise-levels 0.05,0.2 -o out")
    table = pd.read_csv("out/sweep.csv")
    errors = table.pivot_table("nrmse", "estimator", "noise_std")
    assert len(table) == errors.size * 2 == 20
    assert (errors[0.05] < errors[0.2]).all()
    assert errors.loc["oracle", 0.2] / errors.loc["oracle", 0.05] == pytest.approx(4, rel=0.5)
    assert len(outcome.out.splitlines()) == 1 + errors.size
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_takes_a_signal_from_a_file_and_a_grid_and_resumes(mrakit):
    Path("signal.txt").write_text("0 0 1 4 2 0 0 0 -1 0 0\n")
    words = f"{SWEEP} --signal signal.txt --methods mca --param step_size=0.5,1 --cache c --json"
    first, second = mrakit(words).json, mrakit(words).json
    assert first["signal"][:4] == [0, 0, 1, 4]
    assert {fit["param_step_size"] for fit in first["fits"]} == {0.5, 1}
    assert first["fits"] == second["fits"]  # Even the times: nothing was fitted again.


@pytest.mark.parametrize(
    ("options", "expected"),
    [("--signal square", "is no file"), ("--methods mca --param colour=red", "colour")],
)
def test_a_sweep_that_cannot_run_gets_one_line(mrakit, options, expected):
    assert expected in mrakit(f"{SWEEP} {options}").error


@pytest.mark.usefixtures("no_matplotlib")
def test_the_folder_of_a_fit_serves_other_commands_but_is_not_overwritten_by_them(mrakit):
    noise = 0.1 * np.random.default_rng(0).standard_normal((40, 11))
    np.save("rows.npy", np.eye(11)[np.arange(40) % 11] + noise)
    fit = mrakit("fit rows.npy --method mca -o fit --json").json
    summary = Path("fit/summary.json").read_bytes()
    assert mrakit(f"{SWEEP} --signal fit --methods oracle --json").json["signal"] == fit["signal"]
    for command in ("transform fit rows.npy", SWEEP):
        assert "holds a fit" in mrakit(f"{command} -o fit --force").error
    assert Path("fit/summary.json").read_bytes() == summary


def test_a_sweep_runs_each_method_before_it_times_it(mrakit, monkeypatch):
    sizes, fit = [], OracleAverage.fit
    monkeypatch.setattr(OracleAverage, "fit", lambda m, X, y: sizes.append(len(X)) or fit(m, X, y))
    fits = mrakit(f"{SWEEP} --methods oracle --noise-levels 1 --json").json["fits"]
    assert sizes[0] < 200
    assert sizes[1:] == [fit["n_samples"] for fit in fits] == [200, 200]
