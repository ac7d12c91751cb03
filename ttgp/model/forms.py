"""The kind of container that the data came in, so that results go out in the same."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.model.axes import Axis
from ttgp.model.conventions.companions import true_links
from ttgp.model.conventions.frames import fitted_transform, geotransform_text, map_axes
from ttgp.model.fields.base import Field
from ttgp.model.fields.kinds import field_of, kind_with


@dataclass(frozen=True)
class Coordinate:
    """An xarray coordinate that is not an axis, such as a scalar height or the latitudes of stations."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Form:
    """All that is needed to return an array in the container, and with the metadata, of the user's data.

    Attributes
    ----------
    container : str
        ``"masked"``, ``"dataarray"``, ``"dataset"``, or else that of the data's `Field`.
    home : Backend
        The library and device that the data came on.
    named : bool
        Whether the user named the axes.
    chunked : bool
        Whether the data was a Dask or Zarr array, so that results on grids are lazy.
    name, attrs
        Those of a DataArray or Dataset.
    variable_attrs : {variable: attrs}
        Those of a Dataset's variables, which lie along the last axis.
    encodings : {axis name: encoding}
        The units and calendar in which a file stored a date axis.
    companions : {name: Coordinate}
        What goes with the data but is no coordinate of it: cell bounds and areas, and the masks of its file.
    links : {coordinate: {attribute: text}}
        The CF attributes that name other variables. The data's own are under the empty name.
    """

    container: str
    home: Backend
    named: bool = False
    chunked: bool = False
    name: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    variable_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    encodings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    companions: Mapping[str, Coordinate] = field(default_factory=dict)
    links: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def is_labelled(self) -> bool:
        return self.container in ("dataarray", "dataset")

    @property
    def kind(self) -> type[Field]:
        """The kind of field that results on grids come back as."""
        return kind_with("container", self.container)

    def plain(self, array: Any) -> Any:
        """Return an array or a train as an array of the data's library. A lazy array stays lazy."""
        return Field.result(field_of(array), self.home)

    def on_grid(
        self, array: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], *, samples: bool = False
    ) -> Any:
        """Return an array or a train in this form, on the coordinates ``values``. Any axis of samples comes first."""
        if not self.is_labelled:
            return self._masked(self.kind.result(field_of(array), self.home))
        pairs = list(zip(axes, values, strict=True))
        same = {axis.name for axis, new in pairs if _is_same(axis, new)}
        kept = {name: other for name, other in self.coordinates.items() if same.issuperset(other.dims)}
        coords: dict[str, Any] = {name: (o.dims, o.values, _moved(o.attrs, pairs)) for name, o in kept.items()}
        coords |= {axis.name: ((axis.name,), new.reshape(-1), axis.attrs) for axis, new in pairs if axis.width == 1}
        result = self._labelled(array, [axis.name for axis in axes], coords, samples)
        if self.container == "dataset":
            return self.described(result, axes)
        result.encoding |= true_links(self.links.get("", {}), result.coords)
        return result

    def described(self, result: Any, axes: Sequence[Axis]) -> Any:
        """Return a Dataset on a grid with those of the data's bounds, cell areas and links that are true of it."""
        pairs = [(axis, result[axis.name].values if axis.name in result.dims else axis.values[:0]) for axis in axes]
        carried = self._companions_on(pairs)
        present = {*carried, *result.coords}
        links = {owner: true_links(own, present) for owner, own in self.links.items() if not owner or owner in present}
        named = {word.rstrip(":") for own in links.values() for text in own.values() for word in text.split()}
        result = result.assign_coords({name: entry for name, entry in carried.items() if name in named}).copy()
        for name, variable in result.variables.items():
            variable.encoding |= links.get("" if name in result.data_vars else name, {})
        return result

    def _companions_on(self, pairs: Sequence[tuple[Axis, NDArray[Any]]]) -> dict[str, tuple[Any, ...]]:
        """Return the companions that still apply on a new grid, sliced to it."""
        picks = {axis.name: own_slices(axis, new) for axis, new in pairs}
        carried: dict[str, tuple[Any, ...]] = {}
        for name, other in self.companions.items():
            values, indices = other.values, {d: picks[dim] for d, dim in enumerate(other.dims) if dim in picks}
            if all(index is not None for index in indices.values()):
                for d, index in indices.items():
                    values = values[(slice(None),) * d + (index,)]
                carried[name] = (other.dims, values, _moved(other.attrs, pairs))
        return carried

    def at_locations(
        self, array: Any, sizes: Mapping[str, int], coords: Mapping[str, Any], *, samples: bool = False
    ) -> Any:
        """Return values in this form, at points that make up an array of these sizes in row-major order."""
        array = self.home.xp.reshape(self.plain(array), (*array.shape[: int(samples)], *sizes.values()))
        return self._labelled(array, list(sizes), coords, samples) if self.is_labelled else self._masked(array)

    def _masked(self, array: Any) -> Any:
        return np.ma.MaskedArray(array, np.isnan(array)) if self.container == "masked" else array

    def _labelled(self, array: Any, dims: list[str], coords: Mapping[str, Any], samples: bool) -> Any:
        import xarray

        dated = [name for name in self.encodings if isinstance(coords.get(name), tuple)]
        coords = {**coords, **{name: (*coords[name], dict(self.encodings[name])) for name in dated}}
        dims = [unused_name("sample", [*dims, *coords]), *dims] if samples else dims
        array = self.plain(array)
        if self.container == "dataarray":
            return xarray.DataArray(array, xarray.Coordinates(coords), dims, self.name, dict(self.attrs))
        names = coords.pop(dims[-1])[1].tolist()
        variables = {name: (dims[:-1], array[..., j], self.variable_attrs[name]) for j, name in enumerate(names)}
        return xarray.Dataset(variables, coords, dict(self.attrs))


def _is_same(axis: Axis, new: NDArray[Any]) -> bool:
    return new.shape == axis.values.shape and bool((new == axis.values).all())


def own_slices(axis: Axis, new: NDArray[Any]) -> slice | list[int] | None:
    """Return which of an axis's slices new coordinates are, or None unless all of them are the data's own."""
    if _is_same(axis, new):
        return slice(None)
    if axis.width > 1 or not len(new):
        return None
    straight = replace(axis, period=None, attrs={})  # The bounds of 350° are not those of -10°.
    known = {number: position for position, number in enumerate(straight.encode(axis.values)[:, 0].tolist())}
    index = [known.get(number, -1) for number in straight.encode(new)[:, 0].tolist()]
    return index if len(known) == len(axis.values) and min(index) >= 0 else None


def _moved(attrs: Mapping[str, Any], pairs: Sequence[tuple[Axis, NDArray[Any]]]) -> dict[str, Any]:
    """Return a grid mapping's attributes with the GeoTransform of a new grid, or with none if that is uneven."""
    moved, by_name = dict(attrs), {axis.name: (axis, new) for axis, new in pairs}
    names = map_axes({axis.name: axis.attrs for axis, _ in pairs if axis.kind == "number"})
    if "GeoTransform" not in moved or names is None:
        return moved
    (y, new_y), (x, new_x) = (by_name[name] for name in names)
    if _is_same(x, new_x) and _is_same(y, new_y):
        return moved
    affine = fitted_transform(moved, new_x, new_y, indices=x.is_index and y.is_index)
    del moved["GeoTransform"]
    return moved if affine is None else moved | {"GeoTransform": geotransform_text(affine)}


def unused_name(name: str, taken: Collection[Any]) -> str:
    """Return the name, with as many underscores after it as make it new."""
    return unused_name(f"{name}_", taken) if name in taken else name
