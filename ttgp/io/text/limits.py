"""Cells that give a limit of detection in place of a value: ``<0.5``, ``>100``, or a word such as ``ND``."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from ttgp.io.text.headings import split_unit
from ttgp.io.text.numbers import is_number, plain

Side: TypeAlias = Literal["below", "above"]

_SIGN = re.compile("[<>≤≥＜＞⩽⩾]")
_LIMIT = re.compile(rf"({_SIGN.pattern})=?\s*(.+)")
_WORDS: dict[Side, re.Pattern[str]] = {
    "below": re.compile(r"n[./]?d\.?|t|tr\.?|trace|bdl|bld|bql|not detected|non-?detect|(<\s*)?(l?lo[dqr]|[mr]?dl|rl)"),
    "above": re.compile(r"tntc|adl|(>\s*)?(uloq|udl)"),
}


def split_limit(text: str) -> tuple[Side, str] | None:
    """Return the side and the number of a text such as ``<0.5`` or ``> 100 mg/l``."""
    found = _LIMIT.fullmatch(text)
    if found is None or not is_number(number := split_unit([plain(found[2])])[0][0]):
        return None
    return "below" if found[1] in "<≤＜⩽" else "above", number


def side_of_word(text: str) -> Side | None:
    """Return the side of a word that laboratories and observers write for a value beyond a limit."""
    return next((side for side, words in _WORDS.items() if words.fullmatch(text.lower())), None)


def limits_among(texts: Sequence[str], words: Mapping[str, tuple[Side, float]]) -> dict[str, tuple[Side, str | float]]:
    """Return the texts of a column that are limits, each with its side and its number, which may still be text.

    ``words`` has the limits that the user gave, by their words in lower case. Classes such as ``<18``, ``18-65`` and
    ``>65`` are no limits.
    """
    if not words and not _SIGN.search("".join(texts)):
        return {}
    found: dict[str, tuple[Side, str | float]] = {
        text: limit for text in texts if (limit := words.get(text.lower()) or split_limit(text))
    }
    rest = [text for text in texts if text not in found and not side_of_word(text)]
    return found if found and (not rest or any(is_number(split_unit([text])[0][0]) for text in rest)) else {}
