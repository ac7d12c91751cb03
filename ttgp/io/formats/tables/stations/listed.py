"""A table with a row for each station: the locations of the data's stations, or new ones to predict at."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.errors import reading
from ttgp.io.formats.tables.columns import Column, Table, along
from ttgp.io.formats.tables.stations.long import locations_along
from ttgp.io.sites import as_labels, find_locations, is_identifier, location_role
from ttgp.model.conventions.companions import COMPANIONS
from ttgp.model.names import find_name, folded, listing


@dataclass(frozen=True)
class StationList:
    """The table, and what messages call its file."""

    table: Table
    file: str

    def attached_to(self, dataset: xr.Dataset) -> xr.Dataset:
        """Return the data with this table's columns along the dimension whose stations it names. It may list more."""
        dims = [str(dim) for dim in dataset.indexes if dataset[dim].dtype.kind in "UOSiu"]
        matches = [
            (dim, column, _matched(column, as_labels(dataset[dim].values)))
            for dim, column in product(dims, map(Column.as_labels, self._naming_columns()))
            if dataset[dim].dtype.kind not in "iu" or is_identifier(dim) or find_name(dim, [column.name])
        ]
        if not any((found >= 0).any() for _, _, found in matches):
            examples = [f" Its {dim} are {listing(dataset[dim].values, 3)}." for dim in dims[-1:]]
            raise InputError(f"{self.file}: No column of it names the data's stations.{''.join(examples)}")
        dim, column, found = max(matches, key=lambda m: (np.mean(m[2] >= 0), bool(find_name(m[0], [m[1].name]))))
        labels = as_labels(dataset[dim].values)
        if absent := labels[found < 0].tolist():
            raise InputError(f"{self.file}: It has no row for the {dim} {listing(map(repr, absent), 5)}.")
        codes = np.full(len(column.levels) + 1, -1)
        codes[found] = np.arange(len(found))
        described = self._described(Column(dim, "label", labels, codes[column.codes]), column.name)
        roles = {location_role(name, each.attrs) for name, each in described.items()} - {None}
        others = {str(name): c.attrs for name, c in dataset.coords.items() if c.dims == (dim,) and name != dim}
        stale = [name for name, attrs in others.items() if location_role(name, attrs) in roles]
        described = {name: each for name, each in described.items() if name not in (*dataset.data_vars, *dataset.dims)}
        result = dataset.drop_vars(stale).assign_coords(described | {dim: (dim, labels, dataset[dim].attrs)})
        result.encoding = dict(dataset.encoding)
        if (companions := dataset.encoding.get(COMPANIONS)) is not None:
            result.encoding[COMPANIONS] = companions.drop_vars(stale, errors="ignore").assign_coords({dim: labels})
        return result

    def new_stations(self, dim: str) -> xr.Dataset:
        """Return the rows as coordinates along a dimension: under their names, or else numbered from 1."""
        rows = len(self.table.lines)
        own = find_name(dim, self.table.columns)
        named = [c for c in self._naming_columns() if c.name == own or c.kind == "label" or is_identifier(c.name)]
        named.sort(key=lambda column: (column.name != own, not is_identifier(column.name)))
        column = next((c for c in map(Column.as_labels, named) if len(c.levels) == rows or c.name == own), None)
        if column is not None and len(column.levels) < rows:
            raise InputError(f"{self.file}: Each row needs a {own} of its own, and some are repeated or missing.")
        labels = np.arange(1, rows + 1).astype(str) if column is None else column.levels[column.codes]
        described = self._described(Column(dim, "label", labels, np.arange(rows)), column.name if column else "")
        dates = [c for c in self.table.columns.values() if c.kind == "date" and not c.problem and (c.codes >= 0).all()]
        described |= {each.name: xr.Variable(dim, each.by_row()) for each in dates}
        return xr.Dataset(coords=described | {dim: labels})

    def _naming_columns(self) -> list[Column]:
        columns = [column for column in self.table.columns.values() if not location_role(column.name, column.attrs)]
        return [column for column in columns if column.kind == "label" or column.problem or column.is_whole]

    def _described(self, station: Column, naming: str) -> dict[str, xr.Variable]:
        """Return the locations, which are checked, and the other columns of numbers and labels."""
        columns = [c for c in self.table.columns.values() if c.name != naming and c.kind != "date" and len(c.levels)]
        locations = find_locations({column.name: column.attrs for column in columns if column.kind == "number"})
        with reading(self.file):
            found = locations_along(self.table, station, locations.names)
        for column in columns:
            if column.name not in locations.names and not column.problem:
                values = replace(column, codes=along(column, station)).by_row()
                values = values.astype(str) if column.kind == "label" else values
                found[column.name] = xr.Variable(station.name, values, dict(column.attrs))
        return found


def _matched(column: Column, labels: NDArray[np.str_]) -> NDArray[np.intp]:
    """Return the level that each label stands for, or -1. A spreadsheet may have turned 007 into 7 in one file."""
    found = np.full(len(labels), -1)
    for key in (folded, lambda text: folded(text).lstrip("0")):
        taken = set(found.tolist())
        levels = {key(text): code for code, text in enumerate(column.levels.tolist()) if code not in taken}
        for index in np.flatnonzero(found < 0):
            found[index] = levels.pop(key(str(labels[index])), -1)
    return found
