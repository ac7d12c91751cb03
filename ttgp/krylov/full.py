"""Batches of full tensors, behind the tensor protocol."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ttgp.backend import backend_of
from ttgp.protocols import Array, HostArray

_BLOCK = 1 << 19  # entries per update, so that temporaries stay in cache


class FullBatch:
    """An array of shape (b, ...), seen as b vectors."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self._backend = backend_of(array)

    def inner(self, other: Self) -> HostArray:
        xp, shape = self._backend.xp, self.array.shape
        # Short sums added in float64 keep float32 products of long vectors accurate.
        pieces = shape[1] if len(shape) > 2 and self._backend.itemsize < 8 else 1
        shape = (shape[0], pieces, math.prod(shape[1:]) // pieces)
        partial = xp.vecdot(xp.reshape(self.array, shape), xp.reshape(other.array, shape))
        return np.asarray(self._backend.to_numpy(partial).sum(axis=1, dtype=np.float64))

    @classmethod
    def combine(cls, tensors: Sequence[Self], weights: HostArray, tol: float) -> Self:
        total = cls(tensors[0]._per_member(weights[0]) * tensors[0].array)
        for tensor, weight in zip(tensors[1:], weights[1:], strict=True):
            total = total.updated(None, tensor, weight, tol)
        return total

    def updated(self, own_weight: HostArray | None, other: Self, weight: HostArray | None, tol: float) -> Self:
        if own_weight is not None:
            self.array *= self._per_member(own_weight)
        if weight is None:
            self.array += other.array
            return self
        factor, shape = self._per_member(weight), self.array.shape
        if len(shape) < 3 or math.prod(shape) <= _BLOCK:
            self.array += factor * other.array
            return self
        step = max(1, _BLOCK * shape[1] // math.prod(shape))
        for start in range(0, shape[1], step):
            block = (slice(None), slice(start, min(start + step, shape[1])), ...)
            self.array[block] += factor * other.array[block]
        return self

    def members(self, indices: Sequence[int]) -> Self:
        xp = self._backend.xp
        chosen = self._backend.asarray(np.asarray(indices), dtype=xp.int64)
        return type(self)(xp.take(self.array, chosen, axis=0))

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        return cls(batches[0]._backend.xp.concat([batch.array for batch in batches], axis=0))

    def _per_member(self, weight: HostArray) -> Array:
        return self._backend.asarray(np.reshape(weight, (-1,) + (1,) * (self.array.ndim - 1)))


@dataclass(frozen=True)
class ArrayMap:
    """A linear function of arrays as an operator: it takes a whole batch, or with ``single`` its only member."""

    function: Callable[[Array], Array]
    single: bool = False

    def apply(self, x: FullBatch, tol: float) -> FullBatch:
        return FullBatch(self.function(x.array[0, ...])[None, ...] if self.single else self.function(x.array))
