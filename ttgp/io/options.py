"""What a caller may say about a file that the file does not say itself."""

import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ttgp.errors import InputError

_ROLES = {
    "latitude": {"latitude", "lat", "degrees north", "degree north", "degrees n", "degree n"},
    "longitude": {"longitude", "lon", "long", "degrees east", "degree east", "degrees e", "degree e"},
    "time": {"time", "date", "datetime", "valid time"},
}


class ReadingWarning(UserWarning):
    """A file was read on an assumption that is worth checking."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for files that are ambiguous. Each is also a flag of the command line.

    Attributes
    ----------
    axes
        The columns of a table, or the arrays of an ``.npz`` file, that hold coordinates.
    encoding
        The text encoding of a table that has no byte-order mark.
    decimal
        The decimal mark, ``"point"`` or ``"comma"``.
    date_order
        How to read ``01/02/2020``: ``"dmy"`` or ``"mdy"``.
    calendar
        The CF calendar of a table's dates, such as ``"360_day"``.
    sheet
        The worksheet of an ``.xlsx`` file.
    missing
        Further spellings of a missing value, such as ``"-999"``.
    """

    axes: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    calendar: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal must be point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order must be dmy or mdy, not {self.date_order!r}.")
        for name in ("axes", "missing"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))


def note(message: str) -> None:
    """Tell the user of an assumption."""
    warnings.warn(message, ReadingWarning, stacklevel=2)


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
