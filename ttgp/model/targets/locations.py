"""Targets that are no grid of the data's own axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.inputs import is_xarray
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Locations:
    """Scattered targets, and how to show results at them.

    Attributes
    ----------
    points : [axis] of (m, k)
        As kernels see them. A Dataset's axis of variables is left out.
    places : {name: (m,)}
        The other coordinates that were given.
    axes, values
        What the user named the targets by, and their (m,) coordinates there.
    dims, coords
        For targets that form an array: its {dimension: size}, and its coordinates as xarray takes them.
    stations : int or None
        If these are new stations, their axis. The targets are then a grid, which only `places` describes along it.
    """

    points: Sequence[HostArray]
    places: Mapping[str, HostArray]
    axes: Sequence[Axis]
    values: Sequence[Any]
    dims: Mapping[str, int] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    stations: int | None = None

    def spread(self, field: Any, argument: str) -> Any:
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
