"""A table's rows on the grid of some of its columns, and the Dataset that they make there."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.formats.tables.axes import NoGridError, refuse_scattered
from ttgp.io.formats.tables.columns import Column, Table, along, cell_numbers
from ttgp.io.formats.tables.rows import check_size
from ttgp.io.options import CONTENTS, ORIGINAL
from ttgp.model.forms import unused_name

_MOST_AXES = 32  # Every NumPy function takes this many dimensions.
_LEAST_REPLICATES = 0.1  # A design is no grid if more than this share of its rows are replicates.
_CLOCK_CHANGES = (3, 4, 9, 10, 11)  # In these months summer time ends somewhere.


class Arrangement:
    """A table's rows on the grid of some of its columns. In a wide table, ``wide`` names each station's column.

    If it ``keeps_rows``, as points and profiles do, a cell without a row is no gap, and a copy has the same rows.
    """

    def __init__(
        self, table: Table, axes: Sequence[str], wide: Sequence[str] = (), *, keeps_rows: bool = False
    ) -> None:
        self.table, self.wide, self.keeps_rows = table, wide, keeps_rows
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


def refuse_repeats(rows: Arrangement, remedy: str, *, is_design: bool = False) -> None:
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


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto") if isinstance(value, np.datetime64) else value)
