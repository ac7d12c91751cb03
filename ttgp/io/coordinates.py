"""Grids and points to predict at, read from files and matched to a model's axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike
from ttgp.io.numpy_files import load_arrays
from ttgp.io.options import ReadOptions
from ttgp.io.reading import opened
from ttgp.io.stores import open_dataset
from ttgp.io.tables.columns import Column, Table, read_table
from ttgp.io.tables.dates import from_serial_days
from ttgp.model.axes import Axis
from ttgp.model.names import find_name, listing, role_of

Variables = dict[str, xr.Variable]


def match_axes(axes: Sequence[Axis], present: Mapping[str, Mapping[Any, Any]]) -> dict[str, str]:
    """Return the name that each axis has among some names with attributes: its own, or one that means the same."""
    found = {axis.name: name for axis in axes if (name := find_name(axis.name, present))}
    for axis in axes:
        role = role_of(axis.name, axis.attrs)
        alike = [name for name in present if name not in found.values() and role_of(name, present[name]) == role]
        if axis.name not in found and role and alike:
            found[axis.name] = alike[0]
    return found


def read_grid(path: PathLike, axes: Sequence[Axis], options: ReadOptions) -> Variables:
    """Return the file's coordinates for those of the axes that it has."""
    with opened(path) as (file, kind):
        if kind == "table":
            table = _read_table(file, axes, options)
            columns = _axis_columns(table, axes, _match_columns(table, axes))
            grid = {name: xr.Variable(name, column.levels, dict(column.attrs)) for name, column in columns.items()}
            present = list(table.columns)
        elif kind == "numpy":
            vectors = {name: array for name, array in load_arrays(file).items() if array.ndim == 1}
            found = match_axes(axes, {name: {} for name in vectors})
            grid, present = {name: xr.Variable(name, vectors[own]) for name, own in found.items()}, list(vectors)
        else:
            with open_dataset(file, kind) as dataset:
                grid, present = _dataset_grid(dataset, axes), list(map(str, dataset.dims))
        if not grid:
            names = listing(axis.name for axis in axes)
            raise InputError(f"It has none of the model's axes ({names}), only {listing(present)}.")
        return grid


def _dataset_grid(dataset: xr.Dataset, axes: Sequence[Axis]) -> Variables:
    own = [axis.name for axis in axes]
    # Dimensions come first, since bounds share the units of their coordinate.
    names = [dim for dim in dataset.dims if dim in dataset.variables or dim in own] + list(dataset.variables)
    found = match_axes(axes, {str(name): dataset[name].attrs for name in names})
    dims = [dim for name in found.values() for dim in dataset[name].dims]
    if tangled := [n for n in found.values() if dataset[n].ndim > 1 or any(dims.count(d) > 1 for d in dataset[n].dims)]:
        raise InputError(
            f"Its {listing(tangled)} are not the axes of a rectangular grid. List the places in a table, for --points."
        )
    return {name: xr.Variable(name, dataset[n].values.reshape(-1), dataset[n].attrs) for name, n in found.items()}


def read_points(path: PathLike, axes: Sequence[Axis], options: ReadOptions) -> tuple[Variables, Variables]:
    """Return the table's columns for those of the axes that it has, and its other columns, in the order of its rows."""
    with opened(path) as (file, kind):
        if kind != "table":
            raise InputError("Points must be a table (CSV, TSV or xlsx) with a column for each axis.")
        table = _read_table(file, axes, options)
        found = _match_columns(table, axes)
        if not found and list(table.columns) == [f"column{index + 1}" for index in range(len(axes))]:  # No header.
            found = dict(zip((axis.name for axis in axes), table.columns, strict=True))
        others = {name: c for name, c in table.columns.items() if name not in found.values() and not c.problem}
        return _by_row(_axis_columns(table, axes, found)), _by_row(others)


def _by_row(columns: Mapping[str, Column]) -> Variables:
    return {name: xr.Variable("row", column.by_row(), dict(column.attrs)) for name, column in columns.items()}


def _read_table(file: Path, axes: Sequence[Axis], options: ReadOptions) -> Table:
    calendars = [axis.calendar for axis in axes if axis.values.dtype == object and axis.calendar]
    return read_table(file, replace(options, calendar=calendars[0] if calendars else None))


def _match_columns(table: Table, axes: Sequence[Axis]) -> dict[str, str]:
    return match_axes(axes, {name: column.attrs for name, column in table.columns.items()})


def _axis_columns(table: Table, axes: Sequence[Axis], found: Mapping[str, str]) -> dict[str, Column]:
    columns = {name: table.coordinate(own) for name, own in found.items()}
    for name in [axis.name for axis in axes if axis.kind == "date" and axis.name in columns]:
        column = columns[name]
        if column.kind == "number" and (days := from_serial_days(column.levels, column.name)) is not None:
            columns[name] = replace(column, kind="date", levels=days)
    return columns
