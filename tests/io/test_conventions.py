"""NetCDF and Zarr as real producers write them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from ttgp.errors import InputError
from ttgp.io import ReadingWarning, ReadOptions, read, write

VALUES = np.arange(30).reshape(6, 5)
NAN = np.nan


def stored(path, values, kind, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(values))
        variable = file.createVariable("v", kind, "x", fill_value=attrs.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = np.array(values).astype(kind)
    return path


@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5}])
@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_rows_that_were_never_written_are_gaps_in_every_type(tmp_path, kind, packing):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip("yx", VALUES.shape, strict=True)]
        variable = file.createVariable("v", kind, dims)
        variable.setncatts(packing)
        variable[:4] = VALUES[:4]
    np.testing.assert_array_equal(read(tmp_path / "a.nc"), np.where(VALUES < 20, VALUES, NAN))


@pytest.mark.parametrize(
    ("values", "kind", "attrs", "expected"),
    [
        ([1, -127, 100], "i1", {}, [1, -127, 100]),
        ([200, 255, 130], "u1", {}, [200, 255, 130]),
        ([1, 200, 251], "i1", {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}, [1, 200, NAN]),
        ([1, 200, 251], "i1", {"_Unsigned": "True", "valid_range": np.array([0, 250], "i2")}, [1, 200, NAN]),
        ([2, 40000, 65535], "i2", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}, [1, 20000, NAN]),
        ([1, 200, 251], "i1", {"valid_range": np.array([0, 250], "i2")}, [1, 200, NAN]),
        ([1, 255, 3], "u1", {"_Unsigned": "false"}, [1, -1, 3]),
        ([1, 2, 3, 4], "i2", {"missing_value": np.array([2, 3], "i2")}, [1, NAN, NAN, 4]),
        ([1, -999.9, 3], "f4", {"missing_value": np.float64(-999.9)}, [1, NAN, 3]),
        ([1, -999, 3], "f4", {"missing_value": "-999."}, [1, NAN, 3]),
        ([10, -999, 30], "i2", {"scale_factor": 0.1, "missing_value": -99.9}, [1, NAN, 3]),
        ([10, 20, 30], "i2", {"scale_factor": 0.1, "valid_range": [0.0, 2.0]}, [1, 2, NAN]),
        ([10, 20, 10001], "i2", {"scale_factor": 0.01, "valid_range": [0.0, 10000.0]}, [0.1, 0.2, NAN]),
        ([10, 20, 30], "f4", {"scale_factor": np.float32(0.5), "valid_max": np.float32(25)}, [5, 10, NAN]),
        ([0, 0.1, 0.2], "f4", {"valid_max": np.float64(0.1)}, [0, 0.1, NAN]),
        ([1, 2, 3], "i2", {"scale_factor": "0.5", "add_offset": "10"}, [10.5, 11, 11.5]),
        ([-32767, -32000, -30000], "i2", {"_FillValue": -30000}, [-32767, -32000, NAN]),
    ],
)
@pytest.mark.filterwarnings("ignore:WARNING. (missing_value|valid_).* cannot be safely cast")
def test_stored_numbers_become_the_values_that_they_mean(tmp_path, values, kind, attrs, expected):
    np.testing.assert_allclose(read(stored(tmp_path / "a.nc", values, kind, **attrs)), expected, rtol=1e-6)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [[], ["v"], ["short", "v"]])
def test_a_classic_file_that_lacks_any_of_its_data_is_refused(tmp_path, form, records):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "an attribute of odd length"
        dims = file.createDimension("y", None if records else 6), file.createDimension("x", 5)
        for name in records or ["v"]:
            file.createVariable(name, "i2" if name == "short" or records == ["v"] else "f4", dims)[:] = VALUES
    np.testing.assert_array_equal(read(path, "v"), VALUES)
    whole = path.read_bytes()
    for lost in (4, 40, len(whole) - 20):
        path.write_bytes(whole[:-lost])
        with pytest.raises(InputError, match="truncated"):
            read(path, "v")


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_coordinates_are_found_in_any_enclosing_group(tmp_path, name):
    groups = {
        "/": xr.Dataset({"other": ("z", [1.0, 2])}, {"lon": np.arange(5.0) + 7}),
        "/a": xr.Dataset(coords={"lat": np.arange(6.0) * 3}),
        "/a/b": xr.Dataset({"v": (("lat", "lon"), VALUES)}),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.to_netcdf(tmp_path / name) if name == "a.nc" else tree.to_zarr(tmp_path / name, consolidated=False)
    for wanted in ("v", "a/b/v", "/a/b/v"):
        field = read(tmp_path / name, wanted)
        assert (field.lat.values[-1], field.lon.values[0]) == (15, 7)


@pytest.mark.parametrize("attrs", [{}, {"coordinates": "../geo/phi /geo/lam"}])
def test_places_are_found_in_a_sibling_group(tmp_path, attrs):
    dims = ("row", "column")
    places = {"phi": (dims, VALUES / 2, {"units": "degrees_north"}), "lam": (dims, VALUES, {"units": "degrees_east"})}
    groups = {"geo": xr.Dataset(places), "science": xr.Dataset({"v": (dims, VALUES, attrs)})}
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(read(tmp_path / "a.nc").phi, VALUES / 2)


def test_zarrs_default_fill_value_leaves_zeros_as_data(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    for name, values in {"rain": np.array([0, 1.5, 0]), "x": np.arange(3.0)}.items():
        group.create_array(name, data=values, fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["x"]})
    with pytest.warns(ReadingWarning, match="fill_value of 0.*--missing=0"):
        field = read(tmp_path / "a.zarr")
    assert (list(field.values), list(field.x.values)) == ([0, 1.5, 0], [0, 1, 2])
    np.testing.assert_array_equal(read(tmp_path / "a.zarr", options=ReadOptions(missing="0")), [NAN, 1.5, NAN])


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_zarr_array_is_unpacked_and_read_from_any_folder(tmp_path, monkeypatch, version):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ttgp.io.reading.LAZY_CELLS", 0)
    settings = {"shape": (6, 5), "chunks": (2, 5), "dtype": "i2", "fill_value": -9999, "zarr_format": version}
    array = zarr.create_array("bare.zarr", attributes={"scale_factor": 0.5, "add_offset": 10, "units": "K"}, **settings)
    array[:4] = VALUES[:4]
    field = read("bare.zarr")
    monkeypatch.chdir(tmp_path.parent)
    assert (field.chunks is not None, field.units) == (True, "K")
    np.testing.assert_array_equal(field, np.where(VALUES < 20, VALUES / 2 + 10, NAN))


def test_an_array_of_a_group_without_dimension_names_is_read_by_its_path(tmp_path):
    zarr.save_group(tmp_path / "a.zarr", v=VALUES)
    with pytest.raises(InputError, match=r"a\.zarr/NAME"):
        read(tmp_path / "a.zarr")
    np.testing.assert_array_equal(read(tmp_path / "a.zarr" / "v"), VALUES)


@pytest.mark.parametrize("counter", [[0, 0, 0], [1, 2, 3], None])
def test_the_dates_beside_a_counter_are_the_axis(tmp_path, counter):
    dates = pd.date_range("2015-01-16", periods=3)
    coords = {"time_centered": ("time_counter", dates)} | ({"time_counter": counter} if counter else {})
    xr.Dataset({"tos": (("time_counter", "x"), VALUES[:3])}, coords).to_netcdf(tmp_path / "a.nc")
    field = read(tmp_path / "a.nc")
    np.testing.assert_array_equal(field[field.dims[0]], dates)


@pytest.mark.parametrize(
    ("name", "values", "attrs", "expected"),
    [
        ("date", [20191201, 20200101, 20200201], {}, ["2019-12-01", "2020-01-01", "2020-02-01"]),
        ("time", [201912, 202001, 202002], {}, ["2019-12-01", "2020-01-01", "2020-02-01"]),
        ("time", [2019123118, 2020010100, 2020010106], {}, ["2019-12-31T18", "2020-01-01", "2020-01-01T06"]),
        (
            "t",
            [20200101.5, 20200102, 20200103],
            {"units": "day as %Y%m%d.%f"},
            ["2020-01-01T12", "2020-01-02", "2020-01-03"],
        ),
        ("time", ["2020-01-01", "2020-01-02", "2020-01-09"], {}, ["2020-01-01", "2020-01-02", "2020-01-09"]),
        (
            "time",
            [0, 1, 2],
            {"units": "Days Since 2020-01-01", "calendar": "Gregorian"},
            ["2020-01-01", "2020-01-02", "2020-01-03"],
        ),
        ("time", [100001, 100002, 100003], {"units": "s"}, None),
        ("station", [20200101, 20200102, 20200103], {}, None),
    ],
)
def test_dates_in_digits_or_text_are_dates(tmp_path, name, values, attrs, expected):
    xr.Dataset({"v": (name, [1.0, 2, 3])}, {name: (name, values, attrs)}).to_netcdf(tmp_path / "a.nc")
    expected = values if expected is None else np.array(expected, "M8[s]")
    np.testing.assert_array_equal(read(tmp_path / "a.nc")[name], expected)


def test_a_variable_of_a_formula_can_be_chosen_and_is_no_rival(tmp_path):
    level = ("lev", [0.1, 0.9], {"formula_terms": "sigma: lev ps: ps"})
    variables = {"T": (("lev", "y", "x"), np.stack([VALUES, VALUES])), "ps": (("y", "x"), VALUES + 1000)}
    xr.Dataset(variables, {"lev": level}).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc").name == "T"
    np.testing.assert_array_equal(read(tmp_path / "a.nc", "ps"), VALUES + 1000)


def test_packed_coordinates_are_unpacked(tmp_path):
    xr.Dataset({"v": ("lat", [1.0, 2])}, {"lat": ("lat", [100, 250], {"scale_factor": 0.1})}).to_netcdf(
        tmp_path / "a.nc"
    )
    np.testing.assert_allclose(read(tmp_path / "a.nc").lat, [10, 25])


def test_bounds_are_written_again_unless_the_field_has_moved(tmp_path):
    bounds = np.array([[0, 1], [1, 2], [2, 4.0]])
    coords = {"x": ("x", bounds.mean(axis=1), {"bounds": "edges"})}
    xr.Dataset({"v": ("x", [1.0, 2, 3]), "edges": (("x", "side"), bounds)}, coords).to_netcdf(tmp_path / "a.nc")
    write(read(tmp_path / "a.nc"), tmp_path / "same.nc")
    write(read(tmp_path / "a.nc")[::-1], tmp_path / "moved.nc")
    same, moved = (xr.load_dataset(tmp_path / name) for name in ("same.nc", "moved.nc"))
    np.testing.assert_array_equal(same[same.x.bounds], bounds)
    assert (set(moved.variables), moved.x.attrs) == ({"v", "x"}, {})


def test_an_error_tells_python_its_own_argument(tmp_path):
    (tmp_path / "a.csv").write_text("date,v\n01/02/2020,1\n01/03/2020,2\n")
    with pytest.raises(InputError, match=r"options=ReadOptions\(date_order="):
        read(tmp_path / "a.csv")
