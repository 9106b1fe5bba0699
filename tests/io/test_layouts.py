"""Files as instruments save them: traces in columns, long tables, codes, folders and stacks."""

import gzip
import re
import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat, wavfile

from mrakit.datasets import make_observations, make_signal
from mrakit.io import read_observations
from mrakit.io._arrays import entries
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_file, read_files

PULSE = 2 * np.exp(-((np.arange(40) - 12) ** 2) / 18)
X = make_observations(PULSE, 12, 0.1, random_state=0)[0].round(3)
TIMES = (np.arange(40) - 10) / 4
STACK = np.random.default_rng(0).integers(1, 900, (9, 6, 8)).astype("u2")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(text, name="a.csv"):
    with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(text)
    return name


def in_columns(top):
    return save(top + pd.DataFrame(X.T, TIMES).to_csv(header=False))


def line(first, rest):
    return ",".join([first, *(rest.format(n) for n in range(1, 13))]) + "\n"


SCOPES = {
    "named": ("Model,DSO\nLength,40\n\n" + line("Time", "Trace {}") + line("(s)", "(V)"), "s"),
    "numbered": (line("x-axis", "{}") + line("second", "Volt"), "s"),
    "unit in the name": (line("t [ms]", "CH{}"), "ms"),
    "bare": ("", None),
}


@pytest.mark.parametrize("scope", SCOPES)
def test_traces_in_columns_name_transpose_and_keep_their_time_axis(scope):
    top, unit = SCOPES[scope]
    with pytest.warns(UserWarning, match=r"column 1 .*time axis.*--transpose"):
        read_observations(in_columns(top))
    contents = read_file("a.csv", ReadOptions(transpose=True))
    assert_array_equal(contents.X, X)
    assert (contents.time, contents.warnings) == ((-2.5, 0.25, unit), [])


def test_a_nameless_time_axis_may_have_decimal_commas():
    path = save(pd.DataFrame(X.T, TIMES).to_csv(header=False, sep=";", decimal=","))
    assert read_file(path, ReadOptions(transpose=True)).time == (-2.5, 0.25, None)


def test_a_time_axis_is_noticed_in_any_column_and_beside_mere_noise():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 12))).assign(Time=TIMES)
    with pytest.warns(UserWarning, match="column 13 'Time'.*--transpose"):
        read_observations(
            save(frame.add_prefix("V").rename(columns={"VTime": "Time"}).to_csv(index=False))
        )


@pytest.mark.parametrize("names", ["s{}", "ch{}", "{}"])
@pytest.mark.parametrize("kind", ["shifted", "aligned", "drifting"])
def test_rows_with_time_stamps_are_not_taken_for_traces_in_columns(names, kind):
    rows = make_observations(PULSE, 200, 0.3, random_state=0)[0]
    if kind != "shifted":
        rows = PULSE + np.random.default_rng(0).normal(0, 0.3, rows.shape)
        rows += np.linspace(0, 5, 200)[:, None] * (kind == "drifting")
    frame = pd.DataFrame(rows, np.arange(200) / 10, [names.format(j) for j in range(40)])
    assert read_observations(save(frame.to_csv(index_label="time"))).shape == rows.shape


@pytest.mark.parametrize(
    ("names", "axis"),
    [
        (TIMES, (-2.5, 0.25, None)),
        ([f"{4 * j}ms" for j in range(40)], (0, 4, "ms")),
        (range(40), None),
    ],
)
def test_a_header_of_times_is_the_time_axis(names, axis):
    assert read_file(save(pd.DataFrame(X, columns=names).to_csv()), ReadOptions()).time == axis


def test_an_array_named_like_a_time_is_the_time_axis():
    savemat("a.mat", {"X": X, "t_ms": TIMES})
    assert read_file("a.mat", ReadOptions()).time == (-2.5, 0.25, "ms")


def test_short_rows_that_drift_slowly_are_not_taken_for_traces_in_columns():
    rows, shifts = make_observations(make_signal("saw", 6), 200, 0.05, random_state=0)
    frame = pd.DataFrame(rows[np.argsort(shifts)], np.arange(200) / 10)
    assert read_observations(save(frame.to_csv(header=False))).shape == rows.shape


def long_table():
    frame = pd.DataFrame(X, pd.Index(range(1, 13), name="trial"), pd.Index(TIMES, name="t"))
    return frame.stack().rename("value").reset_index()


LONG = {
    "by trial": lambda t: t,
    "by time": lambda t: t.sort_values(["t", "trial"]),
    "reordered": lambda t: t[["value", "t", "trial"]],
    "named otherwise": lambda t: t.set_axis(["star", "phase", "mag"], axis=1).assign(
        mag_err=t.index % 7 / 9
    ),
    "with a label": lambda t: t.assign(group=t["trial"] % 2, trial="T" + t["trial"].astype(str)),
    "with units": lambda t: t.set_axis(["Sweep no", "Time (ms)", "Current (pA)"], axis=1),
    "melted": lambda t: t.assign(t="s" + (t.index % 40).astype(str)),
    "dates": lambda t: t.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(t["t"], "h")),
}


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("layout", LONG)
def test_a_long_table_names_the_option_that_pivots_it(layout, header):
    if not header and layout not in ("by trial", "with units"):
        return
    path = save(LONG[layout](long_table()).to_csv(index=False, header=header))
    try:
        (message,) = read_file(path, ReadOptions()).warnings
    except ValueError as error:
        message = str(error)
    (option,) = shlex.split(re.search(r"--long (.*) \(ID", message)[1])
    assert_array_equal(read_observations(path, long=option.split(",")), X)


