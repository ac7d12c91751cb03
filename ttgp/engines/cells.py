"""Kronecker products restricted to the observed cells of a grid, as dense matrices."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ttgp.backend import Backend
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array, HostArray

_MOST_DIMENSIONS = 16  # what every array library can permute


class ObservedCells(CellSubset):
    """The n observed cells of a grid, in row-major order. Factors are host matrices, one per axis."""

    def __init__(self, shape: tuple[int, ...], missing: Array | None, backend: Backend) -> None:
        observed = np.arange(math.prod(shape)) if missing is None else np.flatnonzero(~backend.to_numpy(missing))
        super().__init__(observed, shape, backend)
        self._backend = backend
        self._indices = [backend.asarray(index, "int64") for index in np.unravel_index(observed, shape)]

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
