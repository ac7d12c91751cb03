"""Tables of points, and limits of detection in their cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ttgp.errors import InputError
from ttgp.io import ReadingWarning, ReadOptions, read, write

RNG = np.random.default_rng(0)


@pytest.fixture
def load(tmp_path):
    def load(table, variable=(), **options):
        (tmp_path / "data.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return read(tmp_path / "data.csv", variable, options=ReadOptions(**options))

    return load


def uniform(names, rows=60):
    return pd.DataFrame(RNG.uniform(1, 50, (rows, len(names))).round(3), columns=names)


def holes(depths, name="depth", places=None):
    sites = uniform(["x", "y"], 9) if places is None else places
    rows = sites.assign(hole=[f"BH{n}" for n in range(len(sites))]).merge(pd.DataFrame({name: depths}), how="cross")
    return rows.assign(grade=RNG.normal(size=len(rows)).round(3))


def check_rows(field, table, name):
    assert (field.ndim, field.name) == (1, name)
    found = field.to_dataframe().reset_index()
    pd.testing.assert_frame_equal(found[table.columns], table.reset_index(drop=True), check_dtype=False)


@pytest.mark.parametrize("name", ["depth", "z", "Depth_m", "from", "pres"])
@pytest.mark.parametrize(
    "pattern", [None, pd.DataFrame(10.0 * np.indices((3, 3)).reshape(2, -1).T, columns=["x", "y"])]
)
@pytest.mark.parametrize("named", [True, False])
def test_boreholes_are_rows_with_their_depths(load, name, pattern, named):
    table = holes(np.arange(1.0, 9), name, pattern).drop(columns=[] if named else "hole").sample(frac=1)
    table[name] = (table[name] + RNG.uniform(0, 0.9, len(table))).round(3)
    check_rows(load(table), table, "grade")


def test_profiles_at_shared_depths_are_a_grid_whose_casts_keep_their_times(load):
    table = holes([0, 10, 20, 50])
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.hole.str[2:].astype(int), "D")
    field = load(table)
    assert field.sizes == {"depth": 4, "hole": 9}
    assert field.date.dims == field.x.dims == ("hole",)


@pytest.mark.parametrize("name", ["float", "buoy", "id"])
def test_platforms_that_drift_are_rows_even_at_shared_times(load, name):
    table = uniform(["lat", "lon", "temp"])
    table = table.assign(time=np.tile(pd.date_range("2020-01-01", periods=20), 3), **{name: np.repeat(list("ABC"), 20)})
    check_rows(load(table), table, "temp")


def test_wells_that_are_each_sampled_on_days_of_their_own_are_rows(load):
    table = holes(range(6)).rename(columns={"hole": "well"}).drop(columns="depth")
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.permutation(len(table)), "D")
    check_rows(load(table), table, "grade")


@pytest.mark.parametrize("names", ["Xloc,Yloc", "X_coord,Y_coord", "POINT_X,POINT_Y", "collar_x,collar_y"])
def test_usual_headings_of_a_map(load, names):
    table = uniform([*names.split(","), "Cd"])
    field = load(table)
    check_rows(field, table, "Cd")
    assert [field[name].attrs["axis"] for name in names.split(",")] == ["X", "Y"]


def test_whole_metres_are_points_and_a_masked_grid_is_a_grid(load):
    cells = pd.DataFrame(np.indices((40, 40)).reshape(2, -1).T, columns=["x", "y"]).assign(ph=RNG.normal(size=1600))
    thin = cells.sample(130, random_state=0)
    check_rows(load(thin), thin, "ph")
    gapped = cells.sample(500, random_state=0)
    assert load(gapped).dims == ("x", "y")
    gapped.iloc[:5, 2] = np.nan
    check_rows(load(gapped), gapped, "ph")
    river = cells[abs(cells.x - cells.y) < 2]
    assert load(river).dims == ("x", "y")


@pytest.mark.parametrize("count", [3, 50])
def test_the_inputs_of_a_design_are_its_coordinates_and_its_run_number_is_none(load, count):
    table = uniform([f"p{k}" for k in range(count)] + ["drag"])
    with pytest.warns(ReadingWarning, match="drag a function of p0, p1"):
        field = load(table.assign(run=RNG.permutation(60)), "drag")
    check_rows(field, table, "drag")
    assert "run" not in field.coords
    with pytest.raises(InputError, match="--variable"):
        load(table)


def test_settings_that_are_whole_numbers_are_no_grid_and_a_series_is_no_design(load):
    table = pd.DataFrame(
        {"trees": RNG.integers(10, 90, 100), "leaves": RNG.integers(2, 40, 100), "score": RNG.normal(size=100)}
    )
    with pytest.warns(ReadingWarning, match="read as points"):
        check_rows(load(table, "score"), table, "score")
    with pytest.warns(ReadingWarning, match="'t' was taken as the coordinate"):
        assert load(uniform(["a", "b"]).assign(t=np.arange(60) / 4), "a").dims == ("t",)


def test_replicates_of_a_factorial_design_are_rows(load):
    table = pd.DataFrame(np.tile(np.indices((3, 3)).reshape(2, -1).T, (2, 1)), columns=["a", "b"])
    table["response"] = RNG.normal(size=18).round(3)
    with pytest.warns(ReadingWarning, match="read as points"):
        check_rows(load(table), table, "response")


@pytest.mark.parametrize(
    "options", [{}, {"coordinates": ["lr", "width"]}, {"coordinates": ["lr", "width"], "axes": ["epoch", "run"]}]
)
def test_runs_with_settings_cross_their_epochs(load, options):
    runs = uniform(["lr", "width"], 7).assign(run=range(7))
    table = runs.merge(pd.DataFrame({"epoch": range(1, 6)}), how="cross").assign(loss=RNG.normal(size=35).round(3))
    field = load(table[:-2], **options)
    np.testing.assert_array_equal(field.transpose("run", "epoch").values.ravel()[:-2], table.loss[:-2])
    np.testing.assert_array_equal(field.lr, runs.lr)


def test_named_coordinates_and_a_note_of_what_is_left(load):
    table = uniform(["east", "north", "lead", "zinc"]).assign(constant=1.0)
    with pytest.warns(ReadingWarning, match="column lead is not used"):
        field = load(table, "zinc", coordinates=["East", "north", "constant"])
    check_rows(field, table.drop(columns="lead"), "zinc")
    with pytest.warns(ReadingWarning, match="columns lead, constant are not used"):
        load(table.rename(columns={"east": "x", "north": "y"}), "zinc")


@pytest.mark.parametrize("name", ["x", "depth"])
def test_a_missing_coordinate_is_named_with_its_line(load, name):
    table = holes(range(8))
    table["depth"] = RNG.uniform(0, 9, len(table))
    table.loc[3, name] = np.nan
    with pytest.raises(InputError, match=f"Line 5 has no {name}"):
        load(table.drop(columns="hole"))


def test_one_row_of_a_hole_is_enough_to_give_its_location(load):
    table = holes(range(8))
    table["depth"] = RNG.uniform(0, 9, len(table)).round(3)
    is_first = ~table.hole.duplicated()
    check_rows(load(table.assign(x=table.x.where(is_first), y=table.y.where(is_first))), table, "grade")


def test_variables_of_netcdf_become_coordinates(tmp_path):
    table = uniform(["a", "b", "v"])
    xr.Dataset({name: ("run", table[name]) for name in table}).to_netcdf(tmp_path / "a.nc")
    check_rows(read(tmp_path / "a.nc", options=ReadOptions(coordinates=["a", "b"])), table, "v")


def test_a_crs_outlasts_a_table(load, tmp_path):
    pyproj = pytest.importorskip("pyproj")
    write(load(uniform(["x", "y", "v"]), crs="32633"), tmp_path / "again.csv")
    assert pyproj.CRS(read(tmp_path / "again.csv").spatial_ref.attrs["crs_wkt"]).to_epsg() == 32633
    for names, crs, message in [("x,y", "utm", "such as EPSG"), ("lat,lon", "32633", "is that of x and y")]:
        with pytest.raises(InputError, match=message):
            load(uniform([*names.split(","), "v"]), crs=crs)


def series(*cells, separator=","):
    return "\n".join(
        [f"date{separator}as", *(f"2020-01-{day:02}{separator}{cell}" for day, cell in enumerate(cells, 1))]
    )


@pytest.mark.parametrize(
    "content",
    [
        series("<0.5", "0.75", "", ">100", "<0.25", "2"),
        series("< 0,5", "0,75", "NA", "≥100", "<=0,25", "2", separator=";"),
        series("<0.5 mg/l", "0.75 mg/l", "", ">100 mg/l", "<0.25 mg/l", "2 mg/l"),
        series("nd", "0.75", "", "TNTC", "T", "2"),
    ],
)
def test_limits_are_gaps_that_know_their_side(load, content):
    field, nan = load(content, below={"ND": 0.5, "T": 0.25}, above={"TNTC": 100}), np.nan
    np.testing.assert_array_equal(field, [nan, 0.75, nan, nan, nan, 2])
    np.testing.assert_array_equal(field.as_below, [0.5, nan, nan, nan, 0.25, nan])
    np.testing.assert_array_equal(field.as_above, [nan, nan, nan, 100, nan, nan])


def test_a_station_may_be_all_below_its_limit(load):
    with pytest.warns(ReadingWarning, match="read as stations"):
        field = load("date,North,South,East\n2020-01-01,1,<2,3\n2020-01-02,<1,<2,4\n2020-01-03,2,<2,5\n")
    np.testing.assert_array_equal(field.value_below.fillna(0), [[0, 2, 0], [1, 2, 0], [0, 2, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (series("1", "ND", "ND", "ND", "ND"), "'ND'.*--below ND=LIMIT"),
        (series("T", "0", "1.5", "<0.1"), "'T'.*--below T=LIMIT"),
        (series("1", "2", "<LOD"), "--below '<LOD=LIMIT'"),
        (series("<1", "<1", "<2"), "Every value of 'as' is below its limit"),
        ("x,y,as\n1.5,2,<1\n2.5,7,<1\n4,3,<1\n", "Every value of 'as' is below its limit"),
        ("x,y,v\n1.5,2,1\n2.5,>7,2\n4,3,5\n9,1,5\n8,4,3\n", "Line 3 says only that y is above 7"),
    ],
)
def test_limits_that_cannot_be_used(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_limits_are_stacked_with_their_tables(tmp_path):
    for day, first in enumerate(["3", "<1", ">9"], 1):
        (tmp_path / f"2020-01-0{day}.csv").write_text(f"depth,c\n0,{first}\n5,2.5\n10,4\n")
    field = read(tmp_path / "*.csv")
    np.testing.assert_array_equal(field.c_below.fillna(0), [[0, 0, 0], [1, 0, 0], [0, 0, 0]])
    np.testing.assert_array_equal(field.c_above.fillna(0), [[0, 0, 0], [0, 0, 0], [9, 0, 0]])
    assert field.c_above.attrs == {"limit": "above", "limit_of": "c"}
