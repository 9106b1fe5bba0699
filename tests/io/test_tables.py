"""Text files and sheets, as people and programs really save them."""

import bz2
import codecs
import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.datasets import make_observations, make_signal
from mrakit.io import read_observations
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_file
from mrakit.io._templates import read_template

PULSE = np.array([0, 1, 5, 3, 1, 0, 0, -1.0, 0, 0, 0, 0])
X = make_observations(PULSE, 30, 0.3, random_state=0)[0].round(4)
COUNTS = np.random.default_rng(0).poisson(np.abs(X) * 4 + 2)
NAMES = [f"s{j}" for j in range(12)]
PEOPLE = [f"Zoë {i}" for i in range(30)]
HASHES = [f"#{i}" for i in range(30)]
TIMES = [4 * j for j in range(12)]
RUNS = [f"run{i}" for i in range(30)]


def text(values=X, delimiter=",", form="{}", header=None, before=None, after=None):
    rows = [[form.format(value) for value in row] for row in values.tolist()]
    rows = [[before[i], *row] for i, row in enumerate(rows)] if before else rows
    rows = [[*row, after[i]] for i, row in enumerate(rows)] if after else rows
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header] * bool(header) + rows)


def r_style(values, delimiter, corner):
    header = ['""'] * corner + [f'"V{j + 1}"' for j in range(12)]
    return text(values, delimiter, header=header, before=[f'"{i + 1}"' for i in range(30)])


def with_cell(row, column, cell, content=None):
    lines = [line.split(",") for line in (content or text()).splitlines()]
    lines[row - 1][column - 1] = cell
    return "".join(",".join(cells) + "\n" for cells in lines)


def pivot(values):
    long = pd.DataFrame(values).stack().rename_axis(["trial", "t"]).rename("v").reset_index()
    return long.pivot(index="trial", columns="t")


def two_levels(values):
    return pd.DataFrame(values, columns=pd.MultiIndex.from_product([range(2), range(6)]))


def sorted_as_text(values, names):
    return pd.DataFrame(values, columns=names).sort_index(axis=1).to_csv(index=False)


def with_statistics(values, summarize):
    return pd.concat([frame := pd.DataFrame(values), summarize(frame)]).to_csv()


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


