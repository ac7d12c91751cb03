"""The commands on data that is solved in tiles. The Dask cluster is the test's own, on loopback."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from support.tiles import cloudy
from ttgp.engines.iterative.engine import CloseEngine
from ttgp.io import read, reading, write
from ttgp.io.formats import geotiff
from ttgp.schedulers import local_cluster
from ttgp.tiling.solver import Solver

distributed = pytest.importorskip("distributed")

COORDINATES = {"time": xr.date_range("2020-01-01", periods=2), "y": [10.5, 9.5], "x": np.arange(80) + 0.5}
Y = xr.DataArray(cloudy(4, 80).values.reshape(2, 2, 80).astype("float32"), COORDINATES, name="sst")
MODEL = "--terms 1 --kernel matern12 --mean 5 --fixed noise_std=0.3 *.amplitude=1 *.lengthscale=1.5"


@pytest.fixture(autouse=True)
def on_disk(monkeypatch):
    monkeypatch.setattr(reading, "LAZY_CELLS", 100)
    monkeypatch.setattr(geotiff, "_CHUNK_CELLS", 1)


def test_a_stack_of_geotiffs_is_filled_as_it_would_be_whole(run):
    pytest.importorskip("rasterio")
    for day in Y:
        write(day.drop_vars("time"), f"sst_{str(day.time.values)[:10]}.tif")
    assert read("sst_*.tif").chunks is not None
    assert "seams" in run(f"fill sst_*.tif -o tiled.tif --interval 0.9 --tiles 200 {MODEL}").err
    run(f"fill sst_*.tif -o whole.nc --interval 0.9 {MODEL}")
    names = ["sst", "sst_std", "sst_upper", "sst_filled"]
    np.testing.assert_allclose(*(read(out, names).to_dataarray() for out in ("tiled.tif", "whole.nc")), atol=0.02)
    assert not list(Path().glob("*partial*"))


def test_a_prediction_that_is_cut_short_goes_on_and_changed_data_is_refused(run, monkeypatch):
    sea = (Y.x > 5).astype("int8")
    write(xr.Dataset({"sst": Y, "sea": sea, "error": 0 * Y + 0.2}), "y.zarr")
    for name, tiles in (("tiled", 200), ("whole", "no")):
        run(f"fit y.zarr -o {name} --variable sst --where sea --cell-std error --tiles {tiles} {MODEL}")
    run("predict whole -o whole.nc --std --where observed")
    solved, solve = [], Solver._solved

    def stop_at_the_second_tile(self, piece, window, roles, tolerance):
        solved.append("trial" if isinstance(self.options["engine"], CloseEngine) else "tile")
        if solved.count("tile") == 2 and solved[-1] == "tile":
            raise MemoryError
        return solve(self, piece, window, roles, tolerance)

    monkeypatch.setattr(Solver, "_solved", stop_at_the_second_tile)
    line = "predict tiled -o tiled.nc --std --where observed"
    assert "kept in tiled.nc.partial" in run(line, code=1).err
    assert not Path("tiled.nc").exists()
    before = len(solved)
    run(line)
    assert len(solved) == before + 1
    xr.testing.assert_allclose(*map(xr.load_dataset, ("tiled.nc", "whole.nc")), atol=0.02)
    run("predict tiled -o tiled.nc --samples 2")
    assert read("tiled.nc", "samples").shape == (2, *Y.shape)
    write(xr.Dataset({"sst": Y + 1, "sea": sea, "error": 0 * Y + 0.2}), "y.zarr")
    assert "has changed" in run(line, code=1).err


def test_a_killed_worker_loses_nothing(run, tmp_path):
    def doom(marker):
        """Let the second tile that is solved anywhere end its process."""
        solve = Solver._solved

        def fatal(*arguments):
            if list(marker.parent.glob("*.partial/tile-*")) and not marker.exists():
                marker.touch()
                os._exit(1)
            return solve(*arguments)

        Solver._solved = fatal

    write(Y, "y.nc")
    with local_cluster(1, silence_logs=50) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            client.run(doom, tmp_path / "struck")
        run(f"fill y.nc -o tiled.zarr --tiles 200 {MODEL} --scheduler", cluster.scheduler_address)
    run(f"fill y.nc -o whole.nc {MODEL}")
    assert (tmp_path / "struck").exists()
    np.testing.assert_allclose(read("tiled.zarr"), read("whole.nc"), atol=0.02)


def test_a_fill_that_tiles_cannot_do_is_solved_whole(run, monkeypatch):
    monkeypatch.setattr("ttgp.api.tiled.fitting.LARGEST_WHOLE", 100)
    monkeypatch.setattr("ttgp.api.tiled.fitting.SMALL_CELLS", 100)
    write(Y, "y.nc")
    assert "seams" not in run(f"fill y.nc -o filled.nc --outliers {MODEL}").err
    assert np.isfinite(read("filled.nc", "sst")).sum() > np.isfinite(Y).sum()


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".tif"])
def test_a_copy_is_written_tile_by_tile(run, suffix):
    write(xr.Dataset({"sst": Y, "other": -Y}), f"y{suffix}")
    run(f"fill y{suffix} -o out{suffix} --variable sst --values-only --tiles 200 {MODEL}")
    out = read(f"out{suffix}", ["sst", "other"]).compute()
    np.testing.assert_array_equal(out.other, -Y)
    np.testing.assert_array_equal(out.sst.where(Y.notnull().values), Y)
    np.testing.assert_array_equal(out.sst.notnull(), [Y.notnull().any("time")] * 2)
