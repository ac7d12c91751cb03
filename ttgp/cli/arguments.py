"""Checks of what was typed: assignments, lists, numbers and bounds."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

from ttgp.cli.flags import IntervalFlags
from ttgp.errors import InputError


def assignments(texts: Sequence[str], flag: str, form: str) -> dict[str, str]:
    """Split each ``NAME=VALUE``."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputError(f"{flag} must be {form}, not {text!r}.")
        if name in pairs:
            raise InputError(f"{flag} names {name!r} twice.")
        pairs[name] = value
    return pairs


def names_in(texts: Sequence[str] | None) -> list[str]:
    """Return the names of a flag that may be repeated, and may list several with commas."""
    return [name.strip() for text in texts or () for name in text.split(",")]


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def interval_level(flags: IntervalFlags) -> float | None:
    """Return the level of the interval, which may be typed as 0.95 or as 95%."""
    if flags.interval is None:
        if flags.noise:
            raise InputError("--noise widens the interval that --interval writes. Give --interval too.")
        return None
    text = flags.interval.strip()
    level = number(text.removesuffix("%"), "--interval") / (100 if text.endswith("%") else 1)
    if not 0 < level < 1:
        raise InputError(f"--interval must lie between 0 and 1, as in 0.95 or 95%, but is {text}.")
    return level


def transform_of(text: str) -> str | tuple[float | None, float | None]:
    """Return a transform's name, or bounds that are typed as 0:1, 0,1 or (0, None); a side may be left open."""
    text = text.strip().lower()
    if text in ("auto", "log", "sqrt", "angle", "none"):
        return text
    sides = [side.strip() for side in re.split(":" if ":" in text else ",", text.strip("()[]"))]
    try:
        low, high = (None if side in ("", "none") or math.isinf(float(side)) else float(side) for side in sides)
    except ValueError:
        raise InputError(
            f"--transform must be auto, log, sqrt, angle, or bounds such as 0:1, 0: and :100, not {text!r}."
        ) from None
    return low, high


def tiles_of(text: str | None) -> bool | int | None:
    """Return the ``tiles`` of `ttgp.fit` that was typed."""
    word = (text or "").strip().lower()
    if text is None or word in ("yes", "no"):
        return None if text is None else word == "yes"
    with suppress(ValueError, OverflowError):
        return int(float(word.replace(",", "")))
    raise InputError(f"--tiles must be yes, no or a number of cells, not {text!r}.")
