import numpy as np
import pandas as pd
import pytest
import xarray as xr

from support.station_files import NAMES, long_frame, record, station_frame, time_series
from ttgp.errors import InputError
from ttgp.io import ReadingWarning, ReadOptions, read, write
from ttgp.model.names import direction_of

FIELD = record()
LONG, LISTED = long_frame(FIELD), station_frame(FIELD)
WIDE, BARE = FIELD.to_pandas().reset_index(), FIELD.reset_coords(drop=True)
LAYOUTS = ["orthogonal", "incomplete", "contiguous", "indexed"]


@pytest.fixture
def load(tmp_path):
    def load(table, variable=(), stations=None, **options):
        for name, content in (("data.csv", table), ("stations.csv", stations)):
            if content is not None:
                (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
        listed = None if stations is None else tmp_path / "stations.csv"
        return read(tmp_path / "data.csv", variable, options=ReadOptions(stations=listed, **options))

    return load


def changed(frame, rows, column, value):
    frame = frame.copy()
    frame.loc[rows, column] = value
    return frame


def check(found, expected=FIELD):
    xr.testing.assert_allclose(found.transpose(*expected.dims).sel(station=expected.station), expected)
    assert found.shape in (expected.shape, expected.shape[::-1])


@pytest.mark.parametrize("seed", range(4))
def test_a_long_table_in_any_order_is_time_by_station_with_the_places(load, seed):
    columns = np.random.default_rng(seed).permutation(LONG.columns)
    field = load(LONG.sample(frac=1, random_state=seed)[list(columns)])
    assert field.dims == ("date", "station")
    check(field)


@pytest.mark.parametrize("options", [{}, {"variable": "pm10"}, {"axes": ["date", "station"]}])
@pytest.mark.parametrize("heading", ["station", "STATIONS_ID", "site no", "code"])
def test_the_numbers_of_stations_are_labels(load, heading, options):
    numbers = dict(zip(NAMES, ["3", "9", "10", "0400", "2000"], strict=True))
    options = options | ({"axes": ["date", heading]} if "axes" in options else {})
    field = load(LONG.replace({"station": numbers}).rename(columns={"station": heading}), **options)
    assert field[heading].values.tolist() == list(numbers.values())
    np.testing.assert_array_equal(field, FIELD)


def test_stations_without_places_are_labels_and_keep_what_describes_them(load):
    with pytest.warns(ReadingWarning, match="Only one row has the station '6'"):
        field = load(LONG.drop(columns=["lat", "lon"]).replace({"station": {"NA": "5", "Zoo": "6"}}))
    assert (field.dims, set(field.station.values)) == (("date", "station"), {"007", "7", "12", "5", "6"})
    assert field.height.sel(station="12") == 519


def test_a_name_on_one_row_at_the_place_of_another_is_remarked_on(load):
    with pytest.warns(ReadingWarning, match="Only one row has the station '<b>12'"):
        load(changed(LONG, 7, "station", "<b>12"))


def test_other_names_of_places_are_marked_and_a_place_need_be_given_only_once(load):
    names = {"lat": "utm_y (km)", "lon": "utm_x (km)", "height": "Elev"}
    table = changed(LONG, LONG.station.duplicated(), ["lat", "lon", "height"], np.nan).rename(columns=names)
    field = load(table).sel(station=NAMES)
    assert [direction_of(name, field[name].attrs) for name in ("utm_x", "utm_y", "Elev")] == ["X", "Y", "Z"]
    np.testing.assert_array_equal(field.utm_y, FIELD.lat)


@pytest.mark.parametrize("axes", [(), ("date", "lat", "lon"), ("date", "station")])
def test_places_alone_tell_stations_apart(load, axes):
    field = load(LONG[LONG.station != "7"].drop(columns="station"), axes=axes)
    assert field.dims == ("date", "station")
    np.testing.assert_array_equal(field.sel(station="48.14/11.58"), FIELD.sel(station="12"))
    assert field.height.sel(station="48.14/11.58") == 519


def test_profiles_have_a_further_axis(load):
    table = pd.concat([LONG.assign(depth=depth, pm10=LONG.pm10 + depth) for depth in (0, 5, 20)])
    field = load(table)
    assert field.dims == ("date", "depth", "station")
    check(field.sel(depth=5, drop=True), FIELD + 5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(LONG, LONG.station == "NA", "lat", np.nan), "station 'NA' has no lat"),
        (changed(LONG, LONG.station == "NA", "lat", -999), "station 'NA' has a lat such as -999"),
        (changed(LONG, 7, "lon", 11.6), r"lon of station '12' changes from 11.58 on line 4 to 11.6 on line 9.*--axes"),
        (changed(LONG, 7, "height", 520), "height of station '12' changes"),
        (changed(LONG, 7, "station", ""), "Line 9 has no station"),
        (pd.concat([LONG, LONG[7:8]]), "lines 9 and .* station=12"),
        (LISTED[1:].assign(pm10=np.nan)[["lat", "lon", "pm10"]], "no numeric variable"),
        (LONG.drop(columns="station"), r"both give date=2020-01-01, station=52.51/13.4"),
    ],
)
def test_a_faulty_station_is_named(load, table, message):
    with pytest.raises(InputError, match=message):
        load(table)


