"""What the heading of a column says: its name, its unit, and whether it holds times."""

import re

from ttgp.io.text.numbers import is_number
from ttgp.model.names import folded, role_of

_LONGEST = 200  # A unit is sought only in text of fewer characters than this, since the patterns are slow on long text.
_WITH_UNIT = re.compile(r"(.*?\S)\s*[(\[（]([^()\[\]]+)[)\]）]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|1|%|°.*|deg(rees?|[ _]?[cfnew])?([ _].*)?|utc|\w+ since .*"
    r"|psu|kelvin|celsius|(meter|metre|day|year|hour)s?"
    r"|([kcmhµnd]?(m|g|s|pa|w|l|bar|mol)|k|h)(\^?-?\d)?([ /.].*)?",
    re.IGNORECASE,
)
_TRAILING_UNIT = re.compile(r"^[-+−\d.,\s]*\d\s*([^\d\s.,-].*)")
_TIMES = ("t", "step", "year", "month", "week", "day", "doy", "hour", "minute", "second")


def split_heading(heading: str) -> tuple[str, str]:
    """Return the name and the unit in a heading such as ``depth (m)``."""
    found = _WITH_UNIT.fullmatch(heading) if len(heading) < _LONGEST else None
    return (found[1], found[2].strip()) if found else (heading, "")


def split_unit(texts: list[str]) -> tuple[list[str], str]:
    """Take off a unit that is typed beside every number, as in ``850 hPa``."""
    found = _TRAILING_UNIT.search(texts[0]) if texts and len(texts[0]) < _LONGEST else None
    if found and _UNIT.fullmatch(found[1]):
        bare = [text.removesuffix(found[1]).strip() for text in texts]
        if all(map(is_number, bare)):
            return bare, found[1]
    return texts, ""


def names_times(heading: str) -> bool:
    """Tell whether a heading is that of times, or of a part of a date."""
    name = split_heading(heading.strip())[0]
    return role_of(name, {}) == "time" or folded(name) in _TIMES


def is_unit(text: str) -> bool:
    """Tell whether some text, as from the brackets of a heading, is a unit."""
    return bool(_UNIT.fullmatch(text))
