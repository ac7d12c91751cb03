"""What a table holds: a grid, a record of stations, or points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.formats.tables.arrangement import Arrangement, refuse_repeats
from ttgp.io.formats.tables.axes import NoGridError, candidates, infer_axes, unplaced
from ttgp.io.formats.tables.columns import Column, Table
from ttgp.io.formats.tables.points import (
    are_profiles,
    bar_patchy_heights,
    crossing_axes,
    features_in,
    from_points,
    is_sparse_design,
    named_axes,
    note_features,
    note_unused,
    on_a_map,
    response_in,
    series_among,
    settings_of_runs,
    with_all_locations,
)
from ttgp.io.formats.tables.stations.long import (
    POINT,
    STATION,
    coordinates_of,
    find_stations,
    fixed_locations,
    has_time,
    locations_in,
)
from ttgp.io.formats.tables.stations.wide import WIDE_REMEDY, find_wide, wide_values
from ttgp.io.options import ReadOptions, note
from ttgp.io.sites import LocationNames
from ttgp.io.variables import OTHER_VARIABLE, is_ancillary, only_variable
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name, folded, listing, names_stations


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
    horizontal = locations_in(table, variables).horizontal
    ancillary = [name for name in table.columns if is_ancillary(name, table.columns) and name not in variables]
    aside = [name for name in (*extras, *ancillary) if name not in horizontal]
    are_points = axes == [POINT] and POINT not in table.columns
    if named:
        table = with_all_locations(table, named) if set(named) == set(horizontal) else table
        crossing = crossing_axes(table, named, variables, aside) if not axes else None
        return from_points(
            table, named, variables, extras, named_axes(table, axes, named) if axes and not are_points else crossing
        )
    is_listed = options.stations is not None
    if not (variables or horizontal) and (wide := find_wide(table, axes, aside, is_certain=is_listed)):
        return _from_wide(Arrangement(table, *wide), extras)
    placed = with_all_locations(table, horizontal)
    located, is_scattered = on_a_map(placed, variables, aside)
    if located and (are_points or (is_scattered and not axes)):
        return from_points(placed, bar_patchy_heights(placed, located), variables, extras)
    settings = [] if axes or located else settings_of_runs(table, [*variables, *aside])
    if settings and (crossing := crossing_axes(table, settings, variables, aside)):
        return from_points(table, settings, variables, extras, crossing)
    try:
        if are_points:
            raise NoGridError("Name the value with --variable, or the columns that locate a row with --coordinates.")
        return _from_cells(table, axes, variables, extras, aside, options)
    except NoGridError:
        asked = [name for name in axes if name in table.columns]
        if asked and all(table.columns[name].kind != "label" for name in asked) and len(asked) == len(axes):
            note(f"{listing(asked)} form no grid, so the rows were read as points.")
            return from_points(table, asked, variables, extras)
        if located:
            return from_points(placed, bar_patchy_heights(placed, located), variables, extras)
        variables = variables or response_in(table, aside)
        if asked or not variables or not (features := features_in(table, [*variables, *aside])):
            raise
    if not are_points and (series := series_among(table, features)):
        note(f"{series!r} was taken as the coordinate. If wrong, give --axes or --coordinates.")
        return _from_cells(table, [series], variables, extras, aside, options)
    note_features(table, variables, features, aside)
    return from_points(table, features, variables, extras)


def _from_cells(
    table: Table,
    axes: Sequence[str],
    variables: Sequence[str],
    extras: Sequence[str],
    aside: Sequence[str],
    options: ReadOptions,
) -> xr.Dataset:
    """Return a grid, one of whose axes may be that of stations."""
    locations, is_listed = locations_in(table, variables), options.stations is not None
    table, axes, station = find_stations(table, axes, variables, aside)
    if locations.horizontal and axes == [station] and not options.axes:
        raise NoGridError("Its rows are scattered points.")
    axes = [table.match(name) for name in axes] or infer_axes(table, variables, aside)
    station = station or next((n for n in axes if table.columns[n].kind == "label" and names_stations(n)), None)
    rows = Arrangement(table, axes)
    horizontal, locations = (
        locations.horizontal,
        fixed_locations(table, station, axes, locations) if station else LocationNames(),
    )
    left = candidates(table, [*axes, *variables, *extras, *locations.names], rows.columns)
    is_design = not (options.axes or horizontal or has_time(table, axes))
    is_design &= all(axis.kind == "number" for axis in rows.columns)
    if is_design and is_sparse_design(table, rows.columns, variables) and (variables or len(left) == 1):
        variables = variables or left
        features = features_in(table, [*variables, *aside])
        note_features(table, variables, features, aside)
        return from_points(table, features, variables, extras)
    refuse_repeats(rows, "" if options.axes else _other_axes_remedy(left, variables), is_design=is_design)
    variables = variables or [only_variable(unplaced(table, left), WIDE_REMEDY * (len(axes) == 1 and not station))]
    others = {}
    if station:
        is_strict, taken = not (options.axes or is_listed), [*variables, *extras, *horizontal]
        others = coordinates_of(table, station, axes, locations, taken, is_strict=is_strict)
    if station and horizontal and (not options.axes or len(axes) < 2):
        rows.keeps_rows = are_profiles(table, [name for name in axes if name != station])
    if rows.keeps_rows:
        note_unused(table, [*axes, *variables, *extras, *others])
    # A row in the list of stations, or a location of its own, vouches for a station's name.
    sites = pd.DataFrame({name: others[name].values for name in horizontal if name in others})
    is_vouched = is_listed or (~sites.duplicated(keep=False).to_numpy() if sites.size else bool(horizontal))
    for axis in rows.columns:
        _note_stray_label(axis, is_vouched if axis.name == station else False)
    return rows.dataset(variables, others, extras)


def _from_wide(rows: Arrangement, extras: Sequence[str]) -> xr.Dataset:
    refuse_repeats(rows, "")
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


def _note_stray_label(axis: Column, is_vouched: Any) -> None:
    counts = np.bincount(axis.codes)
    if axis.kind == "label" and counts.max() > 3:
        for label in axis.levels[(counts == 1) & np.logical_not(is_vouched)][:1]:
            note(f"Only one row has the {axis.name} {str(label)!r}. Is it misspelt?")
