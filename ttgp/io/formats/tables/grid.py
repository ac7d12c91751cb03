"""The grid that a table's rows lie on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.formats.tables.axes import candidates, infer_axes, refuse_scattered, unplaced
from ttgp.io.formats.tables.columns import Column, Table, along, cell_numbers
from ttgp.io.formats.tables.rows import check_size
from ttgp.io.formats.tables.stations.long import STATION, coordinates_of, find_stations, fixed_places, places_in
from ttgp.io.formats.tables.stations.wide import WIDE_REMEDY, find_wide, wide_values
from ttgp.io.options import CONTENTS, ORIGINAL, ReadOptions, note
from ttgp.io.sites import Places
from ttgp.io.variables import OTHER_VARIABLE, is_ancillary, only_variable
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, listing, names_stations

_MOST_AXES = 32  # as many dimensions as every NumPy function takes
_CLOCK_CHANGES = (3, 4, 9, 10, 11)  # the months in which summer time ends somewhere


class Arrangement:
    """A table's rows on the grid of some of its columns. In a wide table, ``wide`` names each station's column."""

    def __init__(self, table: Table, axes: Sequence[str], wide: Sequence[str] = ()) -> None:
        self.table, self.wide = table, wide
        self.columns = [table.coordinate(name).without_round_off() for name in axes]
        refuse_scattered(self.columns, len(table.lines))
        check_size("axes", len(axes), _MOST_AXES)
        self.axes = {axis.name: xr.Variable(axis.name, axis.tidy, dict(axis.attrs)) for axis in self.columns}
        self.cells = cell_numbers(self.columns)

    def on_grid(self, values: NDArray[Any], filler: float = np.nan) -> NDArray[Any]:
        """Return (rows, ...) values on the grid."""
        shape = (*(axis.size for axis in self.axes.values()), *values.shape[1:])
        host_backend().require_memory(8 * math.prod(shape), "Its grid", "Read a part of it.")
        grid = np.full(shape, filler)
        grid.reshape(-1, *values.shape[1:])[self.cells] = values
        return grid

    def codes(self, column: Column) -> xr.Variable:
        """A column that follows one axis, such as each day's weather, lies along that, and holds for absent rows."""
        for axis in self.columns:
            codes = along(column, axis)
            if (codes[axis.codes] == column.codes).all():
                return xr.Variable(axis.name, codes)
        return xr.Variable(list(self.axes), self.on_grid(column.codes, -1))

    def field(self, name: str) -> xr.Variable:
        attrs = dict(self.table.columns[name].attrs)
        return xr.Variable(list(self.axes), self.on_grid(self.table.values(name)), attrs)

    def dataset(self, data: dict[str, Any], others: dict[str, Any], extras: Sequence[str]) -> xr.Dataset:
        """Return some fields, and then the extras that are neither among the axes nor among the other coordinates."""
        for name in extras:
            if name not in (*self.axes, *others):
                column = self.table.numeric(name)
                codes = self.codes(column)
                data[name] = codes.dims, np.append(column.levels, np.nan)[codes.values], dict(column.attrs)
        grid = xr.Dataset(data, self.axes | others)
        grid.encoding = {ORIGINAL: self, CONTENTS: [name for name in self.table.columns if name not in self.wide]}
        return grid


