"""What a name says about stations: which variable or column tells them apart, and which give their locations."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.model.names import STATION_WORD, Attrs, declared_role, direction_of, folded, names_stations, role_of

_IDENTIFIER = re.compile(r"(.* )?(id|code)|name|wmo")
_OWNER = rf"(({STATION_WORD}|utm|ground|surface|collar|coord|loc|pos) ?)?"
_AFTER = r"([ .-]?(utm|coord\w*|loc\w*|pos\w*|collar|k?m|ft))?"
_SPELLINGS = {
    "latitude": r"(.* )?(lat|latitude?)( .*)?|geobreite",
    "longitude": r"(.* )?(lon|lng|longitude?)( .*)?|(.* )?long (dd|deg.*)|geol(ä|ae)nge",
    "X": rf"{_OWNER}(x|easting){_AFTER}",
    "Y": rf"{_OWNER}(y|northing){_AFTER}",
    "Z": rf"{_OWNER}(z{_AFTER}|(z|alt|altitude?|elev|elevation|height|h(ö|oe)he)( (m|m?asl))?)",
}
_STANDARD_NAMES = {"projection_x_coordinate": "X", "projection_y_coordinate": "Y"}
_STANDARD_NAMES |= dict.fromkeys(["altitude", "surface_altitude", "height", "height_above_mean_sea_level"], "Z")


@dataclass(frozen=True)
class LocationNames:
    """The names of latitude and longitude, or of x and y, or nothing; and that of a height."""

    horizontal: tuple[str, ...] = ()
    height: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.horizontal, self.height) if self.height else self.horizontal


def is_identifier(name: str) -> bool:
    """Tell whether a name says that its numbers only tell things apart."""
    return names_stations(name) or bool(_IDENTIFIER.fullmatch(folded(name)))


def is_on_globe(name: Hashable, attrs: Attrs) -> bool:
    """Tell whether something is a true latitude or longitude."""
    return role_of(name, attrs) in ("latitude", "longitude")


def location_role(name: str, attrs: Attrs) -> str | None:
    """Return which coordinate of a location something is: latitude, longitude, X, Y or Z."""
    if (role := role_of(name, attrs)) in ("latitude", "longitude"):
        return role
    if (declared := declared_role(attrs)) is not None:
        return _STANDARD_NAMES.get(declared)
    if str(attrs.get("axis")) in ("X", "Y", "Z"):
        return str(attrs["axis"])
    return next((role for role, spelling in _SPELLINGS.items() if re.fullmatch(spelling, folded(name))), None)


def find_locations(present: Mapping[str, Attrs]) -> LocationNames:
    """Return the coordinates of location among some names with attributes. Of several, the first counts."""
    roles = {location_role(name, attrs): name for name, attrs in reversed(list(present.items()))}
    pairs = [(roles[a], roles[b]) for a, b in (("latitude", "longitude"), ("X", "Y")) if a in roles and b in roles]
    return LocationNames(pairs[0] if pairs else (), roles.get("Z"))


def marked(name: str, attrs: Attrs) -> dict[Any, Any]:
    """Return a coordinate's attributes, with the CF attribute that says what it is if its name is unusual."""
    role = location_role(name, attrs)
    if role in ("latitude", "longitude"):
        return dict(attrs) if role_of(name, attrs) == role else {**attrs, "standard_name": role}
    return dict(attrs) if direction_of(name, attrs) == role else {**attrs, "axis": role}


def as_labels(values: NDArray[Any]) -> NDArray[np.str_]:
    """Return identifiers as text without padding. One that is missing becomes empty."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.15g}" if np.isfinite(value) else ""
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")

    return np.array([text(value) for value in values.tolist()], dtype=str)
