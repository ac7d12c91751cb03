"""The kinds of field. A new one is a subclass of `Field`, listed here."""

from collections.abc import Sequence
from typing import Any

from ttgp.model.axes import Indices
from ttgp.model.fields.base import ArrayField, Field
from ttgp.model.fields.chunked import ChunkedField, ProjectedField
from ttgp.model.fields.train import TrainField

FIELDS: list[type[Field]] = [TrainField, ChunkedField, ProjectedField]


def field_of(values: Any) -> Field:
    """Return the field of some values. Whatever is of no listed kind is taken for an array."""
    if isinstance(values, Field):
        return values
    return next((kind for kind in FIELDS if kind.holds(values)), ArrayField)(values)


def kind_with(attribute: str, name: str) -> type[Field]:
    """Return the kind that has a name as its ``container`` or its ``format``; an array's, if none has."""
    kinds: list[type[Field]] = [ArrayField, *FIELDS]
    return next((kind for kind in kinds if getattr(kind, attribute) == name), ArrayField)


def select(values: Any, indices: Sequence[Indices]) -> Any:
    """Return some slices along the last axes of values of any kind."""
    return field_of(values).select(indices)
