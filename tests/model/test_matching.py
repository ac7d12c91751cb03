import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import ttgp
from ttgp.kernels import Matern32, Separable
from ttgp.model.conventions.units import converted
from ttgp.model.matching import on_axes

LEVELS = ("plev", [85000.0, 70000, 50000], {"units": "Pa", "standard_name": "air_pressure"})
LATS = ("lat", [10.1, 20.1, 30.1, 40.1], {"units": "degrees_north"})
FIELD = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 4)), {"plev": LEVELS, "lat": LATS}, ("plev", "lat"), attrs={"units": "K"}
)
GP = ttgp.GaussianProcess(Separable([Matern32(20000.0), Matern32(15.0)]), 0.1)


def coordinate(name, values, **attrs):
    return xr.DataArray(values, dims=name, name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        *((spelling, "Pa", 200) for spelling in ("hPa", "mb", "millibars", "HPA")),
        ("km", "metres", 2000),
        ("degrees_C", "K", 275.15),
        ("radians", "degrees_north", 360 / np.pi),
        ("cm s-1", "m/s", 0.02),
        ("Mm", "mm", 2e9),
        ("degree_N", "degrees_north", 2),
        ("PSU", "1e-3", 2),
        ("wibbles", "Wibbles", 2),
        ("", "m", 2),
    ],
)
def test_units_are_converted(source, target, expected):
    assert converted(np.array([2]), source, target, "it") == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("m", "Pa"),
        ("months", "days"),
        ("%", "1"),
        ("percent", "degrees"),
        ("K2", "K"),
        ("9**9**9**9", "m"),
        ("months since 2000-01", "months since 1990-01"),
    ],
)
def test_units_that_do_not_convert_are_both_named(source, target):
    with pytest.raises(ttgp.InputError) as refusal:
        converted(np.array([2]), source, target, "it")
    assert f"in {source}, which cannot be converted to the data's {target}" in str(refusal.value)


@pytest.mark.parametrize(
    "target",
    [
        {"PLEV": [60000], "latitude": [15.0]},
        {"air_pressure": [60000], "Lat": [15.0]},
        {"plev": pint.Quantity(np.array([600.0]), "hPa"), "lat": [15.0]},
        {"level": coordinate("level", [600], units="hPa"), "y": coordinate("y", [15.0], standard_name="latitude")},
    ],
)
def test_grids_and_points_match_axes_by_one_rule(target):
    posterior = GP.condition(FIELD)
    expected = posterior.predict({"plev": [60000], "lat": [15.0]}).mean
    xr.testing.assert_allclose(posterior.predict(target).mean, expected)
    np.testing.assert_allclose(posterior.predict_at(target).mean, expected[0])
    if "level" in target:
        xr.testing.assert_allclose(posterior.predict(xr.Dataset(coords=target)).mean, expected)


def test_a_dataframe_is_matched_like_a_dict():
    posterior = GP.condition(FIELD)
    found = posterior.predict_at(pd.DataFrame({"Latitude": [15.0], "plev": [6e4]})).mean
    np.testing.assert_allclose(found, posterior.predict_at([[6e4, 15.0]]).mean)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"plev": coordinate("plev", [600], units="m")}, "in m, which cannot be converted to the data's Pa"),
        ({"lat": coordinate("lat", [1.0], standard_name="grid_latitude")}, "is a grid_latitude"),
        ({"lats": [1.0], "latitudes": [2.0]}, "not clear"),
        ({"lat": [1.0], "latitude": [2.0]}, "'latitude', which is no axis"),
    ],
)
def test_a_target_that_means_something_else_is_refused(target, message):
    with pytest.raises(ttgp.InputError, match=message):
        GP.condition(FIELD).predict(target)


def test_cell_std_may_have_other_names_units_order_and_precision():
    spread = abs(FIELD)
    other = (1000 * spread).assign_attrs(units="mK").rename(lat="latitude", plev="level")[::-1].T
    other["level"] = ("level", other.level.values / 100, {"units": "hPa"})
    other["latitude"] = other.latitude.astype("float32")
    expected = GP.evaluate(FIELD, cell_std=spread.values).nll
    assert GP.evaluate(FIELD, cell_std=other).nll == pytest.approx(expected, rel=1e-12)
    assert GP.evaluate(FIELD, cell_std=spread.assign_attrs(units="degC")).nll == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ttgp.InputError, match=r"in %.*K"):
        GP.evaluate(FIELD, cell_std=spread.assign_attrs(units="%"))


def test_a_field_may_cover_more_and_lack_axes_but_not_be_shifted():
    axes = GP.condition(FIELD).axes
    wider = xr.DataArray(np.arange(6), {"latitude": np.arange(6) * 10 + 0.1})
    np.testing.assert_array_equal(on_axes(wider, axes, None, "mask"), [[1, 2, 3, 4]] * 3)
    with pytest.raises(ttgp.InputError, match="mask has other coordinates along lat"):
        on_axes(wider.assign_coords(latitude=wider.latitude + 1), axes, None, "mask")


def test_naming_one_circular_axis_leaves_a_global_longitude_circular():
    y = xr.DataArray(np.ones((4, 8)), {"hour": np.arange(4) * 6, "lon": np.arange(8) * 45}, ("hour", "lon"))
    gp = ttgp.GaussianProcess(Separable([Matern32(5.0), Matern32(50.0)]), 0.1)
    assert [axis.period for axis in gp.condition(y, circular={"hour": 24}).axes] == [24, 360]
    assert [axis.period for axis in gp.condition(y, circular={"hour": 24, "longitude": False}).axes] == [24, None]


def test_dates_beside_a_constant_counter_are_the_axis():
    dates = pd.date_range("2000-01-01", periods=3)
    y = xr.DataArray([1.0, 2, 3], {"time_counter": [0, 0, 0], "time_centered": ("time_counter", dates)}, "time_counter")
    (axis,) = ttgp.GaussianProcess(Separable([Matern32(5.0)]), 0.1).condition(y).axes
    np.testing.assert_array_equal(axis.values, dates)
