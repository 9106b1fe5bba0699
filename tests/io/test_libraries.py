"""What HDF5, MATLAB, NumPy and spreadsheets can hold beside a plain matrix."""

import gzip
import re
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csc_array

from mrakit.datasets import make_observations, make_signal
from mrakit.io import read_observations
from mrakit.io._arrays import entries
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_file
from mrakit.io._tables import xlsx

X = make_observations(make_signal("step", 12), 60, 0.2, random_state=0)[0].round(4)


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py")


@pytest.fixture(params=["in memory", "on disk"])
def _either_size(request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)


def save_virtual(h5py, folder, **options):
    layout = h5py.VirtualLayout(X.shape, "f8")
    for part in (0, 1):
        with h5py.File(folder / f"part{part}.h5", "w") as file:
            file["X"] = X[30 * part :][:30]
        layout[30 * part : 30 * part + 30] = h5py.VirtualSource(f"part{part}.h5", "X", (30, 12))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("X", layout, **options)
    return folder / "all.h5"


@pytest.mark.usefixtures("_either_size")
class TestHDF5:
    @pytest.mark.parametrize("lost", ["file", "array"])
    def test_the_absent_source_of_a_virtual_dataset_is_named(self, h5py, tmp_path, lost):
        path = save_virtual(h5py, tmp_path)
        assert_array_equal(read_observations(path), X)
        (tmp_path / "part1.h5").unlink()
        if lost == "array":
            h5py.File(tmp_path / "part1.h5", "w").close()
        with pytest.raises(ValueError, match=r"source 'X' in 'part1\.h5' is not found"):
            read_observations(path)

    def test_a_virtual_dataset_that_fills_with_nan_shows_its_gaps(self, h5py, tmp_path):
        path = save_virtual(h5py, tmp_path, fillvalue=np.nan)
        (tmp_path / "part1.h5").unlink()
        assert np.isnan(read_observations(path)[30:]).all()

    def test_a_half_written_dataset_draws_a_warning(self, h5py, tmp_path):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("X", X.shape, "f8")[:40] = X[:40]
        with pytest.warns(UserWarning, match="observations 41 to 60 are all zeros"):
            read_observations(tmp_path / "a.h5")

    def test_a_linked_array_is_read_and_a_broken_link_is_named(self, h5py, tmp_path):
        with h5py.File(tmp_path / "raw.h5", "w") as file:
            file["rows"] = X
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["X"], file["mask"] = h5py.ExternalLink("raw.h5", "rows"), np.ones((5, 12))
        assert_array_equal(read_observations(tmp_path / "a.h5"), X)
        (tmp_path / "raw.h5").rename(tmp_path / "moved.h5")
        with pytest.raises(ValueError, match=r"'X' is a link to 'rows' in 'raw\.h5'"):
            read_observations(tmp_path / "a.h5")
        with h5py.File(tmp_path / "b.h5", "w") as file:
            file["data"], file["mask"] = h5py.ExternalLink("raw.h5", "rows"), np.ones((5, 12))
        with pytest.warns(UserWarning, match="not 'data', which is a link"):
            read_observations(tmp_path / "b.h5")

    @pytest.mark.parametrize("key", [None, "run/a", "hard", "soft", "/run/again/a", "twin/a"])
    def test_an_array_with_several_names_is_one_array(self, h5py, tmp_path, key):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["run/a"] = X
            file["hard"], file["soft"] = file["run/a"], h5py.SoftLink("/run/a")
            file["run/again"], file["twin"] = h5py.SoftLink("/run"), file["run"]
        assert_array_equal(read_observations(tmp_path / "a.h5", key=key), X)

    def test_a_declared_fill_value_and_a_given_code_are_gaps(self, h5py, tmp_path):
        counts = np.rint(10 * X).astype("i2")
        counts[3, 4], counts[5, 6] = -500, -600
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("X", data=counts).attrs["_FillValue"] = np.int16(-500)
        rows = read_observations(tmp_path / "a.h5", missing_value=-600)
        assert_array_equal(rows[:], np.where(counts < -400, np.nan, counts))