LAYOUTS = {
    "plain": text,
    "tabs": lambda v: text(v, "\t"),
    "padded with spaces": lambda v: text(v, " ", "{:>10}"),
    "bars": lambda v: text(v, "|"),
    "comma and space": lambda v: text(v, ", "),
    "quoted": lambda v: text(v, form='"{}"'),
    "header": lambda v: text(v, header=NAMES),
    "header in brackets": lambda v: text(v, header=[f"sample[{j}]" for j in range(12)]),
    "header of times": lambda v: text(v, header=[j / 4 for j in range(12)]),
    "header of letters": lambda v: text(v, header=list("abcdefghijkl")),
    "header in a comment": lambda v: "# " + text(v, header=NAMES),
    "header and units": lambda v: ",".join(NAMES) + "\n" + text(v, header=["mV"] * 12),
    "two files joined": lambda v: text(v[:9], header=NAMES) + text(v[9:], header=NAMES),
    "titles": lambda v: "Run 7, 3 March\n\nrate: 360 Hz\n" + text(v, header=NAMES),
    "padded title": lambda v: "Run 7" + "," * 11 + "\n" + "," * 11 + "\n" + text(v),
    "comments": lambda v: "# 1,2\n% 3\n" + text(v[:9]) + "# pause\n" + text(v[9:]) + "# end",
    "blank rows": lambda v: "\n" + text(v).replace("\n", "\n\n") + ",,,\n",
    "trailing separators": lambda v: text(v).replace("\n", ",\n"),
    "no last line end": lambda v: text(v)[:-1],
    "Windows line ends": lambda v: text(v).replace("\n", "\r\n"),
    "old Mac line ends": lambda v: text(v).replace("\n", "\r"),
    "declared separator": lambda v: "sep=;\n" + text(v, ";"),
    "decimal commas": lambda v: text(v, ";").replace(".", ","),
    "decimal commas and tabs": lambda v: text(v, "\t").replace(".", ","),
    "decimal commas and spaces": lambda v: text(v, " ").replace(".", ","),
    "quoted decimal commas": lambda v: text(v, form='"{}"').replace(".", ","),
    "Fortran": lambda v: text(v, " ", "{: .6E}").replace("E", "D"),
    "typographic minus": lambda v: text(v).replace("-", "−"),
    "pandas": lambda v: pd.DataFrame(v).to_csv(),
    "pandas, no index": lambda v: pd.DataFrame(v).to_csv(index=False),
    "pandas, no header": lambda v: pd.DataFrame(v).to_csv(header=False),
    "pandas, named": lambda v: pd.DataFrame(v, columns=NAMES).to_csv(),
    "pandas, twice": lambda v: pd.read_csv(io.StringIO(pd.DataFrame(v).to_csv())).to_csv(),
    "pandas, filtered": lambda v: pd.DataFrame(v, index=np.arange(30) * 7 % 31).to_csv(),
    "pandas, German": lambda v: pd.DataFrame(v).to_csv(sep=";", decimal=","),
    "pandas, dates": lambda v: pd.DataFrame(v, pd.date_range("2024-01-01", periods=30)).to_csv(),
    "pandas, sorted as text": lambda v: pd.DataFrame(v, columns=NAMES)[sorted(NAMES)].to_csv(),
    "R write.csv": lambda v: r_style(v, ",", corner=True),
    "R write.csv2": lambda v: r_style(v, ";", corner=True).replace(".", ","),
    "R write.table": lambda v: r_style(v, " ", corner=False),
    "labels first": lambda v: text(v, before=PEOPLE),
    "labels last": lambda v: text(v, after=PEOPLE),
    "labels in brackets": lambda v: text(v, before=[f"[{i}]" for i in range(30)]),
    "labels with commas": lambda v: text(v, before=['"Doe, J."'] * 30),
    "numeric identifier": lambda v: text(v, header=["id", *NAMES], before=[3, 1, 2] * 10),
    "numeric label": lambda v: text(v, header=[*NAMES, "label"], after=[0, 1] * 15),
    "other measure": lambda v: text(v, header=["weight", *NAMES], before=[0.5, 1.5] * 15),
    "a label like a total": lambda v: text(v, before=["Low", "Mean"] * 15),
    "column of totals": lambda v: text(v, header=[*"abcdefghijkl", "Total"], after=[*v.sum(1)]),
    "hours that go round": lambda v: text(v, header=[f"h{(18 + j) % 24}" for j in range(12)]),
    "names and times": lambda v: ",".join(NAMES) + "\n" + text(v, header=TIMES),
    "names and times, labelled": lambda v: (
        ",".join(["id", *NAMES]) + "\n" + text(v, header=["ms", *TIMES], before=PEOPLE)
    ),
    "pivot": lambda v: pivot(v).to_csv(),
    "two levels": lambda v: two_levels(v).to_csv(),
    "two levels, no index": lambda v: two_levels(v).to_csv(index=False),
    "two levels, labelled": lambda v: two_levels(v).set_axis(PEOPLE).rename_axis("who").to_csv(),
    "channel sorted as text": lambda v: sorted_as_text(v, [f"ch1_s{j}" for j in range(12)]),
    "times sorted as text": lambda v: sorted_as_text(v, [f"{t}.0ms" for t in TIMES]),
    "halves sorted as text": lambda v: sorted_as_text(v, [f"t{j / 2 + 6}" for j in range(12)]),
    "signs sorted as text": lambda v: sorted_as_text(v, [f"t{j - 5}" for j in range(12)]),
    "pixels sorted as text": lambda v: sorted_as_text(
        v, [f"r{i}c{j}" for i in (9, 10) for j in range(7, 13)]
    ),
    "numbers sorted as text": lambda v: sorted_as_text(v, list(map(str, range(12)))),
    "one name repeated": lambda v: text(v, header=["v", *(f"v.{j}" for j in range(1, 12))]),
    "the series' bare name": lambda v: text(v, header=[*NAMES, "S"], after=[*X[:, 0]]),
    "sums in German": lambda v: text(np.vstack([v, v.sum(0)]), before=[*PEOPLE, "Summe"]),
    "rounded means": lambda v: text(v) + text(v.mean(0, keepdims=True), form="{:.2f}"),
    "mean and range": lambda v: with_statistics(v, lambda f: f.agg(["mean", "min", "max"])),
    "description": lambda v: with_statistics(v, pd.DataFrame.describe),
    "nameless column of sums": lambda v: text(v, after=[*v.sum(1)]),
    "footer": lambda v: text(v) + "End of data\n",
    "footer below spaces": lambda v: text(v, " ") + "End of data",
    "padded footer": lambda v: pd.DataFrame(v).to_csv() + "Source: lab" + "," * 12 + "\n",
    "hashes as identifiers": lambda v: text(v, before=HASHES),
    "hashes under pandas' header": lambda v: pd.DataFrame(v, HASHES).to_csv(),
    "a hash among labels": lambda v: text(v, before=[*PEOPLE[:7], "#7 redo", *PEOPLE[8:]]),
    "a hash in the first label": lambda v: text(v, before=["#7", *PEOPLE[1:]]),
    "rows commented out": lambda v: "#" + text(v[:1]) + text(v) + "!" + text(v[:1]),
    "an indexed row commented out": lambda v: (
        text(v, before=range(30)) + text(v[:1], before=["#30"])
    ),
    "row of totals": lambda v: text(v, before=PEOPLE) + text(v[:1], before=["Total"]),
}


