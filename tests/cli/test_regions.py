"""Averages, regions, polygons and folds, from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from ttgp.cli import main

pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")
pytest.importorskip("shapely")

QUICK = "--terms 1 --kernel matern32 --max-evaluations 5 --quiet"
BOXES = {"west": (-2.5, 50.5, 0.5, 54.5), "east": (0.5, 51.5, 3.5, 53.5)}


def field():
    coords = {"time": pd.date_range("2019-12-30", periods=4), "lat": np.arange(50.0, 56), "lon": np.arange(-3.0, 5)}
    day, lat, lon = np.meshgrid(range(4), coords["lat"], coords["lon"], indexing="ij")
    values = day + np.sin(lat / 2) + np.cos(lon / 2) + 0.1 * np.random.default_rng(0).normal(size=day.shape)
    values[1, 2:4, 2:5] = np.nan
    return xr.DataArray(values, coords, name="rain")


def inside(box, data):
    return (box[0] < data.lon) & (data.lon < box[2]) & (box[1] < data.lat) & (data.lat < box[3])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("regions"), field()
    basin = (11 * inside(BOXES["west"], data) + 22 * inside(BOXES["east"], data)).where(lambda codes: codes > 0)
    data.to_dataset().assign(basin=basin.T).to_netcdf(folder / "data.nc")
    assert main(f"fit {folder}/data.nc --variable rain -o {folder}/model {QUICK}".split()) == 0
    return folder


def geojson(boxes=BOXES, crs=None, stated=True):
    features = []
    for name, (west, south, east, north) in boxes.items():
        ring = np.array([[west, south], [east, south], [east, north], [west, north], [west, south]])
        if crs:
            ring = np.column_stack(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*ring.T))
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        features.append(
            {"type": "Feature", "properties": {"code": len(features) + 7, "NAME": name}, "geometry": geometry}
        )
    named = {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{crs}"}}} if crs and stated else {}
    Path("basins.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features} | named))


def check_basins(found, folder):
    prediction = ttgp.load(folder / "model").predict()
    for k, box in enumerate(BOXES.values()):
        weights = np.cos(np.radians(field().lat)) * inside(box, field())
        np.testing.assert_allclose(
            found["mean"][:, k], prediction.mean.weighted(weights).mean(["lat", "lon"]), rtol=1e-4
        )
        np.testing.assert_allclose(
            found["std"][:, k], prediction.average(["lat", "lon"], weights=weights).std, rtol=0.03
        )


@pytest.mark.parametrize("crs", [None, 4326, 3035, 32631])
def test_polygons_in_any_projection_give_regions_and_masks(run, folder, crs):
    geojson(crs=crs)
    run(f"predict {folder}/model --average lat,lon --by basins.geojson --std -o out.nc")
    check_basins(xr.load_dataset("out.nc").sel(region=list(BOXES)), folder)
    for test, box in [("NAME=East", "east"), ("code<8", "west")]:
        run(f"predict {folder}/model --where basins.geojson:{test} -o out.nc")
        np.testing.assert_array_equal(xr.load_dataset("out.nc")["mean"][0].notnull(), inside(BOXES[box], field()).T)


@pytest.mark.parametrize("by", ["basin", "{folder}/data.nc:basin", "basins.tif"])
def test_regions_from_a_variable_or_a_raster(run, folder, by):
    transform = rasterio.transform.Affine(5000, 0, 3.2e6, 0, -5000, 3.8e6)
    x, y = np.meshgrid(3.2e6 + 5000 * (np.arange(160) + 0.5), 3.8e6 - 5000 * (np.arange(180) + 0.5))
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(x, y)
    cells = xr.Dataset({"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)})
    with rasterio.open("basins.tif", "w", "GTiff", 160, 180, 1, 3035, transform, "uint8", nodata=0) as file:
        file.write((11 * inside(BOXES["west"], cells) + 22 * inside(BOXES["east"], cells)).values.astype("uint8"), 1)
    run(f"predict {folder}/model --by {by.format(folder=folder)} --std -o out.nc")
    found = xr.load_dataset("out.nc")
    assert found[found["mean"].dims[1]].values.tolist() == [11, 22]
    check_basins(found, folder)


def test_averages_of_everything_and_by_year_go_into_tables(run, folder):
    mean = ttgp.load(folder / "model").predict().mean
    weighted = mean.weighted(np.cos(np.radians(mean.lat))).mean(["lat", "lon"])
    run(f"predict {folder}/model --average time,latitude,longitude --interval 0.9 -o out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == ["mean", "lower", "upper"]
    np.testing.assert_allclose(found["mean"], [weighted.mean()], rtol=1e-4)
    run(f"predict {folder}/model --average lat,lon --by time.year -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], weighted.groupby("time.year").mean(), rtol=1e-4)


def test_regions_that_are_empty_overlap_or_lie_elsewhere_are_told_of(run, folder):
    line = f"predict {folder}/model --by basins.geojson -o out.csv"
    geojson(BOXES | {"pond": (0.1, 50.1, 0.2, 50.2), "middle": (-0.5, 49.5, 1.5, 52.5)})
    told = run(line).err
    assert "no cell falls to pond" in told
    assert "3 cells lie in several regions" in told
    assert set(pd.read_csv("out.csv").region) == {"west", "east", "middle"}
    geojson({"far": (100, 0, 101, 1)})
    assert "holds the centre of no cell" in run(line, code=1).err
    geojson(crs=3035, stated=False)
    assert "is not in degrees" in run(line, code=1).err
    for content, message in [
        ("{", "not GeoJSON"),
        ("[1]", "not GeoJSON"),
        ('{"type": "Point", "coordinates": [0, 1]}', "no polygon"),
    ]:
        Path("basins.geojson").write_text(content)
        assert message in run(line, code=1).err
    assert "no axis named 'depth'" in run(f"predict {folder}/model --average depth -o out.csv", code=1).err
    assert "fractions" in run(f"predict {folder}/model --by {folder}/data.nc:rain -o out.csv", code=1).err


def test_polygons_find_longitudes_that_count_to_360(run):
    data = field().assign_coords(lon=field().lon % 360)
    data.to_netcdf("data.nc")
    geojson({"west": BOXES["west"]})
    run(f"fill data.nc --where basins.geojson -o out.nc {QUICK}")
    expected = data.isnull().values & inside(BOXES["west"], field()).T.values
    np.testing.assert_array_equal(xr.load_dataset("out.nc").rain_filled, expected)


def test_points_are_averaged_by_a_column_or_by_polygons_and_so_is_their_map(run):
    table = field()[0].to_dataframe().reset_index().drop(columns="time")
    table[["lat", "lon"]] += np.random.default_rng(0).uniform(-0.3, 0.3, (48, 2))
    table["side"] = np.select([inside(box, table) for box in BOXES.values()], list(BOXES), "neither")
    table.to_csv("data.csv", index=False)
    geojson(crs=3035)
    run(f"fit data.csv -o model {QUICK}")
    expected = ttgp.load("model").predict().mean.groupby("side").mean().sel(side=list(BOXES))
    for flags in [
        "--by side",
        "--by basins.geojson --average lat,lon",
        "--points data.csv --by side",
        "--points data.csv --by basins.geojson",
    ]:
        run(f"predict model {flags} -o out.csv")
        np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0)["mean"][list(BOXES)], expected, rtol=1e-6)
    run("predict model --grid lat=50:55:6 lon=-3:4:8 -o map.nc")
    run("predict model --grid lat=50:55:6 lon=-3:4:8 --by basins.geojson -o out.csv")
    mean = xr.load_dataset("map.nc")["mean"]
    expected = [mean.weighted(np.cos(np.radians(mean.lat)) * inside(box, mean)).mean() for box in BOXES.values()]
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0)["mean"][list(BOXES)], expected, rtol=1e-4)


def test_folds_are_those_of_python_and_give_their_predictions(run, folder):
    posterior = ttgp.load(folder / "model")
    geojson()
    is_west = inside(BOXES["west"], field())
    for typed, folds in [("3", 3), ("latitude", "lat"), ("basin=11", is_west), ("basins.geojson:NAME=west", is_west)]:
        scores = posterior.validate(folds=folds)
        found = json.loads(run(f"validate {folder}/model --folds {typed} --json -o out.nc").out)
        assert found["rmse"] == pytest.approx(scores.to_dict()["rmse"])
        xr.testing.assert_allclose(xr.load_dataset("out.nc"), scores.to_dataset())
    assert "--folds must be" in run(f"validate {folder}/model --folds depth", code=1).err
