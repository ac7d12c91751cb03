import codecs
import datetime
import gzip
import re
import tracemalloc
import zipfile

import cftime
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from ttgp.errors import InputError
from ttgp.io import ReadingWarning, ReadOptions, read

DAYS = [datetime.datetime(2020, 1, 5), datetime.datetime(2020, 2, 15), datetime.datetime(2020, 7, 25)]
DEPTHS = [-1.5, 0.25, 2.0, 3.5]
VALUES = np.round(np.random.default_rng(0).normal(0, 2000, (3, 4)), 2)
FIELD = xr.DataArray(VALUES, {"date": np.array(DAYS, "M8[ns]"), "depth": DEPTHS}, ("date", "depth"), name="höhe")
ROWS = [(day, depth, float(VALUES[i, j])) for i, day in enumerate(DAYS) for j, depth in enumerate(DEPTHS)]


def table(separator=",", date="%Y-%m-%d", number=str, header=("date", "depth", "höhe"), rows=ROWS):
    lines = [header] + [(day.strftime(date), number(depth), number(value)) for day, depth, value in rows]
    return "".join(separator.join(line) + "\n" for line in lines)


def comma(number):
    return str(number).replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, variable=(), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, variable, options=ReadOptions(**options))

    return load


SAME = {
    "clean": table(),
    "shuffled": table(rows=[ROWS[i] for i in np.random.default_rng(1).permutation(12)]),
    "utf-8 mark": codecs.BOM_UTF8 + table().encode(),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "compressed": gzip.compress(table().encode()),
    "windows lines": table().replace("\n", "\r\n"),
    "old mac lines": table().replace("\n", "\r"),
    "semicolons": table(";"),
    "spaces": table("  "),
    "savetxt": "# " + table(" "),
    "separator hint": "sep=|\n" + table("|"),
    "decimal commas": table(";", number=comma),
    "quoted decimal commas": table(number=lambda x: f'"{comma(x)}"'),
    "thousands": table("\t", number=lambda x: f"{x:,}"),
    "thousands points": table(";", number=lambda x: comma(f"{x:_}").replace("_", ".")),
    "typographic minus": table(number=lambda x: str(x).replace("-", "−")),
    "accountants": table(number=lambda x: f"({-x})" if x < 0 else str(x)),
    "title": "Survey of 2020, northern part, final\n\n" + table(),
    "title touching": "Survey, northern part, final\n" + table(),
    "padded title": "Survey;;\nYear;2020;\n;;\n" + table(";"),
    "comments": "# exported 2020-01-01\n" + table() + "# end\n",
    "empty rows": table().replace("\n", "\n,,\n\n"),
    "empty column": table().replace("\n", ",\n"),
    "stray spaces": table(" , "),
    "row numbers": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(table().splitlines())),
    "remarks": table().replace("\n", ",checked\n"),
    "joined files": table(rows=ROWS[:6]) + table(rows=ROWS[6:]),
    "round-off": table().replace("0.25", "0.25000000000000006", 1),
    "units row": table().replace("höhe\n", "höhe\nUTC,m,K\n"),
} | {
    date: table(";", date=date)
    for date in (
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y"),
        *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 05:30:00+05:30", "%m/%d/%Y 12:00 AM", "%a, %d %b %Y 00:00:00 GMT"),
    )
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_table_as_people_save_it_equals_the_clean_one(load, content):
    field = load(content)
    xr.testing.assert_equal(field, FIELD)
    assert field.name == "höhe"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (table().encode("cp1252"), "Windows-1252.*höhe"),
        (table() + "Total,,12.5\n", "Line 14 .* total"),
        (table() + "Source: a survey\n", "Line 14 .* footnote"),
        (table(date="%d-%b-%y"), "2020 to 2020"),
        (table().replace("2020-01-05", "43835").replace("2020-02-15", "43876").replace("2020-07-25", "44037"), "day"),
    ],
)
def test_assumptions_are_told(load, content, note):
    with pytest.warns(ReadingWarning, match=note):
        xr.testing.assert_identical(load(content), FIELD)


def test_a_named_code_page_is_used(load):
    assert load(table(header=("date", "depth", "высота")).encode("cp1251"), encoding="cp1251").name == "высота"


