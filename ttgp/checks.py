"""Checks of the simple options that every layer takes."""

from collections.abc import Collection
from numbers import Integral, Real

from ttgp.errors import InputError


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_fraction(value: object, name: str) -> None:
    """Refuse anything but a relative tolerance."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is a relative tolerance and must lie between 0 and 1, not {value!r}.")


def check_count(value: object, name: str, least: int = 1) -> int:
    """Return a whole number of at least ``least`` as an int, and refuse anything else."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)
