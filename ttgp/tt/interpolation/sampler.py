"""A user's function of indices, with its values checked and counted."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.errors import InputError
from ttgp.protocols import Array
from ttgp.tt.checks import on_one_backend

Indices: TypeAlias = NDArray[np.int64]

_BATCH = 2**17  # The function gets at most this many indices in a call, which take some megabytes.


class OutOfEvaluationsError(Exception):
    """The next request would pass the limit."""


class Sampler:
    """Evaluates the function in batches. Its first values decide the backend."""

    backend: Backend

    def __init__(self, function: Callable[[Indices], Any], shape: tuple[int, ...], limit: int, seed: int) -> None:
        self._function, self.shape, self._limit = function, shape, limit
        self.rng = np.random.default_rng(seed)
        self.size = math.prod(shape)
        self.evaluations = 0

    @property
    def spare(self) -> int:
        """The evaluations that are left."""
        return self._limit - self.evaluations

    def random_indices(self, count: int) -> Indices:
        """Return uniform indices (count, D), or every index in order if there are no more than that."""
        if count >= self.size:
            strides = [math.prod(self.shape[k + 1 :]) for k in range(len(self.shape))]
            return np.arange(self.size)[:, None] // strides % self.shape
        return self.rng.integers(self.shape, size=(count, len(self.shape)))

    def at(self, indices: Indices) -> Array:
        """Return the values (m,) at indices (m, D)."""
        return self._gather(len(indices), lambda positions: indices[positions])

    def fibres(self, prefixes: Indices, suffixes: Indices, reverse: bool) -> Array:
        """Return the values (prefixes × n, suffixes) along the axis between them, of the tensor or of its reverse."""
        step = -1 if reverse else 1
        block = (len(prefixes), self.shape[::step][prefixes.shape[1]], len(suffixes))

        def indices(positions: Indices) -> Indices:
            before, middle, after = np.unravel_index(positions, block)
            return np.column_stack([prefixes[before], middle, suffixes[after]])[:, ::step]

        return self.backend.xp.reshape(self._gather(math.prod(block), indices), (-1, len(suffixes)))

    def _gather(self, count: int, indices: Callable[[Indices], Indices]) -> Array:
        if count > self.spare:
            raise OutOfEvaluationsError
        parts = [self._call(indices(np.arange(start, min(start + _BATCH, count)))) for start in range(0, count, _BATCH)]
        return self.backend.xp.concat(parts)

    def _call(self, indices: Indices) -> Array:
        (values,), backend = on_one_backend([self._function(indices.copy())], ["The result of function"])
        if tuple(values.shape) not in ((len(indices),), (len(indices), 1)):
            raise InputError(
                f"function must map indices (m, D) to values (m,), but gave {tuple(values.shape)} for {indices.shape}."
            )
        if not self.evaluations:
            self.backend = backend
        self.evaluations += len(indices)
        return self.backend.xp.reshape(self.backend.asarray(values), (-1,))
