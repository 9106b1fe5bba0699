"""netCDF files and Zarr stores, as xarray and netCDF4 write and read them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.io import read_observations
from mrakit.io._arrays import entries
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_files

pytestmark = [
    pytest.mark.filterwarnings("ignore:numpy.ndarray size changed"),
    pytest.mark.usefixtures("_either_size"),
]

X = np.random.default_rng(0).normal(size=(10, 16))
BYTES = np.random.default_rng(0).integers(0, 256, X.shape).astype("u1")
TIMES = np.arange(16) / 4 - 1


@pytest.fixture(params=["in memory", "on disk"])
def _either_size(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if request.param == "on disk":
        monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 300)


@pytest.fixture
def xarray():
    pytest.importorskip("netCDF4")
    return pytest.importorskip("xarray")


@pytest.fixture(params=["NETCDF4", "NETCDF3_64BIT", "zarr 2", "zarr 3"])
def save(request, xarray):
    def write(dataset, name="a", **options):
        if not request.param.startswith("zarr"):
            dataset.to_netcdf(f"{name}.nc", format=request.param, **options)
            return f"{name}.nc"
        pytest.importorskip("zarr", "3")
        version = int(request.param[-1])
        dataset.to_zarr(f"{name}.zarr", zarr_format=version, consolidated=False, **options)
        return f"{name}.zarr"

    return write


@pytest.mark.parametrize("coords", [{}, {"time": TIMES}, {"trial": np.arange(10)}])
def test_a_dimension_needs_no_coordinates(xarray, save, coords):
    path = save(xarray.Dataset({"volts": (("trial", "time"), X)}, coords))
    assert_array_equal(read_observations(path), X)


def test_coordinates_give_the_axis_and_the_labels_and_are_never_the_rows(xarray, save):
    attributes = {"units": "ms", "bounds": "edges"}
    dataset = xarray.Dataset(
        {"volts": (("shot", "offset"), X), "edges": (("offset", "side"), np.c_[TIMES, TIMES + 1])},
        {"offset": ("offset", TIMES, attributes), "shot": np.arange(10) * 3},
    )
    contents = read_files(save(dataset), ReadOptions())
    assert_array_equal(contents.X, X)
    assert contents.time == (-1, 0.25, "ms")
    assert contents.carried == {"shot": [str(3 * n) for n in range(10)]}


def test_trials_on_the_second_axis_name_transpose(xarray, save):
    path = save(xarray.Dataset({"volts": (("time", "trial"), X.T)}, {"time": TIMES}))
    with pytest.warns(UserWarning, match="If each 'trial' is one, pass --transpose"):
        read_observations(path)
    contents = read_files(path, ReadOptions(transpose=True))
    assert_array_equal(contents.X, X)
    assert (contents.time, contents.warnings) == ((-1, 0.25, None), [])


@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 5, "_FillValue": -1},
        {"_FillValue": -9.0},
    ],
)
def test_packed_values_and_gaps_come_back(xarray, save, encoding):
    values = np.where(BYTES < 20, np.nan, X)
    path = save(xarray.Dataset({"X": (("trial", "time"), values)}), encoding={"X": encoding})
    assert_allclose(read_observations(path), values, atol=1e-3)
    assert_allclose(read_observations(path)[2:4], values[2:4], atol=1e-3)


@pytest.mark.parametrize("dims", [("time",), ("sensor", "time"), ("time", "sensor")])
def test_each_file_of_a_folder_is_unpacked_in_its_own_way(xarray, save, dims):
    rows = X[:4] if len(dims) == 1 else X[:8].reshape(4, 2, 16)
    for n, row in enumerate(rows, start=1):
        dataset = xarray.Dataset(
            {"v": (dims, row.T if dims[0] == "time" else row)}, {"time": TIMES}
        )
        packing = {"dtype": "i2", "scale_factor": n / 5000, "_FillValue": -32768}
        save(dataset, f"shot{n}", encoding={"v": packing})
    contents = read_files(".", ReadOptions(images=None))
    assert_allclose(contents.X, rows, atol=1e-3)
    assert contents.time == (-1, 0.25, None)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (BYTES.view("i1"), {"_Unsigned": "true"}),
        (
            BYTES.view("i1"),
            {"_Unsigned": "true", "scale_factor": 0.5, "missing_value": np.int8(-3)},
        ),
        (BYTES.view("i1"), {"_Unsigned": "true", "valid_range": np.int8([9, -56])}),
        (X, {"valid_range": [-1.0, 1.5]}),
        (X.astype("f4"), {"valid_min": np.float32(-1)}),
        (BYTES.astype("i2"), {"valid_max": np.int16(200), "scale_factor": 9.0, "add_offset": 2.0}),
        (BYTES.astype("i2"), {"missing_value": np.int16(BYTES[0, :2])}),
    ],
)
def test_a_variable_has_the_values_that_netcdf4_reads(kind, stored, attributes):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset("a.nc", "w", format=kind) as file:
        axes = [file.createDimension(name, size) for name, size in zip("ab", X.shape, strict=True)]
        variable = file.createVariable("X", stored.dtype, axes, fill_value=stored.dtype.type(77))
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        variable.setncatts(attributes)
    with netcdf.Dataset("a.nc") as file:
        expected = file["X"][:].astype(float).filled(np.nan)
    assert_allclose(read_observations("a.nc"), expected, rtol=1e-6)


def test_a_zarr_group_lists_its_arrays_and_a_half_written_one_draws_a_warning():
    group = pytest.importorskip("zarr", "3").open_group("a.zarr", mode="w")
    group.create_array("run/first", data=X)
    assert_array_equal(read_observations("a.zarr"), X)
    assert_array_equal(read_observations("a.zarr/run/first", transpose=True), X.T)
    group.create_array("second", shape=X.shape, chunks=(5, 16), dtype="f8")[:5] = X[:5]
    with pytest.raises(ValueError, match=r"'run/first' \(10, 16\), 'second'.*--key"):
        read_observations("a.zarr")
    with pytest.warns(UserWarning, match="1 of the array's 2 chunks are not stored"):
        read_observations("a.zarr", key="second")