def test_short_rows_with_two_labels_are_not_taken_for_a_long_table():
    labels = pd.MultiIndex.from_product([range(8), range(10)], names=["subject", "trial"])
    rows = make_observations(make_signal("saw", 4), 80, 0.1, random_state=0)[0]
    for names in (["s0", "s1", "s2", "s3"], list("abcd")):
        assert_array_equal(
            read_observations(save(pd.DataFrame(rows, labels, names).to_csv())), rows
        )


def pivoted(table):
    return read_file(save(table.to_csv(index=False)), ReadOptions(long=("trial", "t", "value")))


def test_absent_cells_and_times_of_a_long_table_are_gaps():
    table = long_table().assign(group=lambda t: t["trial"] % 2).drop(index=45)
    contents = pivoted(table[table["t"] != 1].iloc[::-1])
    expected = X.copy()
    expected[1, 5] = expected[:, 14] = np.nan
    assert_array_equal(contents.X, expected[::-1])
    assert contents.time == (-2.5, 0.25, None)
    assert contents.carried["group"] == ["0", "1"] * 6
    assert contents.first_gap == "trial '12', time 1"


def test_the_columns_of_a_long_table_may_be_named_in_another_case():
    assert_array_equal(pivoted(long_table().rename(columns=str.upper)).X, X)


def test_trials_on_one_clock_are_counted_from_their_starts():
    table = long_table()
    assert_array_equal(pivoted(table.assign(t=table["t"] + 100.1 * table["trial"])).X, X)