def test_places_that_cannot_be_used_are_left_out_with_a_note(load):
    with pytest.warns(ReadingWarning, match="'NA' has no height"):
        check(load(changed(LONG, LONG.station == "NA", "height", np.nan)), FIELD.drop_vars("height"))
    with pytest.warns(ReadingWarning, match="lat of station '007' changes.*lat, lon will not be used"):
        check(load(LONG.assign(lat=LONG.lat + np.arange(len(LONG)) / 100)), FIELD.drop_vars(["lat", "lon"]))


def test_a_height_that_is_measured_throughout_is_a_variable(load):
    with pytest.raises(InputError, match="several variables: height, pm10"):
        load(LONG.assign(height=np.sin(np.arange(len(LONG)))))


@pytest.mark.parametrize("shape", ["long", "wide"])
def test_the_hour_that_comes_twice_is_told_by_its_offsets_or_its_order(load, shape):
    times = pd.date_range("2020-10-24T21:00Z", periods=8, freq="h")
    local = times.tz_convert("Europe/Berlin")

    def table(dates):
        return (LONG if shape == "long" else WIDE).assign(date=lambda t: dates[(t.date - t.date.min()).dt.days])

    axes = ["date", "station"]
    np.testing.assert_array_equal(load(table(local), axes=axes).date, times.tz_localize(None))
    with pytest.warns(ReadingWarning, match="clocks went back on 2020-10-25"):
        by_order = load(table(local.tz_localize(None)), axes=axes)
    np.testing.assert_array_equal(by_order.date, times.tz_localize(None) + pd.Timedelta("1h"))
    np.testing.assert_array_equal(by_order, load(table(local), axes=axes))


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        FIELD.to_pandas().rename_axis(None).to_csv().replace(",007", "date,007"),
        "Air quality, daily means\n\n" + WIDE.to_csv(index=False, sep=";", decimal=",", na_rep="NA"),
        WIDE.assign(year=2020, remark="checked"),
    ],
)
def test_a_wide_table_is_time_by_station(load, content):
    with pytest.warns(ReadingWarning, match="read as stations"):
        field = load(content)
    assert list(field.station) == NAMES
    check(field, BARE)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y"])
@pytest.mark.parametrize("index", [False, True])
def test_a_row_for_each_station_and_a_column_for_each_date_is_time_by_station(load, spelling, index):
    values = FIELD.to_pandas().T.rename(columns=lambda date: f"{date:{spelling}}")
    check(load("Daily means\n" + LISTED.join(values, on="station").to_csv(index=index)))
    check(load(values.to_csv(), stations=LISTED))


@pytest.mark.parametrize("extra", ["", "1990-01-01"])
def test_dated_columns_keep_numbers_that_name_the_rows_and_allow_other_dates(load, extra):
    header = "station,opened" if extra else ""
    rows = [f"{number},{extra + ',' if extra else ''}{number}.5,{number}.25\n" for number in (101, 205, 307)]
    field = load(f"{header},2020-01-01,2020-01-02\n" + "".join(rows))
    assert field.dims == ("date", "station")
    np.testing.assert_array_equal(field, [[101.5, 205.5, 307.5], [101.25, 205.25, 307.25]])