@pytest.mark.usefixtures("_either_size")
def test_a_half_filled_npy_file_draws_a_warning_and_sparse_counts_do_not(tmp_path):
    np.save(tmp_path / "a.npy", X * (np.arange(60) < 57)[:, None])
    with pytest.warns(UserWarning, match="58 to 60 are all zeros"):
        read_observations(tmp_path / "a.npy")
    for rate in (0.002, 0.02, 0.2):
        np.save(tmp_path / "b.npy", np.random.default_rng(0).poisson(rate, (2000, 12)))
        read_observations(tmp_path / "b.npy")


def test_hdf5_is_found_behind_a_block_of_text(h5py, tmp_path):
    with h5py.File(tmp_path / "a.dat", "w", userblock_size=2048) as file:
        file["X"] = X
    with (tmp_path / "a.dat").open("r+b") as stream:
        stream.write(b"Run 7".ljust(2048))
    assert_array_equal(read_observations(tmp_path / "a.dat"), X)


def test_a_plug_in_filter_is_loaded_or_else_named(h5py, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", data=np.ones((60, 12)), **pytest.importorskip("hdf5plugin").Zstd())
        odd = file.create_dataset(
            "Y", X.shape, "f8", chunks=X.shape, compression=40000, allow_unknown_filter=True
        )
        odd.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=r"the filter 40000.*HDF5_PLUGIN_PATH"):
        read_observations(tmp_path / "a.h5", key="Y")
    program = "import mrakit.io; assert mrakit.io.read_observations('a.h5').sum() == 720"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
class TestMatlab:
    @pytest.fixture
    def save(self, tmp_path, version):
        def write(**variables):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pytest.importorskip("matio").save_to_mat(
                    tmp_path / "a.mat", variables, version=version
                )
            return tmp_path / "a.mat"

        return write

    def test_objects_beside_the_matrix_are_skipped(self, save):
        when, who = np.array(["2020-01-01"], "M8[s]"), np.array(["Al"], np.dtypes.StringDType())
        path = save(when=when, rows=X, operator=who, run={"start": when})
        contents = read_file(path, ReadOptions())
        assert_array_equal(contents.X, X)
        assert all(name in contents.notes[0] for name in ("'when'", "'operator'", "'run/start'"))
        with pytest.raises(ValueError, match=r"'when' is a MATLAB object \(datetime\)"):
            read_observations(path, key="when")

    def test_a_table_is_neither_read_as_its_parts_nor_passed_over(self, save):
        table = pd.DataFrame(X).add_prefix("s")
        with pytest.raises(ValueError, match=r"'T' is a MATLAB object \(table\).*table2array"):
            read_observations(save(T=table))
        with pytest.warns(UserWarning, match="and not 'T'"):
            read_observations(save(T=table, C=np.eye(4)))

    def test_a_sparse_matrix_is_read_in_full(self, save):
        assert_array_equal(read_observations(save(X=csc_array(X), C=np.eye(4))), X)

    def test_the_text_of_the_header_does_not_matter(self, save):
        with (path := save(X=X)).open("r+b") as stream:
            stream.write(b"Saved by the rig".ljust(116))
        assert_array_equal(read_observations(path.rename(path.with_suffix(".bin"))), X)


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize(("prefix", "length"), [("τ", 12), ("s", 1024), ("é", 5000)])
def test_records_may_have_many_fields_with_any_letters(tmp_path, prefix, length):
    values = np.random.default_rng(0).standard_normal((5, length))
    records = pd.DataFrame(values).add_prefix(prefix).to_records(index=False)
    np.save(tmp_path / "a.npy", records)
    np.savez(tmp_path / "a.npz", records)
    assert_array_equal(read_observations(tmp_path / "a.npy"), values)
    assert_array_equal(read_observations(tmp_path / "a.npz"), values)


