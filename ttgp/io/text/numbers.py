"""Numbers with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ttgp.errors import InputError
from ttgp.protocols import HostArray


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?|(?i:inf(?:inity)?))")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {"point": str.maketrans("dD", "ee", ", '’"), "comma": str.maketrans(",dD", ".ee", ". '’")}
_BEYOND_PLAIN = {"point": re.compile(r"[^-+0-9.eE\n]"), "comma": re.compile(r"[^-+0-9,eE\n]")}
_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_STORED = re.compile(r"-?\d\.\d{16}e[-+]\d+")  # A workbook's own numbers arrive in this form.


def plain(text: str) -> str:
    """Replace full-width digits, no-break spaces and typographic minus signs, and accountants' negatives."""
    if text[-1:] in ")-" and (negative := _NEGATIVE.fullmatch(text)):
        return "-" + (negative[1] or negative[2])
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(plain(text)) for pattern in _PATTERNS.values())


def is_stored(text: str) -> bool:
    """Tell whether some text is how a workbook's own number arrives."""
    return bool(_STORED.fullmatch(text))


def marks_shown(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that some text proves: 1,5 proves the comma, and 1,500 proves nothing."""
    marks = set()
    for text in texts:
        if "," in text or ("." in text and "point" not in marks and not _STORED.fullmatch(text)):
            fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(plain(text))]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def choose_mark(texts: Sequence[str], own: set[str], in_table: set[str], separator: str | None) -> str:
    """Return a column's decimal mark, from the marks shown in it and in the whole table."""
    if len(own) == 1:
        return next(iter(own))
    if own:
        examples = [next(text for text in texts if marks_shown([text]) == {mark}) for mark in sorted(own)]
        raise InputError(f"it mixes decimal commas and points, as in {examples[0]!r} and {examples[1]!r}. Use one.")
    with_comma = next((text for text in texts if "," in text and is_number(text)), None)
    with_point = next((text for text in texts if "." in text and is_number(text) and not _STORED.fullmatch(text)), None)
    if with_comma is None and (with_point is None or "comma" not in in_table):
        return "point"
    if with_point is None and (in_table == {"comma"} or (not in_table and separator == ";")):
        return "comma"
    raise InputError(
        f"the mark in {with_point or with_comma!r} may be a decimal mark or a thousands mark. "
        "Name the decimal mark with --decimal point or --decimal comma."
    )


def parse_numbers(texts: Sequence[str], mark: str) -> HostArray:
    """Return the numbers, with NaN for each text that is not one."""
    joined = "\n".join(texts)
    if texts and not _BEYOND_PLAIN[mark].search(joined):
        with suppress(ValueError):
            return np.array(joined.replace(",", ".").split("\n"), dtype=np.float64).reshape(len(texts))
    pattern, table = _PATTERNS[mark], _TO_PYTHON[mark]

    def parse(text: str) -> float:
        if pattern.fullmatch(text):
            return float(text.translate(table))
        return float(text) if _STORED.fullmatch(text) else np.nan

    return np.array([parse(plain(text)) for text in texts], dtype=np.float64)
