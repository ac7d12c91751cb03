"""Kronecker products restricted to the observed cells of a grid, as dense matrices."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ttgp.backend import Backend
from ttgp.kernels.factors import Factor, Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Terms
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array

_MOST_DIMENSIONS = 16  # what every array library can permute


class ObservedCells(CellSubset):
    """The n observed cells of a grid, in row-major order."""

    def __init__(self, cells: Indices, shape: tuple[int, ...], backend: Backend) -> None:
        super().__init__(cells, shape, backend)
        self._backend, self._grid = backend, Grid([np.empty((size, 1)) for size in shape])

    def rows(self, factors: Sequence[Factor], grid: Grid, cells: Indices) -> Array:
        """Return the (m, n) product of some factors, for cells of the grid that their rows lie on."""
        backend, product = self._backend, None
        for factor in factors:
            rows, columns = grid.cell_sites(factor.axes, cells), self._grid.cell_sites(factor.axes, self.flat)
            if math.prod(factor.shape) > len(rows) * len(columns):
                block = backend.asarray(factor.entries(rows[:, None], columns))
            else:  # gathered on the device, from a smaller matrix
                block = backend.take(
                    backend.xp.take(backend.asarray(factor.matrix), backend.asarray(columns, "int64"), axis=1), rows
                )
            if product is None:
                product = block
            else:
                product *= block
        return product

    def covariance(self, terms: Terms) -> Array:
        """Return the (n, n) sum of the terms."""
        total = self.rows(terms[0], self._grid, self.flat)
        for factors in terms[1:]:
            total += self.rows(factors, self._grid, self.flat)
        return total

    def contraction(self, matrix: Array, *, per_axis: bool) -> Callable[[Sequence[Factor]], float]:
        """Return the function that takes factors to the inner product of their Kronecker product with ``matrix``."""
        xp, axes = self._backend.xp, len(self.shape)
        if not per_axis or self._size > 1.5 * self.count or 2 * axes > _MOST_DIMENSIONS:
            return lambda factors: float(xp.sum(matrix * self.covariance([factors])))
        # With each axis's row and column index side by side, a product costs one pass over the matrix.
        whole = self.scatter(xp.reshape(self.scatter(matrix), (self.count, self._size)).mT)
        order = tuple(index for d in range(axes) for index in (d, axes + d))
        paired = xp.reshape(xp.permute_dims(xp.reshape(whole, self.shape * 2), order), (-1,))

        def contract(factors: Sequence[Factor]) -> float:
            rest = paired
            for factor in factors:
                rest = self._backend.asarray(factor.matrix.ravel()) @ xp.reshape(rest, (factor.matrix.size, -1))
            return float(rest[0])

        return contract
