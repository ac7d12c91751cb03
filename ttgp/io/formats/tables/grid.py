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
from ttgp.io.formats.tables.axes import MOST_LEVELS, NoGridError, candidates, infer_axes, refuse_scattered, unplaced
from ttgp.io.formats.tables.columns import Column, Table, along, cell_numbers, follows
from ttgp.io.formats.tables.points import (
    are_profiles,
    coordinates_along,
    crossing_axes,
    distinct,
    features_in,
    measured_columns,
    note_unused,
    on_a_map,
    response_in,
    row_axis,
    settings_of_runs,
)
from ttgp.io.formats.tables.rows import check_size
from ttgp.io.formats.tables.stations.long import (
    POINT,
    STATION,
    coordinates_of,
    find_stations,
    fixed_places,
    has_time,
    places_in,
)
from ttgp.io.formats.tables.stations.wide import WIDE_REMEDY, find_wide, wide_values
from ttgp.io.options import CONTENTS, ORIGINAL, ReadOptions, note
from ttgp.io.sites import Places, find_places
from ttgp.io.text.headings import names_times
from ttgp.io.variables import OTHER_VARIABLE, is_ancillary, only_variable
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, listing, names_stations

_MOST_AXES = 32  # as many dimensions as every NumPy function takes
_LEAST_DESIGN = 1 / 4  # of all the combinations of its settings. An experiment that tries fewer is no grid.
_LEAST_REPLICATES = 0.1  # of the rows
_CLOCK_CHANGES = (3, 4, 9, 10, 11)  # the months in which summer time ends somewhere