def test_a_compressed_npy_file_with_a_second_array_is_refused(tmp_path):
    with gzip.open(tmp_path / "a.npy.gz", "wb") as stream:
        np.save(stream, X)
        np.save(stream, X)
    with pytest.raises(ValueError, match="bytes follow"):
        read_observations(tmp_path / "a.npy.gz")


class TestWorkbooks:
    @pytest.fixture
    def save(self, tmp_path, monkeypatch):
        pytest.importorskip("python_calamine")
        monkeypatch.setattr(xlsx, "_PIECE_BYTES", 1)  # So that a sheet comes in several pieces.

        def write(rows=X, **cells):
            book = pytest.importorskip("openpyxl").Workbook()
            for row in np.asarray(rows).tolist():
                book.active.append(row)
            for place, value in cells.items():
                book.active[place] = value
            book.save(tmp_path / "a.xlsx")
            return tmp_path / "a.xlsx"

        return write

    @staticmethod
    def rewritten(path, change):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(path.with_name("b.xlsx"), "w") as new:
            for name in old.namelist():
                text = old.read(name).decode()
                new.writestr(name, change(text) if "worksheets/" in name else text)
        return path.with_name("b.xlsx")

    @pytest.mark.parametrize("decimal", [None, ".", ","])
    def test_a_stored_number_is_never_reparsed(self, save, decimal):
        values = (np.random.default_rng(0).integers(100, 999, (200, 8)) * 10 + 1) / 1000
        values[5, 2] = 4
        assert_array_equal(read_observations(save(values), decimal=decimal), values)

    def test_numbers_typed_as_text_may_stand_among_stored_ones(self, save):
        assert_array_equal(read_observations(save(C50=str(X[49, 2]).replace(".", ","))), X)

    @pytest.mark.parametrize("value", ["#DIV/0!", True])
    def test_an_error_value_or_a_truth_value_is_not_a_number(self, save, value):
        with pytest.raises(ValueError, match=f"row 50, column 3: '{value}' is not a number"):
            read_observations(save(C50=value))

    def test_not_available_is_a_gap(self, save):
        assert read_file(save(C50="#N/A"), ReadOptions()).first_gap == "row 50, column 3"

    @pytest.mark.parametrize(
        "change",
        [
            lambda text: re.sub(r' r="\w+"', "", text),
            lambda text: re.sub(r"<(/?)(?=\w)", r"<\1x:", text).replace("xmlns=", "xmlns:x="),
            lambda text: text.replace("<c ", "\n  <c ").replace('"', "'"),
        ],
        ids=["no places", "prefixes", "indented"],
    )
    def test_other_writers_spell_a_sheet_differently(self, save, change):
        assert_array_equal(read_observations(self.rewritten(save(), change)), X)
        for value, message in [("#REF!", "'#REF!' is not"), ("=A1", "the formula has no saved")]:
            with pytest.raises(ValueError, match=f"row 50, column 3: {message}"):
                read_observations(self.rewritten(save(C50=value), change))

    def test_a_formula_gives_its_saved_value(self, save):
        path = self.rewritten(save(), lambda text: text.replace("<v>", "<f>1+1</f><v>"))
        assert_array_equal(read_observations(path), X)

    def test_a_cell_in_the_far_corner_is_refused_before_calamine_allocates(self, save):
        with pytest.raises(ValueError, match=r"16,384 columns apart.*limit.*Delete the cells"):
            read_observations(save(X[:3], XFD1048576=1))


def save_ods(path, rows, repeats=1):
    pytest.importorskip("python_calamine")
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    row = f'<table:table-row table:number-rows-repeated="{repeats}">{{}}</table:table-row>'.format
    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = "".join(row("".join(map(cell, values)) + padding) for values in rows.tolist())
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="A">{body}</table:table>')
    return path


def test_an_opendocument_sheet_is_read_unless_its_repeats_are_too_many(tmp_path):
    assert_array_equal(read_observations(save_ods(tmp_path / "a.ods", X)), X)
    with pytest.raises(ValueError, match=r"720,000,000,000 cells.*limit"):
        read_observations(save_ods(tmp_path / "a.ods", X, repeats=10**9))
