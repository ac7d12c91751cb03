"""The grid that a table's rows lie on."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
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
from ttgp.io.formats.tables.stations.long import STATION, coordinates_of, find_stations, places_in
from ttgp.io.formats.tables.stations.wide import WIDE_REMEDY, find_wide
from ttgp.io.options import ORIGINAL, OTHER_VARIABLE, ReadOptions, is_ancillary, note, only_variable
from ttgp.io.sites import names_stations
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, listing

_MOST_AXES = 32  # as many dimensions as every NumPy function takes
_CLOCK_CHANGES = (3, 4, 9, 10, 11)  # the months in which summer time ends somewhere


@dataclass(frozen=True)
class Origin:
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
    inferred, places = not axes, places_in(table, variables)
    ancillary = [name for name in table.columns if is_ancillary(name, table.columns) and name not in variables]
    aside = [name for name in (*extras, *ancillary) if name not in places.horizontal]
    wide = (
        None
        if variables or places.horizontal
        else find_wide(table, axes, aside, is_certain=options.stations is not None)
    )
    if wide:
        axes, station = wide.axes, None
    else:
        table, axes, station = find_stations(table, axes, variables, aside)
        axes = [table.match(name) for name in axes] or infer_axes(table, variables, aside)
        station = station or next(
            (name for name in axes if table.columns[name].kind == "label" and names_stations(name)), None
        )
    columns = [merge_round_off(table.coordinate(name)) for name in axes]
    refuse_scattered(columns, len(table.lines))
    check_size("axes", len(columns), _MOST_AXES)
    cells, is_listed = cell_numbers(columns), options.stations is not None
    left = [] if wide else candidates(table, [*axes, *variables, *extras, *(places.names if station else ())], columns)
    _refuse_repeats(columns, cells, table.lines, _other_axes_remedy(left, variables) if inferred else "")
    _note_stray_labels([c for c in columns if c.name != station or not (places.horizontal or is_listed)])
    if not variables and not wide:
        remedy = WIDE_REMEDY if len(axes) == 1 and not places.horizontal else ""
        variables = [only_variable(unplaced(table, left), remedy)]
    others = (
        coordinates_of(table, station, axes, variables, extras, is_strict=inferred and not is_listed) if station else {}
    )
    shape = tuple(len(column.levels) for column in columns)
    count = len([*variables, *extras, *(wide.columns if wide else ())])
    host_backend().require_memory(8 * math.prod(shape) * count, "Its grid", "Read a part of it.")

    def on_grid(values: NDArray[np.float64]) -> NDArray[np.float64]:
        grid = np.full((math.prod(shape), *values.shape[1:]), np.nan)
        grid[cells] = values
        return grid.reshape(*shape, *values.shape[1:])

    coordinates = {column.name: xr.Variable(column.name, column.tidy, dict(column.attrs)) for column in columns}
    data = {}
    if wide:
        dim = unused_name(STATION, table.columns)
        coordinates[dim] = xr.Variable(dim, np.array(wide.labels, dtype=str))
        data[unused_name("value", table.columns)] = xr.Variable([*axes, dim], on_grid(wide.values(table)), wide.attrs)
    for name in (*variables, *(name for name in extras if name not in (*axes, *others))):
        data[name] = xr.Variable(axes, on_grid(table.values(name)), dict(table.columns[name].attrs))
        if name in extras:
            data[name] = next(_along_one_axis(table.columns[name], columns), data[name])
    grid = xr.Dataset(data, coordinates | others)
    grid.encoding[ORIGINAL] = Origin(table, {c.name: c.tidy for c in columns}, cells, wide.columns if wide else ())
    return grid


def _axis_name(table: Table, name: str) -> str:
    """A table need have no column for its stations or its points."""
    is_implied = folded(name) in (STATION, "point") and not find_name(name, table.columns)
    return folded(name) if is_implied else table.match(name)


def _along_one_axis(column: Column, axes: Sequence[Column]) -> Iterator[xr.Variable]:
    """Yield a column that only follows one axis, such as the weather on each day, so that it holds for absent rows."""
    for axis in axes:
        codes = along(column, axis)
        if (codes[axis.codes] == column.codes).all():
            yield xr.Variable(axis.name, replace(column, codes=codes).by_row(), dict(column.attrs))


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
