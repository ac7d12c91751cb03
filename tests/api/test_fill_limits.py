"""``max_gap`` and ``max_std``, and the names under which results are written."""

import datetime
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.posteriors import POSTERIORS, as_numpy, corner, labelled
from support.tiles import GP, TILE, cloudy
from ttgp import InputError
from ttgp.api import solved
from ttgp.kernels import Matern52, Separable

QUICK = {"terms": 1, "kernel": "matern52"}
RUNS = [slice(0, 2), slice(10, 16), slice(30, 37), slice(50, 51)]


def hourly():
    values = np.sin(np.arange(60) / 6) + 0.02 * np.random.default_rng(0).normal(size=60)
    for run in RUNS:
        values[run] = np.nan
    return xr.DataArray(values, {"time": pd.date_range("2020-01-01", periods=60, freq="h")}, name="flux")


@pytest.mark.parametrize(
    "limit", [{"time": "6h"}, "360 min", {"time": 0.25}, {"Time": np.timedelta64(6, "h")}, datetime.timedelta(hours=6)]
)
def test_a_longer_run_stays_wholly_empty(limit, caplog):
    y = hourly()
    with caplog.at_level(logging.WARNING, "ttgp"):
        filled = ttgp.fill(y.drop_isel(time=[31, 32, 33]), max_gap=limit, **QUICK)
    assert (
        np.flatnonzero(filled.isnull()).tolist()
        == np.flatnonzero(filled.flux_left_empty == 1).tolist()
        == [*range(30, 37)]
    )
    assert int(filled.flux_filled.sum()) == 9
    assert "7 cells stay empty" in caplog.text


def test_an_uncertain_cell_stays_empty(backend):
    y = hourly().values
    whole, std = map(as_numpy, ttgp.fill(y, return_std=True, **QUICK))
    limit = np.median(std[np.isnan(y)])
    np.testing.assert_array_equal(
        ttgp.fill(y, max_std=limit, **QUICK), np.where(np.isnan(y) & (std > limit), np.nan, whole)
    )
    np.testing.assert_array_equal(ttgp.fill(y, max_std=1e-9, **QUICK), y)


def test_each_variable_has_its_own_limit():
    y = hourly()
    filled = ttgp.fill(xr.Dataset({"a": y, "b": 2 * y.roll(time=3)}), max_std={"b": 1e-9}, max_gap="6h", **QUICK)
    assert np.bincount(filled.a_left_empty).tolist() == [53, 7]
    assert np.bincount(filled.b_left_empty).tolist() == [44, 7, 9]
    assert filled.b_left_empty.attrs["flag_meanings"].split()[2] == "too_uncertain"


def test_runs_wrap_around_the_globe_and_stop_at_land():
    lon = ("lon", np.arange(0, 360, 15), {"units": "degrees_east"})
    y = xr.DataArray(np.cos(np.radians(lon[1])) + np.arange(3)[:, None], {"time": np.arange(3), "lon": lon}, name="t")
    y[:, 8:14] = y[0, [0, 1, 23]] = y[1, [7, 20, 21]] = np.nan
    filled = ttgp.fill(y, max_gap={"lon": "30 degrees"}, **QUICK)
    assert np.argwhere(filled.t_left_empty.values).tolist() == [[0, 0], [0, 1], [0, 23]]
    assert filled[1, [7, 20, 21]].notnull().all()


def test_lengths_are_converted_and_censored_cells_are_no_gap():
    y = hourly().rename(time="x").assign_coords(x=("x", 100.0 * np.arange(60), {"units": "m"}))
    assert int(ttgp.fill(y, max_gap={"x": "0.2km"}, **QUICK).isnull().sum()) == 13
    below = xr.where((y.x > 3050) & (y.x < 3550), 0.0, np.nan)
    filled = ttgp.fill(y, max_gap={"x": 200}, below=below, **QUICK)
    assert int(filled.isnull().sum()) == 6
    assert (filled[31:36] < 0).all()


def test_limits_hold_in_tiles():
    y = cloudy().chunk({"x": 40})
    options = {"kernel": GP.kernel, "noise_std": GP.noise_std, "fixed": "*", "max_gap": {"x": 2}}
    tiled, whole = ttgp.fill(y, tiles=TILE, **options), ttgp.fill(y.compute(), **options)
    assert tiled.chunks
    assert 0 < whole.isnull().sum() < y.isnull().sum()
    np.testing.assert_array_equal(tiled.isnull(), whole.isnull())


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_gap": {"time": "5km"}}, "cannot be converted"),
        ({"max_gap": {"time": "6m"}}, "no fixed length"),
        ({"max_gap": {"time": np.timedelta64(1, "M")}}, "no fixed length"),
        ({"max_gap": {"time": "30s"}}, "less than one step"),
        ({"max_gap": {"time": -1}}, "positive"),
        ({"max_gap": {"depth": "6h"}}, "has no units"),
        ({"max_gap": {"site": 1}}, "no steps"),
        ({"max_gap": {"lat": 1}}, "no axis named"),
        ({"max_std": 0}, "positive"),
        ({"max_std": {"rain": 1}}, "no variable named"),
    ],
)
def test_a_bad_limit_is_refused(limits, message):
    with pytest.raises(InputError, match=message):
        ttgp.fill(hourly().expand_dims(depth=[1, 2], site=["a", "b"]), **limits)


def test_a_dataset_has_the_names_that_fill_writes():
    prediction = labelled().predict()
    result = prediction.to_dataset(interval=0.9)
    assert list(result) == ["heat", "heat_std", "heat_lower", "heat_upper"]
    assert result.heat.attrs == {"units": "K", "ancillary_variables": "heat_std heat_lower heat_upper"}
    assert "90%" in result.heat_lower.attrs["long_name"]
    xr.testing.assert_equal(result.heat_upper, prediction.interval(0.9)[1])
    assert list(prediction.to_dataset(std=False)) == ["heat"]


@pytest.mark.parametrize("name", ["several", "bare", "line", "train"])
def test_any_prediction_becomes_a_dataset(name, backend):
    posterior = POSTERIORS[name]()
    for prediction in (posterior.predict(), corner(posterior)):
        result = prediction.to_dataset()
        stds = result[[each for each in result if each.endswith("_std")]]
        np.testing.assert_allclose(as_numpy(stds).squeeze(), as_numpy(prediction.std), atol=1e-9)


def test_the_mean_is_computed_once_and_editing_it_changes_nothing(monkeypatch):
    calls, field = [], solved.OnGrid.field
    monkeypatch.setattr(solved.OnGrid, "field", lambda *arguments: calls.append(1) or field(*arguments))
    prediction = ttgp.GaussianProcess(Separable([Matern52(6.0)]), 0.1).condition(hourly().values).predict()
    mean = prediction.mean.copy()
    prediction.mean[:] = 100
    np.testing.assert_allclose(sum(prediction.interval()) / 2, mean, atol=1e-12)
    assert np.abs(prediction.sample()).max() < 10
    assert np.array_equal(prediction.to_dataset()["values"], mean)
    assert len(calls) == 1
