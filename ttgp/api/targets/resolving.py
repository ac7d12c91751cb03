"""The kinds of target: a grid of the model's axes, points, new stations or runs, and grids of their coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.api.prediction import Prediction
from ttgp.api.targets.givens import Givens
from ttgp.api.targets.overlays import Overlay, cells_of, laid_on, named_like, on_new_grid
from ttgp.errors import InputError, Option, Part
from ttgp.io.georeferencing import with_crs
from ttgp.io.options import note
from ttgp.io.sites import is_on_globe, location_role, marked
from ttgp.model.axes import Axis
from ttgp.model.conventions.crs import horizontals, in_other_frames
from ttgp.model.conventions.dates import shown
from ttgp.model.conventions.frames import check_same_frame, is_mapping, mapping_of
from ttgp.model.fields.blocks import compact
from ttgp.model.forms import Coordinate, unused_name
from ttgp.model.inputs import OUTPUT_AXIS
from ttgp.model.matching import axis_named, coordinates_in, in_axis_terms
from ttgp.model.names import is_latitude, is_longitude, listing
from ttgp.model.targets.grids import axes_of_grid
from ttgp.model.targets.reprojection import data_horizontals, in_terms_of
from ttgp.model.targets.stations import asked_for

Coordinates = dict[str, NDArray[Any]]
Columns = dict[str, xr.Variable]


@dataclass(frozen=True)
class Request:
    """Where to predict.

    Attributes
    ----------
    grid : {name: (m,)}
        New coordinates by the model's names. They override those of ``like``.
    like, stations, points
        The coordinates of a grid; those of new stations, along one dimension; or the columns of a table of points.
    names : {str: str}
        What messages call each of those three.
    crs : str or None
        That of the targets, where they state none.
    may_guess : bool
        Whether a lone covariate may go by another name than the model's.
    """

    grid: Coordinates = field(default_factory=dict)
    like: xr.Dataset | None = None
    stations: xr.Dataset | None = None
    points: Columns | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    crs: str | None = None
    where: Overlay | None = None
    covariates: Sequence[Overlay] = ()
    may_guess: bool = True


@dataclass(frozen=True)
class Target:
    """A prediction with its ``new`` coordinates by axis, and the coordinates of all its ``cells``.

    ``others`` is what its files add to it: columns, or a grid mapping.
    """

    prediction: Prediction
    new: Coordinates
    cells: Mapping[str, Any]
    others: Mapping[str, xr.Variable]
    is_rectangular: bool = False


class Space:
    """What a model's targets can be given by.

    Attributes
    ----------
    axes : list of Axis
        Its axes, bar that of a Dataset's variables.
    locations : list of Axis
        What may stand in for the axes ``on_map``: the coordinates of its stations or runs, or of a curvilinear grid.
    height : Axis or None
        A height that the kernel sees, and that is interpolated where it is not given.
    categories : {name: labels}
        The covariates that are classes.
    """

    def __init__(self, posterior: Posterior) -> None:
        geography, self.axes, seen = posterior._naming
        others, network = posterior.form.coordinates, posterior.stations
        names, needed = asked_for(geography, network, seen) if network else ([], [])
        needed = _map_coordinates(others) or needed or list(network.places if network else ())
        self.locations = [_spanning(geography.coordinate(name)) for name in needed]
        self.height = next((geography.coordinate(name) for name in names if name not in needed), None)
        dims = {dim for name in needed for dim in (others[name].dims if name in others else [name])}
        self.on_map = [a for a in self.axes if (a.name in dims if dims else is_on_globe(a.name, a.attrs))]
        self.off_map = [axis for axis in self.axes if axis not in self.on_map]
        self.categories = posterior._problem.data.categories
        self.horizontals = data_horizontals(self.axes, others, seen)
        own = [axis.name for axis in posterior.axes]
        self.named = [*posterior.axes, *(axis for axis in self.locations if axis.name not in own)]


def resolve(posterior: Posterior, request: Request) -> Target:
    """Return the prediction that is asked for."""
    return _Resolver(posterior, request).target()


class _Resolver:
    def __init__(self, posterior: Posterior, request: Request) -> None:
        self._posterior, self._request, self._others = posterior, request, posterior.form.coordinates
        self._space = space = Space(posterior)
        self._axes, self._locations, self._off_map = space.axes, space.locations, space.off_map
        self._like, height = request.names.get("like", "like"), space.height.name if space.height else None
        self._givens = Givens(posterior, height, request.covariates, may_guess=request.may_guess)

    def target(self) -> Target:
        request, new, grid = self._request, dict(self._request.grid), self._request.like
        if request.points is not None:
            return self._at_points(request.points, request.names["points"])
        if (
            request.crs
            and grid is not None
            and not any(each.has_crs and each.mapping for each in horizontals(grid.coords))
        ):
            grid = grid.assign_coords(with_crs(grid.coords.variables, request.crs))
        found = {} if grid is None else coordinates_in(self._locations, grid)
        lines = {each.dims for each in found.values() if each.ndim == 1}
        is_record = bool(self._posterior.stations) and len(found) == len(self._locations) > 1 and len(lines) == 1
        if request.stations is not None or is_record:
            return self._at_stations(grid, new)
        if grid is not None and (frames := in_other_frames(self._space.horizontals, horizontals(grid.coords))):
            return self._on_foreign_map(grid, new, frames[1].names)
        if grid is not None and self._is_curvilinear(grid):
            return self._on_foreign_map(grid, new, _map_coordinates(grid.coords))
        own = [axis.name for axis in self._axes]
        if len(lines) > 1 or any(name not in own and name != OUTPUT_AXIS for name in new):
            return self._on_coordinate_grid(grid, new)
        return self._on_axes(grid, new)

    def _taken_from(self, grid: xr.Dataset, axes: Sequence[Axis], typed: Coordinates) -> Coordinates:
        """Return the typed coordinates, and the grid's for the other axes."""
        path, new = self._like, dict(typed)
        counted = [a.name for a in axes if a.is_index and a.name in grid.dims and a.name not in grid.coords]
        grid = grid.assign_coords({name: np.arange(grid.sizes[name]) for name in counted})
        if not coordinates_in(axes, grid):
            names = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has none of the model's axes ({names}), only {listing(grid.dims)}.")
        found = axes_of_grid(axes, grid, path)
        for axis in axes:
            if axis.name in found and axis.name not in typed:
                try:
                    new[axis.name] = in_axis_terms(axis, found[axis.name], path)
                except InputError as error:
                    keep = Option("grid", {axis.name: "keep"})
                    raise InputError(str(error), " To take only the other axes, add ", keep, ".") from error
        kept = [a.name for a in axes if a.name not in new and len(a.values) > 1 and a not in self._locations]
        if kept := [name for name in kept if name != OUTPUT_AXIS]:
            note(f"{path} has no {listing(kept)}, so the training coordinates are kept there.")
        return new

    def _beside_map(
        self, grid: xr.Dataset | None, dims: Sequence[Any], typed: Coordinates, free: Sequence[Axis], what: str
    ) -> Coordinates:
        """Return the coordinates along the ``free`` axes, where ``what`` gives locations along some dimensions."""
        if on_map := set(typed) - {axis.name for axis in free}:
            raise InputError(Option("grid", min(on_map)), f" cannot be combined with {what}.")
        rest = xr.Dataset() if grid is None else grid.drop_dims(dims, errors="ignore")
        return self._taken_from(rest, free, typed) if coordinates_in(free, rest) else typed

    def _check_complete(self, names: Sequence[str]) -> None:
        """Refuse a grid of some of the points' coordinates."""
        if absent := [axis.name for axis in self._locations if axis.name not in names]:
            raise InputError(
                f"The model also depends on {listing(absent)}. Give one value or a range of each, as in ",
                Option("grid", {absent[0]: "..."}),
                ".",
            )

    def _mapping(self, grid: xr.Dataset | None, cells: Mapping[str, Any]) -> Columns:
        """Return a grid mapping for targets in the data's frame, if the data has none: the grid's, or the given one."""
        if mapping_of(self._others):
            return {}
        if grid is None and self._request.crs:
            named = {name: xr.Variable(each.dims, each.values, each.attrs) for name, each in cells.items()}
            return with_crs(named, self._request.crs)
        return _mappings({} if grid is None else grid.coords.variables)

    def _on_axes(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        axes, where = self._posterior.axes, self._request.where
        if grid is not None:
            check_same_frame(mapping_of(self._others), mapping_of(grid.coords), self._like)
            new = self._taken_from(grid, axes, new)
        _note_extrapolation(axes, new)
        values = [new.get(axis.name, axis.values) for axis in axes]
        cells: dict[str, Any] = cells_of(axes, values, self._others)
        cells |= (mapping := self._mapping(grid, cells))
        fields = {name: named_like(each, axes, values) for name, each in self._givens.over(cells).items()}
        mask = where and on_new_grid(self._posterior, where.mask(cells), values, where.subject)
        prediction = self._posterior.predict(new, where=mask, covariates=self._givens.split(fields)[1])
        return Target(prediction, new, cells, mapping, is_rectangular=True)

    def _in_data_frame(self, columns: Columns, dim: str) -> tuple[Columns, Columns]:
        """Return a table's columns with its locations as the model has them, and those that the result is to show."""
        columns = {name: xr.Variable(dim, each.values, each.attrs) for name, each in columns.items()}
        roles = {name: location_role(name, each.attrs) for name, each in columns.items() if each.dtype.kind in "fiu"}
        own = {n: xr.Variable(dim, columns[n].values, marked(n, columns[n].attrs)) for n, role in roles.items() if role}
        own |= with_crs(own, self._request.crs)
        theirs = horizontals(own)
        ours = self._space.horizontals
        is_unstated = any(not pair.has_crs for pair in theirs) and not all(pair.is_on_globe for pair in ours)
        frames = None if is_unstated else in_other_frames(ours, theirs)
        if frames is None:
            return columns, {} if mapping_of(self._others) else _mappings(own)
        shown = {name: own[name] for name in frames[1].names} | _mappings(own)
        return {name: each for name, each in columns.items() if name not in shown} | in_terms_of(*frames), shown

    def _at_points(self, table: Columns, path: str) -> Target:
        """Predict at the rows of a table.

        An axis of length one needs no column, and latitude and longitude may replace the axes of a curvilinear grid.
        """
        dim = unused_name("point", [axis.name for axis in self._space.named if axis.name in table])
        columns, shown = self._in_data_frame(table, dim)
        names = {name for pair in self._space.horizontals for name in pair.names} or {a.name for a in self._locations}
        is_located = any(axis.name in columns and axis.name in names for axis in self._locations)
        is_located &= all(axis.name in columns for axis in self._locations) or not all(
            a.name in columns for a in self._axes
        )
        are_new = is_located and not self._are_known(columns)
        is_asked = are_new or (self._locations and not any(axis.name in columns for axis in self._space.on_map))
        axes = (*self._off_map, *self._locations) if is_asked else self._axes
        found = {axis.name: columns.pop(axis.name) for axis in axes if axis.name in columns}
        if absent := [axis.name for axis in axes if axis.name not in found and (len(axis.values) > 1 or not found)]:
            is_series = is_located and self._posterior.stations and set(absent) <= {a.name for a in self._off_map}
            remedy: list[Part] = (
                [" For a whole series at each, give it to ", Option("stations"), "."] if is_series else []
            )
            expected = listing(axis.name for axis in axes)
            raise InputError(f"{path}: It has no column {listing(absent)}. Expected {expected}.", *remedy)
        new = {a.name: in_axis_terms(a, found[a.name], path) if a.name in found else a.values for a in axes}
        _note_extrapolation(axes, new)
        cells = columns | {a.name: xr.Variable(dim, new[a.name], a.attrs) for a in axes if a.name in found}
        cells |= _mappings(self._others) or _mappings(shown)
        given = self._givens.among(found | columns, cells, are_new=are_new)
        if mapped := [name for name, each in given.items() if each.dims not in ((), (dim,))]:
            raise InputError(f"At points, give {mapped[0]} as a column of {path}, or as a single map.")
        heights, covariates = self._givens.split({name: each.values for name, each in given.items()})
        return Target(self._posterior.predict_at(new | heights, covariates=covariates), new, cells, columns | shown)

    def _are_known(self, columns: Columns) -> bool:
        """Tell whether there is a column for each axis, and any stations among them are the data's own."""
        if not all(axis.name in columns for axis in self._axes):
            return False
        if self._posterior.stations is None:
            return True
        station = axis_named(self._posterior.stations.axis, self._axes)
        index = pd.Index(station.values).get_indexer_for(columns[station.name].values)
        for axis in (axis for axis in self._locations if axis.name in self._others):
            ours, theirs = self._others[axis.name].values[index], in_axis_terms(axis, columns[axis.name], "points")
            if ours.shape != theirs.shape or not np.allclose(axis.encode(ours), axis.encode(theirs), rtol=1e-6):
                return False
        return bool((index >= 0).all())

    def _at_stations(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        """Predict a series at each new station or run. A grid that is a record of stations lists them too."""
        network, locations, givens = self._posterior.stations, self._locations, self._givens
        if network is None or not locations:
            raise InputError(
                Option("stations"),
                " needs a model of stations with coordinates. Give those to fit, or use ",
                Option("predict_at"),
                ".",
            )
        listed = grid if self._request.stations is None else self._request.stations
        assert listed is not None
        dim, path, shown = network.axis, self._request.names.get("stations", self._like), Columns()
        if self._request.stations is not None:
            moved, shown = self._in_data_frame({str(n): c for n, c in listed.variables.items() if n != dim}, dim)
            listed = xr.Dataset(coords=moved | {dim: listed.variables[dim]})
        found = coordinates_in(locations, listed)
        if len(found) < len(locations):
            needed = listing(axis.name for axis in locations)
            raise InputError(f"{path}: It needs the coordinates {needed}, but has {listing(listed.coords)}.")
        (own,) = found[locations[0].name].dims
        new = self._beside_map(grid, [own], new, self._off_map, f"the stations of {path}")
        asked = {axis.name: in_axis_terms(axis, found[axis.name], path) for axis in locations}
        _note_extrapolation([*self._off_map, *locations], new | asked)
        along = {str(name): each for name, each in listed.coords.items() if each.dims == (own,) and name != own}
        columns = {name: xr.Variable(dim, each.values, each.attrs) for name, each in along.items()}
        cells = columns | {axis.name: xr.Variable(dim, asked[axis.name], axis.attrs) for axis in locations}
        cells |= self._off_map_cells(new) | _mappings(self._others)
        heights, covariates = givens.split(givens.among(columns, cells, are_new=True))
        located = {name: columns.pop(str(each.name)) for name, each in found.items()}
        stations = xr.Dataset(located | heights, {dim: listed[own].values})
        prediction = self._posterior.predict(new | {dim: stations}, where=self._mask(cells), covariates=covariates)
        return Target(prediction, new, cells, columns | shown)

    def _on_coordinate_grid(self, grid: xr.Dataset | None, new: Coordinates) -> Target:
        """Predict a model of points, or of a curvilinear grid, on a rectangular grid of their coordinates."""
        levels = [axis for axis in [self._space.height] if axis is not None and axis.name in new]
        axes = [*self._off_map, *levels, *self._locations]
        if grid is not None and self._posterior.stations:
            check_same_frame(mapping_of(self._others), mapping_of(grid.coords), self._like)
        new = new if grid is None else self._taken_from(grid, axes, new)
        pair = [name for name in new if any(name in each.names for each in self._space.horizontals)]
        if len(pair) == 1 or not set(new) <= {axis.name for axis in axes}:
            locations = listing(axis.name for axis in self._locations[:2])
            raise InputError(Option("grid"), f" must give both {locations}, and then not the map's own axes.")
        self._check_complete(list(new))
        _note_extrapolation(axes, new)
        values = [new.get(axis.name, axis.values) for axis in axes]
        cells: dict[str, Any] = {a.name: Coordinate((a.name,), x, a.attrs) for a, x in zip(axes, values, strict=True)}
        mapping = self._mapping(grid, cells)
        cells |= _mappings(self._others) | mapping

        def on_map(field: xr.DataArray, subject: str) -> xr.DataArray:
            laid = compact(laid_on(field, axes, values, subject))
            return xr.DataArray(laid, dims=[axis.name for axis in axes]).squeeze()

        own = {axis.name: xr.Variable(axis.name, new[axis.name]) for axis in (*levels, *self._locations)}
        given = {name: on_map(each, name) for name, each in self._givens.among(own, cells, are_new=True).items()}
        mask, where = self._mask(cells), self._request.where
        mask = None if mask is None or where is None else on_map(mask, where.subject)
        prediction, heights = self._where_given(new, given, mask)
        return Target(prediction, new, cells, heights | mapping)

    def _on_foreign_map(self, grid: xr.Dataset, new: Coordinates, pair: Sequence[str]) -> Target:
        """Predict at the cells of a curvilinear grid, or of one in another projection."""
        if not self._posterior.form.is_labelled:
            raise InputError(
                "The model was fitted to a bare array, so list the points in a table, for ", Option("predict_at"), "."
            )
        flat = {name for each in self._space.horizontals for name in each.names}
        further = [axis for axis in self._locations if axis.name not in flat]
        free = [axis for axis in (*self._off_map, *further) if axis.name not in flat]
        dims = list(dict.fromkeys(dim for name in pair for dim in grid[name].dims))
        new = self._beside_map(grid, dims, new, free, f"the map of {self._like}")
        self._check_complete([*flat, *new])
        cells = {name: grid[name].variable for name in pair} | _mappings(grid.coords.variables)
        target = xr.Dataset(coords=cells | new)
        for ours, theirs in filter(None, [in_other_frames(self._space.horizontals, horizontals(cells))]):
            moved = {name: each.values.ravel() for name, each in in_terms_of(ours, theirs).items()}
            if any(_is_far(axis, moved[axis.name]) for axis in self._space.named if axis.name in moved):
                raise InputError(
                    f"{self._like} is in another projection ({theirs.crs.name}) than the data ({ours.crs.name}), "
                    "and by those it lies far from all the data. Check both."
                )
            _note_extrapolation(self._space.named, moved)
        given = self._givens.among(grid.drop_vars(flat & set(pair)).coords, cells, are_new=True)
        prediction, heights = self._where_given(target, given, self._mask(cells))
        return Target(prediction, new, cells | self._off_map_cells(new), heights)

    def _off_map_cells(self, new: Coordinates) -> dict[str, Any]:
        axes = [axis for axis in self._off_map if not any(axis.name in each.names for each in self._space.horizontals)]
        return cells_of(axes, [new.get(axis.name, axis.values) for axis in axes], {})

    def _mask(self, cells: Mapping[str, Any]) -> xr.DataArray | None:
        """Return the mask for targets off the model's axes. Of its own masks, only a raster can be read there."""
        if (where := self._request.where) is None:
            return None
        mask = where.mask(cells)
        if where.is_own and mask is where.given:
            remedy = Option("where", "FILE:NAME")
            raise InputError(f"{where.subject} lies on the data's grid. Give a mask on the new one, as ", remedy, ".")
        return mask.any(OUTPUT_AXIS) if where.is_own and OUTPUT_AXIS in mask.dims else mask

    def _where_given(
        self, target: Coordinates | xr.Dataset, given: Mapping[str, xr.DataArray], where: xr.DataArray | None
    ) -> tuple[Prediction, Columns]:
        """Predict a map, except where a covariate or the height is missing, as at sea. Return any height too."""
        for name, each in given.items():
            if count := int((is_missing := each.isnull() | (each == "")).sum()):
                note(f"The {name} is missing at {count:,} of the new locations, which stay empty.")
                where = ~is_missing if where is None else where & ~is_missing
        heights, covariates = self._givens.split(given)
        locations = {
            name: xr.DataArray(each.fillna(0).variable) for name, each in heights.items() if name not in target
        }
        whole = target | locations if isinstance(target, dict) else target.assign_coords(locations)
        prediction = self._posterior.predict(whole, where=where, covariates=covariates)
        return prediction, {name: given[name].variable for name in locations}

    def _is_curvilinear(self, grid: xr.Dataset) -> bool:
        """Tell whether a grid is located by its 2-D latitude and longitude alone, and is not the model's own."""
        locations, own, others = _map_coordinates(grid.coords), _map_coordinates(self._others), self._others
        on_map = self._space.on_map
        if not locations or len(on_map) < 2:
            return (
                bool(locations) and len({each.dims for each in coordinates_in(self._locations[:2], grid).values()}) == 1
            )
        pairs = zip(own, locations, strict=False)
        if own and all(np.array_equal(others[ours].values, grid[theirs], equal_nan=True) for ours, theirs in pairs):
            return not all(axis.name in grid.dims for axis in on_map)
        try:
            check_same_frame(mapping_of(others), mapping_of(grid.coords), "")
        except InputError:
            return True
        found = coordinates_in(on_map, grid)
        is_projected = not own or bool(mapping_of(others) and mapping_of(grid.coords))
        return not (is_projected and len(found) == 2 and all(coordinate.ndim == 1 for coordinate in found.values()))


def _spanning(axis: Axis) -> Axis:
    """Return a coordinate of points as an axis that spans them, to parse new ones by."""
    values = np.unique(axis.values)
    return replace(axis, values=values[np.isfinite(values)], is_straight=False) if axis.kind == "number" else axis


def _mappings(coordinates: Mapping[Any, Any]) -> Columns:
    found = {str(name): each for name, each in coordinates.items() if not each.dims and is_mapping(each.attrs)}
    return {name: xr.Variable((), each.values, each.attrs) for name, each in found.items()}


def _map_coordinates(coordinates: Mapping[Any, Any]) -> list[str]:
    """Return the names of a 2-D latitude and longitude, or nothing."""
    alike = {str(name): each.attrs for name, each in coordinates.items() if len(each.dims) == 2}
    found = [[name for name in alike if test(name, alike[name])] for test in (is_latitude, is_longitude)]
    return [names[0] for names in found] if all(found) else []


def _is_far(axis: Axis, values: NDArray[Any]) -> bool:
    """Tell whether all of some coordinates lie further from the data than the data extends."""
    known, asked = axis.encoded[:, 0], axis.encode(values)[:, 0]
    return bool((np.abs(asked - (known.min() + known.max()) / 2) > 1.5 * np.ptp(known)).all() and np.ptp(known))


def _note_extrapolation(axes: Sequence[Axis], new: Coordinates) -> None:
    """Warn of targets that lie wholly outside the data along an axis, as when their units or epoch differ."""
    for axis in axes:
        if axis.name in new and axis.kind != "label" and axis.width == 1 and axis.period is None:
            known, asked = axis.encoded[:, 0], axis.encode(new[axis.name])[:, 0]
            if ((asked < known.min()) | (asked > known.max())).all():
                low, high = (shown(axis.values[end]) for end in (known.argmin(), known.argmax()))
                note(f"Every {axis.name} asked for lies outside the data's range, {low} to {high}.")
