"""Where a field was read from, by which a model file refers to data that is too large for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ttgp.io.options import ReadOptions

ORIGIN = "origin"
"""The key of a variable's encoding under which a reader leaves an `Origin`. Arithmetic drops it."""


@dataclass(frozen=True)
class Origin:
    """The arguments of `ttgp.io.reading.read_variables`; and the mask, if one has since made gaps in the field."""

    files: Sequence[str]
    variables: Sequence[str]
    extras: Sequence[str] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    inside: Any = None