def test_names_match_in_any_case_and_headings_give_units(load):
    field = load(table(header=("DATE ", " Depth (m)", "Air Temp [K]")), "air_temp", axes=["depth", "date"])
    assert (field.name, field.dims) == ("Air Temp", ("Depth", "DATE"))
    assert (field.units, field.Depth.units) == ("K", "m")
    np.testing.assert_array_equal(field, VALUES.T)


@pytest.mark.parametrize("spelling", ["", "NA", "N/A", " n/a ", "NaN", "#N/A", "-999.0", None])
def test_a_missing_cell_is_nan(load, spelling):
    rows = ROWS[1:] if spelling is None else [(*ROWS[0][:2], spelling), *ROWS[1:]]
    expected = FIELD.copy()
    expected[0, 0] = np.nan
    xr.testing.assert_equal(load(table(rows=rows), missing=["-999"]), expected)


@pytest.mark.parametrize("spelling", ["NA", "-", "null"])
def test_a_first_row_of_1_and_a_gap_is_no_row_of_units(load, spelling):
    field = load(f"x,v\n1,{spelling}\n2,0.5\n3,0.7\n4,0.2\n")
    assert (list(field.x), field.attrs) == ([1, 2, 3, 4], {})


@pytest.mark.parametrize(("order", "second"), [("dmy", "2020-02-01"), ("mdy", "2020-01-02")])
def test_day_against_month_needs_a_flag(load, order, second):
    content = "date,v\n01/01/2020,5\n01/02/2020,7\n01/03/2020,6\n"
    with pytest.raises(InputError, match=r"'01/02/2020'.*--date-order"):
        load(content)
    assert load(content, date_order=order).date[1] == np.datetime64(second)


@pytest.mark.parametrize(("mark", "first"), [("comma", 1.234), ("point", 1234)])
def test_decimal_against_thousands_needs_a_flag(load, mark, first):
    content = "x\tv\n1\t1,234\n2\t2,345\n3\t9,111\n"
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        load(content)
    assert load(content, decimal=mark)[0] == first


def test_30_february_needs_a_calendar(load):
    content = "time,v\n2000-01-30,5\n2000-02-30,7\n2000-03-30,6\n"
    with pytest.raises(InputError, match=r"2000-02-30.*--calendar"):
        load(content)
    assert load(content, calendar="360_day").time.values[1] == cftime.Datetime360Day(2000, 2, 30)


def test_two_digit_years_do_not_split_at_a_century(load):
    with pytest.warns(ReadingWarning, match="1965 to 2003"):
        assert list(load("date,v\n31/01/65,5\n31/01/84,7\n31/01/03,6\n").date.dt.year) == [1965, 1984, 2003]


def test_labels_form_an_axis_whatever_their_case(load):
    field = load("site,level,v\nNorth,850 hPa,1.5\nnorth ,1000 hPa,2.5\nEast,850 hPa,3.5\nEAST,1000 hPa,4.5\n")
    assert (list(field.site), list(field.level), field.level.units) == (["East", "North"], [850, 1000], "hPa")
    np.testing.assert_array_equal(field, [[3.5, 4.5], [1.5, 2.5]])


