"""The wrappers that `conjugate_gradients` once took, for as long as they have callers."""

from dataclasses import dataclass
from typing import Any


@dataclass
class FullBatch:
    """An array of shape (b, ...), seen as b vectors."""

    array: Any

    def inner(self, other: "FullBatch") -> Any:
        import importlib

        return importlib.import_module("ttgp.krylov.cg").inner_products(self.array, other.array)


def ArrayMap(function: Any) -> Any:
    """Return the function."""
    return function