@pytest.mark.parametrize("values", [X, COUNTS], ids=["floats", "counts"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_as_people_save_it_reads_like_a_clean_one(save, layout, values):
    assert_allclose(read_observations(save(LAYOUTS[layout](values))), values, rtol=1e-12)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_gives_the_same_numbers_and_labels(save, encoding):
    path = save(text(header=["name", *NAMES], before=PEOPLE).encode(encoding))
    contents = read_file(path, ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried == {"name": PEOPLE}


def test_a_byte_order_mark_does_not_turn_the_first_row_into_a_header(save):
    assert_array_equal(read_observations(save(codecs.BOM_UTF8 + text().encode())), X)


def test_a_guessed_code_page_is_reported_and_another_can_be_named(save):
    path = save(text(before=["Пульс"] * 30).encode("cp1251"))
    guessed = read_file(path, ReadOptions())
    assert_array_equal(guessed.X, X)
    assert any("--encoding" in note for note in guessed.notes)
    assert read_file(path, ReadOptions(encoding="cp1251")).carried == {"column_1": ["Пульс"] * 30}


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, bytes])
def test_compressed_text_is_read_from_any_name_and_from_standard_input(save, monkeypatch, compress):
    packed = compress(text().encode("utf-16"))
    assert_array_equal(read_observations(save(packed, "DATA.CSV.GZ")), X)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_array_equal(read_observations("-"), X)


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(2, 12)),
    exponent=st.integers(-120, 8),
    delimiter=st.sampled_from(",;\t "),
    seed=st.integers(0, 99),
)
def test_any_small_table_of_floats_comes_back_exactly(
    tmp_path_factory, shape, exponent, delimiter, seed
):
    values = np.random.default_rng(seed).standard_normal(shape) * 10.0**exponent
    path = tmp_path_factory.mktemp("table") / "data.txt"
    path.write_text(text(values, delimiter))
    assert_array_equal(read_observations(path), values)


@pytest.mark.parametrize("form", ["{}", "{:g}"])
@pytest.mark.parametrize(
    "signal", [[0, 0, 0, 1, 1, 1, 1, 1], np.arange(8), np.arange(8) / 2, [0, 0, 2.5, 0, 0, 0]]
)
def test_noiseless_rows_are_not_taken_for_a_header_or_labels(save, signal, form):
    values = np.array([np.roll(signal, shift) for shift in [1, 0, 3, 2, 5, 4, 7, 6] * 3], float)
    assert_array_equal(read_observations(save(text(values, form=form))), values)


def test_sparse_counts_are_not_taken_for_their_own_totals(save):
    rng = np.random.default_rng(0)
    for shape in [(4, 41), (5, 12), (20, 6), (40, 5)] * 10:
        values = 100 * rng.poisson(0.3, shape)
        assert_array_equal(read_observations(save(text(values))), values)


