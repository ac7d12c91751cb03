"""The kinds of target: a grid of the model's axes, points, new stations, and maps that are given by place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.api.prediction import Prediction
from ttgp.cli.arguments import assignments
from ttgp.cli.flags import Predict
from ttgp.cli.places.givens import Givens
from ttgp.cli.places.masks import foreign_mask, mask_on
from ttgp.cli.places.ranges import GRID_FORM, axis_from_text
from ttgp.cli.references import laid_on, named_like
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_grid, read_points, read_stations
from ttgp.io.sites import is_on_globe
from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of
from ttgp.model.fields.blocks import compact
from ttgp.model.inputs import OUTPUT_AXIS
from ttgp.model.matching import axis_named, coordinates_in, in_axis_terms
from ttgp.model.names import is_latitude, is_longitude, listing
from ttgp.model.targets.grids import axes_of_grid

Coordinates = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Target:
    """A prediction, its new coordinates by axis, and what its files add to it: columns, or a grid mapping."""

    prediction: Prediction
    new: Coordinates
    others: Mapping[str, xr.Variable]
    is_rectangular: bool = False


class Places:
    """Where the flags ask a model to predict."""

    def __init__(self, posterior: Posterior, flags: Predict) -> None:
        self._posterior, self._flags, self._options = posterior, flags, ReadOptions(**flags.table_options)
        self._givens, self._others = Givens(posterior, flags), posterior.form.coordinates
        self._axes = posterior.axes[:-1] if posterior.form.container == "dataset" else posterior.axes
        # The places of a curvilinear grid, or of stations, become axes that span them, to parse new ones by.
        names = _map_coordinates(self._others) or (posterior.stations.places if posterior.stations else ())
        spans = {name: np.unique(self._others[name].values) for name in names}
        self._places = [Axis(n, x[np.isfinite(x)], "number", attrs=self._others[n].attrs) for n, x in spans.items()]
        self._on_map = [
            a for a in self._axes if (a.name in self._others[names[0]].dims if names else is_on_globe(a.name, a.attrs))
        ]
        self._off_map = [axis for axis in self._axes if axis not in self._on_map]

    def target(self) -> Target:
        """Return the prediction. ``--grid`` overrides ``--like``."""
        if self._flags.points:
            return self._at_points(self._flags.points)
        named = [*self._posterior.axes, *self._places]
        new = self._typed(named)
        grid = None if self._flags.like is None else read_grid(self._flags.like, named, self._options)
        found = {} if grid is None else coordinates_in(self._places, grid)
        lines = {each.dims for each in found.values() if each.ndim == 1}
        if self._flags.stations or (self._posterior.stations and len(found) == 2 and len(lines) == 1):
            return self._at_stations(grid, new)
        if grid is not None and self._is_curvilinear(grid):
            return self._on_curvilinear(grid, new)
        if len(lines) == 2 or any(axis.name in new for axis in self._places):
            return self._by_place(grid, new)
        return self._on_axes(grid, new)

    def _typed(self, axes: Sequence[Axis]) -> Coordinates:
        typed = assignments(self._flags.grid or [], "--grid", GRID_FORM)
        named = {axis_named(name, axes).name: text for name, text in typed.items()}
        if len(named) < len(typed):
            raise InputError(f"--grid names one axis twice, among {listing(typed)}.")
        return {axis.name: axis_from_text(axis, named[axis.name]) for axis in axes if axis.name in named}

    def _taken_from(self, grid: xr.Dataset, axes: Sequence[Axis], typed: Coordinates) -> Coordinates:
        """Return the typed coordinates, and those of ``--like`` for the other axes."""
        path, new = self._flags.like, dict(typed)
        counted = [a.name for a in axes if a.is_index and a.name in grid.dims and a.name not in grid.coords]
        grid = grid.assign_coords({name: np.arange(grid.sizes[name]) for name in counted})
        if not coordinates_in(axes, grid):
            names = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has none of the model's axes ({names}), only {listing(grid.dims)}.")
        found = axes_of_grid(axes, grid, str(path))
        for axis in axes:
            if axis.name in found and axis.name not in typed:
                try:
                    new[axis.name] = in_axis_terms(axis, found[axis.name], str(path))
                except InputError as error:
                    raise InputError(f"{error} To take only the other axes, add --grid {axis.name}=keep.") from error
        if kept := [a.name for a in axes if a.name not in new and len(a.values) > 1 and a.name != OUTPUT_AXIS]:
            note(f"{path} has no {listing(kept)}, so the training coordinates are kept there.")
        return new

    def _beside_map(self, grid: xr.Dataset | None, dims: Sequence[Any], typed: Coordinates, what: str) -> Coordinates:
        """Return the coordinates off the map, where ``what`` gives the places along some dimensions."""
        if on_map := set(typed) - {axis.name for axis in self._off_map}:
            raise InputError(f"--grid {min(on_map)} cannot be combined with {what}.")
        rest = xr.Dataset() if grid is None else grid.drop_dims(dims, errors="ignore")
        return self._taken_from(rest, self._off_map, typed) if coordinates_in(self._off_map, rest) else typed

    def _on_axes(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        axes, mapping = self._posterior.axes, mapping_of(self._others)
        if grid is not None:
            check_same_frame(mapping, mapping_of(grid.coords), str(self._flags.like))
            new = self._taken_from(grid, axes, new)
        _note_extrapolation(axes, new)
        values = [new.get(axis.name, axis.values) for axis in axes]
        fields = {name: named_like(field, axes, values) for name, field in self._givens.typed.items()}
        where = mask_on(self._posterior, self._flags, values)
        prediction = self._posterior.predict(new, where=where, covariates=self._givens.split(fields)[1])
        return Target(prediction, new, {} if mapping else _mappings(grid), is_rectangular=True)

    def _at_points(self, path: Path) -> Target:
        """An axis of length one needs no column, and a curvilinear grid's may give way to latitude and longitude."""
        columns = read_points(path, [*self._axes, *self._places], self._options)
        is_placed = bool(self._places) and all(axis.name in columns for axis in self._places)
        are_new = is_placed and not self._are_known(columns)
        axes = (*self._off_map, *self._places) if are_new else self._axes
        found = {axis.name: columns.pop(axis.name) for axis in axes if axis.name in columns}
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            remedy = " For a whole series at each, give it to --stations." * bool(
                is_placed and self._posterior.stations
            )
            expected = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {expected}.{remedy}")
        new = {a.name: in_axis_terms(a, found[a.name], str(path)) if a.name in found else a.values for a in axes}
        _note_extrapolation(axes, new)
        given = self._givens.among(found | columns, are_new=are_new)
        if mapped := [name for name, each in given.items() if each.dims not in ((), ("row",))]:
            raise InputError(f"At --points, give {mapped[0]} as a column of {path}, and not as a file.")
        heights, covariates = self._givens.split({name: each.values for name, each in given.items()})
        return Target(self._posterior.predict_at(new | heights, covariates=covariates), new, columns)

    def _are_known(self, columns: Mapping[str, xr.Variable]) -> bool:
        """Tell whether there is a column for each axis, and any stations among them are the data's own."""
        if not all(axis.name in columns for axis in self._axes):
            return False
        if self._posterior.stations is None:
            return True
        station = axis_named(self._posterior.stations.axis, self._axes)
        index = pd.Index(station.values).get_indexer_for(columns[station.name].values)
        pairs = (
            (self._others[a.name].values[index], in_axis_terms(a, columns[a.name], "--points")) for a in self._places
        )
        return (index >= 0).all() and all(a.shape == b.shape and np.allclose(a, b, rtol=1e-6) for a, b in pairs)

    def _at_stations(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        """Predict a series at each station of ``--stations``, or of a ``--like`` that is a record of stations."""
        network, places, givens = self._posterior.stations, self._places, self._givens
        if network is None or not network.places:
            raise InputError("--stations needs a model of stations with places. Give those to fit, or use --points.")
        dim, path = network.axis, str(self._flags.stations or self._flags.like)
        listed = read_stations(path, self._options).new_stations(dim) if self._flags.stations or grid is None else grid
        found = coordinates_in(places, listed)
        if len(found) < 2:
            raise InputError(
                f"{path}: It needs the places {listing(network.places)}, but has {listing(listed.coords)}."
            )
        (own,) = found[places[0].name].dims
        new = self._beside_map(grid, [own], new, f"the stations of {path}")
        asked = {axis.name: in_axis_terms(axis, found[axis.name], path) for axis in places}
        _note_extrapolation([*self._off_map, *places], new | asked)
        along = {str(name): each for name, each in listed.coords.items() if each.dims == (own,) and name != own}
        columns = {name: xr.Variable(dim, each.values, each.attrs) for name, each in along.items()}
        heights, covariates = givens.split(givens.among(columns, are_new=True))
        located = {name: columns.pop(str(each.name)) for name, each in found.items()}
        stations, where = xr.Dataset(located | heights, {dim: listed[own].values}), foreign_mask(self._flags)
        return Target(self._posterior.predict(new | {dim: stations}, where=where, covariates=covariates), new, columns)

    def _by_place(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        """Predict a model of stations, or of a curvilinear grid, on a rectangular map."""
        axes, places = [*self._off_map, *self._places], [axis.name for axis in self._places]
        if grid is not None and self._posterior.stations:
            check_same_frame(mapping_of(self._others), mapping_of(grid.coords), str(self._flags.like))
        new = new if grid is None else self._taken_from(grid, axes, new)
        if not set(places) <= set(new) <= {axis.name for axis in axes}:
            raise InputError(f"--grid must give both {listing(places)}, and then not the map's own axes.")
        _note_extrapolation(axes, new)

        def on_map(field: xr.DataArray, subject: str) -> xr.DataArray:
            values = laid_on(field, axes, [new.get(axis.name, axis.values) for axis in axes], subject)
            return xr.DataArray(compact(values), dims=[axis.name for axis in axes]).squeeze()

        mask = foreign_mask(self._flags)
        given = self._givens.among({name: xr.Variable(name, new[name]) for name in places}, are_new=True)
        given = {name: on_map(each, f"--covariate {name}") for name, each in given.items()}
        where = None if mask is None else on_map(mask, f"--where {self._flags.where}")
        prediction, heights = self._where_given(new, given, where)
        return Target(prediction, new, heights | _mappings(grid))

    def _on_curvilinear(self, grid: xr.Dataset, new: Coordinates) -> Target:
        if self._posterior.form.container not in ("dataarray", "dataset"):
            raise InputError("The model was fitted to a bare array, so list the places in a table, for --points.")
        places = _map_coordinates(grid.coords)
        new = self._beside_map(grid, grid[places[0]].dims, new, "--like a curvilinear grid")
        target = xr.Dataset(coords={name: grid[name].variable for name in places} | new)
        given = self._givens.among(grid.coords, are_new=True)
        prediction, heights = self._where_given(target, given, foreign_mask(self._flags))
        return Target(prediction, new, heights)

    def _where_given(
        self, target: Coordinates | xr.Dataset, given: Mapping[str, xr.DataArray], where: xr.DataArray | None
    ) -> tuple[Prediction, dict[str, xr.Variable]]:
        """Predict a map, bar the cells that lack something given, as the sea lacks a height. Return any height too."""
        for name, field in given.items():
            if count := int(field.isnull().sum()):
                note(f"The {name} is missing at {count:,} of the new places, which stay empty.")
                where = field.notnull() if where is None else where & field.notnull()
        heights, covariates = self._givens.split({name: field.fillna(0) for name, field in given.items()})
        places = {name: field.variable for name, field in heights.items()}
        target = target | heights if isinstance(target, dict) else target.assign_coords(places)
        prediction = self._posterior.predict(target, where=where, covariates=covariates)
        return prediction, {name: given[name].variable for name in heights}

    def _is_curvilinear(self, grid: xr.Dataset) -> bool:
        """Tell whether a grid's places are known by its 2-D latitude and longitude alone, and are not the model's."""
        places, own, others = _map_coordinates(grid.coords), _map_coordinates(self._others), self._others
        if not places or len(self._on_map) < 2:
            return bool(places) and len({each.dims for each in coordinates_in(self._places, grid).values()}) == 1
        pairs = zip(own, places, strict=False)
        if own and all(np.array_equal(others[ours].values, grid[theirs], equal_nan=True) for ours, theirs in pairs):
            return not all(axis.name in grid.dims for axis in self._on_map)
        try:
            check_same_frame(mapping_of(others), mapping_of(grid.coords), "")
        except InputError:
            return True
        found = coordinates_in(self._on_map, grid)
        is_projected = not own or bool(mapping_of(others) and mapping_of(grid.coords))
        return not (is_projected and len(found) == 2 and all(coordinate.ndim == 1 for coordinate in found.values()))


def _mappings(grid: xr.Dataset | None) -> dict[str, xr.Variable]:
    others = {} if grid is None else grid.coords.variables
    return {str(name): each for name, each in others.items() if not each.ndim and is_mapping(each.attrs)}


def _map_coordinates(coordinates: Mapping[Any, Any]) -> list[str]:
    """Return the names of a 2-D latitude and longitude, or nothing."""
    alike = {str(name): each.attrs for name, each in coordinates.items() if len(each.dims) == 2}
    found = [[name for name in alike if test(name, alike[name])] for test in (is_latitude, is_longitude)]
    return [names[0] for names in found] if all(found) else []


def _note_extrapolation(axes: Sequence[Axis], new: Coordinates) -> None:
    """Tell of an axis that lies wholly outside the data, as when its units or its epoch are others."""
    for axis in axes:
        if axis.name in new and axis.kind != "label" and axis.width == 1 and axis.period is None:
            known, asked = axis.encoded[:, 0], axis.encode(new[axis.name])[:, 0]
            if ((asked < known.min()) | (asked > known.max())).all():
                low, high = (shown(axis.values[end]) for end in (known.argmin(), known.argmax()))
                note(f"Every {axis.name} asked for lies outside the data's range, {low} to {high}.")