class Arrangement:
    """A table's rows on the grid of some of its columns. In a wide table, ``wide`` names each station's column.

    If it ``keeps_rows``, as points and profiles do, a cell without a row is no gap, and a copy has the same rows.
    """

    def __init__(self, table: Table, axes: Sequence[str], wide: Sequence[str] = ()) -> None:
        self.table, self.wide, self.keeps_rows = table, wide, False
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

    def limit(self, name: str, side: str, limits: xr.Variable) -> dict[str, xr.Variable]:
        """Return a variable's limits on one side as a coordinate, marked so that `ttgp.fit` finds it."""
        attrs = {key: limits.attrs[key] for key in {"units"} & set(limits.attrs)} | {"limit": side, "limit_of": name}
        return {unused_name(f"{name}_{side}", self.table.columns): xr.Variable(limits.dims, limits.data, attrs)}

    def dataset(
        self,
        variables: Sequence[str],
        others: dict[str, Any],
        extras: Sequence[str],
        data: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """Return some fields, and then the extras that are neither among the axes nor among the other coordinates."""
        data, dims = data or {}, list(self.axes)
        for column in (self.table.columns[name] for name in variables):
            data[column.name] = dims, self.on_grid(self.table.values(column.name)), dict(column.attrs)
            for side, limits in column.limits.items():
                others |= self.limit(column.name, side, xr.Variable(dims, self.on_grid(limits), column.attrs))
        for name in extras:
            if name not in (*self.axes, *others):
                column = self.table.exact(name)
                column, gap = (column, "") if column.kind == "label" else (self.table.numeric(name), np.nan)
                codes = self.codes(column)
                data[name] = codes.dims, np.append(column.levels, gap)[codes.values], dict(column.attrs)
        grid = xr.Dataset(data, self.axes | others)
        grid.encoding = {ORIGINAL: self, CONTENTS: [name for name in self.table.columns if name not in self.wide]}
        return grid


def to_grid(table: Table, variables: Sequence[str], extras: Sequence[str], options: ReadOptions) -> xr.Dataset:
    """Return the variables and extras on the grid of the axes. Axes or variables that are not named are inferred.

    Rows that lie on no grid are points along one axis. An extra that is one of the coordinates stays that.
    """
    variables, extras, named = ([table.match(n) for n in names] for names in (variables, extras, options.coordinates))
    axes = [_axis_name(table, name) for name in options.axes]
    if set(variables) & set(extras):
        raise InputError(OTHER_VARIABLE)
    if both := {*axes, *named} & set(variables) or {name for name in axes if axes.count(name) > 1}:
        raise InputError(f"Column {both.pop()!r} is named twice among the coordinates and the variables.")
    horizontal = places_in(table, variables).horizontal
    ancillary = [name for name in table.columns if is_ancillary(name, table.columns) and name not in variables]
    aside = [name for name in (*extras, *ancillary) if name not in horizontal]
    are_points = axes == [POINT] and POINT not in table.columns
    if named and not axes:
        return _from_points(table, named, variables, extras, crossing_axes(table, named, variables, aside))
    if named:
        return _from_points(table, named, variables, extras, None if are_points else _named_axes(table, axes, named))
    is_listed = options.stations is not None
    if not (variables or horizontal) and (wide := find_wide(table, axes, aside, is_certain=is_listed)):
        return _from_wide(Arrangement(table, *wide), extras)
    located, is_scattered = on_a_map(table, variables, aside)
    if located and (are_points or (is_scattered and not axes)):
        return _from_points(table, _bar_patchy_heights(table, located), variables, extras)
    settings = [] if axes or located else settings_of_runs(table, [*variables, *aside])
    if settings and (crossing := crossing_axes(table, settings, variables, aside)):
        return _from_points(table, settings, variables, extras, crossing)
    try:
        if are_points or settings:
            raise NoGridError("Name the value with --variable, or the columns that locate a row with --coordinates.")
        return _from_cells(table, axes, variables, extras, aside, options)
    except NoGridError:
        asked = [name for name in axes if name in table.columns]
        if asked and all(table.columns[name].kind != "label" for name in asked) and len(asked) == len(axes):
            note(f"{listing(asked)} form no grid, so the rows were read as points.")
            return _from_points(table, asked, variables, extras)
        if located:
            return _from_points(table, _bar_patchy_heights(table, located), variables, extras)
        variables = variables or response_in(table, aside)
        if asked or not variables or not (features := features_in(table, [*variables, *aside])):
            raise
    note(
        f"The rows were read as points, with {listing(variables)} a function of {listing(features)}. "
        "If wrong, give --coordinates."
    )
    return _from_points(table, features, variables, extras)


def _from_cells(
    table: Table,
    axes: Sequence[str],
    variables: Sequence[str],
    extras: Sequence[str],
    aside: Sequence[str],
    options: ReadOptions,
) -> xr.Dataset:
    """Return a grid, one of whose axes may be that of stations."""
    places, is_listed = places_in(table, variables), options.stations is not None
    table, axes, station = find_stations(table, axes, variables, aside)
    if places.horizontal and axes == [station] and not options.axes:
        raise NoGridError("Its rows are scattered points.")
    axes = [table.match(name) for name in axes] or infer_axes(table, variables, aside)
    station = station or next((n for n in axes if table.columns[n].kind == "label" and names_stations(n)), None)
    rows = Arrangement(table, axes)
    horizontal, places = places.horizontal, fixed_places(table, station, axes, places) if station else Places()
    left = candidates(table, [*axes, *variables, *extras, *places.names], rows.columns)
    is_design = not (options.axes or horizontal or has_time(table, axes))
    is_design &= all(axis.kind == "number" for axis in rows.columns)
    _refuse_repeats(rows, "" if options.axes else _other_axes_remedy(left, variables), is_design=is_design)
    variables = variables or [only_variable(unplaced(table, left), WIDE_REMEDY * (len(axes) == 1 and not station))]
    if (
        is_design
        and len(axes) > 2
        and len(table.lines) < _LEAST_DESIGN * math.prod(len(c.levels) for c in rows.columns)
    ):
        return _from_points(table, axes, variables, extras)
    others = {}
    if station:
        is_strict, taken = not (options.axes or is_listed), [*variables, *extras, *horizontal]
        others = coordinates_of(table, station, axes, places, taken, is_strict=is_strict)
    if station and horizontal and (not options.axes or len(axes) < 2):
        rows.keeps_rows = are_profiles(table, [name for name in axes if name != station])
    if rows.keeps_rows:
        note_unused(table, [*axes, *variables, *extras, *others])
    # A row in the list of stations, or a place of its own, vouches for a station's name.
    sites = pd.DataFrame({name: others[name].values for name in horizontal if name in others})
    is_vouched = is_listed or (~sites.duplicated(keep=False).to_numpy() if sites.size else bool(horizontal))
    for axis in rows.columns:
        _note_stray_label(axis, is_vouched if axis.name == station else False)
    return rows.dataset(variables, others, extras)


def _from_points(
    table: Table,
    coordinates: Sequence[str],
    variables: Sequence[str],
    extras: Sequence[str],
    crossing: tuple[Column, list[str]] | None = None,
) -> xr.Dataset:
    """Return an axis of points with their coordinates along it: the rows; or a column, and the axes that cross it."""
    site, beside = crossing or (row_axis(table, [*coordinates, *variables, *extras]), [])
    table, axes = table.having(site), [*beside, site.name]
    rows = Arrangement(table, axes)
    rows.keeps_rows = are_profiles(table, beside)
    _refuse_repeats(rows, "")
    horizontal = find_places({name: table.columns[name].attrs for name in coordinates}).horizontal
    others = coordinates_along(table, site, [name for name in coordinates if name not in axes], horizontal)
    taken = [*axes, *coordinates, *extras]
    if not variables:
        values = {column.name for column in measured_columns(table, taken)}
        left = candidates(table, taken, rows.columns)
        variables = [only_variable(unplaced(table, [name for name in left if name in values] or left))]
    for name, column in table.columns.items():
        is_label = column.kind == "label" and not column.problem and len(column.levels) > 1
        if is_label and name not in taken and (column.codes >= 0).all() and follows(column, site):
            others[name] = xr.Variable(site.name, column.levels[along(column, site)], dict(column.attrs))
    note_unused(table, [*taken, *variables])
    return rows.dataset(variables, others, extras)


def _named_axes(table: Table, axes: Sequence[str], coordinates: Sequence[str]) -> tuple[Column, list[str]]:
    """Return the one of the axes that the coordinates lie along, and the others."""
    columns = [table.coordinate(name) for name in coordinates if name not in axes]
    for name in axes if columns else ():
        site = table.columns[name] if name in table.columns else distinct(columns, name)
        if all(follows(column, site) for column in columns):
            return site.as_labels(), [other for other in axes if other != name]
    raise InputError(
        f"--coordinates {listing(coordinates)} do not lie along one of the axes {listing(axes)}. "
        "For points that lie on no grid, leave --axes out."
    )


def _bar_patchy_heights(table: Table, coordinates: Sequence[str]) -> list[str]:
    """Leave out a height that some locations lack. One that tells the rows at a location apart cannot be spared."""
    site, kept = distinct([table.columns[name] for name in coordinates[:2]]), list(coordinates[:2])
    for column in (table.columns[name] for name in coordinates[2:]):
        is_spare = column.kind == "number" and len(site.levels) > MOST_LEVELS * len(table.lines)
        if is_spare and not names_times(column.name) and (column.codes < 0).any():
            note(
                f"Line {table.lines[int(np.argmax(column.codes < 0))]} has no {column.name}, so that will not be used."
            )
        else:
            kept.append(column.name)
    return kept


def _from_wide(rows: Arrangement, extras: Sequence[str]) -> xr.Dataset:
    _refuse_repeats(rows, "")
    values, labels, attrs = wide_values(rows.table, rows.wide)
    name, dim = (unused_name(own, rows.table.columns) for own in ("value", STATION))
    dims, columns = [*rows.axes, dim], [rows.table.columns[own] for own in rows.wide]
    others: dict[str, Any] = {dim: np.array(labels)}
    for side in dict.fromkeys(side for column in columns for side in column.limits):
        limits = np.column_stack([column.limits.get(side, np.full(len(values), np.nan)) for column in columns])
        others |= rows.limit(name, side, xr.Variable(dims, rows.on_grid(limits), attrs))
    return rows.dataset([], others, extras, {name: (dims, rows.on_grid(values), attrs)})


def _axis_name(table: Table, name: str) -> str:
    """A table need have no column for its stations or its points."""
    is_implied = folded(name) in (STATION, "point") and not find_name(name, table.columns)
    return folded(name) if is_implied else table.match(name)


def _other_axes_remedy(left: Sequence[str], variables: Sequence[str]) -> str:
    """Cells also seem repeated when one coordinate was not recognised, because its values hardly recur."""
    if len(left) > (0 if variables else 1):
        return (
            f". If a coordinate is among {listing(left)}, it looks scattered: give --coordinates, or --axes for a grid"
        )
    return ", or name all the coordinate columns with --axes; or with --coordinates, to keep every row"


def _refuse_repeats(rows: Arrangement, remedy: str, *, is_design: bool = False) -> None:
    """A few repeats are a slip. Where the axes may be the settings of an experiment, many are its replicates."""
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
        error = NoGridError if is_design and len(repeats) > max(2, _LEAST_REPLICATES * len(cells)) else InputError
        raise error(f"A cell is repeated: lines {earlier} and {lines[row]} both give {where}{others}. {advice}")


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