def to_grid(table: Table, variables: Sequence[str], extras: Sequence[str], options: ReadOptions) -> xr.Dataset:
    """Return the variables and extras on the grid of the axes. Axes or variables that are not named are inferred.

    An extra that is one of the coordinates stays that.
    """
    variables, extras = ([table.match(name) for name in names] for names in (variables, extras))
    axes = [_axis_name(table, name) for name in options.axes]
    if set(variables) & set(extras):
        raise InputError(OTHER_VARIABLE)
    if both := set(axes) & set(variables) or {name for name in axes if axes.count(name) > 1}:
        raise InputError(f"Column {both.pop()!r} is named twice among the axes and the variables.")
    places = places_in(table, variables)
    ancillary = [name for name in table.columns if is_ancillary(name, table.columns) and name not in variables]
    aside = [name for name in (*extras, *ancillary) if name not in places.horizontal]
    is_listed = options.stations is not None
    if not (variables or places.horizontal) and (wide := find_wide(table, axes, aside, is_certain=is_listed)):
        return _from_wide(Arrangement(table, *wide), extras)
    table, axes, station = find_stations(table, axes, variables, aside)
    axes = [table.match(name) for name in axes] or infer_axes(table, variables, aside)
    station = station or next((n for n in axes if table.columns[n].kind == "label" and names_stations(n)), None)
    rows = Arrangement(table, axes)
    horizontal, places = places.horizontal, fixed_places(table, station, axes, places) if station else Places()
    left = candidates(table, [*axes, *variables, *extras, *places.names], rows.columns)
    _refuse_repeats(rows, "" if options.axes else _other_axes_remedy(left, variables))
    variables = variables or [only_variable(unplaced(table, left), WIDE_REMEDY * (len(axes) == 1 and not station))]
    others = {}
    if station:
        is_strict, taken = not (options.axes or is_listed), [*variables, *extras, *horizontal]
        others = coordinates_of(table, station, axes, places, taken, is_strict=is_strict)
    # A row in the list of stations, or a place of its own, vouches for a station's name.
    sites = pd.DataFrame({name: others[name].values for name in horizontal if name in others})
    is_vouched = is_listed or (~sites.duplicated(keep=False).to_numpy() if sites.size else bool(horizontal))
    for axis in rows.columns:
        _note_stray_label(axis, is_vouched if axis.name == station else False)
    return rows.dataset({name: rows.field(name) for name in variables}, others, extras)


def _from_wide(rows: Arrangement, extras: Sequence[str]) -> xr.Dataset:
    _refuse_repeats(rows, "")
    values, labels, attrs = wide_values(rows.table, rows.wide)
    name, dim = (unused_name(own, rows.table.columns) for own in ("value", STATION))
    return rows.dataset({name: ([*rows.axes, dim], rows.on_grid(values), attrs)}, {dim: np.array(labels)}, extras)


def _axis_name(table: Table, name: str) -> str:
    """A table need have no column for its stations or its points."""
    is_implied = folded(name) in (STATION, "point") and not find_name(name, table.columns)
    return folded(name) if is_implied else table.match(name)


def _other_axes_remedy(left: Sequence[str], variables: Sequence[str]) -> str:
    """Cells also seem repeated when one coordinate was not recognised, because its values hardly recur."""
    if len(left) > (0 if variables else 1):
        return f". If a coordinate is among {listing(left)}, it looks scattered: round it to a grid, or give --axes"
    return ", or name all the coordinate columns with --axes"


def _refuse_repeats(rows: Arrangement, remedy: str) -> None:
    axes, cells, lines = rows.columns, rows.cells, rows.table.lines
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[inverse] != np.arange(len(cells)))
    if len(repeats):
        row = repeats[0]
        where = ", ".join(f"{axis.name}={_shown(axis.tidy[axis.codes[row]])}" for axis in axes)
        others = f" ({len(repeats):,} rows are repeats)" if len(repeats) > 1 else ""
        advice = f"Remove or average the duplicates{remedy}."
        if any(_may_end_summer_time(axis.levels[np.unique(axis.codes[repeats])]) for axis in axes):
            advice = (
                "If the clocks went back there at the end of summer time, write the times in UTC or with their "
                "offsets, as in 02:00+02:00 and 02:00+01:00. If not, remove or average the duplicates."
            )
        earlier = lines[first[inverse[row]]]
        raise InputError(f"A cell is repeated: lines {earlier} and {lines[row]} both give {where}{others}. {advice}")


def _may_end_summer_time(dates: NDArray[Any]) -> bool:
    """Tell whether some dates all lie in the small hours of a Sunday in spring or autumn."""
    if dates.dtype.kind != "M":
        return False
    stamps = pd.DatetimeIndex(dates)
    return bool(((stamps.day_of_week == 6) & stamps.hour.isin([1, 2, 3]) & stamps.month.isin(_CLOCK_CHANGES)).all())


def _note_stray_label(axis: Column, is_vouched: Any) -> None:
    counts = np.bincount(axis.codes)
    if axis.kind == "label" and counts.max() > 3:
        for label in axis.levels[(counts == 1) & np.logical_not(is_vouched)][:1]:
            note(f"Only one row has the {axis.name} {str(label)!r}. Is it misspelt?")


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto") if isinstance(value, np.datetime64) else value)
