from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr

from ttgp.errors import InputError
from ttgp.io import ReadingWarning, ReadOptions, read, reading, write

SAMPLES = Path(iris_sample_data.path)
VALUES = np.arange(12.0).reshape(3, 4)


def netcdf(path, raw, kind="f4", form="NETCDF4", fill=None, **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in zip("tyx"[-raw.ndim :], raw.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", kind, tuple(file.dimensions), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = raw
    return path


@pytest.mark.parametrize(
    "attrs",
    [
        {"kind": "i2", "fill": 5, "scale_factor": 0.1, "add_offset": 270.0},
        {"kind": "i2", "scale_factor": 0.1, "add_offset": 270.0, "valid_range": np.array([2, 9], "i2")},
        {"kind": "i2", "scale_factor": -0.1, "valid_min": np.int16(2)},
        {"fill": 5, "missing_value": np.float32(7)},
        {"valid_min": np.float32(3), "valid_max": np.float32(10)},
        {"form": "NETCDF3_CLASSIC", "fill": 0},
    ],
)
def test_packing_and_masks_agree_with_the_netcdf_library(tmp_path, attrs):
    path = netcdf(tmp_path / "a.nc", VALUES, **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(read(path), expected, rtol=1e-6)


def test_cells_that_were_never_written_are_missing(tmp_path):
    path = netcdf(tmp_path / "a.nc", np.where(VALUES == 5, netCDF4.default_fillvals["f4"], VALUES))
    np.testing.assert_array_equal(np.isnan(read(path)), VALUES == 5)


def test_length_one_dimensions_and_dimensions_without_coordinates_are_kept(tmp_path):
    assert read(netcdf(tmp_path / "a.nc", VALUES[None])).sizes == {"t": 1, "y": 3, "x": 4}


def test_bounds_and_grid_mappings_are_no_candidates():
    field = read(SAMPLES / "A1B_north_america.nc")
    assert (field.name, field.shape, field.time.dt.calendar) == ("air_temperature", (240, 37, 49), "360_day")


def test_several_variables_are_listed_and_can_be_read_together():
    with pytest.raises(InputError, match=r"salinity, theta.*--variable"):
        read(SAMPLES / "atlantic_profiles.nc")
    with pytest.raises(InputError, match=r"no variable named 'heat'.*salinity, theta"):
        read(SAMPLES / "atlantic_profiles.nc", "heat")
    assert list(read(SAMPLES / "atlantic_profiles.nc", ["THETA", "salinity"])) == ["theta", "salinity"]


def test_times_in_months_stay_numbers(tmp_path):
    time = ("time", [0, 1, 2], {"units": "months since 2000-01-01"})
    xr.Dataset({"v": (("time", "x"), VALUES)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(ReadingWarning, match="kept as numbers"):
        assert list(read(tmp_path / "a.nc").time) == [0, 1, 2]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_refused(tmp_path, form):
    path = netcdf(tmp_path / "a.nc", np.ones((50, 50)), form=form)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read(path)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.npy"])
def test_a_large_variable_stays_on_disk(tmp_path, monkeypatch, name):
    if name == "a.npy":
        np.save(tmp_path / name, VALUES)
    else:
        write(xr.DataArray(VALUES, name="v"), tmp_path / name)
    assert read(tmp_path / name).chunks is None
    monkeypatch.setattr(reading, "LAZY_CELLS", 10)
    field = read(tmp_path / name)
    assert field.chunks is not None
    np.testing.assert_array_equal(field, VALUES)


def test_npz_vectors_become_the_axes_of_their_length(tmp_path):
    np.savez(tmp_path / "a.npz", lon=[5, 6, 7, 9], field=VALUES, lat=[3.0, 2.0, 1.0])
    expected = xr.DataArray(VALUES, {"lat": [3.0, 2.0, 1.0], "lon": [5, 6, 7, 9]}, ("lat", "lon"), name="field")
    xr.testing.assert_identical(read(tmp_path / "a.npz"), expected)


def test_npz_vectors_of_one_length_are_not_matched_silently(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1, 2], y=[3, 4], field=np.eye(2))
    with pytest.warns(ReadingWarning, match="--axes"):
        read(tmp_path / "a.npz")
    assert read(tmp_path / "a.npz", options=ReadOptions(axes=["y", "x"])).dims == ("y", "x")


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.nc", lambda path: None, "Cannot read .*No such file"),
        ("a.nc", Path.touch, "empty"),
        ("a.nc", lambda path: path.write_text("<html>"), "not a NetCDF file"),
        ("a.png", lambda path: path.write_text("<html>"), "Expected .nc"),
        ("a.zarr", Path.mkdir, "not a Zarr store"),
        ("a.npy", lambda path: path.write_text("1 2"), "not a NumPy"),
        ("a.npy", lambda path: np.save(path, np.array([{}, {}])), "pickled"),
        ("a.npz", lambda path: np.savez(path, np.array([{}, {}])), "pickled"),
        ("a.npy", lambda path: np.save(path, VALUES + 1j), "no numeric variable"),
    ],
)
def test_a_foreign_file_is_refused(tmp_path, name, make, message):
    make(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_coordinates_that_are_not_marked_as_such_become_axes(tmp_path):
    lat, time = ("y", [1.0, 2, 9], {"units": "degrees_north"}), ("x", np.arange(4).astype("M8[D]").astype("M8[ns]"))
    xr.Dataset({"v": (("y", "x"), VALUES), "phi": lat}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(ReadingWarning, match="taken as the axis"):
        field = read(tmp_path / "a.nc")
    assert (field.name, field.dims, list(field.phi.values)) == ("v", ("phi", "time"), [1, 2, 9])


def test_variables_in_groups_are_found_with_the_coordinates_of_the_root(tmp_path):
    path, data = tmp_path / "a.nc", xr.Dataset({"v": (("y", "x"), VALUES)})
    xr.Dataset(coords={"y": [1.0, 2, 9]}).to_netcdf(path)
    data.to_netcdf(path, group="day", mode="a")
    assert list(read(path, "v").y.values) == [1, 2, 9]
    (2 * data).to_netcdf(path, group="night", mode="a")
    with pytest.raises(InputError, match="day/v, night/v"):
        read(path)
    np.testing.assert_array_equal(read(path, "night/v"), 2 * VALUES)


def test_a_zarr_array_is_read_bare_or_with_the_coordinates_of_its_group(tmp_path):
    import zarr

    zarr.save_array(tmp_path / "bare.zarr", VALUES)
    np.testing.assert_array_equal(read(tmp_path / "bare.zarr"), VALUES)
    field = xr.DataArray(VALUES, {"y": [1.0, 2, 9]}, ("y", "x"), name="v")
    write(xr.Dataset({"v": field, "w": field}), tmp_path / "a.zarr")
    xr.testing.assert_identical(read(tmp_path / "a.zarr" / "v"), field)


@pytest.mark.parametrize("mark", [-999, -9999.9, 1e20])
def test_an_undeclared_mark_of_gaps_is_told_of_with_the_flag_that_masks_it(tmp_path, mark):
    path = netcdf(tmp_path / "a.nc", np.where(VALUES == 5, mark, VALUES))
    with pytest.warns(ReadingWarning, match="--missing") as told:
        read(path)
    typed = str(told[0].message).rpartition("=")[2].removesuffix(".")
    np.testing.assert_array_equal(np.isnan(read(path, options=ReadOptions(missing=typed))), VALUES == 5)


def test_infinities_are_refused_unless_they_mark_gaps(tmp_path):
    path = netcdf(tmp_path / "a.nc", np.where(VALUES == 5, np.inf, VALUES))
    with pytest.raises(InputError, match="--missing=inf"):
        read(path)
    np.testing.assert_array_equal(np.isnan(read(path, options=ReadOptions(missing="inf"))), VALUES == 5)


def test_months_of_a_360_day_calendar_can_be_written_again(tmp_path):
    time = ("time", [0.5, 1.5, 2.5], {"units": "months since 1960-01-01", "calendar": "360_day"})
    xr.Dataset({"v": (("time", "x"), VALUES)}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    write(read(tmp_path / "a.nc"), tmp_path / "b.nc")
    assert [(date.month, date.day) for date in read(tmp_path / "b.nc").time.values] == [(1, 16), (2, 16), (3, 16)]
