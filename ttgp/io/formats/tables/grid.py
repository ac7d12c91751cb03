"""The grid that a table's rows lie on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.formats.tables.axes import (
    along,
    candidates,
    cell_numbers,
    infer_axes,
    merge_round_off,
    refuse_scattered,
    unplaced,
)
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.rows import check_size
from ttgp.io.formats.tables.stations.long import STATION, coordinates_of, find_stations, fixed_places, places_in
from ttgp.io.formats.tables.stations.wide import WIDE_REMEDY, Wide, find_wide
from ttgp.io.options import ORIGINAL, OTHER_VARIABLE, ReadOptions, is_ancillary, note, only_variable
from ttgp.io.sites import Places, names_stations
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, listing

_MOST_AXES = 32  # as many dimensions as every NumPy function takes
_CLOCK_CHANGES = (3, 4, 9, 10, 11)  # the months in which summer time ends somewhere


@dataclass(frozen=True)
class Arrangement:
    """A table, its axes, the cell of each row among them, and in a wide table the column of each station."""

    table: Table
    axes: Mapping[str, NDArray[Any]]
    cells: NDArray[np.intp]
    wide: Sequence[str]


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
        return _from_wide(table, wide, extras)
    table, axes, station = find_stations(table, axes, variables, aside)
    axes = [table.match(name) for name in axes] or infer_axes(table, variables, aside)
    station = station or next((n for n in axes if table.columns[n].kind == "label" and names_stations(n)), None)
    columns = _checked_axes(table, axes)
    horizontal, places = places.horizontal, fixed_places(table, station, axes, places) if station else Places()
    left = candidates(table, [*axes, *variables, *extras, *places.names], columns)
    cells = _cells(table, columns, "" if options.axes else _other_axes_remedy(left, variables))
    _note_stray_labels([c for c in columns if c.name != station or not (horizontal or is_listed)])
    variables = variables or [only_variable(unplaced(table, left), WIDE_REMEDY * (len(axes) == 1 and not station))]
    others = {}
    if station:
        is_strict, taken = not (options.axes or is_listed), [*variables, *extras, *horizontal]
        others = coordinates_of(table, station, axes, places, taken, is_strict=is_strict)
    data = {name: _field(table, name, columns, cells) for name in variables}
    data |= {name: _extra(table, name, columns, cells) for name in extras if name not in (*axes, *others)}
    return _dataset(data, others, Arrangement(table, {c.name: c.tidy for c in columns}, cells, ()))


def _from_wide(table: Table, wide: Wide, extras: Sequence[str]) -> xr.Dataset:
    columns, dim = _checked_axes(table, wide.axes), unused_name(STATION, table.columns)
    cells = _cells(table, columns, "")
    field = xr.Variable([*wide.axes, dim], _on_grid(wide.values(table), columns, cells), wide.attrs)
    data = {unused_name("value", table.columns): field}
    data |= {name: _extra(table, name, columns, cells) for name in extras if name not in wide.axes}
    arrangement = Arrangement(table, {c.name: c.tidy for c in columns}, cells, wide.columns)
    return _dataset(data, {dim: xr.Variable(dim, np.array(wide.labels, dtype=str))}, arrangement)


def _dataset(data: Mapping[str, xr.Variable], others: dict[str, xr.Variable], arrangement: Arrangement) -> xr.Dataset:
    axes = {
        name: xr.Variable(name, own, dict(arrangement.table.columns[name].attrs))
        for name, own in arrangement.axes.items()
    }
    grid = xr.Dataset(data, axes | others)
    grid.encoding[ORIGINAL] = arrangement
    return grid


def _checked_axes(table: Table, axes: Sequence[str]) -> list[Column]:
    columns = [merge_round_off(table.coordinate(name)) for name in axes]
    refuse_scattered(columns, len(table.lines))
    check_size("axes", len(columns), _MOST_AXES)
    return columns


def _cells(table: Table, axes: Sequence[Column], remedy: str) -> NDArray[np.intp]:
    cells = cell_numbers(axes)
    _refuse_repeats(axes, cells, table.lines, remedy)
    return cells


def _on_grid(values: NDArray[np.float64], axes: Sequence[Column], cells: NDArray[np.intp]) -> NDArray[np.float64]:
    shape = (*(len(axis.levels) for axis in axes), *values.shape[1:])
    host_backend().require_memory(8 * math.prod(shape), "Its grid", "Read a part of it.")
    grid = np.full(shape, np.nan)
    grid.reshape(-1, *values.shape[1:])[cells] = values
    return grid


def _field(table: Table, name: str, axes: Sequence[Column], cells: NDArray[np.intp]) -> xr.Variable:
    values = _on_grid(table.values(name), axes, cells)
    return xr.Variable([axis.name for axis in axes], values, dict(table.columns[name].attrs))


def _extra(table: Table, name: str, axes: Sequence[Column], cells: NDArray[np.intp]) -> xr.Variable:
    """A column that follows one axis, such as each day's weather, lies along that, and so holds for absent rows."""
    field, column = _field(table, name, axes, cells), table.columns[name]
    for axis in axes:
        codes = along(column, axis)
        if (codes[axis.codes] == column.codes).all():
            return xr.Variable(axis.name, np.append(column.levels, np.nan)[codes], field.attrs)
    return field


