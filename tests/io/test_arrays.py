"""Files of arrays: NumPy, MATLAB and HDF5."""

import gzip
import io
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.lib import format as npy_format
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.sparse import csc_matrix

from mrakit import MomentConstrainedAlignment
from mrakit.datasets import make_observations, make_signal
from mrakit.io import _limits, read_observations
from mrakit.io._arrays import entries, stored
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_file
from mrakit.io._templates import read_template

X, SHIFTS = make_observations(make_signal("step", 12), 60, 0.2, random_state=0)


def save_npy(path, X):
    with path.open("wb") as stream:
        np.save(stream, X)


def save_npz(path, **arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def save_hdf5(path, **arrays):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")


def save_mat73(path, **arrays):
    """Write what MATLAB's save -v7.3 does: a text header, then HDF5 with the axes reversed."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")


ARCHIVES = {
    "a.NPZ": save_npz,
    "a.h5": save_hdf5,
    "a73.mat": save_mat73,
    "a.MAT": lambda path, **arrays: savemat(path, arrays, appendmat=False, do_compression=True),
    "a4.mat": lambda path, **arrays: savemat(path, arrays, format="4"),
}
SAVERS = {"a.npy": save_npy} | ARCHIVES


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_rows_back_also_transposed_and_gzipped(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, X=X)
    assert_array_equal(read_observations(path), X)
    assert_array_equal(read_observations(path, transpose=True), X.T)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(read_observations(tmp_path / f"{name}.gz"), X)


@pytest.mark.parametrize("name", ARCHIVES)
def test_several_matrices_are_listed_and_the_key_picks_one(tmp_path, name):
    path = tmp_path / name
    ARCHIVES[name](path, first=X, second=2 * X)
    with pytest.raises(ValueError, match=r"'first' \(60, 12\), 'second' \(60, 12\).*--key"):
        read_observations(path)
    with pytest.raises(ValueError, match=r"'third' is not among 'first'"):
        read_observations(path, key="third")
    assert_array_equal(read_observations(path, key="second"), 2 * X)


@pytest.mark.parametrize("name", ARCHIVES)
def test_the_only_matrix_is_taken_with_its_labels_and_the_rest_is_reported(tmp_path, name):
    ARCHIVES[name](tmp_path / name, rows=X, label=SHIFTS, template=X[0])
    contents = read_file(tmp_path / name, ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried == {"label": list(map(str, SHIFTS))}
    assert "skipped 'template'" in contents.notes[0]
    assert_array_equal(read_template(tmp_path / name, (12,)), X[0])


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.95])
def test_a_cut_off_file_gets_one_line_that_names_it(tmp_path, name, kept):
    path = tmp_path / name
    SAVERS[name](path, X=X)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"\A\S+{name}: .*(cut off|damaged).*\Z"):
        read_observations(path)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("name", SAVERS)
def test_complex_numbers_are_read(tmp_path, monkeypatch, name, on_disk):
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 0 if on_disk else 2**26)
    rows = X + 1j * X[::-1]
    parts = np.rec.fromarrays([rows.real, rows.imag], names="real,imag")
    SAVERS[name](tmp_path / name, X=parts if name == "a73.mat" else rows)
    assert_array_equal(read_observations(tmp_path / name)[5:], rows[5:])


def test_a_gap_in_a_complex_array_is_found_in_either_part(tmp_path):
    rows = X + 0j
    rows.imag[2, 3], rows[4, 0] = np.nan, -999.9
    np.save(tmp_path / "a.npy", rows.astype(np.complex64))
    contents = read_file(tmp_path / "a.npy", ReadOptions(missing_values=(-999.9,)))
    assert contents.first_gap == "row 3, column 4"
    assert np.argwhere(np.isnan(contents.X)).tolist() == [[2, 3], [4, 0]]


def test_a_real_signal_is_chosen_before_a_complex_one(tmp_path):
    np.savez(tmp_path / "a.npz", pulse=X[0], template=X[1] * 1j)
    np.save(tmp_path / "b.npy", X[1] * 1j)
    assert_array_equal(read_template(tmp_path / "a.npz", (12,)), X[0])
    assert_array_equal(read_template(tmp_path / "a.npz", (12,), allow_complex=True), X[1] * 1j)
    assert_array_equal(
        read_observations([tmp_path / "a.npz", tmp_path / "b.npy"]), [X[0], X[1] * 1j]
    )
    with pytest.raises(ValueError, match="the template holds complex numbers"):
        read_template(tmp_path / "b.npy", (12,))


def test_the_channels_of_a_ts_file_are_read_together(tmp_path):
    (tmp_path / "a.ts").write_text("@classLabel true a b\n@data\n1,2,3:4,5,6:a\n3,1,2:6,?,5:b\n")
    expected = [[[1, 2, 3], [4, 5, 6]], [[3, 1, 2], [6, np.nan, 5]]]
    assert_array_equal(read_observations(tmp_path / "a.ts"), expected)
    with pytest.raises(ValueError, match="--channels"):
        read_file(tmp_path / "a.ts", ReadOptions())
    (tmp_path / "a.ts").write_text("@data\n1,2,3:4,5,6\n3,1:2,6,4,5\n")
    with pytest.raises(ValueError, match="row 3: its channels differ in length"):
        read_observations(tmp_path / "a.ts")


@pytest.mark.parametrize("dtype", [">f8", "f4", "f2", ">i2", "u1", "?"])
def test_any_real_type_and_memory_order_keeps_its_values(tmp_path, dtype):
    values = np.asfortranarray(np.abs(X * 9).astype(dtype))
    np.save(tmp_path / "a.npy", values)
    assert_array_equal(read_observations(tmp_path / "a.npy"), values)


def test_a_field_of_a_matlab_struct_is_found(tmp_path):
    savemat(tmp_path / "a.mat", {"seed": 3, "run": {"rows": X, "rate": 360, "name": "first"}})
    assert_array_equal(read_observations(tmp_path / "a.mat"), X)
    assert_array_equal(read_observations(tmp_path / "a.mat", key="run/rows"), X)


def test_three_axes_are_a_single_channel_or_else_keep_their_shape(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, X[:, None, :])
    assert_array_equal(read_observations(path), X)
    np.save(path, X.reshape(60, 3, 4))
    assert_array_equal(read_observations(path), X.reshape(60, 3, 4))
    with pytest.raises(ValueError, match="--aligner image"):
        read_file(path, ReadOptions())
    contents = read_file(path, ReadOptions(images=True))
    assert_array_equal(contents.X, X)
    assert contents.image_shape == (3, 4)


@pytest.mark.parametrize("shape", [(), (5,), (0, 4)])
def test_an_array_that_is_not_rows_is_refused_with_its_shape(tmp_path, shape):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    with pytest.raises(ValueError, match="shape") as raised:
        read_observations(tmp_path / "a.npy")
    assert str(shape) in str(raised.value)


@pytest.mark.parametrize(
    "save", [save_npy, save_npz, lambda path, X: path.write_bytes(pickle.dumps(X))]
)
def test_nothing_is_unpickled(tmp_path, monkeypatch, save):
    save(tmp_path / "a.npy", X=X.astype(object))
    for function in ("load", "loads"):
        monkeypatch.setattr(pickle, function, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="pickl"):
        read_observations(tmp_path / "a.npy")


def overstated_npy():
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**4)}
    npy_format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(80)


def overstate_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("X.npy", overstated_npy())


def overstate_hdf5(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.create_dataset("X", (10**6, 10**6), "f8", chunks=(10, 10))


@pytest.mark.parametrize(
    "write", [lambda path: path.write_bytes(overstated_npy()), overstate_npz, overstate_hdf5]
)
def test_a_header_that_claims_too_much_is_refused_before_allocation(tmp_path, write):
    write(tmp_path / "a")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims"):
            read_observations(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", save_npz),
        ("a.mat", ARCHIVES["a.MAT"]),
        ("a.csv.gz", lambda path, X: np.savetxt(path, X, fmt="%d")),
    ],
)
def test_an_archive_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch, name, save):
    save(tmp_path / name, X=np.zeros((1100, 1024)))
    monkeypatch.setattr(_limits, "memory_limit", lambda: 10**6)
    with pytest.raises(ValueError, match="more than the limit"):
        read_observations(tmp_path / name)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a73.mat"])
def test_a_large_array_stays_on_disk_and_is_fitted_in_batches(
    tmp_path, monkeypatch, name, transpose
):
    SAVERS[name](tmp_path / name, X=X.T if transpose else X)
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)
    rows = read_observations(tmp_path / name, transpose=transpose)
    assert type(rows) is not np.ndarray
    assert_array_equal(rows[3:9], X[3:9])
    assert_array_equal(np.asarray(rows), X)
    monkeypatch.setattr(stored.StoredRows, "__array__", lambda *_, **__: pytest.fail("read whole"))
    model = MomentConstrainedAlignment(noise_std=0.2, batch_size=16)
    assert_allclose(model.fit(rows).signal_, model.fit(X).signal_, atol=1e-9)


def test_a_struct_is_measured_before_it_is_loaded(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"n": 1, "run": {"X": np.zeros((500, 500))}}, do_compression=True)
    monkeypatch.setattr(_limits, "memory_limit", lambda: 10**6)
    with pytest.raises(ValueError, match="the struct 'run' needs"):
        read_observations(tmp_path / "a.mat")


def test_an_absent_file_is_the_usual_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_observations(tmp_path / "absent.npy")


def test_arrays_saved_one_after_another_are_not_cut_down_to_the_first(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.save(stream, X[:30])
        np.save(stream, X[30:])
    with pytest.raises(ValueError, match=r"bytes follow the array of shape \(30, 12\)"):
        read_observations(tmp_path / "a.npy")


@pytest.mark.parametrize("option", [{"columns": "2:"}, {"skip_rows": 1}, {"header": True}])
def test_an_option_for_tables_is_not_ignored_on_an_array(tmp_path, option):
    np.save(tmp_path / "a.npy", X)
    with pytest.raises(ValueError, match="apply to tables"):
        read_observations(tmp_path / "a.npy", **option)


def test_the_records_of_a_data_frame_are_read_as_its_table(tmp_path):
    np.save(tmp_path / "a.npy", pd.DataFrame(X).to_records())
    contents = read_file(tmp_path / "a.npy", ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.carried == {"index": list(map(str, range(60)))}


@pytest.mark.parametrize("variable", [csc_matrix(X), {"rows": csc_matrix(X)}])
def test_a_sparse_matlab_matrix_is_read_in_full(tmp_path, variable):
    savemat(tmp_path / "a.mat", {"data": variable})
    assert_array_equal(read_observations(tmp_path / "a.mat"), X)
