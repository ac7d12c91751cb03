"""Kronecker products restricted to the observed cells of a grid, as dense matrices."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array, HostArray

_MOST_DIMENSIONS = 16  # what every array library can permute


class ObservedCells:
    """The n observed cells of a grid, in row-major order. Factors are host matrices, one per axis."""

    def __init__(self, shape: tuple[int, ...], missing: Array | None, backend: Backend) -> None:
        self.shape, self._backend = shape, backend
        self._size = math.prod(shape)
        observed = np.arange(self._size) if missing is None else np.flatnonzero(~backend.to_numpy(missing))
        self.count = len(observed)
        self._observed = backend.asarray(observed, "int64")
        self._indices = [backend.asarray(index, "int64") for index in np.unravel_index(observed, shape)]
        places = np.full(self._size, self.count)
        places[observed] = np.arange(self.count)
        self._places = backend.asarray(places, "int64")

    def gather(self, batch: Array) -> Array:
        """Return the observed cells of a (b, n_1, ..., n_D) batch, shape (b, n)."""
        xp = self._backend.xp
        return xp.take(xp.reshape(batch, (batch.shape[0], self._size)), self._observed, axis=1)

    def scatter(self, rows: Array) -> Array:
        """Return (b, n) values on the grid, with zero at the missing cells."""
        xp = self._backend.xp
        if self.count < self._size:
            rows = xp.take(xp.concat([rows, self._backend.zeros((rows.shape[0], 1))], axis=1), self._places, axis=1)
        return xp.reshape(rows, (rows.shape[0], *self.shape))

    def rows(self, factors: Sequence[HostArray]) -> Array:
        """Return the (m, n) covariances of m scattered points, from their (m, n_d) ones on each axis."""
        return math.prod(self._columns(factor, d) for d, factor in enumerate(factors))

    def covariance(self, terms: Sequence[Sequence[HostArray]]) -> Array:
        """Return the (n, n) sum of the terms' Kronecker products."""
        total = self._product(terms[0])
        for factors in terms[1:]:
            total += self._product(factors)
        return total

    def contraction(self, matrix: Array) -> Callable[[Sequence[HostArray]], float]:
        """Return the function that takes factors to the inner product of their Kronecker product with ``matrix``."""
        xp, axes = self._backend.xp, len(self.shape)
        if self._size > 1.5 * self.count or 2 * axes > _MOST_DIMENSIONS:
            return lambda factors: float(xp.sum(matrix * self._product(factors)))
        # With each axis's row and column index side by side, a product costs one pass over the matrix.
        whole = self.scatter(xp.reshape(self.scatter(matrix), (self.count, self._size)).mT)
        order = tuple(index for d in range(axes) for index in (d, axes + d))
        paired = xp.reshape(xp.permute_dims(xp.reshape(whole, self.shape * 2), order), (-1,))

        def contract(factors: Sequence[HostArray]) -> float:
            rest = paired
            for factor in factors:
                rest = self._backend.asarray(factor.ravel()) @ xp.reshape(rest, (factor.size, -1))
            return float(rest[0])

        return contract

    def _columns(self, factor: HostArray, axis: int) -> Array:
        return self._backend.xp.take(self._backend.asarray(factor), self._indices[axis], axis=1)

    def _product(self, factors: Sequence[HostArray]) -> Array:
        xp = self._backend.xp
        blocks = (xp.take(self._columns(factor, d), self._indices[d], axis=0) for d, factor in enumerate(factors))
        product = next(blocks)
        for block in blocks:
            product *= block
        return product
