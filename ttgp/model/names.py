"""Names as people type them, and what a coordinate's name and attributes say that it is."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ttgp.errors import InputError

Attrs = Mapping[Any, Any]

# A role is a CF standard name. These are the units and the names that stand for one.
_ROLE_UNITS = {
    "latitude": {"degreenorth", "degreen", "degn", "°n"},
    "longitude": {"degreeeast", "degreee", "dege", "°e"},
    "air_pressure": {"pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars"},
}
_ROLE_NAMES = {
    "latitude": {"latitude", "latitudes", "lat", "lats", "nav lat", "xlat", "xlat m", "lat rho"},
    "longitude": {"longitude", "longitudes", "lon", "lons", "long", "lng", "nav lon", "xlong", "xlong m", "lon rho"},
    "time": {"time", "times", "date", "dates", "datetime", "timestamp", "valid time"},
    "grid_latitude": {"grid latitude", "rlat"},
    "grid_longitude": {"grid longitude", "rlon"},
    "projection_x_coordinate": {"easting"},
    "projection_y_coordinate": {"northing"},
}
_DIRECTIONS = {
    "X": {"x", "longitude", "grid_longitude", "projection_x_coordinate"},
    "Y": {"y", "latitude", "grid_latitude", "projection_y_coordinate"},
    "Z": {
        "z",
        "depth",
        "height",
        "altitude",
        "alt",
        "elevation",
        "elev",
        "surface_altitude",
        "level",
        "lev",
        "plev",
        "pressure",
        "air_pressure",
    },
    "T": {"time"},
}
STATION_WORD = r"(station|stn|site|sensor|gauge|gage|buoy|well|location|monitor|point|estaci[oó]n)s?"
_NUMBERING = r"(ids?|code|key|no\.?|nr\.?|num|number|name)"
_STATION_NAME = re.compile(rf"(.* )?{STATION_WORD} ?{_NUMBERING}|{STATION_WORD}")
_ROW_WORD = "point|obs|observation|sample|run|config|configuration|case|experiment|simulation|design|trial|cast|profile"
_ROW_NAME = re.compile(rf"({_ROW_WORD})s?( ?{_NUMBERING}| index)?|index")
_SERIAL_NAME = re.compile(rf".* ids?|{_NUMBERING}|row|seed|reali[sz]ation|unnamed: \d+")
_VERTICAL_NAME = re.compile(rf"{STATION_WORD} (depth|height|altitude|elevation)")
_PART_OF_PERIOD = re.compile(r"\bof (the )?(hour|day|week|month|season|year|cycle|period)\b")
_WITHIN_CYCLES = {"hour", "minute", "slot", "month", "weekday", "dayofweek", "dayofyear", "doy", "tod", "timeofday"}


def folded(text: str) -> str:
    """Return text in a form that ignores letter case, width and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def declared_role(attrs: Attrs) -> str | None:
    """Return the CF standard name that a coordinate's attributes give it, or that its units imply."""
    if standard := str(attrs.get("standard_name", "")).strip():
        return next((role for role, names in _ROLE_NAMES.items() if folded(standard) in names), standard.lower())
    units = folded(str(attrs.get("units", ""))).replace(" ", "").replace("degrees", "degree")
    by_units = next((role for role, spellings in _ROLE_UNITS.items() if units in spellings), None)
    return by_units or ("time" if attrs.get("axis") == "T" else None)


def role_of(name: Hashable, attrs: Attrs) -> str | None:
    """Return what a coordinate is, as a CF standard name: by its attributes, or else by its name."""
    named = next((role for role, names in _ROLE_NAMES.items() if folded(str(name)) in names), None)
    return declared_role(attrs) or named


def is_latitude(name: Hashable, attrs: Attrs) -> bool:
    """Tell whether a coordinate is a true latitude, and not that of a rotated grid."""
    return role_of(name, attrs) == "latitude"


def is_longitude(name: Hashable, attrs: Attrs) -> bool:
    """Tell whether a coordinate is a true longitude, and not that of a rotated grid."""
    return role_of(name, attrs) == "longitude"


def names_stations(name: str) -> bool:
    """Tell whether a name is one such as ``site`` or ``StationID``, and not one such as ``station_pressure``."""
    return bool(_STATION_NAME.fullmatch(folded(name)))


def names_individuals(name: str) -> bool:
    """Tell whether an axis is called after stations or ensemble members; and not, say, a sensor's depth.

    Its last noun decides, as in ``weather_station``. Points may lie in order along a line, so they do not count.
    """
    words = [word for word in folded(name).split() if not re.fullmatch(rf"{_NUMBERING}|index", word)]
    if not words:
        return bool({"id", "ids"} & set(folded(name).split()))
    is_station = names_stations(words[-1]) and not words[-1].startswith("point")
    return (is_station or words[-1] in ("member", "members")) and not names_bands(name)


def names_rows(name: str) -> bool:
    """Tell whether an axis is called after the rows of a table, or the runs of an experiment."""
    return bool(_ROW_NAME.fullmatch(folded(name)))


def names_identifier(name: str) -> bool:
    """Tell whether a coordinate is called a serial number, as ``run_id`` is and ``mach_number`` is not."""
    return names_individuals(name) or names_rows(name) or bool(_SERIAL_NAME.fullmatch(folded(name)))


def names_bands(name: str) -> bool:
    """Tell whether an axis numbers the bands of an image, which are in order but have nothing between them."""
    return bool({"band", "bands"} & set(folded(name).split()))


def is_position_in_cycle(name: Hashable) -> bool:
    """Tell whether an axis's name says that it counts within a day, a week or a year."""
    text = folded(str(name))
    return any(word.rstrip("s") in _WITHIN_CYCLES for word in text.split()) or bool(_PART_OF_PERIOD.search(text))


def direction_of(name: Hashable, attrs: Attrs) -> str | None:
    """Return X, Y, Z or T, as CF's ``axis`` attribute does."""
    if str(attrs.get("axis")) in _DIRECTIONS:
        return str(attrs["axis"])
    is_vertical = "positive" in attrs or _VERTICAL_NAME.fullmatch(folded(str(name)))
    clues = (role_of(name, attrs), "z" if is_vertical else None, folded(str(name)))
    return next((direction for clue in clues for direction, known in _DIRECTIONS.items() if clue in known), None)


def are_degrees(units: str) -> bool:
    """Tell whether units are degrees, of any direction or of none."""
    return units.lower().startswith(("deg", "°"))


def listing(names: Iterable[Hashable], limit: int = 12) -> str:
    """Return names for a one-line message."""
    texts = [" ".join(str(name).split())[:40] for name in names]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more if texts else "none"


def find_name(wanted: str, names: Iterable[Hashable]) -> str | None:
    """Return the name that is spelled as wanted, or else the only one that differs just in case or spaces."""
    texts = [str(name) for name in names]
    if wanted in texts:
        return wanted
    plain = folded(wanted)
    close = [text for text in texts if folded(text) == plain]
    return close[0] if len(close) == 1 else None


def match_name(wanted: str, names: Iterable[Hashable], what: str) -> str:
    """Return what `find_name` finds, or raise InputError with the choices."""
    names = list(names)
    found = find_name(wanted, names)
    if found is None:
        raise InputError(f"There is no {what} named {wanted!r}. Choose from: {listing(names)}.")
    return found
