"""Absurd numbers are refused by name, before the work that they ask for."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from mrakit import ExpectationMaximization, OracleAverage, RigidAligner, SubsampleAligner
from mrakit.io import load_model, save_model
from mrakit.io._tables import text
from mrakit.model_selection import noise_sweep

X = np.random.default_rng(0).normal(np.eye(64)[:12], 0.05)


@pytest.mark.parametrize(
    "words",
    [
        "fit a.npy --sample-interval 1e308s",
        "fit a.npy --sample-interval 1e-320",
        "fit a.npy --noise-std 1e300",
        "fit a.npy --n-init 1e18",
        "fit a.npy --n-jobs 99999999999999999999",
        "sweep --length 1e9",
        "sweep --length 1e6 --n-samples 1e6",
        "sweep --n-repeats 1e300",
        "sweep --n-samples 1e12",
        "sweep --noise-levels 1e308",
    ],
)
def test_an_extreme_number_gets_a_message_that_names_its_option(mrakit, words):
    np.save("a.npy", X)
    status, out, err = mrakit(words)
    assert (status in (1, 2), out) == (True, "")
    assert words.split()[-2] in err.splitlines()[-1]


@pytest.mark.parametrize(
    ("aligner", "name", "length"),
    [
        (SubsampleAligner(oversampling=10**7), "oversampling", 64),
        (SubsampleAligner(oversampling=10**4), "oversampling", 10**5),
        (RigidAligner((8, 8), n_angles=10**8), "n_angles", 64),
        (RigidAligner((64, 64), 16, n_angles=10**5), "n_angles", 64**2),
    ],
)
def test_an_absurd_grid_of_shifts_is_refused_by_name(aligner, name, length):
    with pytest.raises(ValueError, match=name):
        ExpectationMaximization(aligner=aligner).fit(np.eye(2, length))


@pytest.mark.parametrize("name", ["oversampling", "n_angles"])
def test_so_is_one_in_a_saved_model(tmp_path, name):
    aligner = SubsampleAligner() if name == "oversampling" else RigidAligner((8, 8))
    shifts = np.zeros(len(X) if name == "oversampling" else (len(X), 3))
    save_model(OracleAverage(aligner=aligner).fit(X, shifts), tmp_path / "a.npz")
    with (
        zipfile.ZipFile(tmp_path / "a.npz") as old,
        zipfile.ZipFile(tmp_path / "b.npz", "w") as new,
    ):
        for member in old.namelist():
            content = old.read(member)
            if member.endswith(".json"):
                saved = json.loads(content)
                saved["model"]["object"]["state"]["aligner_"]["object"]["parameters"][name] = 10**9
                content = json.dumps(saved)
            new.writestr(member, content)
    with pytest.raises(ValueError, match=rf"b\.npz: {name} of \w+ must be .* at most"):
        load_model(tmp_path / "b.npz")


def test_so_is_an_absurd_number_of_repeats():
    with pytest.raises(ValueError, match="n_repeats must be at most"):
        noise_sweep({"oracle": OracleAverage()}, X[0], [1], n_repeats=10**12)


@pytest.mark.parametrize(
    "top", ["", "Run 7\n", ",".join(f"s{j}" for j in range(60_000)) + "\n"], ids=len
)
def test_one_long_line_is_refused_before_it_is_parsed(mrakit, monkeypatch, top):
    Path("a.csv").write_text(top + "1,2,3," * 20_000)
    monkeypatch.setattr(text, "read_table", lambda *_: pytest.fail("parsed"))
    assert "One observation cannot be aligned" in mrakit("fit a.csv").error


def test_one_long_row_of_an_array_is_refused_too(mrakit):
    np.save("a.npy", np.ones((1, 60_000)))
    assert "one row of 60,000 samples" in mrakit("fit a.npy").error
