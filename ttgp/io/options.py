"""What a caller may say about a file that the file does not say itself."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ttgp.errors import InputError
from ttgp.model.names import listing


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


def only_variable(candidates: Sequence[str]) -> str:
    """Return the one candidate, or raise InputError with the choices."""
    if not candidates:
        raise InputError("It holds no numeric variable to fit.")
    if len(candidates) > 1:
        raise InputError(f"It holds several variables: {listing(candidates, 30)}. Choose with --variable NAME.")
    return candidates[0]