@pytest.mark.parametrize(
    "footer", ["2024-03-01", "Exported,2024-03-01", "Exported,,,,2024-03-01 12:00", "Made,2024-03-01\nSent,1 May 2024"]
)
def test_a_footer_with_a_date_is_left_out_below_dated_columns(load, footer):
    values = FIELD.to_pandas().T.rename(columns=lambda date: f"{date:%Y-%m-%d}")
    for content, expected in ((LISTED.join(values, on="station").to_csv(index=False), FIELD), (values.to_csv(), BARE)):
        with pytest.warns(ReadingWarning, match="left out as a footnote"):
            check(load(f"{content}{footer}\n"), expected)


def test_a_last_row_with_only_its_date_is_no_footer(load):
    assert load("date,v\n2020-01-01,1.5\n2020-01-02,2.5\n2020-01-03,2.1\n2020-01-04,\n").shape == (4,)


def test_dates_in_the_header_are_an_axis_of_a_grid_too_but_not_beside_other_times(load):
    field = load("lat,lon,2020-01,2020-02\n1,5,0.1,0.5\n1,6,0.2,0.6\n2,5,0.3,\n2,6,0.4,0.8\n")
    assert (field.dims, field.date.values[1]) == (("date", "lat", "lon"), np.datetime64("2020-02-01"))
    np.testing.assert_array_equal(field, [[[0.1, 0.2], [0.3, 0.4]], [[0.5, 0.6], [np.nan, 0.8]]])
    with pytest.warns(ReadingWarning, match="read as stations"):
        runs = load("valid,2020-01-01,2020-01-02\n2020-01-03,1,2\n2020-01-04,3,4\n2020-01-05,5,7\n")
    assert runs.dims == ("valid", "station")


def test_a_wide_table_may_have_units_years_and_a_station_with_no_value(load):
    text = "year,North (mm),South (mm),East (mm)\n2001,1,2,\n2002,1,3,\n2003,2,3,\n2004,2,2,\n"
    with pytest.warns(ReadingWarning, match="read as stations"):
        field = load(text)
    assert (field.dims, field.units, list(field.station)) == (("year", "station"), "mm", ["North", "South", "East"])
    assert field.sel(station="East").isnull().all()


@pytest.mark.parametrize("header", ["date,temp,rain", "date,a (m),b (K)", "date,tmin,tmax"])
def test_different_quantities_are_no_stations_unless_that_is_said(load, header):
    text = f"{header}\n2020-01-01,1.5,7\n2020-01-02,2.5,3\n2020-01-03,2.1,4\n"
    with pytest.raises(InputError, match=r"several variables.*--variable.*--axes date,station"):
        load(text)
    assert load(text, axes=["date", "station"]).shape == (3, 2)


def test_columns_that_are_named_are_variables(load):
    np.testing.assert_array_equal(load(WIDE, "NA"), FIELD.sel(station="NA"))
    assert list(load(WIDE, ["NA", "12"]).data_vars) == ["NA", "12"]


@pytest.mark.parametrize("table", [WIDE, LONG[["date", "station", "pm10"]], changed(LONG, LONG.index, "lat", 1.0)])
def test_the_places_may_come_from_a_second_table(load, table):
    more = pd.DataFrame([["far", np.nan, 1, 1]], columns=LISTED.columns)
    check(load(table, stations=pd.concat([more, LISTED[::-1]]).rename(columns={"station": "WMO"})))


def test_a_list_of_stations_may_have_lost_its_zeros_and_serves_other_formats(tmp_path):
    field = BARE.drop_sel(station="7")
    field.to_netcdf(tmp_path / "a.nc")
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        WIDE.to_excel(book, sheet_name="data", index=False)
        LISTED.drop(1).replace("007", 7).to_excel(book, sheet_name="sites", index=False)
    with pytest.raises(InputError, match=r"--stations .*b.xlsx:SHEET"):
        read(tmp_path / "a.nc", options=ReadOptions(stations=tmp_path / "b.xlsx"))
    check(
        read(tmp_path / "a.nc", options=ReadOptions(stations=f"{tmp_path}/b.xlsx:sites")), FIELD.drop_sel(station="7")
    )


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        (LISTED.drop(3), "no row for the station 'NA'"),
        (LISTED.drop(0), "no row for the station '007'"),
        (changed(LISTED, 3, "lon", np.nan), "stations.csv: The station 'NA' has no lon"),
        (pd.concat([LISTED, changed(LISTED, 3, "lon", 7.0)]), "lon of station 'NA' changes"),
        (LISTED.assign(station=list("abcde")), "No column of it names the data's stations"),
    ],
)
def test_a_faulty_list_of_stations_is_refused(load, stations, message):
    with pytest.raises(InputError, match=message):
        load(WIDE, stations=stations)