@pytest.mark.parametrize("seed", range(24))
def test_axes_are_found_in_any_column_order_among_gaps_and_coarse_values(load, seed):
    random = np.random.default_rng(seed)
    shape = random.integers(5, 12, size=2 + seed % 2)
    coordinates = {f"x{d}": np.sort(random.uniform(size=n)) for d, n in enumerate(shape)}
    values = np.round(random.normal(size=shape), seed % 4)
    field = xr.DataArray(values, coordinates, list(coordinates), name="v").where(random.uniform(size=shape) > 0.2)
    frame = field.to_dataframe().dropna().reset_index().sample(frac=1, random_state=seed)
    found = load(frame[list(random.permutation(frame.columns))].to_csv(index=False))
    xr.testing.assert_equal(found.transpose(*field.dims), field.sel({d: found[d] for d in field.dims}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(rows=[*ROWS, (*ROWS[2][:2], 1.0)]), "repeated: lines 4 and 14 both give date=2020-01-05, depth=2.0"),
        (table(rows=[*ROWS, ROWS[0]]), "repeated: lines 2 and 14"),
        (table(rows=ROWS + [(*row[:2], row[2] + 1) for row in ROWS]), "12 rows are repeats"),
        ("x,v\n1,0.3\n2,0.1\n2,0.9\n3,0.45\n", "repeated: lines 3 and 4 both give x=2"),
        (table().replace(str(ROWS[3][2]), "about 3"), "line 5 has 'about 3'"),
        ("x,v\n0,about 3\n1,2.5\n2,2.7\n3,1.1\n", "line 2 has 'about 3'"),
        ("a,b,v\np,r,oops\np,s,2\nq,r,3\nq,s,5\nt,r,7\nt,s,1\n", "line 2 has 'oops'"),
        (table().replace(str(ROWS[3][2]), "inf"), "line 5 has 'inf'"),
        (table().replace("0.25", "", 1), "Line 3 has no depth"),
        (table(number=comma), "more cells than .* decimal commas"),
        (table(";").replace("0.25", "0,25"), "mixes decimal commas and points"),
        ("x,y,a,b\n0,0,1.1,5\n0,1,2.3,6\n1,0,3.2,8\n1,1,4.7,2\n", "several variables: a, b. .*--variable"),
        ("x,y,v\n0,0,\n0,1,\n1,0,\n1,1,\n", "'v' has no values"),
        ("x,x,v\n0,0,1\n0,1,2\n", "Two columns are named 'x'"),
        ("station,2001,2002\nA,1.5,2.5\nB,2,3.1\nC,7,1.1\n", "Line 1 mixes names and numbers"),
        ("lat,2001,2002\n1,5,6\n2,7,8\n3,9,4\n", "one row for each cell"),
        ("t,a,b,v\n0,1.5,7,1\n0,2.5,4,2\n0,4,9,3\n1,1.5,7,4\n1,2.5,4,5\n1,4,9,6\n", "change together"),
        ("date,depth,v\n", "no rows of numbers"),
        ("\n\n", "empty"),
        (b"\x00\x01\x02\xff" * 50, "not a text table"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("named", [{}, {"variable": "v"}, {"axes": ["a", "b", "c"]}])
@pytest.mark.parametrize("digits", [2, 9])
def test_scattered_points_off_a_map_never_have_their_grid_allocated(load, named, digits):
    points = np.round(np.random.default_rng(0).uniform(0, 10, (1000, 4)), digits)
    content = pd.DataFrame(points, columns=["a", "b", "c", "v"]).to_csv(index=False)
    tracemalloc.start()
    try:
        if named:
            with pytest.warns(ReadingWarning, match="read as points"):
                field = load(content, **named)
            np.testing.assert_allclose(field.to_dataframe()[["a", "b", "c", "v"]], points)
        else:
            with pytest.raises(InputError, match="scattered"):
                load(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_workbook_with_notes_a_title_and_native_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [("Survey",), (), ("date", "depth", "höhe"), *ROWS]:
        sheet.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    xr.testing.assert_identical(read(tmp_path / "a.xlsx"), FIELD)

    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"Data, Data Copy.*--sheet"):
        read(tmp_path / "a.xlsx")
    xr.testing.assert_identical(read(tmp_path / "a.xlsx", options=ReadOptions(sheet="data")), FIELD)


def test_merged_cells_hold_for_all_their_rows(tmp_path):
    FIELD.to_dataframe().to_excel(tmp_path / "a.xlsx")
    xr.testing.assert_identical(read(tmp_path / "a.xlsx"), FIELD)


@pytest.mark.parametrize(("name", "rows"), [("Depth", [2, 0, 3, 1]), ("reach", [0, 1, 2, 3])])
def test_the_coordinate_of_a_series_is_known_by_its_name_or_its_order(load, name, rows):
    lines = ["5.2,0.3", "1.7,1.9", "9.1,2.4", "4.4,7.7"]
    assert load("\n".join([f"heat,{name}", *(lines[row] for row in rows)])).dims == (name,)


def test_a_total_under_a_column_of_labels_is_left_out(load):
    with pytest.warns(ReadingWarning, match="Line 6 was left out as a total"):
        field = load("site,depth,heat\na,1,1.5\na,2,2.5\nb,1,3.1\nb,2,4.7\nTotal,,11.8\n")
    np.testing.assert_array_equal(field, [[1.5, 2.5], [3.1, 4.7]])


@pytest.mark.parametrize("calendar", [None, "noleap"])
def test_times_of_day_join_their_dates_unless_they_are_an_axis(load, calendar):
    text = "day,clock,v\n2020-01-01,6:00,1.5\n2020-01-01,6:30 pm,2.5\n2020-01-02,06:00,3.1\n2020-01-02,18:30,0.2\n"
    with pytest.warns(ReadingWarning, match="added to the dates"):
        series = load(text, calendar=calendar)
    assert list(series.day.dt.strftime("%d %H:%M").values) == ["01 06:00", "01 18:30", "02 06:00", "02 18:30"]
    np.testing.assert_array_equal(series, [1.5, 2.5, 3.1, 0.2])
    assert list(load(text, axes=["day", "clock"], calendar=calendar).clock.values) == [6, 18.5]


def test_a_coordinate_that_never_recurs_is_named_as_scattered(load):
    rows = [(day, depth, 0.001 * i + copy) for copy in (0, 1, 2) for i, (day, depth, _) in enumerate(ROWS)]
    lines = [f"{day:%Y-%m-%d},{depth},{lat},{np.sin(99 * lat)}" for day, depth, lat in rows]
    with pytest.raises(InputError, match="among lat, v, it looks scattered"):
        load("\n".join(["date,depth,lat,v", *lines]))


@pytest.mark.parametrize(
    ("header", "spelling", "step"),
    [
        ("Year,Month,Day", "%Y,%m,%d", "D"),
        ("DY,MO,YEAR", "%d,%b,%Y", "D"),
        ("year,doy", "%Y,%j", "D"),
        ("year,month,day,hour", "%Y,%m,%d,%H", "6h"),
        ("date", "%Y%m", "MS"),
        ("time", "%Y%m%d%H", "6h"),
    ],
)
def test_dates_in_parts_or_in_digits_are_one_axis(load, header, spelling, step):
    dates = pd.date_range("2019-12-01", periods=100, freq=step)
    series = load("\n".join([f"{header},v", *(f"{date:{spelling}},{np.sin(i)}" for i, date in enumerate(dates))]))
    np.testing.assert_array_equal(series[series.dims[0]], dates)
    np.testing.assert_array_equal(series, np.sin(np.arange(100)))


def test_years_and_months_are_dates_unless_they_are_named_as_axes(load):
    text = "year,month,v\n2019,11,0.5\n2019,12,0.1\n2020,11,0.7\n2020,12,0.3\n"
    with pytest.warns(ReadingWarning, match="joined into dates"):
        assert load(text).date.values[2] == np.datetime64("2020-11-01")
    assert load(text, axes=["year", "month"]).shape == (2, 2)


@pytest.mark.parametrize(
    "text", ["year,month,day,v\n2019,2,28,0.5\n2019,2,30,1\n", "year,doy,v\n2019,365,0.5\n2019,366,1\n"]
)
def test_a_day_that_the_calendar_lacks_is_refused(load, text):
    with pytest.raises(InputError, match="--calendar"):
        load(text)


def with_formulas(path, stored):
    """Write a workbook whose values are formulas, with what a program would store for them."""
    book = openpyxl.Workbook()
    for row in [("x", "v"), (1, 0.5), (2, "=A3/4"), (3, "=A4/4")]:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", stored, content))
    return path


def test_formulas_are_read_by_their_stored_values_and_refused_without(tmp_path):
    np.testing.assert_array_equal(read(with_formulas(tmp_path / "a.xlsx", b"<v>0.75</v>")), [0.5, 0.75, 0.75])
    for stored in (b"", b"<v>0</v>"):
        with pytest.raises(InputError, match=r"cell B3 has no stored value.*save it again"):
            read(with_formulas(tmp_path / "a.xlsx", stored))
