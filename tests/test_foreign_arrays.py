"""Arrays and frames of other libraries give the fit that their values would."""

import mmap

import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import AlignmentMixture, AutoAlignment, MomentConstrainedAlignment
from mrakit._engine import open_rows
from mrakit._validation import check_observations
from mrakit.datasets import make_observations, make_signal
from mrakit.io import read_observations

X = make_observations(make_signal("step", 12), 90, 0.2, random_state=0)[0]


def private_map(path):
    with path.open("rb") as file:
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return np.ndarray(X.shape, buffer=pages, offset=len(pages) - X.nbytes).view(np.memmap)


@pytest.mark.parametrize(
    "open_map",
    [
        lambda path: np.load(path, mmap_mode="c"),
        lambda path: np.asarray(np.load(path, mmap_mode="c")).view(np.memmap),
        private_map,
    ],
)
def test_edits_to_a_copy_on_write_map_survive_a_fit(tmp_path, open_map):
    np.save(tmp_path / "a.npy", X)
    rows = open_map(tmp_path / "a.npy")
    rows += 100
    with sklearn.config_context(working_memory=0.02):
        model = MomentConstrainedAlignment().fit(rows)
    assert_array_equal(rows, X + 100)
    assert_allclose(model.signal_.mean(), X.mean() + 100)


def test_processes_receive_the_values_that_a_memory_map_shows(tmp_path):
    np.save(tmp_path / "columns.npy", X.T)
    np.save(tmp_path / "negated.npy", -X)
    edited = np.load(tmp_path / "negated.npy", mmap_mode="c")
    edited *= -1
    model = MomentConstrainedAlignment(batch_size=30)
    expected = model.fit(X).signal_
    with parallel_config(backend="loky", n_jobs=2):
        for rows in (np.load(tmp_path / "columns.npy", mmap_mode="r").T, edited):
            assert_allclose(model.fit(rows).signal_, expected, atol=1e-5)


@pytest.mark.parametrize("library", ["zarr", "h5py"])
def test_a_half_written_array_draws_a_warning_until_it_is_full(tmp_path, library):
    layout = {"shape": X.shape, "chunks": (30, 12), "dtype": "f8"}
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("X", **layout)
        if library == "zarr":
            rows = pytest.importorskip("zarr").open(str(tmp_path / "a.zarr"), mode="w", **layout)
        rows[:60] = X[:60]
        with pytest.warns(UserWarning, match="1 of the array's 3 chunks are not stored"):
            check_observations(rows)
        rows[60:] = X[60:]
        assert check_observations(rows) is rows


@pytest.mark.filterwarnings("ignore::UserWarning")  # Four rows say little.
@pytest.mark.parametrize(("own", "kind"), [("default", np.ndarray), (None, pd.DataFrame)])
def test_the_automatic_fit_prefers_its_own_output_setting_to_the_global_one(own, kind):
    model = AutoAlignment().set_output(transform=own).fit(X[:4])
    with sklearn.config_context(transform_output="pandas"):
        assert type(model.transform(X)) is kind


GAPS = np.zeros(X.shape, bool)
GAPS[::3, 5] = True
MASKED = np.ma.masked_array(np.where(GAPS, 9.97e36, X), GAPS)


def assert_fitted_around_the_gaps(rows):
    model = AlignmentMixture(2, missing="ignore", n_init=1, random_state=0)
    expected = model.fit(np.where(GAPS, np.nan, X)).signals_
    assert_allclose(model.fit(rows).signals_, expected, atol=1e-4)


@pytest.mark.parametrize("convert", [list, tuple, lambda rows: [list(row) for row in rows]])
def test_masks_inside_a_list_are_gaps(convert):
    assert_array_equal(check_observations(convert(MASKED)), np.where(GAPS, np.nan, X))


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_the_fill_values_of_a_netcdf_variable_are_gaps(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        axes = [file.createDimension(name, size) for name, size in zip("rt", X.shape, strict=True)]
        variable = file.createVariable("X", "f8", axes, fill_value=-9.0)
        variable[:] = MASKED
        assert_fitted_around_the_gaps(variable)
    assert_array_equal(read_observations(tmp_path / "a.nc"), np.where(GAPS, np.nan, X))


@pytest.mark.parametrize("declared", [True, False])
def test_the_masks_of_dask_chunks_are_gaps(declared):
    rows = pytest.importorskip("dask.array").from_array(MASKED, chunks=(30, 12), asarray=False)
    if declared:
        assert_array_equal(np.isnan(np.asarray(check_observations(rows))), GAPS)
    else:
        rows = rows.map_blocks(lambda block: block, meta=np.empty((0, 0)))
    with open_rows(rows) as opened:
        assert_array_equal(np.isnan(opened.take(np.arange(4))), GAPS[:4])
    assert_fitted_around_the_gaps(rows)


FRAMES = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow": lambda frame: pytest.importorskip("pyarrow").table(frame),
    "polars": lambda frame: pytest.importorskip("polars").from_pandas(frame),
}
DAYS = pd.date_range("2020", periods=len(X))


@pytest.mark.parametrize("dates", [DAYS, DAYS - DAYS[0], DAYS.tz_localize("UTC")])
@pytest.mark.parametrize("library", FRAMES)
def test_a_column_of_dates_is_refused_by_name(library, dates):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(X).add_prefix("s")
    assert_array_equal(check_observations(FRAMES[library](frame)), X)
    with pytest.raises(ValueError, match="'day' holds dates"):
        MomentConstrainedAlignment().fit(FRAMES[library](frame.assign(day=dates)))
