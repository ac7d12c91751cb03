"""Checks of the simple options that every layer takes."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from ttgp.errors import InputError, Option


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(Option(name), f" must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_fraction(value: object, name: str) -> None:
    """Refuse anything but a relative tolerance."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(Option(name), f" is a relative tolerance and must lie between 0 and 1, not {value!r}.")


def check_probability(value: object, name: str) -> float:
    """Return a probability strictly between 0 and 1 as a float, and refuse anything else."""
    if not 0 < (number := as_number(value)) < 1:
        raise InputError(Option(name), f" must lie between 0 and 1, as 0.95 does, but is {value!r}.")
    return number


def check_count(value: object, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least`` as an int, and refuse anything else."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(Option(name), f" must be an integer of at least {least}, not {value!r}.")
    return int(value)


def as_number(value: Any) -> float:
    """Return a scalar of any library as a float, and anything else as NaN."""
    try:
        return math.nan if isinstance(value, str | bytes | bool) or getattr(value, "ndim", 0) > 0 else float(value)
    except (TypeError, ValueError):
        return math.nan


def positive(value: Any, name: str) -> float:
    """Return ``value`` as a float, or raise InputError unless it is one positive finite number."""
    number = as_number(value)
    if not 0 < number < math.inf:
        raise InputError(Option(name), f" must be a positive finite number, but is {value!r}.")
    return number
