import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.tiles import HELD, cloudy
from ttgp.api.steps import completed
from ttgp.model.axes import make_axis

QUICK = {"terms": 1, "kernel": "matern52", "max_evaluations": 5}
TRUTH = np.sin(np.arange(12) / 4)[:, None] + np.arange(5) / 10
GAPS = np.zeros(TRUTH.shape, bool)
GAPS[5, 1] = GAPS[:, 3] = True
Y = np.where(GAPS, np.nan, TRUTH)
DAYS = pd.date_range("2020-01-01", periods=12)


def test_an_array_comes_back_filled_on_its_own_backend(backend):
    filled, std = ttgp.fill(backend.asarray(Y), return_std=True, **QUICK)
    assert type(filled) is type(std) is type(backend.asarray(Y))
    np.testing.assert_array_equal(backend.to_numpy(filled)[~GAPS], Y[~GAPS])
    np.testing.assert_allclose(backend.to_numpy(filled), TRUTH, atol=0.02)


@pytest.mark.parametrize(
    ("dim", "coords", "where", "is_filled"),
    [
        ("x", {}, None, False),
        ("x", {}, True, True),
        ("x", {}, xr.DataArray(np.arange(5) > 0, dims="x"), True),
        ("station", {}, None, True),
        ("n", {"lat": ("n", np.arange(5.0)), "lon": ("n", np.arange(5.0))}, None, True),
    ],
)
def test_what_is_never_observed_stays_empty_unless_asked_for_or_a_station(dim, coords, where, is_filled):
    y = xr.DataArray(Y, {"time": DAYS} | coords, ("time", dim), "v", {"units": "K"})
    filled = ttgp.fill(y, where=where, **QUICK)
    assert (filled.name, filled.units, filled.v_std.units) == ("v", "K", "K")
    assert filled[:, 3].notnull().values.tolist() == [is_filled] * 12
    np.testing.assert_array_equal(filled.v_filled, filled.notnull() & GAPS)
    assert filled[5, 1] == pytest.approx(TRUTH[5, 1], abs=0.02)


def test_each_variable_of_a_dataset_gains_its_spread_and_flag():
    y = xr.Dataset({"a": (("i", "x"), Y), "b": (("x", "i"), 10 * TRUTH.T)})
    filled = ttgp.fill(y, **QUICK)
    assert list(filled) == ["a", "b", "a_std", "b_std", "a_filled", "b_filled"]
    np.testing.assert_allclose(filled.a, TRUTH, atol=0.02)
    assert (int(filled.a_filled.sum()), int(filled.b_filled.sum())) == (GAPS.sum(), 0)


def test_a_series_gains_its_absent_days():
    whole = pd.Series(TRUTH[:, 0], DAYS.tz_localize("Asia/Tokyo"), name="v")
    pd.testing.assert_series_equal(ttgp.fill(whole.drop(whole.index[4]), **QUICK), whole, atol=0.02, check_freq=False)


@pytest.mark.parametrize(
    "whole",
    [
        *(pd.date_range("2019-11-01", periods=9, freq=step).values for step in ("10min", "7D", "MS", "ME", "QS", "YS")),
        pd.date_range("2019-11-01", periods=9, freq="MS").shift(14, "D").values,
        xr.date_range("2000-01-01", periods=9, freq="MS", calendar="noleap", use_cftime=True).values,
        xr.date_range("2000-02-26", periods=9, calendar="360_day", use_cftime=True).values,
        np.arange(2000, 2009),
        np.arange(9, 0, -1) / 10,
    ],
)
def test_an_evenly_stepped_axis_is_completed(whole):
    kept = [0, 1, 2, 5, 6, 7, 8]
    values, places = completed(make_axis("time", whole[kept], len(kept)))
    assert (values.tolist(), places.tolist()) == (whole.tolist(), kept)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("time", [0, 1, 2.5, 3.5]),
        ("time", [0, 1, 2, 365, 366, 367]),
        ("depth", [0, 10, 20, 30, 40, 60]),
        ("station_id", [1, 2, 3, 4, 5, 7]),
        ("dose", [1, 2, 4, 8]),
    ],
)
def test_an_axis_that_is_uneven_on_purpose_is_kept(name, values):
    assert completed(make_axis(name, values, len(values)))[0].tolist() == values


def test_large_chunked_data_is_filled_whole_where_tiles_cannot_do_the_job(monkeypatch):
    pytest.importorskip("dask")
    y, options = cloudy(), {"covariates": {"wave": np.sin(np.arange(120.0))}, **HELD}
    expected = ttgp.fill(y, **options)
    monkeypatch.setattr("ttgp.api.tiled.fitting.SMALL_CELLS", 100)
    monkeypatch.setattr("ttgp.api.tiled.fitting.LARGEST_WHOLE", 300)
    np.testing.assert_allclose(ttgp.fill(y.chunk(), **options), expected, atol=1e-9)
    with pytest.raises(ttgp.InputError, match="cannot be used in tiles"):
        ttgp.fill(y.chunk(), tiles=True, **options)
