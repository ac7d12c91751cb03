"""The covariates and the height that a model needs at new locations, beside their coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.api.targets.overlays import Overlay
from ttgp.errors import InputError, Message, Option
from ttgp.io.options import note
from ttgp.io.sites import location_role
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, find_name, folded, listing


class Givens:
    """A model's covariates, and any ``height`` that its kernel sees, from fields or from the targets' own columns."""

    def __init__(self, posterior: Posterior, height: str | None, fields: Sequence[Overlay], *, may_guess: bool) -> None:
        """With ``may_guess``, a lone field under another name stands for the model's only covariate."""
        self.height, self._covariates, self._known = height, posterior.covariates, posterior.form.coordinates
        self._names = list(dict.fromkeys([*self._covariates, *filter(None, [height])]))
        self._station_height = posterior.stations.height if posterior.stations else None
        is_alone = may_guess and len(fields) == len(self._names) == 1
        self._fields = {self._named(each.given, is_alone=is_alone): each for each in fields}
        if len(self._fields) < len(fields):
            raise InputError("Two covariates have one name. Name each, as in ", Option("covariates", "NAME=FILE"), ".")

    def _named(self, field: Any, *, is_alone: bool) -> str:
        own, attrs = str(field.name), getattr(field, "attrs", {})
        name = self._name_of(own, attrs) or (self._names[0] if is_alone else None)
        if name is None and location_role(own, attrs) == "Z" and self._station_height:
            note(f"The model does not depend on {self._station_height}, so the covariate {own} is not used.")
            name = self._station_height
        if name is None:
            raise InputError(
                f"The model has no covariate {own!r}. It takes: {listing(self._names)}. Name one, as in ",
                Option("covariates", "NAME=FILE"),
                ".",
            )
        return name

    def _name_of(self, name: str, attrs: Attrs) -> str | None:
        is_height = self._station_height in self._names and location_role(name, attrs) == "Z"
        return find_name(name, self._names) or (self._station_height if is_height else None)

    def over(self, cells: Mapping[Any, Any]) -> dict[str, xr.DataArray]:
        """Return the fields, ready to be matched to cells with these coordinates."""
        return {name: each.over(cells).rename(name) for name, each in self._fields.items()}

    def among(self, columns: Mapping[Any, Any], cells: Mapping[Any, Any], *, are_new: bool) -> dict[str, xr.DataArray]:
        """Return the fields, and what else is among some columns or coordinates, in the model's units."""
        named = [(self._name_of(str(own), column.attrs), str(own), column) for own, column in columns.items()]
        named.sort(key=lambda entry: folded(entry[1]) == folded(entry[0] or ""))  # An exact name wins over a height.
        found = {name: xr.DataArray(column) for name, _, column in named if name} | self.over(cells)
        if are_new and self.height and self.height not in found and self.height not in self._covariates:
            remedy = Message("Better give it, with ", Option("covariates"), ".")
            note(f"The {self.height} is interpolated from the nearest stations. " + remedy)
        return {name: self._in_its_units(name, field) for name, field in found.items() if name in self._names}

    def split(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the height, if it is given and the kernel sees it, and the covariates. A height may be both."""
        heights = {name: each for name, each in given.items() if name == self.height}
        return heights, {name: each for name, each in given.items() if name in self._covariates}

    def _in_its_units(self, name: str, field: xr.DataArray) -> xr.DataArray:
        if field.dtype.kind not in "fiub":
            if name == self.height:
                raise InputError(f"The {name} of the targets must be numbers, but holds {str(field.values.flat[0])!r}.")
            return field.rename(name)
        ours = str(self._known[name].attrs.get("units", "")) if name in self._known else ""
        values = converted(field.values, str(field.attrs.get("units", "")), ours, name)
        return xr.DataArray(values, field.coords, field.dims, name)
