"""The limits of a kernel that comes from a file, where a few bytes can ask for any amount of work."""

from typing import Any

from ttgp.errors import TooLargeError
from ttgp.kernels.coregion import MOST_OUTPUTS

_MOST_TERMS = 100  # A file may have this many terms. The search tries four, and each holds a matrix for every axis.
_MOST_KERNELS = 5_000  # A file may have this many kernels, enough for products of several on every axis of every term.
_MOST_DEPTH = 16  # Tables and lists may be nested this deep. A product within a map kernel takes six levels.


def check_kernel_size(terms: Any) -> None:
    """Refuse a kernel's description, as a list of terms, before anything is built from it."""
    if len(terms) > _MOST_TERMS:
        raise TooLargeError(f"It has {len(terms):,} terms, and a file may have {_MOST_TERMS}.")
    kernels = pairs = 0
    level = list(terms)
    for _ in range(_MOST_DEPTH):
        tables = [entry for entry in level if isinstance(entry, dict)]
        kernels += len(tables)
        pairs += sum(count**2 for table in tables if isinstance(count := table.get("outputs"), int))
        if kernels > _MOST_KERNELS:
            raise TooLargeError(f"It has more than the {_MOST_KERNELS:,} kernels that a file may have.")
        if pairs > MOST_OUTPUTS**2:
            raise TooLargeError(f"Its Coregions have more than the {MOST_OUTPUTS:,} outputs that a file may have.")
        inner = [*(table.values() for table in tables), *(entry for entry in level if isinstance(entry, list))]
        level = [entry for entries in inner for entry in entries if isinstance(entry, dict | list)]
    if level:
        raise TooLargeError(f"Its kernels are nested more than {_MOST_DEPTH} deep.")
