"""``--covariate``, at the data's places and at new ones."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.cli.masks import Reference
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.sites import place_role
from ttgp.io.text.numbers import is_number
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, find_name, folded, listing

FLAG = "--covariate"

_UNNAMED = re.compile(r"values|band_?\d*")  # what readers call the field of a file that gives it no name


@dataclass(frozen=True)
class Covariate:
    """``NAME``, ``FILE`` or ``FILE:VARIABLE``, perhaps after ``NAME=``; or ``NAME=NUMBER``."""

    name: str | None
    source: Reference | float

    @classmethod
    def parse(cls, text: str) -> Self:
        named = None if Path(text).expanduser().exists() else re.fullmatch(r"([^=/\\:]+?)\s*=\s*(.+)", text)
        name, source = (named[1].strip(), named[2]) if named else (None, text)
        if named and is_number(source) and "," not in source:
            return cls(name, float(source))
        reference = Reference.parse(source, FLAG)
        if reference.test is not None:
            raise InputError(f"{FLAG} must be NAME, FILE or FILE:VARIABLE, perhaps after NAME=, not {text!r}.")
        return cls(name, reference)

    @property
    def file(self) -> Path | None:
        return self.source.file if isinstance(self.source, Reference) else None

    def read(self, options: ReadOptions, own: Mapping[str, xr.DataArray]) -> xr.DataArray:
        """Return the number, the field in the file, or one of the data's ``own``, under the covariate's name."""
        if not isinstance(self.source, Reference):
            return xr.DataArray(self.source, name=self.name)
        if self.file is None:
            field = own[str(self.source.name)]
            return field.rename(self.name or field.name)
        field = self.source.read(options).squeeze(drop=True)  # A map that is given for one time holds for all.
        is_unnamed = _UNNAMED.fullmatch(str(field.name))
        return field.rename(self.name or (self.file.name.split(".")[0] if is_unnamed else field.name))


def by_name(fields: Sequence[xr.DataArray]) -> dict[str, xr.DataArray]:
    """Return covariates by their names, which must differ."""
    names = [str(field.name) for field in fields]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two covariates are called {repeated[0]!r}. Name each, as in {FLAG} NAME=FILE.")
    return dict(zip(names, fields, strict=True))


class Givens:
    """What a model may need at new places beside their coordinates: its covariates, and the height of stations."""

    def __init__(
        self, posterior: Posterior, typed: Sequence[Covariate], like: Path | None, options: ReadOptions
    ) -> None:
        stations = posterior.stations
        sees_height = stations is not None and any(name.endswith(".stretch") for name in posterior.gp.parameters)
        self.height = stations.height if stations is not None and sees_height else None
        self._covariates, self._known = posterior.covariates, posterior.form.coordinates
        self._names = list(dict.fromkeys([*self._covariates, *filter(None, [self.height])]))
        self._station_height = stations.height if stations else None
        fields = [_beside(each, like).read(options, {}) for each in typed]
        self.typed = by_name(
            [self._as_its_own(field, is_alone=len(typed) == 1 and not typed[0].name) for field in fields]
        )

    def _as_its_own(self, field: xr.DataArray, *, is_alone: bool) -> xr.DataArray:
        name = self._name_of(str(field.name), field.attrs) or (
            self._names[0] if is_alone and len(self._names) == 1 else None
        )
        if name is None and place_role(str(field.name), field.attrs) == "Z" and self._station_height:
            note(f"The model does not depend on {self._station_height}, so {FLAG} {field.name} is not used.")
            name = self._station_height
        if name is None:
            raise InputError(
                f"The model has no covariate {str(field.name)!r}. It takes: {listing(self._names)}. "
                f"Name one, as in {FLAG} NAME=FILE."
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
            note(f"The {self.height} is interpolated from the nearest stations. Better give it, with {FLAG}.")
        return {name: self._in_its_units(name, field) for name, field in found.items() if name in self._names}

    def as_places(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the height, if it is given and the kernel sees it."""
        return {name: each for name, each in given.items() if name == self.height}

    def as_covariates(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keyword of a prediction, if there are any."""
        covariates = {name: each for name, each in given.items() if name in self._covariates}
        return {"covariates": covariates} if covariates else {}

    def _in_its_units(self, name: str, field: xr.DataArray) -> xr.DataArray:
        if field.dtype.kind not in "fiub":
            raise InputError(f"The {name} of the new places must be numbers, but holds {str(field.values.flat[0])!r}.")
        ours = str(self._known[name].attrs.get("units", "")) if name in self._known else ""
        values = converted(field.values, str(field.attrs.get("units", "")), ours, name)
        return xr.DataArray(values, field.coords, field.dims, name)


def without_gaps(
    given: Mapping[str, xr.DataArray], where: xr.DataArray | None
) -> tuple[dict[str, xr.DataArray], xr.DataArray | None]:
    """Leave the cells of a map out at which something that is given is missing, as a terrain's height is at sea."""
    for name, field in given.items():
        if count := int(field.isnull().sum()):
            note(f"The {name} is missing at {count:,} of the new places, which stay empty.")
            where = field.notnull() if where is None else where & field.notnull()
    return {name: field.fillna(0) for name, field in given.items()}, where


def _beside(covariate: Covariate, like: Path | None) -> Covariate:
    """At new places, a bare name is that of a variable in the file which gives the grid."""
    if not isinstance(covariate.source, Reference) or covariate.file:
        return covariate
    if like is None:
        raise InputError(f"{covariate.source} needs its values, as in {FLAG} {covariate.source.name}=FILE or =NUMBER.")
    return replace(covariate, source=replace(covariate.source, file=like))
