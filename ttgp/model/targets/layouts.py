"""How a prediction's targets are laid out: as kernels see them, and as masks, covariates and results are shaped."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.kernels.factors import Grid
from ttgp.model.axes import Axis
from ttgp.model.conventions.frames import is_mapping
from ttgp.model.fields.blocks import compact
from ttgp.model.forms import Form, unused_name
from ttgp.model.inputs import is_xarray
from ttgp.model.measurement.covariates import broadcast, on_grid
from ttgp.model.targets.masks import checked_mask, wanted_cells
from ttgp.protocols import HostArray


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """The points at which a prediction is wanted, and how they are arranged.

    Attributes
    ----------
    axes, values
        The axes or coordinates by which the user gave the targets, and their parsed values.
    """

    axes: Sequence[Axis]
    values: Sequence[NDArray[Any]]

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The targets as kernels see them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        return self.grid.shape

    @property
    def named(self) -> dict[str, NDArray[Any]]:
        """The coordinates along `grid`, by which the data's own covariates are looked up."""
        return {axis.name: new for axis, new in zip(self.axes, self.values, strict=True)}

    @abstractmethod
    def wanted(self, form: Form, where: Any) -> NDArray[np.bool_]:
        """Return a user's mask in the shape of `grid`."""

    @abstractmethod
    def covariate(self, form: Form, field: Any, argument: str) -> HostArray:
        """Return a user's covariate, ready to broadcast to `grid`."""

    @abstractmethod
    def dress(self, form: Form, array: Any, *, samples: bool = False) -> Any:
        """Return a result on `grid` in the data's form, after a leading axis of samples if any."""


class OnAxes(Layout):
    """A grid along the data's own axes."""

    @cached_property
    def grid(self) -> Grid:
        return Grid([axis.encode(new) for axis, new in zip(self.axes, self.values, strict=True)])

    def wanted(self, form: Form, where: Any) -> NDArray[np.bool_]:
        return wanted_cells(where, self.axes, self.values, form)

    def covariate(self, form: Form, field: Any, argument: str) -> HostArray:
        return on_grid(field, self.axes, self.values, form, argument)

    def dress(self, form: Form, array: Any, *, samples: bool = False) -> Any:
        return form.on_grid(array, self.axes, self.values, samples=samples)


@dataclass(frozen=True, eq=False)
class Locations(Layout):
    """Scattered points, or a grid whose stations are new.

    Attributes
    ----------
    outputs : list of Axis
        A Dataset's axis of variables, all of which are predicted at each target; or else none.
    points : [axis] of (m, k)
        As kernels see them, without that axis.
    locations : {name: (m,)}
        The other coordinates that were given.
    dims, coords
        For targets that form an array: its {dimension: size}, and its coordinates as xarray takes them.
    stations : int or None
        If these are new stations, their axis. The targets are then a grid, and `locations` says where each one is.
    """

    outputs: Sequence[Axis]
    points: Sequence[HostArray]
    locations: Mapping[str, HostArray]
    dims: Mapping[str, int] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    stations: int | None = None

    @cached_property
    def grid(self) -> Grid:
        outputs = [axis.points for axis in self.outputs]
        if self.stations is not None:
            along = [-1 if d == self.stations else 1 for d in range(len(self.points) + len(outputs))]
            return Grid([*self.points, *outputs], {name: x.reshape(along) for name, x in self.locations.items()})
        points = [*map(self._per_output, self.points), *(np.tile(x, (len(self.points[0]), 1)) for x in outputs)]
        return Grid(points, {name: self._per_output(x) for name, x in self.locations.items()}, scattered=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(self.dims.values() or [len(self.points[0])]), *(len(axis.values) for axis in self.outputs))

    @property
    def named(self) -> dict[str, NDArray[Any]]:
        return {name: self._per_output(new) for name, new in super().named.items()}

    def wanted(self, form: Form, where: Any) -> NDArray[np.bool_]:
        mask = checked_mask(self._on_targets(where, "where"), self.shape, per_output=bool(self.outputs))
        return np.broadcast_to(np.asarray(mask), self.shape).reshape(self.grid.shape).copy()

    def covariate(self, form: Form, field: Any, argument: str) -> HostArray:
        given = broadcast(self._on_targets(field, argument), self.shape, argument, per_output=bool(self.outputs))
        values = np.broadcast_to(given, self.shape).reshape(self.grid.shape)
        return values if self.grid.scattered else compact(values)

    def dress(self, form: Form, array: Any, *, samples: bool = False) -> Any:
        dims, coords = list(self.dims), dict(self.coords)
        if not dims:
            dims = [unused_name("point", [axis.name for axis in self.axes])]
            pairs = zip(self.axes, self.values, strict=True)
            coords = {axis.name: (dims[0], new.reshape(-1), axis.attrs) for axis, new in pairs if axis.width == 1}
        coords |= {axis.name: (axis.name, axis.values, axis.attrs) for axis in self.outputs}
        if not any(is_mapping(getattr(each, "attrs", {})) for each in coords.values()):  # Points keep the data's CRS.
            for name, other in form.coordinates.items():
                if not other.dims and is_mapping(other.attrs) and name not in coords:
                    coords[name] = (), other.values, {key: v for key, v in other.attrs.items() if key != "GeoTransform"}
        sizes = zip([*dims, *(axis.name for axis in self.outputs)], self.shape, strict=True)
        return form.at_locations(array, dict(sizes), coords, samples=samples)

    def _per_output(self, column: NDArray[Any]) -> NDArray[Any]:
        """Scattered points have a row for each variable."""
        is_repeated = self.outputs and self.stations is None
        return np.repeat(column, self.shape[-1], axis=0) if is_repeated else column

    def _on_targets(self, field: Any, argument: str) -> Any:
        """Return a DataArray's values on the targets' array, by its dimensions' names. Others stay as they are."""
        if not is_xarray(field, "DataArray") or not self.dims:
            return field
        import xarray as xr

        theirs = xr.Coordinates(self.coords).indexes
        try:
            field = field.sel({dim: theirs[dim] for dim in field.indexes if dim in theirs})
        except KeyError:
            raise InputError(
                f"{argument} lacks some of the prediction's coordinates. Put it on the same grid."
            ) from None
        if any(self.dims.get(dim) != size for dim, size in field.sizes.items()):
            raise InputError(f"{argument} has the dimensions {dict(field.sizes)}; expected some of {dict(self.dims)}.")
        return field.variable.set_dims(dict(self.dims)).transpose(*self.dims).values