def test_repeated_cells_and_uneven_times_get_a_message():
    table = long_table()
    with pytest.raises(ValueError, match=r"rows 47 and 482 both give '2' at time -1\.25"):
        pivoted(pd.concat([table, table.iloc[[45]]]))
    assert "times are uneven" in pivoted(table.assign(t=np.exp(table["t"] / 5))).warnings[0]
    with pytest.raises(ValueError, match="uneven, and differ between observations"):
        pivoted(table.assign(t=np.random.default_rng(0).uniform(size=len(table))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long": "trial,t,value"}, "three columns"),
        ({"long": ("trial", "t", "volts")}, "'volts' is not a column's name.*'value'"),
        ({"long": (1, 2, 2)}, "three different"),
        ({"long": (1, 2, 3), "transpose": True}, "no --transpose"),
        ({"missing_value": "NA"}, "must be a number"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        read_observations(save(long_table().to_csv(index=False)), **options)


@pytest.mark.parametrize("codes", [[-9999], [-999.9, 9999], [9.97e36]])
@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
def test_a_code_for_missing_values_names_the_option_that_makes_it_a_gap(name, codes):
    coded, expected = X.astype("f4"), X.astype("f4")
    coded[3, : len(codes)], expected[3, : len(codes)] = codes, np.nan
    np.save(name, coded) if name == "a.npy" else pd.DataFrame(coded).to_csv(name)
    with pytest.warns(UserWarning, match="code for missing values") as caught:
        read_observations(name)
    named = re.findall(r"--missing-value=(\S*\d)", str(caught[0].message))
    assert_array_equal(
        read_observations(name, missing_value=list(map(float, named))).astype("f4"), expected
    )


@pytest.mark.parametrize("values", [np.minimum(np.rint(600 * X), 999), 999 * np.eye(12), 1e30 * X])
def test_a_value_that_belongs_to_the_signal_is_not_taken_for_a_code(values):
    np.save("a.npy", values)
    assert_array_equal(read_observations("a.npy"), values)


TRACES = {
    "column.txt": lambda path, x: np.savetxt(path, x),
    "row.csv": lambda path, x: np.savetxt(path, [x], delimiter=","),
    "pairs.dat": lambda path, x: np.savetxt(path, np.c_[TIMES, x]),
    "named.csv": lambda path, x: pd.DataFrame({"Time": TIMES, "Ampl": x}).to_csv(path, index=False),
    "vector.npy": np.save,
    "pairs.npy": lambda path, x: np.save(path, np.c_[TIMES, x]),
    "named.mat": lambda path, x: savemat(path, {"t": TIMES, "v": x, "gain": 2}),
}


@pytest.mark.parametrize("kind", TRACES)
def test_a_folder_is_read_in_natural_order_and_labelled_by_name(tmp_path, kind):
    names = [f"shot{n}_{kind}" for n in range(1, 13)]
    for name, row in zip(names, X, strict=True):
        TRACES[kind](name, row)
    save("About these", "README.txt"), save("", ".DS_Store"), save("", "setup.png")
    contents = read_files(tmp_path, ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried == {"file": names}
    assert contents.time == ((-2.5, 0.25, None) if kind.startswith(("pairs", "named")) else None)
    assert "skipped 'README.txt', 'setup.png'" in contents.notes
    assert_array_equal(read_observations(sorted(names)), X)


def test_a_file_of_another_length_or_with_several_traces_is_named():
    for n, row in enumerate(X):
        np.savetxt(f"shot{n}.txt", row[:-1] if n == 0 else row)
    with pytest.raises(ValueError, match=r"'shot0\.txt' has 39 samples, where 'shot1\.txt' has 40"):
        read_observations(".")
    np.savetxt("shot0.txt", X[:3].T)
    with pytest.raises(ValueError, match=r"shot0\.txt: .*40 rows of 3 numbers.*--columns"):
        read_observations(".")


def append_frames(tifffile):
    for frame in STACK:
        tifffile.imwrite("a", frame, append=True)


def save_mrc(_):
    pytest.importorskip("mrcfile").new("a", STACK).close()


STACKS = {
    "contiguous": lambda t: t.imwrite("a", STACK),
    "big-endian": lambda t: t.imwrite("a", STACK, byteorder=">", bigtiff=True),
    "ImageJ": lambda t: t.imwrite("a", STACK, imagej=True),
    "compressed": lambda t: t.imwrite("a", STACK, compression="zlib"),
    "plain pages": lambda t: t.imwrite("a", STACK, metadata=None),
    "appended": append_frames,
    "MRC": save_mrc,
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack_keeps_its_shape_and_stays_on_disk_if_it_is_large(tmp_path, monkeypatch, kind):
    STACKS[kind](pytest.importorskip("tifffile"))
    assert_array_equal(read_observations("a"), STACK)
    (tmp_path / "a.gz").write_bytes(gzip.compress(whole := (tmp_path / "a").read_bytes()))
    assert_array_equal(read_observations("a.gz"), STACK)
    for end in range(300, len(whole), 97):
        (tmp_path / "cut").write_bytes(whole[:end])
        try:
            outcome = np.array_equal(read_observations("cut"), STACK)
        except ValueError as error:
            outcome = "cut off" in str(error)
        assert outcome, end

    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)
    stack, flat = read_observations("a"), read_file("a", ReadOptions(images=None))
    assert type(stack) is not np.ndarray
    assert_array_equal(stack[2:5, 1], STACK[2:5, 1])
    assert_array_equal(flat.X[7], STACK[7].ravel())
    assert_array_equal(read_observations("a", transpose=True)[1:3], STACK.T[1:3])
    assert flat.image_shape == (6, 8)


def test_a_folder_of_frames_is_a_stack():
    for n, frame in enumerate(STACK):
        pytest.importorskip("tifffile").imwrite(f"frame{5 * n}.tif", frame)
    assert_array_equal(read_observations("."), STACK)


def test_a_real_movie_is_read_as_it_was_saved(data_file, real_data):
    pytest.importorskip("tifffile")
    assert_array_equal(read_observations(data_file("twophoton.tif")), real_data("twophoton")["X"])


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("SAC", bytes(304) + b"\x06" + bytes(135) + b"-12345  " * 24),
        ("miniSEED", b"000001D ANMO 00BHZIU\x07\xdb\x01\x02\x13\x1f"),
        ("EDF", b"0".ljust(168) + b"01.03.2412.00.00"),
        ("FITS", b"SIMPLE  =                    T"),
        ("Parquet", b"PAR1\x15\x04"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(tmp_path, name, start):
    (tmp_path / "a.bin").write_bytes(start.ljust(2048, b"\0"))
    with pytest.raises(ValueError, match=rf"this is an? {name}.*numpy\.save") as raised:
        read_observations("a.bin")
    assert "damaged" not in str(raised.value)
    compile(str(raised.value).partition("rows.npy: ")[2], "advice", "exec")


def test_the_lines_that_a_refusal_gives_convert_the_file():
    wavfile.write("a.wav", 8000, X.T)
    with pytest.raises(ValueError, match="WAV") as raised:
        read_observations("a.wav")
    exec(str(raised.value).partition("rows.npy: ")[2], {})
    assert_array_equal(read_observations("rows.npy"), X)


def test_the_lines_that_convert_several_files_keep_their_natural_order(tmp_path, monkeypatch):
    (folder := tmp_path / "event [1]").mkdir()
    for n in range(1, 13):
        (folder / f"shot{n}.sac").write_bytes(bytes(304) + b"\x06" + bytes(135) + b"-12345  " * 24)
    with pytest.raises(ValueError, match="SAC") as raised:
        read_observations(folder)

    def read(name):
        return [SimpleNamespace(data=[int(re.search(r"shot(\d+)", name)[1])])]

    monkeypatch.setitem(sys.modules, "obspy", SimpleNamespace(read=read))
    exec(str(raised.value).partition("rows.npy: ")[2], {})
    assert np.load("rows.npy").ravel().tolist() == list(range(1, 13))
