"""Points, projections, limits and classes, from the command line."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from ttgp.io import read

pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")

RNG = np.random.default_rng(0)
QUICK = "--terms 1 --kernel matern52 --quiet"
TO_UTM = pyproj.Transformer.from_crs(4326, 32633, always_xy=True)


def smooth(lon, lat):
    return 3 * lon + 5 * lat + np.sin(2 * lon) / 4


def gauges(rows=40):
    table = pd.DataFrame({"lon": RNG.uniform(14, 15, rows), "lat": RNG.uniform(50, 51, rows)})
    table["x"], table["y"] = TO_UTM.transform(table.lon, table.lat)
    return table.assign(rain=smooth(table.lon, table.lat))


def raster(name, crs, values=None):
    """Write 5 × 6 cells among the gauges, and return their longitudes and latitudes."""
    forth = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    (west, east), (south, north) = forth.transform([14.2, 14.8], [50.2, 50.8])
    transform = rasterio.transform.Affine((east - west) / 6, 0, west, 0, (south - north) / 5, north)
    values = np.zeros((5, 6), "float32") if values is None else values
    with rasterio.open(name, "w", "GTiff", 6, 5, 1, crs, transform, values.dtype) as file:
        file.write(values, 1)
    x, y = np.meshgrid(west + transform.a * (np.arange(6) + 0.5), north + transform.e * (np.arange(5) + 0.5))
    return forth.transform(x, y, direction="INVERSE")


def test_fill_gives_the_same_rows_with_their_own_text(run):
    table = pd.DataFrame(
        {"hole": np.repeat(list("DCBA"), 5), "x": np.repeat([7, 1, 40, 22], 5), "y": np.repeat([3, 30, 9, 25], 5)}
    )
    table = table.assign(depth=np.tile([1, 2, 3, 5, 6], 4), grade=lambda t: t.x / 10 + t.depth / 4)
    for rows in (table[2:], table.assign(depth=table.depth + np.arange(20) / 50)):
        rows = rows.sample(frac=1, random_state=0).reset_index(drop=True)
        rows.assign(grade=rows.grade.where(rows.index != 4)).to_csv("holes.csv", index=False)
        assert "Filled 1 cell " in run(f"fill holes.csv -o out.csv {QUICK}").out
        before, after = (pd.read_csv(name, dtype=str) for name in ("holes.csv", "out.csv"))
        pd.testing.assert_frame_equal(after[before.columns].drop(4), before.drop(4))
        assert float(after.grade[4]) == pytest.approx(rows.grade[4], abs=0.2)
        assert after.grade_filled.tolist() == [str(int(row == 4)) for row in rows.index]


def test_a_grid_of_four_coordinates_is_what_points_give(run):
    table = gauges(50)[["lon", "lat", "rain"]].assign(depth=RNG.uniform(0, 9, 50))
    table = table.assign(time=pd.date_range("2020-01-01", periods=50, freq="7h"), rain=table.rain + table.depth)
    table.to_csv("floats.csv", index=False)
    run(f"fit floats.csv -o model {QUICK}")
    ranges = "--grid lon=14:15:3 lat=50:51:4 depth=1,5"
    assert "also depends on time" in run(f"predict model -o out.nc {ranges}", code=1).err
    run(f"predict model -o out.nc {ranges} time=2020-01-02:2020-01-06:1d")
    block = xr.load_dataset("out.nc")["mean"]
    assert block.sizes == {"time": 5, "depth": 2, "lat": 4, "lon": 3}
    block.to_dataframe("block").reset_index().to_csv("new.csv", index=False)
    run("predict model -o out.csv --points new.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], block.values.ravel(), rtol=1e-6)
    lon, lat = raster("like.tif", 32633)
    run("predict model -o out.nc --like like.tif --grid depth=5 time=2020-01-04")
    np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"].squeeze(), smooth(lon, lat) + 5, atol=0.5)


def test_a_design_is_predicted_at_points_and_on_a_grid_of_its_inputs(run):
    table = pd.DataFrame(RNG.uniform(size=(40, 3)), columns=["a", "b", "c"]).eval("out = a + 2 * b - c * a")
    table.to_csv("runs.csv", index=False)
    run(f"fit runs.csv --coordinates a,b,c -o model {QUICK}")
    drawn = ttgp.load("model").plot().axes[0].collections[0]
    np.testing.assert_allclose(drawn.get_offsets(), table[["a", "b"]])
    run("predict model -o out.csv --grid a=0.2:0.8:3 b=0.3,0.6 c=0.5")
    found = pd.read_csv("out.csv")
    np.testing.assert_allclose(found["mean"], found.eval("a + 2 * b - c * a"), atol=0.02)
    table[["a", "c"]].to_csv("new.csv", index=False)
    assert "no column b" in run("predict model -o out.csv --points new.csv", code=1).err


def fitted(run, kind):
    if kind == "grid":
        lon, lat = (
            xr.DataArray(x, {name: x}) for name, x in (("lon", np.linspace(14, 15, 9)), ("lat", np.linspace(50, 51, 8)))
        )
        smooth(lon, lat).T.rename("rain").to_netcdf("data.nc")
        return run(f"fit data.nc -o model {QUICK}")
    gauges()[[*kind.split(","), "rain"]].to_csv("data.csv", index=False)
    return run(f"fit data.csv -o model {QUICK}" + " --crs EPSG:32633" * (kind == "x,y"))


@pytest.mark.parametrize("kind", ["grid", "lon,lat", "x,y"])
def test_targets_in_any_projection_keep_their_own(run, kind):
    fitted(run, kind)
    for crs in (32633, 3035, 4326):
        truth = smooth(*raster("like.tif", crs))
        run("predict model --like like.tif --std -o out.tif")
        with rasterio.open("out.tif") as out, rasterio.open("like.tif") as like:
            assert out.crs.to_epsg() == crs
            assert out.transform.almost_equals(like.transform)
            np.testing.assert_allclose(out.read(1), truth, atol=0.1)
        in_python = ttgp.load("model").predict(read("like.tif")).mean
        np.testing.assert_allclose(in_python, truth, atol=0.1)
    lon, lat = np.array([14.3, 14.6]), np.array([50.7, 50.4])
    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(lon, lat)
    for table, flags in [({"x": x, "y": y}, "--crs EPSG:3035"), ({"lon": lon, "lat": lat}, "")]:
        pd.DataFrame(table).to_csv("new.csv", index=False)
        run(f"predict model --points new.csv -o out.csv {flags}")
        found = pd.read_csv("out.csv")
        np.testing.assert_allclose(found[list(table)], pd.DataFrame(table))
        np.testing.assert_allclose(found["mean"], smooth(lon, lat), atol=0.1)
    run(f"predict model --crs 3035 --grid x={x[0]},{x[1]} y={y[0]},{y[1]} -o out.nc")
    np.testing.assert_allclose(np.diag(xr.load_dataset("out.nc")["mean"]), smooth(lon, lat), atol=0.1)


def test_the_crs_of_points_reaches_every_output(run):
    fitted(run, "x,y")
    run("predict model --grid x=440000:490000:6 y=5550000:5600000:5 -o out.tif")
    with rasterio.open("out.tif") as out:
        assert out.crs.to_epsg() == 32633
    run("predict model --points data.csv -o points.nc")
    run(f"fill data.csv --crs 32633 -o filled.nc {QUICK}")
    run(f"fill data.csv --crs 32633 -o filled.csv {QUICK}")
    for name, variable in [("points.nc", "mean"), ("filled.nc", "rain"), ("filled.csv", "rain")]:
        assert pyproj.CRS(read(name, variable).spatial_ref.attrs["crs_wkt"]).to_epsg() == 32633


@pytest.mark.parametrize("flags", ["", "--values-only", "--covariate x"])
def test_a_fill_stays_under_its_limit_which_is_kept_beside_it(run, flags):
    x, y = RNG.uniform(0, 1000, (2, 50)).round()
    truth = np.exp(np.sin(x / 200) + np.cos(y / 260) - 0.5)
    texts = [f"{value:.2f}" if value > 0.4 else "<0.4" if value > 0.2 else "ND" for value in truth]
    pd.DataFrame({"x": x, "y": y, "As": ["", *texts[1:]]}).to_csv("lab.csv", index=False)
    assert "--below ND=LIMIT" in run("fill lab.csv -o out.csv", code=1).err
    run(f"fill lab.csv --below ND=0.2 -o out.csv {QUICK} {flags}")
    found, limits = pd.read_csv("out.csv")[1:], pd.Series(texts[1:], range(1, 50)).map({"<0.4": 0.4, "ND": 0.2})
    assert (found.As <= limits).sum() == limits.count() > 5
    np.testing.assert_array_equal(found.As[limits.isna()], truth[1:][limits.isna()].round(2))
    if flags != "--values-only":
        np.testing.assert_array_equal(found.As_below, limits)
        np.testing.assert_array_equal(found.As_filled, limits.notna())


def test_limits_from_a_variable_and_beside_absent_steps(run):
    time = pd.date_range("2020-01-01", periods=40)
    truth = 1 + np.sin(np.arange(40) / 3)
    data = xr.Dataset(
        {"v": ("time", np.where(truth < 0.6, np.nan, truth)), "lod": ("time", np.full(40, 0.6))}, {"time": time}
    )
    data.to_netcdf("data.nc")
    for limit in ("lod", "0.6"):
        run(f"fill data.nc --variable v --below {limit} -o out.nc {QUICK}")
        assert (xr.load_dataset("out.nc").v[truth < 0.6] <= 0.6).all()
    table = pd.DataFrame(
        {"time": time, "v": [f"{v:.2f}" if v > 0.6 else "<0.6" for v in truth], "u": np.cos(np.arange(40))}
    )
    table.drop(index=3).to_csv("data.csv", index=False)
    for flags in ("--variable v", "--variable v --covariate u", "--variable v --variable u"):
        run(f"fill data.csv {flags} -o out.csv {QUICK}")
        np.testing.assert_array_equal(pd.read_csv("out.csv").v_below.notna(), truth <= 0.6)
    run(f"fit data.csv --variable v --where u>-0.9 -o model {QUICK}")
    assert np.isfinite(ttgp.load("model").predict().mean).all()


@pytest.mark.parametrize(("codes", "flag"), [(["wood", "town", "crop"], "--covariate"), ([11, 52, 23], "--category")])
def test_classes_are_covariates(run, codes, flag):
    table = gauges(60)[["lon", "lat", "rain"]].assign(use=np.resize(codes, 60))
    table["rain"] += np.resize([0, 7, -4], 60)
    table[3:].to_csv("data.csv", index=False)
    table[:3].to_csv("new.csv", index=False)
    run(f"fit data.csv {flag} use -o model {QUICK}")
    run("predict model --points new.csv -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], table.rain[:3], atol=0.5)
    if flag == "--covariate":
        run("predict model --by use -o out.csv")
        np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], table[3:].groupby("use").rain.mean(), atol=0.1)
    table[:3].assign(use=99).to_csv("new.csv", index=False)
    assert "99" in run("predict model --points new.csv -o out.csv", code=1).err
    gapped = table.assign(rain=table.rain.where(table.index > 2), use=table.use.where(table.index > 0))
    gapped.to_csv("gaps.csv", index=False)
    assert "1 gaps stay empty" in run(f"fill gaps.csv {flag} use -o out.csv {QUICK}").err
    np.testing.assert_allclose(pd.read_csv("out.csv").rain[:3], [np.nan, *table.rain[1:3]], atol=0.5)
    gapped.assign(use=table.use.where(table.index > 0, 99)).to_csv("gaps.csv", index=False)
    assert "No measured cell has the use 99" in run(f"fill gaps.csv {flag} use -o out.csv {QUICK}").err
    assert pd.read_csv("out.csv").rain.isna().tolist() == (table.index == 0).tolist()


def test_a_raster_of_classes_is_read_at_points_and_on_a_map(run):
    classes = np.tile(np.array([3, 3, 9, 9, 5, 5], "uint8"), (5, 1))
    lon, lat = raster("use.tif", 32633, classes)
    truth = smooth(lon, lat) + np.select([classes == 9, classes == 5], [7, -4])
    pd.DataFrame({"lon": lon.ravel() + 1e-3 * RNG.normal(size=30), "lat": lat.ravel(), "rain": truth.ravel()}).to_csv(
        "data.csv", index=False
    )
    run(f"fit data.csv --category use.tif -o model {QUICK}")
    run("predict model --like use.tif --covariate use.tif -o out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"], truth, atol=0.2)


def test_directions_are_filled_across_north(run):
    truth = (20 * np.sin(np.arange(60) / 4)) % 360
    pd.DataFrame({"t": range(60), "wd": np.where(np.arange(60) % 6 == 1, np.nan, truth)}).to_csv(
        "wind.csv", index=False
    )
    run(f"fill wind.csv --transform angle -o out.csv {QUICK}")
    assert np.abs((pd.read_csv("out.csv").wd - truth + 180) % 360 - 180).max() < 3


@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_cells_that_a_limit_leaves_empty_are_counted_and_flagged(run, output):
    values = np.sin(np.arange(80) / 3) + 0.02 * RNG.normal(size=80)
    values[[5, 6]] = values[30:44] = np.nan
    data = xr.DataArray(values, {"time": pd.date_range("2020-01-01", periods=80, freq="h")}, name="v")
    name = output.replace("out", "data")
    ttgp.io.write(data, name)
    outcome = run(f"fill {name} --max-gap time=6h -o {output} {QUICK}")
    assert "Filled 2 cells" in outcome.out
    assert "14 cells stay empty, in longer gaps than --max-gap" in outcome.err
    np.testing.assert_array_equal(np.flatnonzero(read(output).isnull()), np.arange(30, 44))
    np.testing.assert_array_equal(np.flatnonzero(read(output, "v_left_empty")), np.arange(30, 44))
    assert "less certain than --max-std" in run(f"fill {name} --max-std 0.1 -o {output} {QUICK}").err
    np.testing.assert_array_equal(read(output).isnull(), np.isnan(values) & (read(output, "v_std") > 0.1))
    assert "--max-gap" in run(f"fill {name} --max-gap time=6km -o {output}", code=1).err
