"""What a model needs at new places beside their coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.cli.flags import Predict
from ttgp.cli.references import Reference, by_name
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.sites import place_role
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, find_name, folded, listing


class Givens:
    """A model's covariates, and the height of its stations, from ``--covariate`` or from the targets' own columns."""

    def __init__(self, posterior: Posterior, flags: Predict) -> None:
        stations = posterior.stations
        sees_height = stations is not None and any(name.endswith(".stretch") for name in posterior.gp.parameters)
        self.height = stations.height if stations is not None and sees_height else None
        self._covariates, self._known = posterior.covariates, posterior.form.coordinates
        self._names = list(dict.fromkeys([*self._covariates, *filter(None, [self.height])]))
        self._station_height = stations.height if stations else None
        typed = [Reference.parse_covariate(text) for text in flags.covariate or ()]
        is_alone = len(typed) == len(self._names) == 1 and not typed[0].alias
        self.typed = by_name([self._named(_read(each, flags), is_alone=is_alone) for each in typed])

    def _named(self, field: xr.DataArray, *, is_alone: bool) -> xr.DataArray:
        name = self._name_of(str(field.name), field.attrs) or (self._names[0] if is_alone else None)
        if name is None and place_role(str(field.name), field.attrs) == "Z" and self._station_height:
            note(f"The model does not depend on {self._station_height}, so --covariate {field.name} is not used.")
            name = self._station_height
        if name is None:
            raise InputError(
                f"The model has no covariate {str(field.name)!r}. It takes: {listing(self._names)}. "
                f"Name one, as in --covariate NAME=FILE."
            )
        return field.rename(name)

    def _name_of(self, name: str, attrs: Attrs) -> str | None:
        is_height = self._station_height in self._names and place_role(name, attrs) == "Z"
        return find_name(name, self._names) or (self._station_height if is_height else None)

    def among(self, columns: Mapping[Any, Any], *, are_new: bool) -> dict[str, xr.DataArray]:
        """Return those that were typed, or else are among some columns or coordinates, in the model's units."""
        named = [(self._name_of(str(own), column.attrs), str(own), column) for own, column in columns.items()]
        named.sort(key=lambda entry: folded(entry[1]) == folded(entry[0] or ""))  # A namesake counts before a height.
        found = {name: xr.DataArray(column) for name, _, column in named if name} | self.typed
        if are_new and self.height and self.height not in found and self.height not in self._covariates:
            note(f"The {self.height} is interpolated from the nearest stations. Better give it, with --covariate.")
        return {name: self._in_its_units(name, field) for name, field in found.items() if name in self._names}

    def split(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the height, if it is given and the kernel sees it, and the covariates. A height may be both."""
        heights = {name: each for name, each in given.items() if name == self.height}
        return heights, {name: each for name, each in given.items() if name in self._covariates}

    def _in_its_units(self, name: str, field: xr.DataArray) -> xr.DataArray:
        if field.dtype.kind not in "fiub":
            raise InputError(f"The {name} of the new places must be numbers, but holds {str(field.values.flat[0])!r}.")
        ours = str(self._known[name].attrs.get("units", "")) if name in self._known else ""
        values = converted(field.values, str(field.attrs.get("units", "")), ours, name)
        return xr.DataArray(values, field.coords, field.dims, name)


def _read(covariate: Reference, flags: Predict) -> xr.DataArray:
    """At new places, a bare name is that of a variable in the file which gives the grid."""
    if covariate.name is not None and covariate.file is None:
        if flags.like is None:
            raise InputError(f"{covariate} needs its values, as in {covariate}=FILE or =NUMBER.")
        covariate = replace(covariate, file=flags.like)
    return covariate.covariate(covariate.read(ReadOptions(**flags.table_options), {}))
