"""Exports of oscilloscopes, amplifiers and scans, read as they were saved."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.io import read_observations
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_files

#: Shots, channels and samples.
X = np.random.default_rng(0).normal([[0], [12], [-70]], size=(3, 3, 24)).round(3)
TIMES = (np.arange(24) - 8) / 4
AXIS = (-2, 0.25)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["csv", "decimal commas", "xlsx"])
def save(request):
    def write(name, rows):
        if request.param == "xlsx":
            book = pytest.importorskip("openpyxl").Workbook()
            for row in rows:
                book.active.append([None if cell == "" else cell for cell in row])
            book.save(path := f"{name}.xlsx")
            return path
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        text = text if request.param == "csv" else text.replace(",", ";").replace(".", ",")
        Path(path := f"{name}.csv").write_text(text)
        return path

    return write


def lines(*columns):
    return [list(row) for row in np.column_stack(columns).tolist()]


def beside(settings, rows):
    blank = [""] * len(settings[0])
    return [[*(settings[n] if n < len(settings) else blank), *row] for n, row in enumerate(rows)]


SETTINGS = [["Record Length", 24], ["Sample Interval", 0.25], ["", ""], ["Source", "CH1"]]
WITH_UNITS = [["Record Length", 24, "Points"], ["Sample Interval", 0.25, "s"], ["Trigger", 8, ""]]
SPACED = [[*row, ""] for row in [*SETTINGS, ["Horizontal Units", "s"]]]
#: Each layout's rows for one shot, its number of channels, and its axis.
EXPORTS = {
    "settings beside": (lambda x: beside(SPACED, lines(TIMES, x[0])), 1, (*AXIS, "s")),
    "with units": (lambda x: beside(WITH_UNITS, lines(TIMES, x[0])), 1, (*AXIS, "s")),
    "without times": (lambda x: beside(SPACED, lines(x[0])), 1, (0, 0.25, "s")),
    "a block for each channel": (
        lambda x: np.hstack(
            [np.array(beside(SPACED, lines(TIMES, each)), dtype=object) for each in x[:2]]
        ).tolist(),
        2,
        (*AXIS, "s"),
    ),
    "settings above": (
        lambda x: [
            ["Model", "A"],
            ["Gain", 0.5, 2],
            ["Offset", 0, 1],
            ["TIME", "CH1", "CH2"],
            *lines(TIMES, *x[:2]),
        ],
        2,
        (*AXIS, None),
    ),
    "step in the header": (
        lambda x: [["CH1", "CH2", "Start", "Increment"], ["Volt", "Volt", *AXIS], *lines(*x[:2])],
        2,
        (*AXIS, None),
    ),
    "step and an index": (
        lambda x: [
            ["X", "CH1", "Start", "Increment", ""],
            ["Sequence", "VOLT", *AXIS],
            *([n, value, ""] for n, value in enumerate(x[0].tolist())),
        ],
        1,
        (*AXIS, None),
    ),
    "named channels": (lambda x: [["t (ms)", "I", "V", "T"], *lines(TIMES, *x)], 3, (*AXIS, "ms")),
    "bare channels": (lambda x: lines(TIMES, *x), 3, (*AXIS, None)),
    "an index first": (lambda x: lines(range(24), TIMES, *x[:2]), 2, (*AXIS, None)),
    "no axis": (lambda x: [["CH1", "CH2"], *lines(*x[:2])], 2, None),
    "error bars": (lambda x: [["t", "y", "y_err"], *lines(TIMES, *x[:2])], 1, (*AXIS, None)),
}


@pytest.mark.parametrize("layout", EXPORTS)
def test_a_folder_of_exports_gives_its_channels_and_its_axis(save, layout):
    rows, n_channels, axis = EXPORTS[layout]
    for n, shot in enumerate(X):
        save(f"shot{n}", rows(shot))
    contents = read_files(".", ReadOptions())
    assert_array_equal(contents.X, X[:, :n_channels].squeeze())
    assert (contents.time, contents.warnings) == (axis, [])


@pytest.mark.parametrize(
    ("columns", "channels"), [("4:5", 0), ("5", 0), ("4,6", 1), ("4:7", ...), ("7,5", [2, 0])]
)
def test_columns_may_name_the_times_with_their_values(save, columns, channels):
    for n, shot in enumerate(X):
        save(f"shot{n}", beside(SPACED, lines(TIMES, *shot)))
    contents = read_files(".", ReadOptions(columns=columns))
    assert_array_equal(contents.X, X[:, channels])
    assert contents.time == (*AXIS, "s")


@pytest.mark.parametrize(("top", "columns"), [([], "1:3"), ([["t", "a", "b", "c"]], "t,a,b")])
def test_so_they_may_in_a_table_of_traces(save, top, columns):
    path = save("a", top + lines(TIMES, *X[:, 0]))
    contents = read_files(path, ReadOptions(transpose=True, columns=columns))
    assert_array_equal(contents.X, X[:2, 0])
    assert contents.time == (*AXIS, None)


@pytest.mark.parametrize("name", [[], ["Volts"]])
def test_settings_above_one_column_give_its_axis(name):
    for n, shot in enumerate(X):
        rows = [*(",".join(map(str, each)) for each in WITH_UNITS), *name, *map(str, shot[0])]
        Path(f"shot{n}.csv").write_text("\n".join(rows) + "\n")
    contents = read_files(".", ReadOptions())
    assert_array_equal(contents.X, X[:, 0])
    assert contents.time == (0, 0.25, "s")


def test_a_folder_of_tables_of_rows_is_not_taken_for_channels(save):
    for n in range(3):
        save(f"day{n}", [["time", "s0", "s1", "s2"], *lines(TIMES, *X[n])])
    with pytest.raises(ValueError, match=r"24 rows of 3 numbers.*--columns"):
        read_observations(".")


def sweeps(units, signals=None, by_signal=False):
    places = sorted(np.ndindex(3, len(units)), key=lambda place: place[by_signal])
    top = [["ATF", 1], [2, len(places) + 1], ["AcquisitionMode=Episodic"]]
    top += [["Signals=", *(signals[c] for _, c in places)]] if signals else []
    names = ["Time (s)", *(f"Trace #{n + 1} ({units[c]})" for n, c in places)]
    return [*top, names, *lines(TIMES, *(X[place] for place in places))]


@pytest.mark.parametrize(
    ("units", "options"),
    [
        (["pA", "mV"], {"signals": ["IN 0", "IN 1"]}),
        (["mV", "mV"], {"signals": ["IN 0", "IN 1"]}),
        (["mV", "mV", "pA"], {"signals": ["a", "b", "c"], "by_signal": True}),
        (["pA"], {"signals": ["IN 0"]}),
        (["pA", "mV"], {"by_signal": True}),
        (["pA", "mV", "mV"], {}),
    ],
)
def test_sweeps_of_several_signals_are_rows_with_channels(save, units, options):
    expected = X[:, : len(units)].squeeze()
    path = save("a", sweeps(units, **options))
    for transpose in (False, True):
        contents = read_files(path, ReadOptions(transpose=transpose))
        assert_array_equal(contents.X, expected)
        assert (contents.time, contents.warnings) == ((*AXIS, "s"), [])
    save("b", sweeps(units, **options))
    assert_array_equal(read_observations("."), np.concatenate([expected] * 2))


def test_one_signal_of_the_sweeps_can_be_picked(save):
    assert_array_equal(
        read_observations(save("a", sweeps(["pA", "mV"])), columns="1,3,5,7"), X[:, 1]
    )


def test_columns_of_mixed_units_that_do_not_pair_up_draw_a_warning(save):
    path = save("a", [["Time", "a (mV)", "b (mV)", "c (pA)"], *lines(TIMES, *X[0])])
    with pytest.warns(UserWarning, match=r"different units \(mV, pA\).*--columns"):
        read_observations(path, transpose=True)


def test_groups_in_brackets_are_not_units(save):
    names = [f"trial {n} ({group})" for n, group in enumerate("ABABABABC")]
    path = save("a", [["Time", *names[:8]], *lines(TIMES, *X.reshape(9, 24)[:8])])
    assert read_observations(path, transpose=True).shape == (8, 24)


ENERGIES = np.r_[0:20:4, 20:40:0.5, 40:60:3.5]
OFFSETS = [0, 1.5, -2]


def edge(energies, n):
    return np.tanh((energies - 30 - n) / 4)


def assert_on_one_grid(contents):
    start, step, _ = contents.time
    grid = start + step * np.arange(contents.X.shape[1])
    assert (step, contents.uneven, contents.warnings) == (0.5, None, [])
    assert grid[-1] - grid[0] > 50
    assert_allclose(contents.X, [edge(grid, n) for n in range(3)], atol=0.02)
    assert any("interpolated onto one grid" in note for note in contents.notes)


SCANS = {
    "a.dat": lambda path, e, y: np.savetxt(path, np.c_[e, y], header="energy mu"),
    "named.csv": lambda path, e, y: pd.DataFrame({"E (eV)": e, "mu": y}).to_csv(path, index=False),
    "falling.txt": lambda path, e, y: np.savetxt(path, np.c_[e, y][::-1]),
    "tied.txt": lambda path, e, y: np.savetxt(path, np.c_[e, y][[0, 1, 2, *range(2, len(e))]]),
    "pairs.npy": lambda path, e, y: np.save(path, np.c_[e, y]),
    "named.npz": lambda path, e, y: np.savez(path, t=e, y=y),
}


@pytest.mark.parametrize("kind", SCANS)
def test_files_with_their_own_uneven_axes_are_put_on_one_grid(kind):
    for n, offset in enumerate(OFFSETS):
        energies = ENERGIES[: len(ENERGIES) - (n == 1)] + offset
        SCANS[kind](f"{n}{kind}", energies, edge(energies, n))
    assert_on_one_grid(read_files(".", ReadOptions()))


def test_a_shared_uneven_axis_keeps_its_values_and_names_resample():
    rows = [edge(ENERGIES, n) for n in range(3)]
    Path("scans").mkdir()
    for n, row in enumerate(rows):
        np.savetxt(f"scans/{n}.dat", np.c_[ENERGIES, row])
    with pytest.warns(UserWarning, match=r"steps from 0\.5 to 4.*--resample"):
        assert_array_equal(read_observations("scans"), rows)
    frame = pd.DataFrame(rows, columns=pd.Index(ENERGIES, name="t"))
    frame.T.add_prefix("scan").to_csv("columns.csv")
    frame.to_csv("rows.csv", index_label="id")
    frame.stack().to_csv("long.csv")
    layouts = {"columns.csv": {"transpose": True}, "long.csv": {"long": (1, 2, 3)}}
    for path in ("scans", "rows.csv", *layouts):
        assert_array_equal(
            read_files(path, ReadOptions(**layouts.get(path, {}))).uneven[0], ENERGIES
        )
        assert_on_one_grid(read_files(path, ReadOptions(resample=True, **layouts.get(path, {}))))


def test_a_long_table_of_differing_times_can_be_resampled():
    parts = [np.c_[ENERGIES * 0 + n, e := ENERGIES + n / 7, edge(e, n)] for n in range(3)]
    np.savetxt("a.csv", np.vstack(parts), delimiter=",")
    with pytest.raises(ValueError, match="--resample"):
        read_observations("a.csv", long=(1, 2, 3))
    assert_on_one_grid(read_files("a.csv", ReadOptions(long=(1, 2, 3), resample=True)))


@pytest.mark.parametrize(("steps", "resample"), [([0.5, 0.5, 1], False), ([0.5] * 3, True)])
def test_even_axes_of_other_rates_or_ranges_are_put_on_one_grid(steps, resample):
    for n, step in enumerate(steps):
        np.savetxt(f"{n}.dat", np.c_[e := np.arange(n, 60, step), edge(e, n)])
    if resample:
        with pytest.raises(ValueError, match=r"equally long.*--resample"):
            read_observations(".")
    assert_on_one_grid(read_files(".", ReadOptions(resample=resample)))


def test_axes_that_hardly_overlap_or_are_absent_are_refused():
    for n, offset in enumerate([0, 1, 45]):
        np.savetxt(f"{n}.dat", np.c_[ENERGIES + offset, edge(ENERGIES, n)])
    with pytest.raises(ValueError, match="observation 3 starts at 45"):
        read_observations(".")
    np.save("a.npy", X[0])
    with pytest.raises(ValueError, match="--resample needs the time of each sample"):
        read_observations("a.npy", resample=True)


def test_times_that_are_written_with_few_digits_are_still_even():
    for n, shot in enumerate(X):
        np.savetxt(f"{n}.dat", np.c_[np.arange(24) / 750, shot[0]], fmt="%.3f")
    contents = read_files(".", ReadOptions())
    assert_array_equal(contents.X, X[:, 0])
    assert contents.time.interval == pytest.approx(1 / 750, rel=0.02)


def test_channels_are_matched_by_their_names(save):
    for n, order in enumerate([[0, 1, 2], [2, 0, 1], [0, 1, 2]]):
        save(f"shot{n}", [["t", *(f"CH{c}" for c in order)], *lines(TIMES, *X[n, order])])
    assert_array_equal(read_observations("."), X)
    save("shot2", [["t", "CH0", "CH1", "CH7"], *lines(TIMES, *X[2])])
    with pytest.warns(UserWarning, match="in shot2.*'CH7' are read as the first file's"):
        read_observations(".")


def test_times_with_a_slip_are_not_taken_for_a_channel(save):
    for n, shot in enumerate(X):
        save(f"shot{n}", beside(SPACED, lines(np.where(TIMES == 1, 0, TIMES), shot[0])))
    with pytest.warns(UserWarning, match="column 4 is read as the times, but row 1[23] is out of"):
        assert_array_equal(read_observations("."), X[:, 0])