@pytest.mark.parametrize("names", ["lat,lon,v", "v,x,y", "x,y,z", "easting,northing,altitude,v"])
@pytest.mark.parametrize("count", [6, 300])
def test_scattered_points_are_one_axis(load, names, count):
    table = pd.DataFrame({n: np.random.default_rng(i).uniform(0, 50, count) for i, n in enumerate(names.split(","))})
    value = "v" if "v" in table else "z"
    table.loc[1, table.columns != value] = table.loc[0]
    field = load(table.round(2))
    assert (field.dims, field.name) == (("point",), value)
    pd.testing.assert_frame_equal(field.to_dataframe()[table.columns].reset_index(drop=True), table.round(2))


def test_grids_stay_grids(load):
    j, i = np.indices((6, 5)).reshape(2, -1)
    table = pd.DataFrame({"id": 1 + np.arange(30), "lat": 40 + j / 2, "lon": 1.0 * i, "v": np.sin(i + 0.7 * j)})[3:]
    assert load(table).dims == ("lat", "lon")
    assert load(table.assign(lat=table.lat + table.lon / 7, lon=table.lon + table.lat / 9, j=j[3:], i=i[3:])).dims == (
        "j",
        "i",
    )


def test_a_track_is_points_with_their_times_unless_it_is_said_to_be_a_series(load):
    lat, lon, v = np.random.default_rng(0).uniform(0, 50, (3, 20))
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=20), "lat": lat, "lon": lon, "v": v})
    pd.testing.assert_frame_equal(
        load(table).to_dataframe().reset_index(drop=True)[table.columns], table, check_dtype=False
    )
    assert (load(table, axes="point").dims, load(table, axes="date").dims) == (("point",), ("date",))


@pytest.mark.parametrize("name", ["a.csv", "a.nc"])
def test_stations_are_written_with_their_places(tmp_path, name):
    write(FIELD, tmp_path / name)
    check(read(tmp_path / name))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_cf_time_series_is_the_same_field(tmp_path, layout, name):
    raw = time_series(FIELD, layout)
    if name == "a.nc":
        raw.to_netcdf(tmp_path / name, format="NETCDF3_CLASSIC")
    else:
        raw.to_zarr(tmp_path / name, zarr_format=2, consolidated=False)
    check(read(tmp_path / name))


def test_cf_stations_may_have_numbers_projected_places_and_precise_ones(tmp_path):
    raw = time_series(FIELD, "orthogonal").isel(station=slice(5))
    raw["name"] = ("station", [40, 3, 500, 7, 1], raw["name"].attrs)
    raw.assign(exact=(raw.pm10.dims, np.ones((5, 8)), raw.lat.attrs)).to_netcdf(tmp_path / "a.nc")
    check(read(tmp_path / "a.nc"), FIELD.assign_coords(station=["40", "3", "500", "7", "1"]))
    FIELD.rename(lat="y", lon="x", height="alt").to_dataset().reset_coords().to_netcdf(tmp_path / "b.nc")
    check(read(tmp_path / "b.nc"), FIELD.rename(lat="y", lon="x", height="alt"))


def test_a_single_cf_station_is_a_series_with_its_place(tmp_path):
    raw = time_series(FIELD, "orthogonal").isel(station=2)
    raw.pm10.attrs["coordinates"] = "lat lon height name"
    raw.to_netcdf(tmp_path / "a.nc")
    found = read(tmp_path / "a.nc")
    xr.testing.assert_allclose(found.drop_vars("name"), FIELD.isel(station=2).drop_vars("station"))


@pytest.mark.parametrize(
    ("layout", "name", "value", "message"),
    [
        ("contiguous", "date", 1, "station '007' has 2 values at 2020-01-02"),
        ("contiguous", "index", 99, "counts in 'index' do not fit"),
        ("indexed", "index", 6, "must count the 6 stations from zero"),
    ],
)
def test_faulty_ragged_series_are_refused(tmp_path, layout, name, value, message):
    raw = time_series(FIELD, layout)
    raw[name][0] = value
    raw.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.nc")
