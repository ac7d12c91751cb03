from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from support.stations import NAMES, long_frame, record, station_frame, time_series
from ttgp.io import read

QUICK = "--terms 1 --kernel matern32 --max-evaluations 8"
FIELD = record(12)
MEASURED = FIELD.notnull()


def table(name, **options):
    return pd.read_csv(name, dtype={"station": str}, keep_default_na=False, na_values=[""], **options)


def test_a_wide_table_is_filled_as_a_wide_table(run):
    wide = FIELD.to_pandas().iloc[:, ::-1].add_suffix(" (µg/m³)").assign(remark="ok").drop(FIELD.date[7].values)
    wide.to_csv("in.csv", sep=";", decimal=",")
    station_frame(FIELD).to_csv("sites.csv", index=False)
    run(f"fill in.csv --stations sites.csv -o out.csv {QUICK}")
    out = table("out.csv", sep=";", decimal=",", index_col="date", parse_dates=True)
    assert list(out) == [*wide, *(f"{name}_{role}" for role in ("std", "filled") for name in NAMES[::-1])]
    for name in NAMES:
        own, is_filled = out[f"{name} (µg/m³)"], out[f"{name}_filled"] == 1
        np.testing.assert_array_equal(own[~is_filled], wide[f"{name} (µg/m³)"].dropna())
        assert own.notna().sum() == 12
    assert "cannot write" in run("fill in.csv --stations sites.csv -o sites.csv", code=1).err.lower()
    with pytest.warns(UserWarning, match="read as stations"):
        assert read("out.csv").shape == FIELD.shape


@pytest.mark.parametrize("dropped", [[], ["station"]])
def test_a_long_table_gains_its_absent_rows_with_their_places(run, dropped):
    field = FIELD.drop_sel(station="7")
    rows = long_frame(field).drop(columns=dropped)
    rows["date"] = rows.date.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    rows.to_csv("in.csv", index=False)
    run(f"fill in.csv -o out.csv {QUICK}")
    out = table("out.csv")
    assert (list(out), len(out), out.notna().all(axis=None)) == ([*rows, "pm10_std", "pm10_filled"], field.size, True)
    assert out.date[0] == "2020-01-01T00:00:00Z"
    assert set(zip(out.lat, out.height, strict=True)) == set(zip(field.lat.values, field.height.values, strict=True))
    np.testing.assert_array_equal(np.sort(out.pm10[out.pm10_filled == 0]), np.sort(rows.pm10))


@pytest.mark.parametrize("layout", ["orthogonal", "contiguous", "incomplete"])
def test_cf_time_series_are_filled_in_the_orthogonal_layout(run, layout):
    time_series(FIELD, layout).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    assert (layout in run(f"fill in.nc -o out.nc {QUICK}").err) == (layout != "orthogonal")
    out = xr.load_dataset("out.nc")
    assert set(out.variables) == {"date", "lat", "lon", "height", "name", "network", "pm10", "pm10_std", "pm10_filled"}
    assert (out.featureType, out["name"].cf_role, "name" in out.coords) == ("timeSeries", "timeseries_id", True)
    assert Path("out.nc").read_bytes()[:3] == b"CDF"
    filled = read("out.nc").transpose(*FIELD.dims)
    assert filled.notnull().all()
    xr.testing.assert_allclose(filled.where(MEASURED), FIELD)