def test_one_row_among_many_that_are_commented_out_is_read_alone(save):
    marked = "".join(f"#{line}\n" for line in text(COUNTS).splitlines())
    for content in (marked + text(COUNTS[:1]), text(COUNTS[:1]) + marked):
        assert_array_equal(read_observations(save(content)), COUNTS[:1])


def test_fortran_may_drop_the_letter_of_a_long_exponent(save):
    assert_array_equal(read_observations(save("1.5-100 2.5D+01\n")), [[1.5e-100, 25]])


def test_whatever_is_skipped_is_reported(save, caplog):
    table = text(header=["name", *NAMES], before=PEOPLE).replace("\n", ",\n")
    read_observations(save(f"Run 7\n# remark\n\n{table}"))
    for expected in (
        "1 title line (row 1)",
        "1 comment line (row 2)",
        "1 blank row (row 3)",
        "1 header (row 4)",
        "1 empty column (14)",
        "carried, not fitted: column 1 'name'",
    ):
        assert expected in caplog.text


def test_labels_dates_and_identifiers_are_carried_as_they_were_written(save):
    frame = pd.DataFrame(X, columns=NAMES)
    carried = {"id": [f"{i:04}" for i in range(30)], "date": ["01/02/2024"] * 30, "who": PEOPLE}
    contents = read_file(save(frame.assign(**carried).to_csv(index=False)), ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried == carried


def test_a_missing_or_reversed_column_of_a_series_is_reported(save, caplog):
    frame = pd.DataFrame(X, columns=NAMES)
    read_observations(save(frame.drop(columns="s4").to_csv()))
    assert "is a column missing?" in caplog.text
    assert_array_equal(read_observations(save(frame[NAMES[::-1]].to_csv())), X)
    assert "sorted the samples" in caplog.text


@pytest.mark.parametrize("names", ["t-{}", "{}", "X40{:02}", "lag_{}", "X.{}", "t_minus_{}"])
def test_an_axis_that_counts_down_keeps_its_order(save, caplog, names):
    frame = pd.DataFrame(X, columns=[names.format(j) for j in range(12, 0, -1)])
    assert_array_equal(read_observations(save(frame.to_csv())), X)
    assert "counts down" in caplog.text


def test_transposing_takes_columns_for_observations_and_drops_the_time_axis(save):
    trials = [f"trial {i}" for i in range(30)]
    table = text(X.T, header=["Time (s)", *trials], before=[j / 10 for j in range(12)])
    contents = read_file(save(table), ReadOptions(transpose=True))
    assert_array_equal(contents.X, X)
    assert contents.carried == {"name": trials}


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("names", [[1, 2] * 15, [1000 + 7 * i % 31 for i in range(30)]])
def test_numbers_that_label_observations_in_columns_are_not_a_sample(save, names, index):
    table = pd.DataFrame(X.T, columns=names).to_csv(index=index)
    contents = read_file(save(table), ReadOptions(transpose=True))
    assert_array_equal(contents.X, X)
    assert contents.carried == {"name": list(map(str, names))}
    with pytest.raises(ValueError, match=r"row 1 .*--header"):
        read_observations(save(text(BIG.T, header=[1, 2] * 15)), transpose=True)


def under_runs(values, second):
    return ",".join(["t", *RUNS]) + "\n" + text(values.T, header=second, before=range(12))


IN_COLUMNS = {
    "labels under names": lambda v: under_runs(v, ["label", *[0, 1] * 15]),
    "a measure under names": lambda v: under_runs(v, ["temp", *X[:, 0] + 22]),
    "two levels": lambda v: pd.DataFrame(
        v.T, columns=pd.MultiIndex.from_product([range(3), range(10)], names=["subject", "trial"])
    ).to_csv(),
    "shuffled identifiers": lambda v: text(v.T, header=[7 * i % 30 for i in range(30)]),
    "some named by words": lambda v: text(
        v.T, header=["Zeit", "baseline", *RUNS[1:-1], "control"], before=[*np.geomspace(1, 9, 12)]
    ),
    "their mean last": lambda v: text(v.T, header=[*RUNS, "Mittel"], after=[*v.mean(0)]),
    "sorted as text": lambda v: pd.DataFrame(v.T, NAMES, RUNS).sort_index().to_csv(),
}


@pytest.mark.parametrize("values", [X, COUNTS], ids=["floats", "counts"])
@pytest.mark.parametrize("layout", IN_COLUMNS)
def test_observations_in_columns_are_told_from_what_surrounds_them(save, layout, values):
    assert_array_equal(read_observations(save(IN_COLUMNS[layout](values)), transpose=True), values)


@pytest.mark.parametrize("aggfunc", ["sum", "mean"])
def test_the_margins_of_a_pivot_table_are_not_fitted(save, aggfunc):
    long = pd.DataFrame(X).stack().rename_axis(["trial", "t"]).rename("v").reset_index()
    table = long.pivot_table("v", "trial", "t", aggfunc=aggfunc, margins=True)
    contents = read_file(save(table.to_csv()), ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried["trial"] == list(map(str, range(30)))
    assert "skipped 1 summary row (row 32)" in contents.notes


@pytest.mark.parametrize("delimiter", ";\t")
@pytest.mark.parametrize("form", ["{:,}", "{:,.2f}"])
def test_spaces_may_stand_between_thousands(save, form, delimiter):
    table = text(COUNTS * 500, delimiter, form).replace(",", " ").replace(".", ",")
    assert_array_equal(read_observations(save(table)), COUNTS * 500)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("noise_std", [0, 0.01, 1])
@pytest.mark.parametrize("name", ["step", "saw", "smooth"])
def test_clean_files_of_the_usual_signals_raise_no_doubt(save, name, noise_std, transpose):
    for seed, n_samples in enumerate([1, 2, 5, 13, 60]):
        values = make_observations(make_signal(name, 21), n_samples, noise_std, random_state=seed)[
            0
        ]
        path = save(text(values.T if transpose else values))
        assert_array_equal(read_observations(path, transpose=transpose), values)


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "?", "#N/A", "#NV"])
@pytest.mark.parametrize("place", [(1, 1), (7, 12)])
def test_a_gap_is_nan_and_its_place_is_known(save, gap, place):
    contents = read_file(save(with_cell(*place, gap)), ReadOptions())
    expected = X.copy()
    expected[place[0] - 1, place[1] - 1] = np.nan
    assert_array_equal(contents.X, expected)
    assert contents.first_gap == "row {}, column {}".format(*place)


