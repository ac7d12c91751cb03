"""What a reader is asked for, and how it tells of its assumptions."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ttgp.checks import as_number
from ttgp.errors import InputError

ORIGIN = "origin"
"""The key of a variable's encoding under which a reader leaves an `Origin`. Arithmetic drops it."""

ORIGINAL = "original"
"""The key of a Dataset's encoding under which a format leaves what it needs to write its file again."""

CONTENTS = "contents"
"""The key of a Dataset's encoding that lists the variables, bands or columns of its file, be they read or not."""

BAND_TITLES = "band_titles"
"""The key of a Dataset's encoding that holds the descriptions of the bands along its axis ``band``."""


class ReadingWarning(UserWarning):
    """A file was read on an assumption that is worth checking."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for files that are ambiguous. Each is also a flag of the command line.

    Attributes
    ----------
    axes
        The columns of a table, or the arrays of an ``.npz`` file, that hold coordinates.
    coordinates
        The columns or variables that locate each point, where their names do not say so.
    crs
        The coordinate reference system of the horizontal coordinates, such as ``"EPSG:32633"``.
    below, above
        The limit that each word in a table stands for, as in ``below={"ND": 0.5}``.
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
    stations
        A table with a row for each station: its name and its location. For a workbook's sheet, ``"FILE:SHEET"``.
    """

    axes: Sequence[str] = ()
    coordinates: Sequence[str] = ()
    crs: str | None = None
    below: Mapping[str, float] = field(default_factory=dict)
    above: Mapping[str, float] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    calendar: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    stations: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal must be point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order must be dmy or mdy, not {self.date_order!r}.")
        for name in ("axes", "coordinates", "missing"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        for side in ("below", "above"):
            words = getattr(self, side)
            if not isinstance(words, Mapping) or not all(math.isfinite(as_number(limit)) for limit in words.values()):
                raise InputError(f"--{side} must give a finite limit for each word, as in ND=0.5, but is {words!r}.")

    @property
    def words(self) -> dict[str, tuple[Literal["below", "above"], float]]:
        """The side and the limit of each word that stands for one, in lower case."""
        sides: tuple[Literal["below", "above"], ...] = ("below", "above")
        return {word.strip().lower(): (side, float(x)) for side in sides for word, x in getattr(self, side).items()}


@dataclass(frozen=True)
class Request:
    """The fields to read, the extras that go with them, and the size above which they may stay on disk.

    With ``classes``, a field may hold the codes of classes, as a mask does.
    """

    variables: Sequence[str] = ()
    extras: Sequence[str] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    lazy_above: float = math.inf
    classes: bool = False


@dataclass(frozen=True)
class Origin:
    """Where a field was read from, by which a model file refers to data that is too large for it.

    These are the arguments of `ttgp.io.reading.read_variables`; and the mask, if one has since made gaps in the field.
    """

    files: Sequence[str]
    variables: Sequence[str]
    extras: Sequence[str] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    inside: Any = None


def note(message: str) -> None:
    """Tell the user of an assumption."""
    warnings.warn(message, ReadingWarning, stacklevel=2)
