"""Wide tables, which have a row for each time and a column for each station."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ttgp.io.formats.tables.axes import MOST_LEVELS, times_in
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.stations.long import STATION
from ttgp.io.options import note
from ttgp.io.sites import is_identifier
from ttgp.io.text.headings import is_unit, names_times
from ttgp.model.names import folded, listing, names_stations

WIDE_REMEDY = f" If they are stations, add {STATION} to the coordinate columns in --axes, as in --axes date,{STATION}."

# Words that head a measured quantity, and hardly a station.
_QUANTITY = re.compile(
    r"\b(temp(erat\w*)?|t(min|max|avg|mean|2m)|sst|theta|rain(fall)?|precip\w*|prcp|snow\w*|wind\w*|gust|speed|dir(ection)?"
    r"|pres(s|sure)?|m?slp|humid\w*|rh|dew\w*|radiation|sal(t|inity)?|psal|oxygen|ph|depth|height|level|stage|flow|discharge"
    r"|pm ?\d+|[nsc]o[2x]|o3|ozone|value|count|price|volume|open|close|min(imum)?|max(imum)?|mean|avg|median"
    r"|sd|std|sigma|err(or)?|uncertainty|weight|flag|qc|quality|mask|[uvwxyz](10)?)\b"
)


def find_wide(
    table: Table, axes: Sequence[str], aside: Sequence[str], *, is_certain: bool
) -> tuple[list[str], list[str]] | None:
    """Return the axes that a table's rows lie on and each station's column, or None unless its columns are stations.

    They are if ``axes`` says so. Otherwise each row must have a time of its own; and unless it ``is_certain`` that
    there are stations, the headings must not be those of different quantities.
    """
    is_asked = STATION in axes and STATION not in table.columns
    axes = [name for name in axes if name in table.columns]
    times = [time for time in times_in(table, aside) if len(time.levels) >= MOST_LEVELS * len(table.lines)]
    if not (is_asked and axes):
        is_long = any(column.kind == "label" and names_stations(name) for name, column in table.columns.items())
        if is_long or not times or axes not in ([], [times[0].name]):
            return None
        axes = [times[0].name]
    columns = [
        column
        for name, column in table.columns.items()
        if column.kind == "number"
        and name not in (*axes, *aside)
        and not ((names_times(name) and len(name) > 1) or is_identifier(name))
        and (len(column.levels) or table.headings[name] != name or not re.fullmatch(r"column\d+", name))
    ]
    names = [column.name for column in columns]
    if not (is_asked or is_certain):
        if sum(map(_is_measured, columns)) < 2 or _are_quantities(columns):
            return None
        note(
            f"The columns {listing(names, 4)} were read as stations that measure one quantity. "
            "If they are different quantities, name each with --variable."
        )
    return (axes, names) if names else None


def wide_values(table: Table, names: Sequence[str]) -> tuple[NDArray[np.float64], list[str], dict[str, str]]:
    """Return the (rows, stations) numbers, the stations' labels, and the attributes that all share."""
    columns, empty = [table.columns[name] for name in names], np.full(len(table.lines), np.nan)
    values = np.column_stack([table.values(column.name) if len(column.levels) else empty for column in columns])
    shared = {key: text for key, text in columns[0].attrs.items() if all(c.attrs.get(key) == text for c in columns)}
    # The brackets in "Dublin (Airport)" hold no unit.
    return values, [name if "units" in shared else table.headings[name] for name in names], shared


def _is_measured(column: Column) -> bool:
    """A column that says the same in every row describes the whole table."""
    return len(column.levels) > 1 or (column.has_values and bool((column.codes < 0).any()))


def _are_quantities(columns: Sequence[Column]) -> bool:
    units = {column.attrs.get("units", "") for column in columns}
    words = [tuple(found[0] for found in _QUANTITY.finditer(folded(column.name))) for column in columns]
    has_units = len(units) > 1 and any(map(is_unit, units))
    return has_units or (len(set(words)) > 1 and sum(map(bool, words)) >= len(words) / 2)
