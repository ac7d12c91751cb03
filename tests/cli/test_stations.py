from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.station_files import NAMES, long_frame, record, station_frame, time_series
from ttgp.cli.arguments import transform_of
from ttgp.io import read, write
from ttgp.kernels import Matern32, Matern52, OnSphere, Separable, Stations

KERNEL = """
noise_std = 0.1
[[term]]
amplitude = 3
date = {type = "matern52", lengthscale = 6}
[term.station]
type = "stations"
kernel = {type = "on-sphere", kernel = {type = "matern32", lengthscale = 900}}
nugget = 0.01
stretch = 0.2
places = ["lat", "lon", "height"]
"""
QUICK = "--kernel kernel.toml --max-evaluations 1"
FIELD = record(12)
WIND = xr.DataArray(np.cos(np.arange(12)), {"date": FIELD.date}, name="wind")
MEASURED = FIELD.notnull()


@pytest.fixture
def run(run):
    Path("kernel.toml").write_text(KERNEL)
    return run


@pytest.fixture(scope="module")
def fitted():
    near = Stations(OnSphere(Matern32(900.0)), 0.01, 0.2, places=("lat", "lon", "height"))
    gp = ttgp.GaussianProcess(Separable({"date": Matern52(6.0), "station": near}, 3.0), 0.1, "constant")
    return gp.condition(FIELD, covariates={"height": FIELD.height, "wind": WIND})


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


@pytest.mark.parametrize("layout", ["orthogonal", "contiguous"])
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


def test_a_series_or_a_value_is_predicted_at_new_stations(run, fitted):
    fitted.save("model")
    new = pd.DataFrame(
        {"station": ["08", "NA", "12"], "lat": [51, 49.5, 48.14], "lon": [9, 12, 11.58], "height": [90, 400, 519]}
    )
    expected = fitted.predict({"station": new}).mean
    xr.testing.assert_allclose(expected[:, 2], fitted.predict().mean[:, 2])
    typed = new.assign(height=new.height / 1.0, owner="us").rename(columns={"height": "Elev", "lat": "Latitude"})
    typed.to_csv("new.csv", index=False)
    run("predict model --stations new.csv -o out.csv")
    np.testing.assert_allclose(
        table("out.csv").pivot(index="date", columns="station", values="mean")[new.station], expected
    )
    expected.to_netcdf("other.nc")
    run("predict model --like other.nc --grid date=2020-01-03 -o out.nc")
    np.testing.assert_allclose(read("out.nc")[0], expected[2])
    assert "--stations" in run("predict model --points new.csv -o out.csv", code=1).err
    typed.assign(date="2020-01-03").to_csv("points.csv", index=False)
    run("predict model --points points.csv -o out.csv")
    assert list(table("out.csv").station) == list(new.station)
    np.testing.assert_allclose(table("out.csv")["mean"][:2], expected[2, :2])


def test_a_map_takes_its_heights_from_a_file_and_is_empty_without_them(run, fitted):
    fitted.save("model")
    grid = {"lat": [52.0, 50.0], "lon": [8.0, 12.0]}
    terrain = xr.DataArray([[50, np.nan], [300, 500]], grid, name="terrain")
    write(terrain.T, "terrain.nc")
    assert "--covariate height=" in run("predict model --like terrain.nc -o out.nc", code=1).err
    assert "stay empty" in run("predict model --like terrain.nc --covariate height=terrain -o out.nc").err
    out = xr.load_dataset("out.nc")
    expected = fitted.predict(grid | {"height": terrain.fillna(0)}).mean.where(terrain.notnull())
    np.testing.assert_allclose(out["mean"], expected)
    np.testing.assert_array_equal(out.height, terrain)
    later = "predict model --grid lat=50 lon=8 date=2020-01-20 --covariate height=300 -o out.nc"
    assert "--covariate wind=" in run(later, code=1).err
    assert "no covariate 'rain'" in run(f"{later} --covariate rain=1", code=1).err
    means = []
    for wind in (0, 2):
        run(f"{later} --covariate wind={wind}")
        means.append(xr.load_dataset("out.nc")["mean"].item())
    assert means[1] - means[0] == pytest.approx(2 * fitted.trend["wind"])


@pytest.mark.parametrize(("covariate", "empty"), [("wind", 5), ("wind.nc", 0)])
def test_an_absent_day_is_filled_if_its_covariate_is_known(run, covariate, empty):
    rows = long_frame((FIELD + 3 * WIND).rename("pm10")).assign(
        wind=lambda rows: WIND.sel(date=rows.date.values).values
    )
    rows[rows.date != "2020-01-08"].to_csv("in.csv", index=False)
    WIND.to_netcdf("wind.nc")
    told = run(f"fill in.csv --variable pm10 --covariate {covariate} -o out.csv {QUICK}").err
    out = table("out.csv")
    assert (len(out), out.pm10.isna().sum(), "stay empty" in told) == (60, empty, bool(empty))
    if not empty:
        day = out[(out.date == "2020-01-08") & (out.station == "NA")]
        assert day.pm10.item() == pytest.approx((FIELD + 3 * WIND)[7, 3].item(), abs=0.5)


def test_spikes_are_marked_and_the_options_reach_the_fit(run):
    spiked = FIELD.copy()
    spiked[6, 3] = 90
    spiked.to_netcdf("in.nc")
    run(f"fit in.nc -o model --outliers --transform 0: --noise-by station --covariate height {QUICK}")
    posterior = ttgp.load("model")
    assert (posterior.covariates, bool(posterior.gp.transform), bool(posterior.gp.noise_levels)) == (
        ("height",),
        True,
        True,
    )
    run("predict model -o out.nc")
    assert np.argwhere(xr.load_dataset("out.nc").outlier.values).tolist() == [[6, 3]]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("LOG", "log"),
        ("0,1", (0, 1)),
        ("0:", (0, None)),
        ("0,", (0, None)),
        ("(None, 5)", (None, 5)),
        ("-1:inf", (-1, None)),
    ],
)
def test_bounds_are_read_as_they_are_typed(text, meant):
    assert transform_of(text) == meant


def test_advice_names_flags_even_from_a_saved_model(run):
    values = np.sin(np.arange(600) / 9) + 0.05 * np.random.default_rng(0).normal(size=600)
    values[::25] += 4
    np.save("data.npy", values)
    assert "Try --outliers." in run("fit data.npy --terms 1 --kernel matern52 -o model --quiet").out
    assert "Try --outliers." in run("show model --quick").out
    assert ttgp.load("model").report.notes[-1].endswith("Try outliers=True.")


def test_advice_that_only_python_can_follow_is_reworded(run):
    np.save("data.npy", np.arange(9.0))
    Path("kernel.toml").write_text('[[term]]\naxis0 = "mine"\n')
    assert "give its module to --import" in run("fit data.npy --kernel kernel.toml -o model", code=1).err