LONG = np.tile(X, (50, 1))
FAULTS = {
    "text": (with_cell(5, 3, "oops"), "row 5, column 3: 'oops' is not a number"),
    "text in the first row": (with_cell(1, 3, "oops"), "row 1, column 3"),
    "text in the first column": (with_cell(9, 1, "oops"), "row 9, column 1"),
    "text far down": (with_cell(1400, 2, "1.2.3", text(LONG)), "row 1400, column 2"),
    "error value": (with_cell(4, 1, "#DIV/0!"), "row 4, column 1"),
    "German error value": (with_cell(4, 1, "#WERT!"), "row 4, column 1"),
    "new error value": (with_cell(4, 1, "#SPILL!"), "row 4, column 1"),
    "narrow column": (with_cell(4, 1, "########"), "row 4, column 1"),
    "words between rows": (text() + "End of data\n" + text(), "row 31, column 2"),
    "cut in a label": (text(before=RUNS) + "run3", "row 31, column 2"),
    "infinity": (with_cell(2, 2, "inf"), "row 2, column 2: the value is infinite"),
    "infinity in the header": (with_cell(1, 2, "inf", pd.DataFrame(X).to_csv()), "row 1, column 2"),
    "long row": (with_cell(6, 3, "1,2"), "row 6, column 13"),
    "short row": (text(X[:4]) + text(X[4:5, :7]) + text(X[5:]), "row 5, column 8"),
    "short first row": (text(X[:1, :11]) + text(X[1:]), "row 1, column 12"),
    "cut in a row": (text()[:-30], "row 30, column"),
    "cut in the last number": (text(form="{:.6e}")[:-6], "row 30, column 12: the file is cut"),
    "cut at the last comma": (text().rpartition(",")[0] + ",", "row 30, column 12"),
    "cut gzip": (gzip.compress(text(LONG + LONG.cumsum(0)).encode())[:-900], "cut off after row"),
    "open quote": (with_cell(3, 1, '"a', text(before=PEOPLE)), "row 3"),
    "header too wide": (text(X[:, :10], header=NAMES), "row 1, column 11"),
    "printed lists": ("".join(f"{row}\n" for row in X.tolist()), r"row 1, column 1: '\["),
    "rows of MATLAB code": (text(X, " ").replace("\n", ";\n"), "row 1, column 12: '.*;' is not"),
    "two variables of Octave": (f"# name: A\n{text()}# name: B\n{text()}", "row 32: another"),
    "empty": ("", "empty"),
    "header only": (",".join(NAMES), "no rows of numbers"),
    "binary": (bytes(range(256)), "binary data"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gets_one_line_with_the_file_and_the_place(save, fault):
    content, expected = FAULTS[fault]
    path = save(content)
    with pytest.raises(ValueError, match=expected) as raised:
        read_observations(path)
    assert str(raised.value).startswith(f"{path}: ")
    assert "\n" not in str(raised.value)


BIG = COUNTS * 200 + 100
RAMPS = np.array([np.roll(np.arange(6), shift) for shift in range(6)])
GROUPED = text(BIG, "\t", "{:,}")
DOUBTS = {
    "commas": (GROUPED, "--decimal", {"decimal": "."}, BIG),
    "points": (GROUPED.replace(",", "."), "--decimal", {"decimal": ","}, BIG),
    "commas and semicolons": (GROUPED.replace("\t", ";"), "--decimal", {"decimal": "."}, BIG),
    "points and semicolons": (
        text(BIG + 1000, ";", "{:,}").replace(",", "."),
        "--decimal",
        {"decimal": ","},
        BIG + 1000,
    ),
    "quoted commas": (text(BIG + 1000, form='"{:,}"'), "--decimal", {"decimal": "."}, BIG + 1000),
    "uneven axis under names": (
        ",".join(NAMES) + "\n" + text(header=[*np.geomspace(1, 99, 12)]),
        "--skip-rows 2",
        {"skip_rows": 2},
        X,
    ),
    "ramp or header": (text(RAMPS), "--no-header", {"header": False}, RAMPS),
    "constant column": (text(before=[1] * 30), "--columns", {"columns": "2:"}, X),
    "labels of counts": (text(BIG, before=[1, 2] * 15), "--columns", {"columns": "2:"}, BIG),
    "two series": (
        text(header=[*NAMES[:8], "e0", "e1", "e2", "e3"]),
        "--columns",
        {"columns": "s0:s7"},
        X[:, :8],
    ),
    "dates in no order": (text(before=[*59000 + X[:, 0]]), "--columns", {"columns": "2:"}, X),
    "groups of counts": (
        text(COUNTS, before=[*np.arange(30) // 6]),
        "--col",
        {"columns": "2:"},
        COUNTS,
    ),
    "short index": (text(COUNTS[:5], before=range(5)), "--columns", {"columns": "2:"}, COUNTS[:5]),
    "uneven axis": (text(header=[*np.geomspace(1, 99, 12)]), "--header", {"header": True}, X),
    "size on top": ("30,12\n" + text(), "--skip-rows 1", {"skip_rows": 1}, X),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, doubt):
    content, option, settings, expected = DOUBTS[doubt]
    with pytest.raises(ValueError, match=option):
        read_observations(save(content))
    assert_array_equal(read_observations(save(content), **settings), expected)


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"skip_rows": -1},
        {"delimiter": "ab"},
        {"columns": "0:3"},
        {"encoding": "x"},
        {"key": "X"},
    ],
)
def test_a_bad_option_is_named(save, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read_observations(save(text()), **option)


@pytest.mark.parametrize(("name", "values"), [("Beats_TRAIN.tsv", COUNTS), ("other.tsv", X)])
def test_the_label_of_the_ucr_layout_is_not_a_sample(save, name, values):
    contents = read_file(save(text(values, "\t", before=[1, 2, -1] * 10), name), ReadOptions())
    assert_array_equal(contents.X, values)
    assert contents.carried == {"column_1": ["1", "2", "-1"] * 10}


def test_a_ts_file_gives_the_chosen_channel_and_its_labels(save):
    pairs = zip(text().splitlines(), text(COUNTS).splitlines(), strict=True)
    rows = "".join(f"{first}:{second}:up\n" for first, second in pairs)
    path = save(f"# About\n@problemName Beats\n@classLabel true up down\n@data\n{rows}", "a.ts")
    with pytest.raises(ValueError, match=r"channels 1 to 2.*--key"):
        read_file(path, ReadOptions())
    contents = read_file(path, ReadOptions(key="2"))
    assert_array_equal(contents.X, COUNTS)
    assert contents.carried == {"label": ["up"] * 30}


@pytest.mark.parametrize("options", [{}, {"index": False}, {"startrow": 3, "startcol": 2}])
def test_a_sheet_from_pandas_reads_like_its_csv(tmp_path, options):
    pytest.importorskip("openpyxl")
    pd.DataFrame(X).to_excel(tmp_path / "book.xlsx", **options)
    assert_array_equal(read_observations(tmp_path / "book.xlsx"), X)


@pytest.mark.parametrize("layout", [pivot, two_levels])
def test_a_sheet_may_have_two_levels_of_columns(tmp_path, layout):
    pytest.importorskip("openpyxl")
    layout(X).to_excel(tmp_path / "book.xlsx")
    assert_array_equal(read_observations(tmp_path / "book.xlsx"), X)


def test_a_formula_with_no_saved_value_is_refused_unless_it_is_left_out(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "book.xlsx"
    for row in X.tolist():
        book.active.append([*row, "=A1*2"])
    book.save(path)
    with pytest.raises(ValueError, match=r"row 1, column 13: the formula has no saved.*--columns"):
        read_observations(path)
    assert_array_equal(read_observations(path, columns="1:12"), X)
    book.active["C9"] = "=A1"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 9, column 3: .*formula"):
        read_observations(path, columns="1:12")


def test_one_zipped_table_is_read(tmp_path):
    pd.DataFrame(X).to_csv(tmp_path / "rows.csv.zip")
    assert_array_equal(read_observations(tmp_path / "rows.csv.zip"), X)


def test_a_workbook_with_several_tables_lists_its_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="About", index=False, header=False)
        pd.DataFrame(COUNTS).to_excel(book, sheet_name="Counts")
        frame = pd.DataFrame(X, columns=NAMES).assign(day=pd.Timestamp("2024-03-01"))
        frame.to_excel(book, sheet_name="Beats", index=False)
    with pytest.raises(ValueError, match=r"'Counts', 'Beats'.*--key"):
        read_observations(path)
    contents = read_file(path, ReadOptions(key="Beats"))
    assert_array_equal(contents.X, X)
    assert contents.carried == {"day": ["2024-03-01"] * 30}


@pytest.mark.parametrize("shape", [(12,), None])
@pytest.mark.parametrize("signal", [X[0], COUNTS[0], np.arange(12.0), PULSE])
@pytest.mark.parametrize(
    "layout",
    [
        lambda v: text(v[None]),
        lambda v: text(v[:, None]),
        lambda v: "# bins and values\n" + text(v[:, None], " ", before=range(12)),
        lambda v: text(
            np.c_[v, v / 9], header=["sample", "signal", "signal_std"], before=range(12)
        ),
    ],
)
def test_a_template_may_be_a_row_a_column_or_bins_and_values(save, layout, signal, shape):
    assert_array_equal(read_template(save(layout(signal)), shape), signal)


def test_the_column_of_a_template_is_found_in_any_case(save):
    table = text(X[:2].T, header=["SAMPLE", "SIGNAL", "SIGNAL_STD"], before=range(12))
    assert_array_equal(read_template(save(table), (12,)), X[0])


def test_a_template_of_the_wrong_length_is_refused(save):
    with pytest.raises(ValueError, match="needs 10 values"):
        read_template(save(text(X[:1])), (10,))


def test_a_matrix_is_a_template_only_for_images_of_its_shape(save):
    path = save(text(X[:3]))
    assert_array_equal(read_template(path, (3, 12)), X[:3].ravel())
    for shape in [(36,), (12, 3)]:
        with pytest.raises(ValueError, match=r"one row or column.*is \(3, 12\)"):
            read_template(path, shape)


def test_the_profile_that_presto_saves_is_a_template(data_file, real_data):
    template = read_template(data_file("pulsar_bright.bestprof"), (64,))
    assert_array_equal(template[:3], [7464958, 7462941, 7465300])
    assert np.corrcoef(template, real_data("pulsar_bright")["bestprof"])[0, 1] > 1 - 1e-9


@pytest.mark.parametrize("name", ["pulsar_bright", "pulsar_photons", "ecg_beats", "rr_lyrae"])
def test_no_column_of_real_data_is_taken_for_labels(save, real_data, name):
    values = real_data(name)["X"][:100]
    assert_allclose(read_observations(save(text(values, form="{:.7g}"))), values, rtol=1e-6)


@pytest.mark.parametrize("label", ["#ref", "# of cells", "%CV", "!blank", "//2", "#Al"])
@pytest.mark.parametrize("place", [0, 7, 29])
@pytest.mark.parametrize("header", [None, ["name", *NAMES]])
def test_a_label_that_starts_like_a_comment_names_the_option_that_keeps_it(
    save, label, place, header
):
    labels = [*PEOPLE[:place], label, *PEOPLE[place + 1 :]]
    path = save("# Run 7, day 2\n" + text(header=header, before=labels))
    with pytest.warns(UserWarning, match=f"full set of numbers.*'{label}'.*--no-comments"):
        assert_array_equal(read_observations(path), np.delete(X, place, axis=0))
    assert_array_equal(read_observations(path, comments=False), X)


@pytest.mark.parametrize("values", [X, COUNTS], ids=["floats", "counts"])
@pytest.mark.parametrize("header", [None, ["Time (s)", *RUNS]])
def test_a_first_line_without_its_time_is_not_silently_a_header(save, values, header):
    path = save(text(values.T, header=header, before=["", *np.arange(1, 12) / 4]))
    with pytest.warns(UserWarning, match="has no time in column 1"):
        rows = read_observations(path, transpose=True)
    assert_array_equal(rows, values if header else values[:, 1:])
    contents = read_file(path, ReadOptions(transpose=True, header=None if header else False))
    assert_array_equal(contents.X, values)
    assert contents.time[:2] == (0, 0.25)


@pytest.mark.parametrize(
    "twin", ["Zoë\u00a01", "Zoë\u202f1", "Zoë  1", "Zoë 1\u200b", "Zoe\u0308 1"]
)
def test_names_that_look_the_same_are_the_same(save, twin):
    lines = [f"{PEOPLE[i]},{j},{X[i, j]}\n" for i in range(3) for j in range(12)]
    lines[14] = lines[14].replace(PEOPLE[1], twin)
    path = save("".join(["the\u00a0id,time,value\n", *lines]))
    contents = read_file(path, ReadOptions(long=("the id", "time", "value")))
    assert_array_equal(contents.X, X[:3])
    assert list(contents.carried.values()) == [PEOPLE[:3]]
    path = save(text(header=[f"s\u00a0{j}" for j in range(12)]))
    assert_array_equal(read_observations(path, columns="s 2:s 5"), X[:, 2:6])


def test_a_formula_that_was_never_calculated_is_refused_unless_it_is_a_total(tmp_path):
    def write(cell, value=0):
        with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            for n, row in enumerate([[*NAMES, "Total"], *X.tolist()]):
                sheet.write_row(n, 0, row)
            sheet.write_formula(cell, "=A4+B4", value=value)
        return tmp_path / "a.xlsx"

    with pytest.raises(ValueError, match="row 4, column 3: the formula has no saved value"):
        read_observations(write("C4"))
    assert_array_equal(read_observations(write("C4", X[2, 2])), X)
    assert_array_equal(read_observations(write("M4")), X)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_if_it_is_named_or_the_only_table(tmp_path, state):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "a.xlsx"
    (hidden := book.create_sheet("old")).sheet_state = state
    for row in COUNTS.tolist():
        hidden.append(row)
    book.save(path)
    with pytest.warns(UserWarning, match="the hidden 'old' is read"):
        assert_array_equal(read_observations(path), COUNTS)
    for row in X.tolist():
        book.active.append([str(value).replace(".", ",") for value in row])
    book.save(path)
    assert_array_equal(read_observations(path), X)
    assert_array_equal(read_observations(path, key="old"), COUNTS)
