"""Finding a variable, a column or an axis by a name that was typed, and listing the choices."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from ttgp.errors import InputError

_ROLES = {
    "latitude": {"latitude", "lat", "degrees north", "degree north", "degrees n", "degree n"},
    "longitude": {"longitude", "lon", "long", "degrees east", "degree east", "degrees e", "degree e"},
    "time": {"time", "date", "datetime", "valid time"},
}


def folded(text: str) -> str:
    """Return text in a form that ignores letter case, width and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def axis_role(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """Return latitude, longitude or time, if a coordinate's name or CF attributes say that it is one."""
    clues = {folded(str(text)) for text in (name, attrs.get("standard_name"), attrs.get("units"))}
    return next((role for role, signs in _ROLES.items() if clues & signs), None)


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
    close = [text for text in texts if folded(text) == folded(wanted)]
    return close[0] if len(close) == 1 else None


def match_name(wanted: str, names: Iterable[Hashable], what: str) -> str:
    """Return what `find_name` finds, or raise InputError with the choices."""
    names = list(names)
    found = find_name(wanted, names)
    if found is None:
        raise InputError(f"There is no {what} named {wanted!r}. Choose from: {listing(names)}.")
    return found


def only_variable(candidates: Sequence[str]) -> str:
    """Return the one candidate, or raise InputError with the choices."""
    if not candidates:
        raise InputError("It holds no numeric variable to fit.")
    if len(candidates) > 1:
        raise InputError(f"It holds several variables: {listing(candidates, 30)}. Choose with --variable NAME.")
    return candidates[0]
