import math

import numpy as np
import pytest
import xarray as xr

from ttgp.errors import InputError
from ttgp.tiling.cube import Cube
from ttgp.tiling.layout import GridTargets, plan
from ttgp.tiling.scanning import overview_ranks, sample_ranks, scan

da = pytest.importorskip("dask.array")


def blank(*shape):
    return Cube.of(np.broadcast_to(0.0, shape))


@pytest.mark.parametrize(
    ("shape", "halo", "whole"),
    [((20, 1000, 1000), (19, 20, 20), [0]), ((5000, 900, 900), (4, 20, 10), []), ((9, 40, 9000), (0, 30, 30), [0, 1])],
)
def test_tiles_keep_to_their_size_and_cut_only_where_it_pays(shape, halo, whole):
    core = plan(blank(*shape), shape, halo, 700_000)
    assert 400_000 < math.prod(min(n, c + 2 * h) for n, c, h in zip(shape, core, halo, strict=True)) <= 700_000
    assert [d for d, n in enumerate(shape) if core[d] == n] == whole


def test_a_halo_wider_than_its_tile_is_no_plan():
    assert plan(blank(1000, 1000), (1000, 1000), (40, 40), 10_000) is None


def test_a_much_finer_grid_is_predicted_in_more_pieces():
    cube = blank(50, 50)
    chunks = GridTargets(cube, [np.linspace(0, 49, 2000)[:, None]] * 2).chunks((50, 50), 2500)
    assert list(map(sum, chunks)) == [2000, 2000]
    assert math.prod(map(max, chunks)) <= 10_000


def test_trials_fall_on_wanted_cells():
    mask = np.zeros((1, 200, 300), dtype=bool)
    mask[0, 17, 250] = mask[0, 140, 3] = True
    cube = blank(20, 200, 300)
    sites = GridTargets(cube, [axis.points for axis in cube.axes], mask).sites(6, np.random.default_rng(0))
    assert {tuple(site[1:]) for site in sites} == {(17, 250), (140, 3)}
    assert len({site[0] for site in sites}) == 6


def test_stations_and_labels_are_never_cut():
    places = {name: ("id", np.arange(30.0)) for name in ("lat", "lon")}
    y = xr.DataArray(np.zeros((30, 30, 30)), places | {"band": list(map(str, range(30)))}, ["time", "id", "band"])
    assert Cube.of(y).divisible == (0,)


def test_the_sample_is_spread_over_where_the_data_is():
    rows, columns = np.ogrid[:2000, :2000]
    ring = abs(np.hypot(rows - 1000, columns - 1000) - 900) < 60
    cube = Cube.of(np.where(ring, np.float32(1), np.nan))
    ranks = sample_ranks(cube, cube.part(overview_ranks(cube)), 40_000)
    assert math.prod(map(len, ranks)) <= 40_000
    assert ring[np.ix_(*ranks)].mean() > 0.2
    assert max(map(np.ptp, ranks)) > 1000


def test_the_digest_sees_every_cell_and_coordinate_but_no_chunk():
    values = np.random.default_rng(0).standard_normal((14, 15)).astype(np.float32)
    values[3, 4] = np.nan
    found = scan(Cube.of(values))
    assert found.observed == 209
    assert scan(Cube.of(da.from_array(values.astype(float), (5, 4)))) == found
    nudged, swapped = values.copy(), values.copy()
    nudged[13, 14] = np.nextafter(nudged[13, 14], np.float32(9))
    swapped[0, :2] = swapped[0, 1::-1]
    others = [Cube.of(nudged), Cube.of(swapped), Cube.of(values, [None, np.arange(1, 16)]), Cube.of(values, None, 0.1)]
    assert len({found.digest, *(scan(cube).digest for cube in others)}) == 5
    with pytest.raises(InputError, match="infinities"):
        scan(Cube.of(np.nan_to_num(values, nan=np.inf)))