def _axis_name(table: Table, name: str) -> str:
    """A table need have no column for its stations or its points."""
    is_implied = folded(name) in (STATION, "point") and not find_name(name, table.columns)
    return folded(name) if is_implied else table.match(name)


def _other_axes_remedy(left: Sequence[str], variables: Sequence[str]) -> str:
    """Cells also seem repeated when one coordinate was not recognised, because its values hardly recur."""
    if len(left) > (0 if variables else 1):
        return f". If a coordinate is among {listing(left)}, it looks scattered: round it to a grid, or give --axes"
    return ", or name all the coordinate columns with --axes"


def _refuse_repeats(axes: Sequence[Column], cells: NDArray[np.intp], lines: Sequence[int], remedy: str) -> None:
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[inverse] != np.arange(len(cells)))
    if len(repeats):
        row = repeats[0]
        where = ", ".join(f"{axis.name}={_shown(axis.tidy[axis.codes[row]])}" for axis in axes)
        others = f" ({len(repeats):,} rows are repeats)" if len(repeats) > 1 else ""
        advice = f"Remove or average the duplicates{remedy}."
        if any(
            _may_end_summer_time(axis.levels[np.unique(axis.codes[repeats])]) for axis in axes if axis.kind == "date"
        ):
            advice = (
                "If the clocks went back there at the end of summer time, write the times in UTC or with their "
                "offsets, as in 02:00+02:00 and 02:00+01:00. If not, remove or average the duplicates."
            )
        raise InputError(
            f"A cell is repeated: lines {lines[first[inverse[row]]]} and {lines[row]} both give {where}{others}. "
            f"{advice}"
        )


def _may_end_summer_time(dates: NDArray[Any]) -> bool:
    """Tell whether some dates all lie in the small hours of a Sunday in spring or autumn."""
    if dates.dtype.kind != "M":
        return False
    stamps = pd.DatetimeIndex(dates)
    return bool(((stamps.day_of_week == 6) & stamps.hour.isin([1, 2, 3]) & stamps.month.isin(_CLOCK_CHANGES)).all())


def _note_stray_labels(axes: Sequence[Column]) -> None:
    for axis in axes:
        counts = np.bincount(axis.codes)
        if axis.kind == "label" and counts.min() == 1 and counts.max() > 3:
            note(f"Only one row has the {axis.name} {str(axis.levels[counts.argmin()])!r}. Is it misspelt?")


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto") if isinstance(value, np.datetime64) else value)
